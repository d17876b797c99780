"""The last check of an LP, a QP, an SDP or a conic model, on the user's own data and the point that is returned.

Nothing is measured against the largest or the median datum, since a few numbers may be huge on purpose. A row is
judged against its own terms, and the gap against the terms that are in the objective at the point. Where those vanish,
the smallest datum stands in, so a huge one never loosens a test. A ray has to be exact for data within `PROOF` of the
user's, entry by entry.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchprox._core.points import TINY_DOUBLE
from torchprox.linalg._equilibration import components, entrywise_power, equilibrate
from torchprox.linalg._maps import LinearMap

ZERO_SIZE = 1e-3  # an objective that cancels is judged against this share of its terms
VANISHED = 1e-9  # of the smallest cost times the smallest limit, under which an objective counts as zero
CANCELLING = 1e3, 1e-5  # terms count fully up to this many times their datum, and by this share beyond
NOISE = 1e-7  # of the largest entry that a row is linked to, under which its terms are the rounding of a solve
PROOF, GAIN = 1e-7, 1e-10  # the relative error that a ray may have, and the least share of its terms that it must gain
CUTS = 0.0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3  # shares of a ray's largest entry, under which the rest are tried as zeros
TIER = 1e4  # a number this many times larger than the next one below is huge on purpose
HEADROOM = 100  # times a tier's largest number, up to which its problem keeps the others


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


def thresholds(sizes: Tensor, start: float = 0.0) -> list[float]:
    """Rising sizes, the last of them inf, at which to cut off these numbers. There is one in the first wide gap above
    `start`, and from there on one for every `TIER` that holds a number."""
    values = sizes[(sizes > start) & sizes.isfinite()].unique().tolist()
    found: list[float] = []
    for below, above in zip([start, *values], values, strict=False):
        in_a_gap = below > 0 and above > TIER * below
        if in_a_gap or (found and above > TIER * found[-1]):
            found.append(min(HEADROOM * below, math.sqrt(below * above)))
    return [*found, math.inf]


def next_tier(reaches: list[float], caps: list[float], met_a_limit: bool) -> bool:
    """Drop the first threshold of the limits, or that of the costs, in place. False if both are at their last."""
    if len(reaches) > 1 and (met_a_limit or len(caps) == 1):
        reaches.pop(0)
    elif len(caps) > 1:
        caps.pop(0)
    else:
        return False
    return True


def _far_ends(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes of the limits that the origin meets with room to spare, and zeros for the others."""
    return (-low).clamp(min=0).where(low != high, 0.0), high.clamp(min=0).where(low != high, 0.0)


def limit_thresholds(low: Tensor, high: Tensor) -> list[float]:
    """`thresholds` for limits. The search starts at those that keep x away from the origin, since they surely count."""
    forced = torch.maximum(low, -high)
    forced = forced[forced > 0]
    return thresholds(torch.cat(_far_ends(low, high)), float(forced.median()) if len(forced) else 0.0)


def within_reach(low: Tensor, high: Tensor, reach: float | Tensor) -> tuple[Tensor, Tensor]:
    """The limits, with those set aside that are further from the origin than `reach`."""
    below, above = _far_ends(low, high)
    return low.where(below <= reach, -math.inf), high.where(above <= reach, math.inf)


def cleaned(ray: Tensor, scales: Tensor) -> Iterator[Tensor]:
    """The ray, with more and more of its entries set to zero: those that are small beside their `scales`."""
    for cut in CUTS:
        yield ray.where(ray.abs() > cut * scales, 0.0)


def finite(values: Tensor) -> Tensor:
    """With zeros for what is infinite."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def ends_of(weights: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The end of each interval at which weights × value is least."""
    return low.where(weights > 0, high)


class Polyhedron:
    """row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper, as the user gave them. `rows` A `columns` is equilibrated."""

    def __init__(self, A: LinearMap, row_lower: Tensor, row_upper: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.A, self.magnitudes = A, entrywise_power(A, 1)
        self.row_lower, self.row_upper, self.lower, self.upper = row_lower, row_upper, lower, upper
        self.rows, self.columns = equilibrate(A)
        self.unit = smallest(torch.cat(self.scaled_limits()))

    def scaled_limits(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper limits of the columns and then the rows, in equilibrated units."""
        pairs = (self.lower, self.row_lower), (self.upper, self.row_upper)
        low, high = (torch.cat([own / self.columns, of_rows * self.rows]) for own, of_rows in pairs)
        return low, high

    @cached_property
    def parts(self) -> tuple[int, Tensor]:
        """The number of independent parts, and the part of each column and then each row."""
        return components(self.A)

    def largest_linked(self, sizes: Tensor) -> Tensor:
        """From a size for each column and then each row: the largest one in the part of each."""
        count, labels = self.parts
        return sizes.new_zeros(count).scatter_reduce(0, labels, sizes.abs(), "amax")[labels]

    def reach(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For each column and for each row, the largest entry of x that it is linked to, in its own units."""
        sizes = self.largest_linked(torch.cat([x / self.columns, 0 * self.rows]))
        return sizes[: len(x)] * self.columns, sizes[len(x) :] / self.rows

    def violations(self, x: Tensor) -> Tensor:
        """That of each row, relative to its own terms."""
        image = self.A @ x
        nearest = image.clamp(self.row_lower, self.row_upper)
        terms = (self.magnitudes @ x.abs()).maximum(NOISE * self.reach(x)[1])
        return relative_misses(image - nearest, terms, nearest, self.unit / self.rows)

    def signed(self, y: Tensor) -> Tensor:
        """Multipliers, with zeros for those that would need a limit which their row does not have."""
        return y.where(ends_of(y, self.row_lower, self.row_upper).isfinite(), 0.0)

    def _totals(self, terms: Tensor) -> Tensor:
        """From a term for each column and then each row: the sum in each part."""
        count, labels = self.parts
        return terms.new_zeros(count).index_add(0, labels, terms)

    def proves_infeasible(self, ray: Tensor, gain: float = GAIN) -> bool:
        """Whether the rows of some part, weighted by the ray, add up to an inequality that no x in its bounds meets."""
        ray, n = self.signed(ray), len(self.columns)
        for y in cleaned(ray, self.largest_linked(torch.cat([0 * self.columns, ray / self.rows]))[n:] * self.rows):
            slopes = -(self.A.T @ y)
            slopes = slopes.where(slopes.abs() > PROOF * (self.magnitudes.T @ y.abs()), 0.0)
            ends = ends_of(slopes, self.lower, self.upper).where(slopes != 0, 0.0)
            terms = torch.cat([slopes * ends, y * finite(ends_of(y, self.row_lower, self.row_upper))])
            if (self._totals(terms) > gain * self._totals(terms.abs())).any():
                return True
        return False

    def proves_endless(self, ray: Tensor, c: Tensor) -> bool:
        """Whether cᵀx falls along the ray in some part, and no limit is ever met."""
        ray = ray.where(ends_of(-ray, self.lower, self.upper).isinf(), 0.0)
        for d in cleaned(ray, self.reach(ray)[0]):
            image, terms = self.A @ d, torch.cat([c * d, 0 * self.rows])
            nears = ends_of(-image, self.row_lower, self.row_upper).isfinite()
            blocked = torch.cat([0 * d, (nears & (image.abs() > PROOF * (self.magnitudes @ d.abs()))).to(d)])
            if ((self._totals(blocked) == 0) & (-self._totals(terms) > GAIN * self._totals(terms.abs()))).any():
                return True
        return False
