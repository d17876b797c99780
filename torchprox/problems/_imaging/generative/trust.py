"""Total variation adds what a generator cannot draw. For its fit g, the result is (1 − α) x₀ + α x₁, where

    x₀ minimizes ‖Ax − y‖² / 2 + λ TV(x),  and x₁ minimizes ‖Ax − y‖² / 2 + 2λ TV(x − g).

The trust α is chosen on data that a trial fit has not seen.
Two kinds are set aside. A few measurements are hidden, which shows the error in what A does not measure. And the noise
is split into two independent parts, which shows the error in what it does (Oliveira, Lei and Tibshirani, "Unbiased risk
estimation in the normal means problem via coupled bootstrap techniques").
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchprox._core.loop import Iterate, Loop, normal
from torchprox._core.points import TINY
from torchprox.problems._imaging.borders import with_best_borders
from torchprox.problems._imaging.measurements import Measurements, lengths, per_image
from torchprox.problems._imaging.operators import Nonlinear
from torchprox.problems._imaging.variation import Variation

HIDDEN = 0.1  # of the measurements, where there are fewer of them than pixels
ADDED = 0.5  # times the noise is added for the trial; the test then has the noise over this, with the other sign
# Before the trial: the trust in a g that explains all of the data, and its spread over tasks and over one batch.
SUREST, OVER_TASKS, OVER_IMAGES = 0.7, 0.35, 0.15
FINAL_GAIN = 1.2  # the final fit has had more data and more passes than the trial's, and deserves this much more trust
AROUND = 2.0  # x − g has fewer edges than x, so its variation gets this many times the weight
DOUBT = 0.5  # the variance of a trust that rests on one entry
TRIAL_ITERATIONS, MOST_ITERATIONS = 40, 300  # of the primal-dual method


class Trust:
    """`data` has the noise, estimated if need be. A trial fit sees `trial_y`, where `seen` is 1."""

    def __init__(self, data: Measurements, loop: Loop, source: torch.Generator) -> None:
        self.variation, self.loop = Variation(with_best_borders(data, loop), loop), loop
        self.variation.choose(tuned=True)
        self.data = data = self.variation.data
        self.unmeasured = (1 - data.measured.flatten(1).sum(1) / data.A.domain[0].numel()).clamp(min=0)
        chance = torch.rand(data.y.shape, generator=source, device="cpu").to(data.y)
        self.seen = (chance >= HIDDEN * per_image(self.unmeasured > HIDDEN, chance)).to(data.y)
        self.split = normal(data.y, source) * per_image(data.level, data.y) * data.measured
        self.trial_y = (data.y + ADDED * self.split) * self.seen
        self.share = torch.zeros_like(data.level)

    def _trial_fits(self, g: Tensor) -> list[Tensor]:
        """The solutions with no trust and with full trust, from the trial's data."""
        data = self.data
        trial = Variation(replace(data.hiding(self.seen == 0), y=self.trial_y), self.loop)
        trial.metric, weight = self.variation.metric, self.variation.weight * (1 + ADDED**2)
        pairs = (weight, None), (AROUND * weight, g)
        solves = (trial.iterates(data.clipped(g), self.trial_y, *pair) for pair in pairs)
        return [trial.roughly(steps, TRIAL_ITERATIONS).x for steps in solves]

    def judge(self, g: Tensor) -> None:
        """Choose each image's trust from the trial's fit g, by a regression of the unseen data on the two solutions."""
        data, hidden = self.data, (1 - self.seen) * self.data.measured
        images = self._trial_fits(g := g.to(data.A.domain))
        plain, trusting = map(data.A, images)
        target = data.y - self.seen * self.split / ADDED
        # Each kind of entry counts by the share of the image that it stands for.
        shares = per_image(self.unmeasured.where(hidden.flatten(1).any(1), 0.0), hidden)
        weights = shares * hidden / HIDDEN + (1 - shares) * self.seen * data.measured
        gain, miss = (trusting - plain).flatten(1), (target - plain).flatten(1)
        pulls = weights.flatten(1) * gain
        size = (pulls * gain).sum(1).clamp(min=TINY)
        found = (pulls * miss).sum(1) / size
        variance = (pulls * (miss - found.clamp(0, 1)[:, None] * gain) / size[:, None]).square().sum(1) + TINY
        # That variance is itself a guess if few entries carry the regression. And without hidden entries, the data
        # say nothing of a difference that A does not pass, such as the fine detail under a blur.
        few = (pulls * gain / size[:, None]).square().sum(1)
        passed = (lengths(gain) / (data.peak * lengths(images[1] - images[0]))).square().clamp(max=1)
        variance = variance + DOUBT * (few + (1 - passed).square().where(shares.flatten() == 0, 0.0))
        # Before that, g is the likelier to help, the less variation the data still need once it is taken out.
        likely = SUREST * (1 - _variation(images[1] - g) / (_variation(images[0]) + TINY)).nan_to_num(0.0).clamp(min=0)
        self.share = likely + _pooled((FINAL_GAIN * found - likely).nan_to_num(0.0), variance.nan_to_num(torch.inf))
        self.share = self.share.clamp(0, 1)

    def completed(self, g: Tensor) -> Iterate:
        """The blend for the final fit g, with the larger gap of its two solves."""
        variation, g = self.variation, g.to(self.data.A.domain).nan_to_num()
        y, near = self.data.y, self.data.clipped(g)
        # If the problem is not convex, the solution from another start may be a mirror image of g.
        start = near if isinstance(self.data.A, Nonlinear) else variation.x
        plain = variation.roughly(variation.iterates(start, y, variation.weight), MOST_ITERATIONS, self.loop.tol)
        # A perfect g leaves nothing to minimize, so its gap is measured against the larger objective.
        trusting = (
            replace(point, stationarity=point.stationarity * min(point.objective / (plain.objective + TINY), 1.0))
            for point in variation.iterates(near, y, AROUND * variation.weight, g)
        )
        point = variation.roughly(trusting, MOST_ITERATIONS, self.loop.tol)
        x = plain.x.lerp(point.x, per_image(self.share, g))
        return replace(point, x=x, stationarity=max(point.stationarity, plain.stationarity))


def _variation(x: Tensor) -> Tensor:
    return sum(x.diff(dim=dim).abs().flatten(1).sum(1) for dim in (-2, -1))  # type: ignore[return-value]


def _pooled(found: Tensor, variance: Tensor) -> Tensor:
    """The posterior means of noisy estimates that scatter around one common value, which is near zero."""
    weights = 1 / (variance + OVER_IMAGES**2)
    common = weights @ found / (weights.sum() + 1 / OVER_TASKS**2)
    return common + (found - common) * OVER_IMAGES**2 * weights
