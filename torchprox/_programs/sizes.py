"""What a miss is relative to, where a few numbers of a problem may be huge on purpose.

Nothing is measured against the largest or the median datum. A row is judged against its own terms, and the gap against
the terms that are in the objective at the point. Where those vanish, the smallest datum stands in, so a huge one never
loosens a test.
"""

import math

import torch
from torch import Tensor

from torchprox._core.points import TINY_DOUBLE

ZERO_SIZE = 1e-3  # an objective that cancels is judged against this share of its terms
VANISHED = 1e-9  # of the smallest cost times the smallest limit, under which an objective counts as zero
CANCELLING = 1e3, 1e-5  # terms count fully up to this many times their datum, and by this share beyond
ZERO = 1e-9  # of the largest number of its kind, under which one is the rounding of a zero


def smallest(sizes: Tensor) -> Tensor:
    """The least magnitude in the last dim that is neither zero nor infinite, or 1. The dim is kept."""
    sizes = torch.nn.functional.pad(sizes.abs().where(sizes != 0, math.inf), (0, 1), value=math.inf)
    return sizes.amin(-1, keepdim=True).nan_to_num(1.0, 1.0)


def relative_misses(miss: Tensor, terms: Tensor, datum: Tensor, floor: Tensor) -> Tensor:
    """Each miss over the terms of its own sum, of which `datum` is the constant one. `floor` stands in for a zero.

    Terms that dwarf their datum count for less. Otherwise a point that runs off would meet rows that contradict.
    """
    counted = terms.minimum((CANCELLING[0] * datum.abs()).maximum(CANCELLING[1] * terms)).where(datum != 0, terms)
    return miss.abs() / counted.maximum(datum.abs().where(datum != 0, floor)).clamp(min=TINY_DOUBLE)


def yardstick(value: Tensor, terms: Tensor, floor: Tensor) -> Tensor:
    """What an error in the objective is relative to. The `floor` counts only if every term of it has vanished."""
    size = value.abs().maximum(ZERO_SIZE * terms)
    return size.where(size > VANISHED * floor, ZERO_SIZE * floor)


def finite(values: Tensor) -> Tensor:
    """With zeros for what is infinite."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def ends_of(weights: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The end of each interval at which weights × value is least."""
    return low.where(weights > 0, high)


def positive(values: Tensor) -> Tensor:
    """With ones for the zeros, as a divisor."""
    return values.where(values > 0, 1.0)
