"""Linear measurements of a batch of images, checked, in real numbers and with equal noise within each image."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import PureTorch
from torchprox._core.points import TINY, row_norms
from torchprox.linalg._functions import LinearFunction, as_real, probe_like
from torchprox.problems._imaging.noise import count_size, given_noise, noise_from_patches

LEAST_NOISE = 5e-4  # of the images' span: exact measurements are fitted as if they had this much noise
WIDEST = 1e3  # the largest ratio of two measurements' weights, which keeps the data step well conditioned
SPREADS = 4  # standard deviations that stand for the span of images without bounds

Bounds = tuple[float, float]


def lengths(x: Tensor) -> Tensor:
    """The norm of each image."""
    return row_norms(x.flatten(1))[:, 0]


def per_image(values: Tensor, like: Tensor) -> Tensor:
    """One value for each image, shaped to multiply a batch."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def check_bounds(bounds: Any) -> Bounds:
    """None, or a pair whose ends may be None, as a pair of numbers."""
    if bounds is None:
        return -math.inf, math.inf
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper) or None, got {bounds!r}")
    ends = zip(bounds, (-math.inf, math.inf), strict=True)
    lower, upper = (far if end in (None, far) else checks.number(end, "bounds", -math.inf) for end, far in ends)
    if lower >= upper:
        raise ValueError(f"bounds must be (lower, upper) with lower < upper, got {bounds!r}")
    return lower, upper


class PoissonLoss(PureTorch):
    """weight Σ uᵢ − yᵢ + yᵢ log(yᵢ / uᵢ), the negative log-likelihood of counts y with the means u."""

    separable = never_negative = True

    def __init__(self, y: Tensor, weight: Scalar) -> None:
        self.y, self.weight = y, weight

    def __call__(self, x: Tensor) -> Tensor:
        logs = torch.xlogy(self.y, self.y) - torch.xlogy(self.y, x.clamp(min=0))
        return (self.weight * (x - self.y + logs)).sum()

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        half, product = (x - step * self.weight) / 2, step * self.weight * self.y
        root = (half.square() + product).sqrt()
        return torch.where(half >= 0, half + root, product / (root - half).clamp(min=TINY))  # without cancellation


@dataclass
class Measurements:
    """y = A x + noise. `level` is each image's standard deviation of the noise in one entry, or NaN while unknown.

    For counts, `count` is what one count adds to an entry, and `level` is the noise of an average entry.
    """

    y: Tensor
    A: LinearFunction
    bounds: Bounds
    level: Tensor
    count: Tensor | None = None
    measured: Tensor = field(init=False)  # False for the entries that no image can change, as those behind a mask
    gain: Tensor = field(init=False)  # the size of A for each image: the rms of its singular values
    peak: Tensor = field(init=False)  # their mean, weighted by their squares, which leaves out those near zero
    span: Tensor = field(init=False)  # the width of the range of each image's values

    def __post_init__(self) -> None:
        probe = probe_like(self.A.domain)
        image = self.A(probe)
        self.measured = (image != 0) | (self.A(probe_like(probe, 1)) != 0)
        if not self.measured.flatten(1).any(1).all():
            raise ValueError("operator must measure something of every image, and it gave only zeros for one")
        self.y = self.y * self.measured
        self.gain = lengths(image) / lengths(probe)
        self.peak = lengths(self.A.adjoint(image)) / lengths(image)
        width = self.bounds[1] - self.bounds[0]
        # A picture's values set the span where there are no bounds, or where those are much wider than the picture.
        start = self.start()
        spread = SPREADS * lengths(start) / math.sqrt(start[0].numel())
        self.span = spread.where(spread > 0, 1.0).clamp(max=width)

    @classmethod
    def of(cls, y: Tensor, A: LinearFunction, bounds: Bounds, noise: Any, poisson: bool = False) -> "Measurements":
        """From the user's y, A and noise. A noise that is None is estimated from patches, where that is possible."""
        levels = None if noise is None else given_noise(noise, y)
        if A.range.is_complex():  # the noise is split between the two parts
            levels = None if levels is None else levels[..., None] / math.sqrt(2)
            y, A = as_real(y.to(A.range.dtype)), _followed(A, as_real)
        found = cls(y, A, bounds, y.new_full((len(y),), math.nan))
        if poisson:
            return found._with_counts(levels)
        if levels is None:
            return replace(found, level=found._patch_noise())
        return found.with_noise(levels)

    def _patch_noise(self) -> Tensor:
        if self.y.ndim > 3 and self.y.shape[-1] == 2:  # the two parts of complex numbers are two channels
            return noise_from_patches(self.y.movedim(-1, 1), self.measured.movedim(-1, 1))
        return noise_from_patches(self.y, self.measured)

    def _with_counts(self, sizes: Tensor | None) -> "Measurements":
        if (self.y < 0).any():
            raise ValueError(f"y must not be negative for likelihood='poisson', got {float(self.y.min()):g}")
        if sizes is not None and (sizes[0].numel() > 1 or not sizes.all()):
            raise ValueError("noise must be positive for likelihood='poisson', and the same within an image")
        mean = self.mean_of(self.y).clamp(min=TINY)
        count = count_size(self.y) if sizes is None else sizes.flatten()
        count = count.where(count.isfinite(), self._patch_noise().square() / mean)
        if not count.isfinite().all():
            raise ValueError("y is no multiple of whole counts, so give what one count adds to it as noise=")
        return replace(self, level=(count * mean).sqrt(), count=count)

    def mean_of(self, values: Tensor) -> Tensor:
        """Each image's mean over the entries that are measured."""
        return (values * self.measured).flatten(1).sum(1) / self.measured.flatten(1).sum(1)

    def with_noise(self, levels: Tensor) -> "Measurements":
        """Under Gaussian noise of these standard deviations. Entries are rescaled where they differ within an image."""
        if levels[0].numel() == 1:
            return replace(self, level=levels.flatten(), count=None)
        least = (per_image(self.mean_of(levels), levels) / WIDEST).maximum(per_image(self.least_noise, levels))
        levels = levels.maximum(least)
        level = self.mean_of(levels.expand_as(self.y))
        weights = per_image(level, levels) / levels
        return Measurements(self.y * weights, _followed(self.A, weights.mul), self.bounds, level)

    @property
    def least_noise(self) -> Tensor:
        """The noise that exact measurements are given."""
        return LEAST_NOISE * self.span * self.peak

    @property
    def flatness(self) -> float:
        """1 if A passes all that it measures equally, as a mask does, and near 0 if it damps most, as a blur does."""
        pixels_each = self.A.domain[0].numel() / self.measured.flatten(1).sum(1)
        return float((pixels_each * (self.gain / self.peak).square()).mean())

    @property
    def box(self) -> sets.Box | None:
        """The bounds as a set."""
        return sets.Box(*self.bounds) if any(map(math.isfinite, self.bounds)) else None

    def clipped(self, x: Tensor) -> Tensor:
        """The nearest images within the bounds."""
        return x if self.box is None else x.clamp(*self.bounds)

    def start(self) -> Tensor:
        """The multiple of Aᵀy that fits best, within the bounds."""
        back = self.A.adjoint(self.y)
        return self.clipped(back * per_image((lengths(back) / lengths(self.A(back)).clamp(min=TINY)).square(), back))


def _followed(A: LinearFunction, then: Any) -> LinearFunction:
    return LinearFunction(lambda x: then(A(x)), A.domain, "operator", inner=A.inner)
