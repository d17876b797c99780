"""The multipliers y and the penalties β of `IALM`, from noisy values of the constraints."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox._core.points import TINY
from torchprox.solvers._methods.ialm import paper_step
from torchprox.solvers._methods.lagrangian import ascend, augmentation, violation, with_slack

FIRST_PENALTY = 0.5
SCALED_PENALTY = 0.1  # the first β, with the loss and the constraint scaled to size 1
# A constraint may start at 0 and show its size only once the weights move, so β rises from nothing, fourfold a step.
RAMP_STEPS, RAMP_GROWTH = 15, 4.0
FIRST_STEPS = 50  # over which the sizes of the loss and of each constraint are averaged
LEAST_GAIN = 0.05  # the noisiest constraint is still smoothed over only 20 steps, so that it lags less than a period
FORGETTING = 0.02  # the noise is measured over about a period
NEGLIGIBLE_VIOLATION = 1e-5  # a violation this small beside the constraint's size is float32's rounding
PROGRESS = 0.5  # β stays as it is if a period has cut the violation by this factor
STALL = 0.95  # if a period has not even cut it by this one, β is far too small, and grows faster each time
BETA_RANGE = 1e12
PATIENCE = 8  # periods without a clear violation, after which β shrinks
MOST_PERIODS = 4  # that count at once, when a violation turns out to have lasted so long
_ZEROS = "y", "smooth", "last", "change", "power", "zigzag", "total", "previous", "first"
_COUNTS = "seen", "count", "evidence", "evidence_count", "stalls"


@dataclass
class Duals:
    """`state` has a figure of each constraint under each name. A value of NaN changes none of its constraint's.

    Without a given `penalty`, the first β is in units of the loss over the square of the constraint. `state` then has
    the `level` of the loss and the `size` of each constraint. `is_exact` says that each step is a solve without noise.
    """

    penalty: float | None
    period: int
    growth: float
    is_paper: bool
    is_exact: bool
    steps: int = 0
    equalities: int = 0
    state: dict[str, Tensor] = field(default_factory=dict)

    def start(self, c: Tensor, equalities: int) -> None:
        self.equalities = equalities
        self.state = {name: torch.zeros_like(c) for name in _ZEROS + _COUNTS}
        self.state["beta"] = self._given_penalty(c)
        if self.penalty is None and not (self.is_paper or self.is_exact):
            self.state |= {"level": torch.zeros_like(c), "size": torch.zeros_like(c)}

    def _given_penalty(self, c: Tensor) -> Tensor:
        size = torch.ones_like(c) if self.is_paper else c.nan_to_num(1.0).abs().clamp(min=1)
        return (self.penalty or FIRST_PENALTY) / size**2

    def _size(self, c: Tensor) -> Tensor:
        """The root mean square of the first values. Later it rises with the noise, which a large β would magnify."""
        d = self.state
        mean_square = d["size"].square().lerp(c.square(), 1 / (d["seen"] + 1))
        size = torch.where(d["seen"] < FIRST_STEPS, mean_square.sqrt(), d["size"].maximum(d["power"].sqrt()))
        return torch.where(c.isnan(), d["size"], size)

    def _scales(self, c: Tensor, loss: Tensor) -> dict[str, Tensor]:
        """β, and the `first` β that it has grown from, once these values count."""
        d = self.state
        if "size" not in d:
            beta = d["beta"] if self.steps or self.is_exact else self._given_penalty(c)
            first = violation(c.nan_to_num(0.0), self.equalities) if self.is_paper else beta
            return {"beta": beta, "first": d["first"] if self.steps else first}
        size, level = self._size(c), d["level"]
        if self.steps < FIRST_STEPS:  # a loss of 0 has no units, and counts as 1
            level = level.lerp(torch.where(loss.abs() > 0, loss.abs(), 1.0), 1 / (self.steps + 1))
        ramp = RAMP_GROWTH ** (d["seen"] - RAMP_STEPS).clamp(max=0)
        first = SCALED_PENALTY * ramp * level / torch.where(size > 0, size, 1.0) ** 2
        first = first.clamp(TINY, 1 / TINY)
        return {
            "beta": first * (d["beta"] / d["first"]) if self.steps else first,
            "first": first,
            "size": size,
            "level": level,
        }

    def _smoothed(self, c: Tensor) -> Tensor:
        """c̄. Successive changes of white noise have the correlation −1/2, and those of a smooth signal none below 0."""
        if self.is_paper or self.is_exact:
            return c
        d = self.state
        gain = (1 + 3 * d["zigzag"] / d["power"].clamp(min=TINY)).clamp(LEAST_GAIN, 1.0)
        return torch.lerp(d["smooth"], c, gain)

    def prices(self, c: Tensor, loss: Tensor) -> Tensor:
        """The factor of each constraint's gradient."""
        return ascend(
            self._smoothed(c).nan_to_num(0.0), self.state["y"], self._scales(c, loss)["beta"], self.equalities
        )

    def augmentation(self, c: Tensor) -> Tensor:
        """What the augmented Lagrangian adds to the loss."""
        return augmentation(c.nan_to_num(0.0), self.state["y"], self.state["beta"], self.equalities)

    def step(self, c: Tensor, loss: Tensor) -> None:
        """Count the values of one step."""
        d = self.state
        d |= self._scales(c, loss)
        change = torch.where(d["seen"] > 0, c - d["last"], 0.0)
        new = {"smooth": self._smoothed(c), "last": c, "change": change}
        new["power"] = d["power"].lerp(change**2, FORGETTING)
        new["zigzag"] = d["zigzag"].lerp(change * d["change"], FORGETTING)
        new |= {"total": d["total"] + c, "count": d["count"] + 1, "seen": d["seen"] + 1}
        if not self.is_paper:
            new["y"] = ascend(c, d["y"], d["beta"] / self.period, self.equalities)
        is_absent = c.isnan()
        d |= {name: torch.where(is_absent, d[name], value) for name, value in new.items()}
        self.steps += 1
        if self.steps % self.period == 0:
            self._end_period()

    def _end_period(self) -> None:
        d = self.state
        mean = d["total"] / d["count"].clamp(min=1)
        slack = with_slack(mean, d["y"], d["beta"], self.equalities)
        if self.is_paper:
            first_violation, number = d["first"].norm().clamp(min=1), self.steps // self.period
            sigma = paper_step(self.penalty or FIRST_PENALTY, first_violation, slack.norm(), number)
            d["y"], d["beta"] = ascend(mean, d["y"], sigma, self.equalities), d["beta"] * self.growth
        else:
            new = self._next_penalty(slack)
            d |= {name: torch.where(d["count"] > 0, value, d[name]) for name, value in new.items()}
        d["total"], d["count"] = torch.zeros_like(mean), torch.zeros_like(mean)

    def _next_penalty(self, slack: Tensor) -> dict[str, Tensor]:
        """A violation that one period cannot tell from noise adds up as `evidence`, until several can."""
        d = self.state
        evidence, count = d["evidence"] + slack * d["count"], d["evidence_count"] + d["count"]
        noise = 0.0 if self.is_exact else (d["power"] * count / 2).sqrt()
        size = d["size"] if "size" in d else d["y"].abs() / d["first"]
        is_clear = evidence.abs() > 2 * noise + count * NEGLIGIBLE_VIOLATION * size
        mean = evidence / count
        remains = mean / d["previous"].where(d["previous"] != 0, torch.inf)  # of the last violation that was clear
        stalls = (d["stalls"] + 1) * (remains > STALL)
        periods = (count / d["count"]).clamp(max=MOST_PERIODS)
        grown = d["beta"] * self.growth ** torch.where(remains > PROGRESS, stalls.maximum(periods), 0.0)
        is_over = ~is_clear & (count >= PATIENCE * d["count"])
        beta = torch.where(is_clear, grown, d["beta"])
        beta = torch.where(is_over | (is_clear & (remains < 0)), beta / self.growth, beta)
        goes_on = ~(is_clear | is_over)
        return {
            "beta": beta.clamp(d["first"], BETA_RANGE * d["first"]),
            "previous": torch.where(goes_on, d["previous"], mean * is_clear),
            "stalls": torch.where(goes_on, d["stalls"], stalls * is_clear),
            "evidence": evidence * goes_on,
            "evidence_count": count * goes_on,
        }
