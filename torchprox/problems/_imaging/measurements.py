"""Measurements of a batch of images, checked, in real numbers and with equal noise within each image."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import PureTorch
from torchprox._core.points import TINY, row_norms
from torchprox.linalg._functions import LinearFunction, as_real, is_linear, probe_like
from torchprox.linalg._reductions import Map
from torchprox.problems._imaging.convolution import Convolution, convolution_of
from torchprox.problems._imaging.grain import blurred_profile, moments, noise_spectrum
from torchprox.problems._imaging.noise import count_size, noise_from_patches
from torchprox.problems._imaging.operators import Nonlinear

LEAST_NOISE = 5e-4  # of the images' span: exact measurements are fitted as if they had this much noise
WIDEST = 1e3  # the largest ratio of two measurements' weights, which keeps the data step well conditioned
SPREADS = 4  # standard deviations that stand for the span of images without bounds
BLURRED = 0.4  # the flatness under which an operator counts as a blur
NEAR_GIVEN = 1.6  # the factor within which an estimate of the noise agrees with the user's
MOST_COLOURS = 4

Bounds = tuple[float, float]
UNBOUNDED = -math.inf, math.inf


def lengths(x: Tensor) -> Tensor:
    """The norm of each image."""
    return row_norms(x.flatten(1))[:, 0]


def per_image(values: Tensor, like: Tensor) -> Tensor:
    """One value for each image, shaped to multiply a batch."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def check_bounds(bounds: Any) -> Bounds:
    """None, or a pair whose ends may be None, as a pair of numbers."""
    if bounds is None:
        return UNBOUNDED
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), None or 'auto', got {bounds!r}")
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


def _rough(A: LinearFunction, y: Tensor, convolution: Convolution | None) -> Tensor:
    """y itself where it is a picture, and otherwise the multiple of Aᵀy that fits best."""
    if convolution is not None and convolution.is_a_mean:
        return convolution.as_picture(y)
    back = A.adjoint(y)
    return back * per_image((lengths(back) / lengths(A(back)).clamp(min=TINY)).square(), back)


@dataclass
class Measurements:
    """y = A(x) + noise. `level` is each image's standard deviation of the noise in one entry, or NaN while unknown.

    For counts, `count` is what one count adds to an entry, and `level` is the noise of an average entry.
    """

    y: Tensor
    A: LinearFunction | Nonlinear
    bounds: Bounds
    level: Tensor
    measured: Tensor  # False for the entries that no image can change, as those behind a mask
    gain: Tensor  # the size of A for each image: the rms of its singular values
    peak: Tensor  # their mean, weighted by their squares, which leaves out those near zero
    first: Tensor  # a rough x, without the bounds
    convolution: Convolution | None = None
    likelihood: str = "gaussian"
    count: Tensor | None = None
    spectrum: Tensor | None = None  # of noise that is not white, over its variance

    @classmethod
    def through(
        cls, y: Tensor, A: LinearFunction | Nonlinear, bounds: Bounds, level: Tensor, recognize: bool = True
    ) -> "Measurements":
        """With the sizes of A, from a probe."""
        if isinstance(A, Nonlinear):
            signs, convolution, first, bounds = probe_like(y), None, A.point, A.bounds
            measured = (A(first) != 0) | (A((first + probe_like(first).abs() * first.std()).clamp(*bounds)) != 0)
            y, gain = y * measured, lengths(A.adjoint(signs)) / math.sqrt(first[0].numel())
            peak = gain * (first[0].numel() / measured.flatten(1).sum(1)).sqrt().clamp(min=1)
        else:
            image = A(probe := probe_like(A.domain))
            convolution = convolution_of(A, y, probe, image) if recognize else None
            measured = (
                (convolution.weights != 0).expand_as(y)
                if convolution
                else (image != 0) | (A(probe_like(probe, 1)) != 0)
            )
            gain, peak = lengths(image) / lengths(probe), lengths(A.adjoint(image)) / lengths(image)
            del image, probe
            y = y if measured.all() else y * measured
            first = _rough(A, y, convolution)
        if not measured.flatten(1).any(1).all():
            raise ValueError("operator must measure something of every image, and it gave only zeros for one")
        return cls(y, A, bounds, level, measured, gain, peak, first, convolution)

    @classmethod
    def of(
        cls, y: Tensor, function: Map, like: Tensor, bounds: Bounds, inner: torch.dtype = torch.float32
    ) -> "Measurements":
        """From the user's y, in which NaN marks what is missing, and operator on images such as `like`."""
        forward, unknown = function, y.real.new_full((len(y),), math.nan)
        if y.is_complex() or function(like).is_complex():
            y, forward = as_real(y + 0j), lambda x: as_real(function(x))
        is_missing = y.isnan()
        y = y.where(~is_missing, y.nanmean()) if is_missing.any() else y
        if function is torch.clone or is_linear(forward, like, inner):
            A = LinearFunction(forward, like, "operator", is_checked=True, inner=inner)
            found = cls.through(y, A, bounds, unknown)
            return found.hiding(is_missing) if is_missing.any() else found
        if like.is_complex():
            raise ValueError("operator must be linear for complex images; give bounds, for real ones")
        y = y.masked_fill(is_missing, 0.0)
        return cls.through(
            y, Nonlinear(lambda x: forward(x).masked_fill(is_missing, 0.0), like, y, bounds), bounds, unknown
        )

    def _scaled(self, weights: Tensor, level: Tensor) -> "Measurements":
        """With each entry of y and of A(x) times its weight."""
        A, y = self.A, self.y * weights
        if isinstance(A, Nonlinear):
            scaled: Any = copy.copy(A)
            scaled.forward = lambda x: A(x) * weights
        else:
            scaled = LinearFunction(lambda x: A(x) * weights, A.domain, "operator", is_checked=True, inner=A.inner)
        found = Measurements.through(y, scaled, self.bounds, level, recognize=False)
        if self.convolution is not None:
            found.convolution = replace(self.convolution, weights=self.convolution.weights * weights)
            found.first = _rough(scaled, y, found.convolution)
        return found

    def hiding(self, is_hidden: Tensor) -> "Measurements":
        """Without these entries."""
        return self._scaled((~is_hidden).to(self.y.dtype), self.level)

    def under(self, levels: Tensor | None, poisson: bool = False) -> "Measurements":
        """With the noise as it is given, in a tensor with the dims of y, or else as the patches of y show it."""
        if poisson:
            return self._with_counts(levels)
        if levels is not None and levels[0].numel() > 1:
            return self.with_noise(levels)
        level, spectrum = self._estimated_noise()
        if levels is not None:
            given = levels.flatten()
            if spectrum is not None:  # only a spectrum whose level bears the user out is believed
                spectrum = spectrum.where(per_image((level / given).log().abs() < math.log(NEAR_GIVEN), spectrum), 1.0)
            level = given
        return replace(self, level=level, spectrum=None if spectrum is None or (spectrum == 1).all() else spectrum)

    def _patch_noise(self) -> Tensor:
        if isinstance(self.A, Nonlinear) and self.y.shape != self.first.shape:  # y is then no picture
            return torch.full_like(self.level, math.nan)
        if self.y.ndim > 3 and self.y.shape[-1] == 2:  # the two parts of complex numbers are two channels
            return noise_from_patches(self.y.movedim(-1, 1), self.measured.movedim(-1, 1))
        return noise_from_patches(self.y, self.measured)

    def _estimated_noise(self) -> tuple[Tensor, Tensor | None]:
        white = self._patch_noise()
        if self.convolution is None or self.y.ndim > 4 or self.y[0].numel() > MOST_COLOURS * self.y.shape[-2:].numel():
            return white, None
        profile, spans = None, (self.span * self.peak).tolist()
        if self.flatness < BLURRED and self.convolution.is_a_mean:
            profile = blurred_profile(self.convolution.kernel.flatten(0, -3).mean(0), self.convolution.strides)
        pictures, known = (t.reshape(len(t), -1, *t.shape[-2:]) for t in (self.y, self.measured))
        parts = zip(pictures, known, white.tolist(), spans, strict=True)
        spectra = torch.stack([noise_spectrum(*each, profile) for each in parts])
        variances = moments(spectra)[0]
        is_white = (spectra == spectra[:, :1, :1]).flatten(1).all(1) | ~(variances > 0)
        shapes = (spectra / variances[:, None, None]).where(~is_white[:, None, None], 1.0)
        return variances.sqrt().to(white), shapes.to(white)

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
        return replace(self, level=(count * mean).sqrt(), count=count, likelihood="poisson")

    def mean_of(self, values: Tensor) -> Tensor:
        """Each image's mean over the entries that are measured."""
        return (values * self.measured).flatten(1).sum(1) / self.entries

    def with_noise(self, levels: Tensor) -> "Measurements":
        """Under Gaussian noise of these standard deviations. Entries are rescaled where they differ within an image."""
        least = (per_image(self.mean_of(levels), levels) / WIDEST).maximum(per_image(self.least_noise, levels))
        levels = levels.maximum(least)
        level = self.mean_of(levels.expand_as(self.y))
        return self._scaled(per_image(level, levels) / levels, level)

    def within(self, bounds: Bounds) -> "Measurements":
        """Under other bounds."""
        return replace(self, bounds=bounds)

    def normalized(self, black: float, white: float) -> "Measurements":
        """Of the images in which these two values are 0 and 1."""
        if (black, white) == (0, 1):
            return self
        A, width = self.A, white - black
        bounds = (self.bounds[0] - black) / width, (self.bounds[1] - black) / width
        first = (self.first - black) / width
        if isinstance(A, Nonlinear):
            own: Any = copy.copy(A)
            own.forward = lambda x: A(black + width * x) / width
            own.bounds, own.point, y = bounds, first, self.y / width
        else:
            own, y = A, (self.y - black * self.measured * self._of_white()) / width
            first = _rough(A, y, self.convolution)
        count = None if self.count is None else self.count / width
        return replace(self, y=y, A=own, bounds=bounds, first=first, level=self.level / width, count=count)

    def _of_white(self) -> Tensor:
        if (own := self.convolution) is None:
            return self.A(torch.ones_like(self.A.domain))
        return own.weights * own.fading * own.gain

    @cached_property
    def entries(self) -> Tensor:
        """The number that each image has measured."""
        return self.measured.flatten(1).count_nonzero(1).to(self.level)

    @cached_property
    def span(self) -> Tensor:
        """The width of the range of each image's values: that of the bounds, unless the picture is far within them."""
        spread = SPREADS * lengths(self.start) / math.sqrt(self.first[0].numel())
        return spread.where(spread > 0, 1.0).clamp(max=self.bounds[1] - self.bounds[0])

    @property
    def loudness(self) -> Tensor:
        """The level of the white noise that is as strong as this one where most of it lies."""
        return self.level if self.spectrum is None else self.level * moments(self.spectrum)[1].sqrt()

    @property
    def least_noise(self) -> Tensor:
        """The noise that exact measurements are given."""
        return LEAST_NOISE * self.span * self.peak

    @property
    def flatness(self) -> float:
        """1 if A passes all that it measures equally, as a mask does, and near 0 if it damps most, as a blur does."""
        return float((self.A.domain[0].numel() / self.entries * (self.gain / self.peak).square()).mean())

    @property
    def box(self) -> sets.Box | None:
        """The bounds as a set."""
        return sets.Box(*self.bounds) if any(map(math.isfinite, self.bounds)) else None

    def clipped(self, x: Tensor) -> Tensor:
        """The nearest images within the bounds."""
        return x if self.box is None else x.clamp(*self.bounds)

    @cached_property
    def start(self) -> Tensor:
        """A rough x within the bounds."""
        return self.clipped(self.first)
