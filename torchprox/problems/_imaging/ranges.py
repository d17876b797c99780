"""The range of the pixels, where the user has not given it. Bounds are used only if the measurements fit them."""

import math
from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchprox._core.loop import Loop
from torchprox.problems._imaging.measurements import UNBOUNDED, Bounds, Measurements, lengths, per_image
from torchprox.problems._imaging.variation import PILOT_ITERATIONS, Variation

USUAL = UNIT, SIGNED, BYTES = (0.0, 1.0), (-1.0, 1.0), (0.0, 255.0)
DIM = 64  # a picture with no brighter pixel is not taken to be one of bytes
DEVIATIONS, SLACK, WINDOW = 6, 0.01, 4  # a pixel, or the mean of a window, may pass a bound by noise and by this share
RINGING = 0.1  # the same share, for a rough solution
EXPLAINED = 1.3  # a misfit of so many times the noise needs no wider range
BETTER, BETTER_IF_COMPLEX = 0.95, 0.6  # an objective that falls so without bounds, or with a phase, does need one


def _pixels(data: Measurements) -> Tensor | None:
    """y in the units of x, with NaN for what is not measured well. None unless each entry is a mean of some pixels."""
    is_shown = data.convolution is not None and data.convolution.is_a_mean and data.level.isfinite().all()
    return data.convolution.pixels(data.y) if data.convolution is not None and is_shown else None


def _extremes(data: Measurements, pixels: Tensor) -> Bounds:
    """Values that x surely reaches: those of the pixels and of their windows' means, less what noise explains."""
    assert data.convolution is not None
    kernel, weights = data.convolution.kernel, data.convolution.weights
    noise = per_image(data.loudness / (kernel.sum((-2, -1)).abs().min() * weights.abs().max()), pixels)
    planes, low, high = pixels.flatten(0, -3), math.inf, -math.inf
    for side in (1, min(WINDOW, *planes.shape[1:])):
        means = pixels if side == 1 else avg_pool2d(planes, side).unflatten(0, pixels.shape[:-2])
        spread = DEVIATIONS * noise / side
        if data.count is not None:
            spread = DEVIATIONS / side * ((count := per_image(data.count, means)) * (means.abs() + count)).sqrt()
        low = min(low, float((means + spread).nan_to_num(math.inf).min()))
        high = max(high, float((means - spread).nan_to_num(-math.inf).max()))
    overshoot = float((kernel.abs().sum((-2, -1)) / kernel.sum((-2, -1)).abs()).max() - 1) / 2 * max(high - low, 0.0)
    return low + overshoot, high - overshoot


def _usual(low: float, high: float, share: float) -> Bounds | None:
    """The first usual range that holds these values, but for this share of its width."""
    for bounds in (UNIT, SIGNED, *[BYTES] * (high > DIM)):
        slack = share * (bounds[1] - bounds[0])
        if bounds[0] - slack <= low and high <= bounds[1] + slack:
            return bounds
    return None


def _pilot(data: Measurements, loop: Loop, weight: Tensor | None = None) -> tuple[Variation, float]:
    """A rough solution, and its objective."""
    variation = Variation(data, loop)
    weight = variation.weight if weight is None else weight
    point = variation.roughly(variation.iterates(variation.x, data.y, weight), PILOT_ITERATIONS)
    variation.x = point.x
    return variation, point.objective


def fitting(within: Callable[[Bounds, bool], Measurements], loop: Loop) -> Measurements:
    """The measurements under bounds that suit them. `within` makes them, for bounds and if x may be complex."""
    data = within(UNIT, False)
    free = (0.0, math.inf) if data.count is not None else UNBOUNDED
    if (pixels := _pixels(data)) is not None:
        return data.within(_usual(*_extremes(data, pixels), SLACK) or free)
    bounded, least = _pilot(data, loop)
    misfit = lengths(bounded.fitted - data.y) / data.entries.sqrt()
    if (misfit <= EXPLAINED * data.level.maximum(data.least_noise)).all():
        return data
    for may_be_complex, share in ((False, BETTER), (True, BETTER_IF_COMPLEX)):
        try:
            other = within(free, may_be_complex)
        except ValueError:  # the operator is not defined everywhere
            break
        if other.A.domain.is_complex() == may_be_complex:
            objective = _pilot(other, loop, bounded.weight)[1]
            if objective < share * least:
                data, least = other, objective
    return data


def pixel_range(data: Measurements, loop: Loop) -> Bounds:
    """What stands for black and for white: the bounds, a usual range, or else the picture's own extremes."""
    if math.isfinite(data.bounds[1] - data.bounds[0]):
        return data.bounds
    if data.A.domain.is_complex() or data.A.domain.ndim < 3:
        return UNIT
    slack = SLACK
    if (pixels := _pixels(data)) is None:
        pixels, slack = _pilot(data, loop)[0].x, RINGING
        some = pixels.flatten()[:: pixels.numel() // 2**20 + 1]
        low, high = some.quantile(some.new_tensor([SLACK, 1 - SLACK])).tolist()
    else:
        low, high = _extremes(data, pixels)
    if not high > low:  # it is all noise
        low, high = float(pixels.nan_to_num(math.inf).min()), float(pixels.nan_to_num(-math.inf).max())
    if data.count is not None:
        return (0.0, high) if high > 1 else UNIT
    return _usual(low, high, slack) or ((low, high) if high > low else (low, low + 1))
