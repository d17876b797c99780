"""The augmented Lagrangian method for minibatch training."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core import checks
from torchprox._core.operator import flatten
from torchprox._core.points import promote
from torchprox._kernels import is_capturing
from torchprox._migrations import optimizers as migrations
from torchprox._weights.shards import has_ranks
from torchprox.optim._base import Closure, capture_refused, eager, evaluate, is_probe, parameters_of
from torchprox.optim._checkpoints import Describe
from torchprox.optim._duals import Duals
from torchprox.optim._inner import forget_last_move, searches_lines
from torchprox.optim._wrapper import Wrapper
from torchprox.solvers._methods.ialm import DUAL_STEPS

PERIOD = 50  # steps in which a stochastic optimizer settles after a change of the multipliers
# Autograd's nodes for the last steps of a constraint, after its sums. Those of the first kind multiply the gradient.
_SCALING = "Div", "Mul", "Pow", "Sqrt", "Log", "Exp", "Reciprocal", "Abs"
_PASSING = "Add", "Sub", "Rsub", "Neg", "Cat", "Stack", "View", "Unsqueeze", "Select", "Slice", "ToCopy", "Where"


def _keep_zero(results: tuple[Tensor | None, ...], given: tuple[Tensor | None, ...]) -> tuple[Any, ...]:
    (gradient,) = given
    return tuple(
        g.masked_fill(gradient == 0, 0) if g is not None and gradient is not None and g.shape == gradient.shape else g
        for g in results
    )


def _without_absent(c: Tensor) -> Tensor:
    """c, with 0 for what is not finite. The mean 0/0 over an absent group would turn a gradient of 0 into NaN."""
    nodes, seen = [c.grad_fn], set()
    while nodes:
        node = nodes.pop()
        kind = node and node.name().partition("Backward")[0]
        if node is not None and node not in seen and kind in _SCALING + _PASSING:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
            if kind in _SCALING:
                node.register_hook(_keep_zero)
    return torch.where(c.isfinite(), c, 0.0)


def _joined(values: Any, name: str, like: Tensor) -> Tensor:
    if isinstance(values, dict):
        values = list(values.values())
    parts = checks.listed(values)
    if not all(isinstance(part, Tensor) for part in parts):
        raise TypeError(f"{name} must be a tensor, a list of tensors or None, got {values!r}")
    return flatten(parts).to(like.dtype) if parts else like.new_zeros(0)


class IALM(Wrapper):
    """Trains under constraints eq = 0 and ineq ≤ 0 that are estimated on each batch, in any units.

    The gradient is that of loss + ⟨y + βc̄, c⟩, with the factor kept nonnegative for inequalities. c̄ is c itself when
    the estimates are smooth, which gives the augmented Lagrangian's gradient, and a running mean the noisier they are,
    so noise does not bias the solution. Every step adds βc / `period` to y. Every `period` steps, a constraint's β
    grows if its mean violation stands clear of the noise and has not fallen, and shrinks back if it changed sign.
    A value that is NaN, as the mean over a group that the batch lacks, leaves its constraint out of that step.

    Args:
        optimizer: Any `torch.optim` optimizer.
        penalty: The first β. For a constraint whose first value exceeds 1, it is divided by that value's square. By
            default it is the size of the loss over the square of the constraint's largest value, or 0.5 around L-BFGS
            and under the paper's rule.
        period: The number of steps that stand for one inner solve. By default 50, and 1 around L-BFGS, whose step is a
            solve on exact values.
        growth: The factor by which β rises or falls.
        dual_step: "paper" is Algorithm 1 of Sahin et al. with σ₁ = `penalty`: no smoothing, and y and β change only at
            the end of each period, β always by `growth`.
        synchronize: Average the constraints over the ranks of `torch.distributed`, if it is initialized. Every rank
            then has to call `lagrangian`.
        group: The process group to average over; by default that of all ranks.

    Examples:
        >>> w = torch.nn.Parameter(torch.zeros(2))
        >>> opt = tp.optim.IALM(torch.optim.SGD([w], 0.1), period=5)
        >>> for _ in range(200):
        ...     opt.zero_grad()
        ...     opt.lagrangian(w.square().sum(), eq=w.sum() - 1).backward()
        ...     opt.step()
        >>> w.detach().round(decimals=2)
        tensor([0.5000, 0.5000])
    """

    _saved_as = "IALM"
    _internals = "_keywords", "_duals", "_seen"

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        penalty: float | None = None,
        period: int | None = None,
        growth: float = 1.5,
        dual_step: str = "classical",
        synchronize: bool = True,
        group: Any = None,
    ) -> None:
        super().__init__(optimizer)
        penalty = None if penalty is None else checks.number(penalty, "penalty", strict=True)
        period = None if period is None else checks.integer(period, "period", 1)
        growth, is_exact = checks.number(growth, "growth", 1), searches_lines(optimizer)
        is_paper = checks.choice(dual_step, "dual_step", DUAL_STEPS) == "paper"
        self._keywords: dict[str, Any] = {"penalty": penalty, "period": period, "growth": growth}
        self._keywords |= {"dual_step": dual_step, "synchronize": synchronize, "group": group}
        self._duals = Duals(penalty, period or (1 if is_exact else PERIOD), growth, is_paper, is_exact)
        self._seen: list[Tensor] = []  # the constraints of each call, and then its loss

    def _figure(self, name: str) -> Tensor:
        state = self._duals.state
        return state[name].clone() if state else torch.zeros(0, device=next(parameters_of(self)).device)

    @property
    def multipliers(self) -> Tensor:
        """y: those of `eq`, then those of `ineq`. Empty before the first call of `lagrangian`."""
        return self._figure("y")

    @property
    def penalty(self) -> Tensor:
        """β for each constraint."""
        return self._figure("beta")

    def _mean_over_ranks(self, values: Tensor) -> Tensor:
        """Over those ranks that have a value."""
        sums = torch.stack([values.nan_to_num(0.0), values.isfinite()])
        torch.distributed.all_reduce(sums, group=self._keywords["group"])
        return sums[0] / sums[1]

    @eager
    def lagrangian(self, loss: Tensor, eq: Any = None, ineq: Any = None) -> Tensor:
        """The number to call `backward()` on. The values of all calls since `zero_grad()` are averaged for `step()`."""
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError(f"loss must be a tensor with one number, got {getattr(loss, 'shape', loss)!r}")
        loss, duals = promote(loss).reshape(()), self._duals
        eq, ineq = _joined(eq, "eq", loss), _joined(ineq, "ineq", loss)
        c = torch.cat([eq, ineq])
        if duals.state and (len(eq), len(c)) != (duals.equalities, len(duals.state["y"])):
            counts = f"{duals.equalities} and {len(duals.state['y']) - duals.equalities}"
            raise ValueError(f"eq and ineq must keep their sizes, {counts}, got {len(eq)} and {len(ineq)}")
        values = torch.cat([c, loss[None]]).detach().nan_to_num(torch.nan, torch.nan, torch.nan)
        if self._keywords["synchronize"] and (c.requires_grad or loss.requires_grad) and has_ranks():
            values = self._mean_over_ranks(values)
        if not duals.state:
            duals.start(values[:-1], len(eq))
        values = values.to(duals.state["y"].dtype)
        total = loss + (duals.prices(values[:-1], values[-1]) * _without_absent(c)).sum()
        if duals.is_exact:  # a line search needs the value that belongs to this gradient
            total = total + (loss + duals.augmentation(values[:-1]) - total).detach()
        if total.requires_grad:
            total.register_hook(lambda _: self._seen.append(values))
        return total

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and the constraint values that came with them."""
        self._seen.clear()
        super().zero_grad(set_to_none)

    @eager
    def step(self, closure: Closure = None) -> Any:
        """Step the inner optimizer, then the multipliers. A constraint value that is not finite is passed over."""
        if is_capturing():
            raise capture_refused("IALM", "it counts its periods on the host")
        self._begin_step()
        if closure is None and not self._seen and any(p.grad is not None for p in parameters_of(self)):
            if is_probe(self):
                return self._step_on_probe()
            raise RuntimeError("step() found no constraint values: call lagrangian(loss, ...).backward() before it")
        loss = self._inner_step(closure)
        if self._duals.is_exact and closure is not None:  # the values seen so far are those of trial points
            self._seen.clear()
            evaluate(closure)
            forget_last_move(self.optimizer)
        if self._seen:
            values = torch.stack(self._seen).nanmean(0)
            self._seen.clear()
            self._duals.step(values[:-1], values[-1])
        return loss

    def _arguments(self) -> dict[str, Any]:
        return self._keywords

    def _build(self, optimizer: Optimizer, arguments: dict[str, Any]) -> None:
        IALM.__init__(self, optimizer, **arguments)

    def _setup(self, describe: Describe) -> Any:
        return {"period": self._keywords["period"] or PERIOD, "paper": self._duals.is_paper}

    def _save(self, with_room: bool = True) -> tuple[Any, dict[tuple[Tensor, str], Tensor]]:
        # In the header, since a distributed checkpoint fills only tensors whose sizes a new optimizer already knows.
        duals = self._duals
        double = any(value.dtype == torch.float64 for value in duals.state.values())
        return [duals.steps, duals.equalities, double, {name: v.tolist() for name, v in duals.state.items()}], {}

    def _load(self, progress: Any, tensors: dict[tuple[Tensor, str], Tensor]) -> None:
        duals, self._seen = self._duals, []
        duals.steps, duals.equalities, double, figures = progress
        dtype, device = torch.float64 if double else torch.float32, next(parameters_of(self)).device
        figures = migrations.duals_of(figures, duals.steps, duals.period)
        duals.state = {name: torch.tensor(value, dtype=dtype, device=device) for name, value in figures.items()}
