"""Small floating-point numbers with a scale for each block: NVFP4, MXFP4 and FP8. The blocks lie along the last dim.

The scales that we choose have at most four binary digits, and NVFP4's scale for the whole matrix is a power of two.
Every weight then has at most eight digits, so that bfloat16 holds it exactly.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core.points import promote

EXPONENT_BITS = {torch.float32: (torch.int32, 0xFF << 23), torch.float64: (torch.int64, 0x7FF << 52)}
LEAST_SCALE = 2.0**-100  # that of a block of zeros
NVFP4_RANGE = 2.0**-13  # the least ratio of two blocks' scales that E4M3 always holds with all of its digits
PROBED_BLOCKS = 16


def power_under(x: Tensor) -> Tensor:
    """The power of two at or under |x|, by masking its bits. `frexp` does not compile for a CPU in float64."""
    word, exponent = EXPONENT_BITS[x.dtype]
    return (x.detach().view(word) & exponent).view(x.dtype)


class SmallFloat(NamedTuple):
    """Numbers of so many binary `digits` up to `largest`, which are evenly spaced under `least_normal`."""

    digits: int
    least_normal: float
    largest: float

    def nearest(self, x: Tensor) -> Tensor:
        """A tie goes to the even one."""
        x = x.clamp(-self.largest, self.largest)
        spacing = power_under(x).clamp(min=self.least_normal) / 2 ** (self.digits - 1)
        return (x / spacing).round_().mul_(spacing)


E2M1, E4M3 = SmallFloat(2, 1.0, 6.0), SmallFloat(4, 2.0**-6, 448.0)
E2M1_VALUES = 0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0  # by their codes; the fourth bit is the sign


class FloatFormat(NamedTuple):
    """`block` is None for whole rows. `peaks` are the values that a search tries for a block's largest entry."""

    bits: int
    element: SmallFloat
    block: int | None
    scale_digits: int
    peaks: tuple[float, ...]


FORMATS = {
    "mxfp4": FloatFormat(4, E2M1, 32, 1, (6.0, 4.0, 8.0)),
    "nvfp4": FloatFormat(4, E2M1, 16, 4, (6.0, 4.0, 6.5, 5.5, 7.0, 4.3, 3.75)),
    "fp8": FloatFormat(8, E4M3, None, 4, tuple(420 * 2 ** (-k / 8) for k in range(8))),
}


def float_scale(scale: Tensor, name: str) -> Tensor:
    """The nearest scales that the format has, for the blocks of one matrix."""
    if name == "nvfp4":
        scale = scale.maximum(NVFP4_RANGE * power_under(scale.nan_to_num(0.0, 0.0).amax()))
    return SmallFloat(FORMATS[name].scale_digits, LEAST_SCALE, 1 / LEAST_SCALE).nearest(scale.clamp(min=LEAST_SCALE))


def best_float_scales(blocks: Tensor, name: str, importance: Tensor | float = 1.0) -> Tensor:
    """For each block, the scale with the least weighted error among those near the format's `peaks`."""
    element, sizes = FORMATS[name].element, blocks.abs().amax(-1, keepdim=True)
    floor = float_scale(sizes / min(FORMATS[name].peaks), name).nan_to_num(0.0).amax() * NVFP4_RANGE * (name == "nvfp4")
    best, least = torch.ones_like(sizes), torch.full_like(sizes, math.inf)
    for peak in FORMATS[name].peaks:
        scale = float_scale(sizes / peak, name).maximum(floor)
        steps = blocks / scale
        error = (element.nearest(steps).sub_(steps).square_() * importance).sum(-1, keepdim=True).sqrt() * scale
        best, least = scale.where(error < least, best), error.fmin(least)
    return best


class FloatBlocks(NamedTuple):
    """The blocks are elements × (scales / divisor). Only NVFP4 has a divisor other than 1."""

    elements: Tensor
    scales: Tensor
    divisor: float = 1.0

    def values(self) -> Tensor:
        return self.elements * (self.scales / self.scales.new_tensor(self.divisor))


def _held(blocks: Tensor, name: str, divisor: float) -> FloatBlocks | None:
    """The blocks in the format, exactly in their dtype. Each takes the first scale that holds it."""
    wide, element = promote(blocks), FORMATS[name].element
    sizes = wide.abs().amax(-1, keepdim=True)
    if name == "fp8":  # other tools give the largest entry the largest element
        ours = (float_scale(sizes / peak, name) for peak in range(224, 449, 16))
        usual = promote((sizes / element.largest).to(blocks.dtype))
        candidates = [*ours, usual, usual.nextafter(0 * usual), usual.nextafter(2 * usual)]
    elif name == "nvfp4":
        candidates = [E4M3.nearest(sizes * divisor / peak).clamp(min=2.0**-9) for peak in E2M1_VALUES[:0:-1]]
    else:
        candidates = [float_scale(sizes / peak, name) for peak in E2M1_VALUES[:-3:-1]]
    found, is_left = FloatBlocks(torch.zeros_like(wide), torch.ones_like(sizes), divisor), sizes[:, 0] != 0
    for scales in candidates:
        rows = is_left.nonzero()[:, 0]
        unit = FloatBlocks(wide.new_ones(()), scales[rows], divisor).values()
        elements = element.nearest(wide[rows] / unit)
        fits = ((elements * unit).to(blocks.dtype) == blocks[rows]).all(-1)
        rows = rows[fits]
        found.elements[rows], found.scales[rows], is_left[rows] = elements[fits], scales[rows], False
    return None if is_left.any() else found


def _divisors(blocks: Tensor) -> list[float]:
    """NVFP4's: our powers of two, and then that of other tools, which gives the largest entry the largest value."""
    usual = E4M3.largest * E2M1.largest / promote(blocks).abs().max().float()
    power = float(power_under(usual))
    return [power / 2, power, float(usual), float(usual.nextafter(0 * usual)), float(usual.nextafter(2 * usual))]


def float_blocks(blocks: Tensor, name: str, divisor: float | None = None) -> FloatBlocks | None:
    """Those that give the blocks of one matrix exactly, if there are any."""
    if not blocks.isfinite().all():
        return None
    probe = blocks[:: max(len(blocks) // PROBED_BLOCKS, 1)]
    for own in [divisor] if divisor else _divisors(blocks) if name == "nvfp4" and blocks.any() else [1.0]:
        if _held(probe, name, own) is not None and (found := _held(blocks, name, own)) is not None:
            return found
    return None
