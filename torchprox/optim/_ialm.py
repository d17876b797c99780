"""The augmented Lagrangian method for minibatch training."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core import checks
from torchprox._core.operator import flatten
from torchprox._core.points import TINY, promote
from torchprox._kernels import is_capturing
from torchprox._weights.shards import has_ranks
from torchprox.optim._base import Closure, capture_refused, eager, evaluate, is_probe, parameters_of
from torchprox.optim._checkpoints import Describe
from torchprox.optim._inner import forget_last_move, searches_lines
from torchprox.optim._wrapper import Wrapper
from torchprox.solvers._methods.ialm import DUAL_STEPS, paper_step
from torchprox.solvers._methods.lagrangian import ascend, augmentation, violation, with_slack

LEAST_GAIN = 0.05  # the noisiest constraint is still smoothed over only 20 steps, so that it lags less than a period
FORGETTING = 0.02  # the noise is measured over about a period
NEGLIGIBLE_VIOLATION = 1e-5  # a violation this small beside the multiplier's own scale is float32's rounding
PROGRESS = 0.7  # β stays as it is if a period has cut the violation by this factor
BETA_RANGE = 1e8  # beyond this rise the loss is lost beside the penalty in float32
PERIOD = 50  # steps in which a stochastic optimizer settles after a change of the multipliers
_ZEROS = ("y", "smooth", "last", "change", "power", "zigzag", "total", "previous", "first")


def _joined(values: Any, name: str, like: Tensor) -> Tensor:
    if isinstance(values, dict):
        values = list(values.values())
    parts = checks.listed(values)
    if not all(isinstance(part, Tensor) for part in parts):
        raise TypeError(f"{name} must be a tensor, a list of tensors or None, got {values!r}")
    return flatten(parts).to(like.dtype) if parts else like.new_zeros(0)


class IALM(Wrapper):
    """Trains under constraints eq = 0 and ineq ≤ 0 that are estimated on each batch.



    The gradient is that of loss + ⟨y + βc̄, c⟩, with the factor kept nonnegative for inequalities. c̄ is c itself when
    the estimates are smooth, which gives the augmented Lagrangian's gradient, and a running mean the noisier they are,
    so noise does not bias the solution. Every step adds βc / `period` to y. Every `period` steps, a constraint's β
    grows if its mean violation stands clear of the noise and has not fallen, and shrinks back if it changed sign.

    Args:
        optimizer: Any `torch.optim` optimizer.
        penalty: The first β. For a constraint whose first value exceeds 1, it is divided by that value's square.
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
    _internals = (
        "_keywords",
        "_beta",
        "_growth",
        "_period",
        "_exact",
        "_paper",
        "_steps",
        "_equalities",
        "_dual",
        "_seen",
    )

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        penalty: float = 0.5,
        period: int | None = None,
        growth: float = 1.5,
        dual_step: str = "classical",
        synchronize: bool = True,
        group: Any = None,
    ) -> None:
        super().__init__(optimizer)
        self._beta, self._growth = checks.number(penalty, "penalty", strict=True), checks.number(growth, "growth", 1)
        period = None if period is None else checks.integer(period, "period", 1)
        self._keywords: dict[str, Any] = {"penalty": self._beta, "period": period, "growth": self._growth}
        self._keywords |= {"dual_step": dual_step, "synchronize": synchronize, "group": group}
        self._exact = searches_lines(optimizer)
        self._period = period or (1 if self._exact else PERIOD)
        self._paper = checks.choice(dual_step, "dual_step", DUAL_STEPS) == "paper"
        self._steps, self._equalities = 0, 0
        self._dual: dict[str, Tensor] = {}
        self._seen: list[Tensor] = []

    @property
    def multipliers(self) -> Tensor:
        """y: those of `eq`, then those of `ineq`. Empty before the first call of `lagrangian`."""
        return self._dual["y"].clone() if self._dual else torch.zeros(0, device=next(parameters_of(self)).device)

    @property
    def penalty(self) -> Tensor:
        """β for each constraint."""
        return self._dual["beta"].clone() if self._dual else torch.zeros(0, device=next(parameters_of(self)).device)

    def _initial_penalty(self, c: Tensor) -> Tensor:
        size = torch.ones_like(c) if self._paper else c.nan_to_num(1.0, 1.0, 1.0).abs().clamp(min=1)
        return self._beta / size**2

    def _smoothed(self, c: Tensor) -> Tensor:
        """c̄. Successive changes of white noise have the correlation −1/2, and those of a smooth signal none below 0."""
        if self._paper or self._exact or not self._steps:
            return c
        d = self._dual
        gain = (1 + 3 * d["zigzag"] / d["power"].clamp(min=TINY)).clamp(LEAST_GAIN, 1.0)
        return torch.lerp(d["smooth"], c, gain)

    @eager
    def lagrangian(self, loss: Tensor, eq: Any = None, ineq: Any = None) -> Tensor:
        """The number to call `backward()` on. The values of all calls since `zero_grad()` are averaged for `step()`."""
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError(f"loss must be a tensor with one number, got {getattr(loss, 'shape', loss)!r}")
        loss = promote(loss).reshape(())
        eq, ineq = _joined(eq, "eq", loss), _joined(ineq, "ineq", loss)
        c = torch.cat([eq, ineq])
        if first := not self._dual:
            self._dual = {name: torch.zeros_like(c.detach()) for name in _ZEROS}
            self._dual["beta"], self._equalities = torch.full_like(c.detach(), self._beta), len(eq)
        if (len(eq), len(c)) != (self._equalities, len(self._dual["y"])):
            counts = f"{self._equalities} and {len(self._dual['y']) - self._equalities}"
            raise ValueError(f"eq and ineq must keep their sizes, {counts}, got {len(eq)} and {len(ineq)}")
        value = c.detach().to(self._dual["y"].dtype)
        if self._keywords["synchronize"] and (c.requires_grad or loss.requires_grad) and has_ranks():
            value = value.clone()
            torch.distributed.all_reduce(value, group=self._keywords["group"])
            value /= torch.distributed.get_world_size(self._keywords["group"])
        if not self._steps and (first or not self._exact):
            self._dual["beta"] = self._initial_penalty(value)
        y, beta = self._dual["y"], self._dual["beta"]
        total = loss + (ascend(self._smoothed(value), y, beta, len(eq)) * c).sum()
        if self._exact:  # a line search needs the value that belongs to this gradient
            total = total + (loss + augmentation(value, y, beta, len(eq)) - total).detach()
        if total.requires_grad:
            total.register_hook(lambda _: self._seen.append(value))
        return total

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and the constraint values that came with them."""
        self._seen.clear()
        super().zero_grad(set_to_none)

    def _observe(self, c: Tensor) -> None:
        d = self._dual
        if not self._steps:
            d["beta"], d["last"] = d["beta"] if self._exact else self._initial_penalty(c), c
            d["first"] = d["beta"] if not self._paper else violation(c, self._equalities)
        change = c - d["last"]
        d["smooth"] = self._smoothed(c)
        d["power"], d["zigzag"] = (
            d["power"].lerp(change**2, FORGETTING),
            d["zigzag"].lerp(change * d["change"], FORGETTING),
        )
        d["last"], d["change"], d["total"] = c, change, d["total"] + c
        if not self._paper:
            d["y"] = ascend(c, d["y"], d["beta"] / self._period, self._equalities)
        self._steps += 1

    def _end_period(self) -> None:
        d = self._dual
        mean, d["total"] = d["total"] / self._period, torch.zeros_like(d["total"])
        slack = with_slack(mean, d["y"], d["beta"], self._equalities)
        if self._paper:
            sigma = paper_step(self._beta, d["first"].norm().clamp(min=1), slack.norm(), self._steps // self._period)
            d["y"], d["beta"] = ascend(mean, d["y"], sigma, self._equalities), d["beta"] * self._growth
            return
        noise = 0.0 if self._exact else (d["power"] / self._period).sqrt()
        clear = slack.abs() > 2 * noise + NEGLIGIBLE_VIOLATION * d["y"].abs() / d["first"]
        persists = clear & (slack * d["previous"] > 0) & (slack.abs() > PROGRESS * d["previous"].abs())
        beta = torch.where(persists, d["beta"] * self._growth, d["beta"])
        beta = torch.where(slack * d["previous"] < 0, beta / self._growth, beta)
        d["beta"], d["previous"] = beta.clamp(d["first"], BETA_RANGE * d["first"]), slack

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
        if self._exact and closure is not None:  # the values seen so far are those of trial points
            self._seen.clear()
            evaluate(closure)
            forget_last_move(self.optimizer)
        if self._seen:
            c = torch.stack(self._seen).nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(0)
            self._seen.clear()
            self._observe(torch.where(c.isnan(), 0.0, c))
            if self._steps % self._period == 0:
                self._end_period()
        return loss

    def _arguments(self) -> dict[str, Any]:
        return self._keywords

    def _build(self, optimizer: Optimizer, arguments: dict[str, Any]) -> None:
        IALM.__init__(self, optimizer, **arguments)

    def _setup(self, describe: Describe) -> Any:
        return {"period": self._keywords["period"] or PERIOD, "paper": self._paper}

    def _save(self, with_room: bool = True) -> tuple[Any, dict[tuple[Tensor, str], Tensor]]:
        # In the header, since a distributed checkpoint fills only tensors whose sizes a new optimizer already knows.
        double = any(value.dtype == torch.float64 for value in self._dual.values())
        return [self._steps, self._equalities, double, {name: value.tolist() for name, value in self._dual.items()}], {}

    def _load(self, progress: Any, tensors: dict[tuple[Tensor, str], Tensor]) -> None:
        self._steps, self._equalities, double, dual = progress
        kind = {"dtype": torch.float64 if double else torch.float32, "device": next(parameters_of(self)).device}
        self._dual, self._seen = {name: torch.tensor(value, **kind) for name, value in dual.items()}, []  # type: ignore[arg-type]
