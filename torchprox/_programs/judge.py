"""The last check of a program, on the user's own data and the point that is returned. `sizes` has its yardsticks.

A ray has to be exact for data within `PROOF` of the user's, entry by entry.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchprox import _kernels
from torchprox._programs.program import Point, Program, pick, product
from torchprox._programs.scaling import Scaling
from torchprox._programs.sizes import ZERO, finite, relative_misses, smallest, yardstick
from torchprox.linalg._live import times

NOISE = 1e-7  # of the largest entry that a row is linked to, under which its terms are the rounding of a solve
PROOF, GAIN = 1e-7, 1e-10  # the relative error that a ray may have, and the least share of its terms that it must gain
CUTS = 0.0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3  # shares of a ray's largest entry, under which the rest are tried as zeros
FLAT = 1e-14  # of its terms, a curvature along a ray that is rounding
ROUNDING = 4 * 2.0**-52  # of a cost, which any sum with it may be off by
FEASIBLE = 1e-8  # the relative violation at which a point counts as proof that a ray can be reached
FINEST = 1e-9  # a batch is asked for no more than this, which is what an ill-conditioned Q leaves of each row
COARSE = 100  # the factor on the errors that a `coarse` judge allows a ray and a column's residual


class _Lengths(NamedTuple):
    least: Tensor  # what stands for a zero, in equilibrated units
    reach: Tensor  # for each column, the largest entry of x that it is linked to, in its own units
    noise: Tensor  # for each row, the terms that a solve's rounding leaves in it


class Judge:
    """Judges points of a program, or of some of its samples. Each result has a row or an entry for each sample.

    A judge is `coarse` for engines that stop at five digits or so. One column's residual then only has to rule out a
    ray, and counts in the gap by its own variable's size.
    """

    def __init__(self, program: Program, coarse: bool = False) -> None:
        self.program, self.scaling, self.coarse = program, Scaling(program), coarse
        self._proof = PROOF * (COARSE if coarse else 1)

    def _lengths(self, program: Program, point: Point) -> _Lengths:
        rows, columns = self.scaling.rows, self.scaling.columns
        of_columns, of_rows = self.scaling.linked(point.x / columns)
        data = program.by_block("data", point.z, (ZERO * of_rows / rows)) * rows
        if program.Q is not None:  # where each variable would go by itself
            data = torch.cat([data, finite(program.q / program.curvatures() / columns)], 1)
        # All limits may be far, so the point's own size counts too, unless it is on its way to the origin.
        least, largest = smallest(data), of_columns.amax(1, keepdim=True)
        small = least.clamp(max=1.0)
        least = least.minimum(largest.where(largest > ZERO * small, small))
        return _Lengths(least, of_columns.maximum(least) * columns, NOISE * of_rows / rows)

    def _violations(self, program: Program, point: Point, image: Tensor, lengths: _Lengths) -> Tensor:
        terms = product(pick(self.scaling.D, program.at), point.x.abs()).maximum(lengths.noise)
        return program.by_block("violations", image, point.z, terms, lengths.least / self.scaling.rows).amax(1)

    def violations(self, program: Program, point: Point) -> Tensor:
        """The worst violation of a constraint, over its own terms."""
        program = program.joined
        return self._violations(program, point, product(program.D, point.x), self._lengths(program, point)).nan_to_num(
            math.inf
        )

    def _errors(self, program: Program, point: Point, lengths: _Lengths) -> Tensor:
        scaling, columns, q, (x, z, y) = self.scaling, self.scaling.columns, program.q, point
        image, curved, contact = product(program.D, x), program.curved(x), program.by_block("contact", y, z)
        slope = ((curved + q + product(program.D, y, transposed=True)).abs() - ROUNDING * q.abs()).clamp(min=0)

        pulls, costs = product(pick(scaling.D, program.at), y.abs(), transposed=True), q * columns
        if program.Q is not None:
            pulls = pulls + product(pick(scaling.Q, program.at), x.abs())
            costs = torch.cat([costs, program.curvatures() * columns.square() * lengths.least], 1)
        prices, least_cost = (
            scaling.linked(curved * columns, (y / scaling.rows).masked_fill(scaling.bounds.bound, 0.0))[0],
            smallest(costs),
        )
        residuals = relative_misses(slope, pulls.maximum(NOISE * prices / columns), q, least_cost / columns).amax(1)

        # What is left of the slope is charged for a move as long as x.
        moves, bend = x.abs() if self.coarse else lengths.reach, vecdot(x, curved).abs()
        gap = program.by_block("gaps", y * (image - contact)).sum(1) + vecdot(slope, moves)
        if program.Q is not None:  # a sum of squares is at least zero
            gap = gap.where(q.any(1) | (bend == 0), gap.minimum(bend / 2))
        # Terms that cancel count only as far as the dual's are as large, or a point that runs off would excuse itself.
        terms = (x * q).abs().sum(1).minimum((y * contact).abs().sum(1)) + bend
        scale = yardstick(vecdot(x, q) + bend / 2 + program.offset, terms, (least_cost * lengths.least)[:, 0])
        dual = (residuals / COARSE if self.coarse else residuals).maximum(gap / scale)
        return torch.stack([self._violations(program, point, image, lengths), dual], 1).nan_to_num(math.inf)

    def errors(self, program: Program, point: Point) -> Tensor:
        """Two columns: the `violations`, and the larger of the worst dual residual and the gap."""
        program = program.joined
        point = point._replace(y=program.by_block("admissible", point.y))
        return self._errors(program, point, self._lengths(program, point))

    def completed(self, program: Program, point: Point) -> tuple[Point, Tensor]:
        """The point and its `errors`, once the bounds near x take up what other multipliers leave of the slope."""
        program, bounds = program.joined, self.scaling.bounds
        lengths, y = (
            self._lengths(program, point),
            program.by_block("admissible", point.y).masked_fill(bounds.bound, 0.0),
        )
        slope = program.slope(point.x, y)
        is_near = (point.x - bounds.ends(slope, program.at)).abs() <= lengths.reach
        point = point._replace(y=bounds.taking_up(y, slope * is_near, program.at))
        return point, self._errors(program, point, lengths)

    def proves_empty(self, program: Program, point: Point, gain: float = GAIN) -> Tensor:
        """Whether the rows of some part, weighted by y, add up to an inequality that no x within its bounds meets."""
        program, scaling, found = program.joined, self.scaling, self.scaling.bounds.cross[program.at]
        ray = finite(program.by_block("admissible", point.y)).masked_fill(scaling.bounds.bound, 0.0)
        scales = scaling.linked(0 * program.q, ray / scaling.rows)[1] * scaling.rows
        for y in _cleaned(ray, program.pooled(ray.abs()), scales):
            y = program.by_block("admissible", y)
            # An entry of a block is known as well as the largest one in it.
            noise = self._proof * product(pick(scaling.D, program.at), program.pooled(y.abs()), transposed=True)
            slope = product(program.D, y, transposed=True)
            slope = slope.where(slope.abs() > noise, 0.0)
            ends = scaling.bounds.ends(slope, program.at).where(slope != 0, 0.0)
            terms = slope * ends, -y * program.by_block("contact", y, point.z)
            doubt = gain * terms[1].abs() + y.abs() * program.by_block("rounding", point.z)
            found |= (scaling.totals(*terms) > scaling.totals(gain * terms[0].abs(), doubt)).any(1)
        return found

    def proves_endless(self, program: Program, ray: Tensor) -> Tensor:
        """Whether the objective falls for ever along the ray in some part, and no constraint is ever met."""
        program, scaling, found = program.joined, self.scaling, torch.zeros_like(program.at, dtype=torch.bool)
        ray = finite(ray).where(scaling.bounds.ends(-ray, program.at).isinf(), 0.0)
        for d in _cleaned(ray, ray.abs(), scaling.linked(ray / scaling.columns)[0] * scaling.columns):
            terms = product(pick(scaling.D, program.at), d.abs())
            bends = d * program.curved(d), d.abs() * product(pick(scaling.Q, program.at), d.abs())
            bend, bend_terms, rise, rise_terms = (
                scaling.totals(v) for v in (*bends, program.q * d, (program.q * d).abs())
            )
            is_hopeful = (bend <= FLAT * bend_terms) & (-rise > GAIN * rise_terms)
            if is_hopeful.any():
                is_blocked = ~(program.by_block("obstruction", product(program.D, d), terms) <= self._proof)
                found |= (is_hopeful & (scaling.totals(0 * d, is_blocked.to(d)) == 0)).any(1)
        return found


def _cleaned(ray: Tensor, sizes: Tensor, scales: Tensor) -> Iterator[Tensor]:
    """The ray, with more and more of its entries set to zero: those whose sizes are small beside their `scales`."""
    counts = set()
    for cut in CUTS:
        kept = sizes > cut * scales
        if (count := int(kept.sum())) not in counts:
            counts.add(count)
            yield ray.where(kept, 0.0)


def _strict_errors(Q: Tensor, q: Tensor, A: Tensor, low: Tensor, high: Tensor, x: Tensor, y: Tensor) -> Tensor:
    def relative(miss: Tensor, datum: Tensor, terms: Tensor) -> Tensor:
        return (miss / datum.where(datum != 0, terms)).abs().masked_fill(miss == 0, 0.0).amax(1)

    image, curved, sizes, lengths = times(A, x), times(Q, x), A.abs(), x.abs()
    nearest, slope = image.clamp(low, high), curved + q + times(A.mT, y)
    violation = relative(image - nearest, nearest, times(sizes, lengths))
    residual = relative(slope, q, times(Q.abs(), lengths) + times(sizes.mT, y.abs()))
    slack = (image - high.where(y > 0, low)).masked_fill(y == 0, 0.0)
    gap = torch.cat([y * slack, slope * x], 1).abs().sum(1, keepdim=True)
    value = (x * q.add(curved, alpha=0.5)).sum(1, keepdim=True)
    return torch.stack([violation, residual.maximum(relative(gap, value, value))], 1)


def all_pass_easily(program: Program, x: Tensor, y: Tensor, tol: float) -> bool:
    """A quick test for a dense polyhedral batch. Each miss is relative to its own datum, even where terms cancel."""
    given = program.Q, program.q, program.D, *program.limits(), x, y
    return bool(_kernels.dispatch("optimality.strict_errors", _strict_errors, *given).max() <= tol)
