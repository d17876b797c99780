"""Proximal SGD and its incremental form."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator
from torchprox._core.points import promote
from torchprox._parameters.batches import assign, batches
from torchprox._parameters.operators import is_uniform
from torchprox.optim._base import Closure, eager, evaluate
from torchprox.optim._inner import rate
from torchprox.optim._proximal import Prox, ProximalOptimizer, apply_prox, gradient, prox_apart, step_together
from torchprox.solvers._methods.nips_rule import MINOR_STEPS, descended, nips_update


class NIPS(ProximalOptimizer):
    """x ← prox(x − lr ∇f, lr): Sra's nonconvex inexact proximal splitting.

    With `cycle=1` this is proximal SGD. With `cycle=T` it minimizes f₁ + … + f_T + g, one term per `step()`, and every
    T-th step restarts from the beginning of the cycle with the summed gradients (equation 31).

    Args:
        params: Parameters or groups, as for torch's optimizers.
        lr: The learning rate.
        prox: An operator, a sum such as `L1(0.1) + Box(0, 1)`, or None. It may differ by parameter group.
        cycle: The number of terms.
        minor: What the steps within a cycle apply. "prox" is the prox of g and "none" is nothing, the two choices in
            the paper's Table 1. "scaled" is the prox of g / T, which does not count the penalty T times.

    Examples:
        >>> w = torch.nn.Parameter(torch.zeros(2))
        >>> opt = tp.optim.NIPS([w], 0.5, tp.penalties.L1())
        >>> for _ in range(20):
        ...     opt.zero_grad()
        ...     ((w - torch.tensor([3.0, 0.5])).square().sum() / 2).backward()
        ...     opt.step()
        >>> w.detach().round(decimals=2)
        tensor([2., 0.])
    """

    _saved_as = "NIPS"

    def __init__(self, params: ParamsT, lr: float, prox: Prox = None, cycle: int = 1, *, minor: str = "scaled") -> None:
        super().__init__(params, {"lr": lr, "prox": prox, "cycle": cycle, "minor": minor})

    def _check_group(self, group: dict[str, Any]) -> None:
        checks.integer(group["cycle"], "cycle", 1)
        checks.choice(group["minor"], "minor", MINOR_STEPS)
        super()._check_group(group)

    def _prepare(self, parameter: Tensor, group: dict[str, Any]) -> None:
        if not self.state[parameter]:
            cycle = {"rates": 0.0, "target": torch.zeros_like(promote(parameter))} if group["cycle"] > 1 else {}
            self.state[parameter].update(position=0, **cycle)

    @eager
    @torch.no_grad()
    def step(self, closure: Closure = None) -> Any:
        """Take one step with the current gradients."""
        loss = evaluate(closure)
        for group in [] if self._only_prepares() else self.param_groups:
            if params := self._active(group, all_trainable=group["cycle"] > 1):
                for parameter in params:
                    self._prepare(parameter, group)
                self._step_group(params, group["prox"], rate(group), group["cycle"], group["minor"])
        return loss

    def _step_group(self, params: list[Tensor], op: Operator | None, lr: Scalar, cycle: int, minor: str) -> None:
        def move(batch: list[Tensor]) -> list[Tensor]:
            return descended(list(map(promote, batch)), list(map(gradient, batch)), lr)

        if cycle > 1:
            points, grads, states = (
                list(map(promote, params)),
                list(map(gradient, params)),
                [self.state[p] for p in params],
            )
            assign(params, nips_update(points, grads, states, partial(apply_prox, op), lr, cycle, minor))
        elif op is None or is_uniform(op):
            for batch in batches(params):
                assign(batch, prox_apart(op, move(batch), lr))
        else:
            step_together(op, params, move, lr)
