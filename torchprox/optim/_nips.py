"""Proximal SGD and its incremental form."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.fusion import check_fused
from torchprox._core.operator import Operator
from torchprox._core.points import promote
from torchprox._kernels import is_capturing
from torchprox._weights.batches import batches, on_device_of
from torchprox._weights.operators import is_uniform
from torchprox._weights.rows import ListPass
from torchprox._weights.shards import local, shard
from torchprox.optim._base import Closure, capture_refused, eager
from torchprox.optim._inner import rate
from torchprox.optim._proximal import (
    Prox,
    ProximalOptimizer,
    apply_prox,
    dense_gradient,
    gradient,
    prox_apart,
    step_together,
)
from torchprox.optim._rounding import store
from torchprox.solvers._methods.nips import MINOR_STEPS, descended, nips_update


@ListPass
def _step_entries(
    points: list[Tensor], grads: list[Tensor], op: Operator | None, lr: Scalar, offset: Tensor | None
) -> None:
    """The step under an operator that does the same to every entry."""
    moved = descended(list(map(promote, points)), list(map(promote, grads)), lr)
    store(points, prox_apart(op, moved, lr), offset)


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
        fused: Compile the passes of a step with `torch.compile`. None does so on every device but the CPU.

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

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        prox: Prox = None,
        cycle: int = 1,
        *,
        minor: str = "scaled",
        fused: bool | None = None,
    ) -> None:
        self._fused = check_fused(fused)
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
        if is_capturing() and any(group["cycle"] > 1 for group in self.param_groups):
            raise capture_refused("NIPS", "it counts the steps of a cycle on the host")
        return self._step(closure)

    def _step_group(self, group: dict[str, Any], offset: Tensor | None) -> None:
        op, lr, cycle = group["prox"], rate(group), group["cycle"]
        params = self._active(group, all_trainable=cycle > 1)
        if not params:
            return
        for parameter in params:
            self._prepare(parameter, group)

        def move(batch: list[Tensor]) -> list[Tensor]:
            return descended(list(map(promote, batch)), list(map(gradient, batch)), lr)

        if cycle > 1:
            points, grads = list(map(promote, params)), list(map(gradient, params))
            states = [self.state[p] for p in params]
            moved = nips_update(points, grads, states, partial(apply_prox, op), lr, cycle, group["minor"])
            store(params, moved, offset)
        elif op is None or is_uniform(op):
            for batch in batches(params):
                grads = [local(shard(dense_gradient(p), p)) for p in batch]
                _step_entries(
                    list(map(local, batch)), grads, op, on_device_of(lr, batch[0]), on_device_of(offset, batch[0])
                )
        else:
            step_together(op, params, move, lr, offset)
