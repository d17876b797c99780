"""The last check of a batch of convex programs. It is that of a quadratic program, with z in place of the limits."""

import math

import torch
from torch import Tensor

from torchprox._core.points import row_norms
from torchprox.linalg._live import times
from torchprox.problems._qp.check import dual_errors
from torchprox.problems._verdict import GAIN, NOISE, PROOF, TIER, finite, relative_misses, smallest
from torchprox.solvers._batched.blocks import Interval
from torchprox.solvers._batched.model import Model, Point

FLAT = 1e-15  # of its terms, a curvature along a ray that is rounding
ZERO = 1e-9  # of a ray's largest entry, or of a multiplier's size, under which a number is the rounding of a zero
HORIZON = 1e30  # times the present point, a distance beyond any limit that stands for "none"


class Check:
    """A `Judge`. The rows of a block that is no interval are judged together, by the largest of them."""

    def __init__(self, model: Model, tol: float) -> None:
        self.tol = tol
        self.rows, self.columns = self.scales = model.scales()

    def _landed(self, model: Model, point: Point) -> Point:
        """With x taken from the first set that holds x itself, so that its zeros and signs are exact."""
        has_objective = model.q.any(1, keepdim=True) | model.Q.flatten(-2).any(-1, keepdim=True)
        point = point._replace(y=point.y.where(has_objective, 0.0))
        for (_, z), is_plain in zip(model.parts(point.z), model.is_plain, strict=True):
            if is_plain:
                return point._replace(x=z)
        return point

    def _length(self, model: Model, point: Point) -> Tensor:
        """What stands for the size of a zero in x, in equilibrated units."""
        curvatures = model.Q.diagonal(0, -2, -1)
        sizes = model.pooled(point.z.abs()) * self.rows
        largest = (point.x / self.columns).abs().amax(1, keepdim=True)
        data = torch.cat([sizes.where(sizes > ZERO * largest, 0.0), finite(model.q / curvatures / self.columns)], 1)
        least = smallest(data)
        return (largest / TIER).clamp(least, TIER * least).maximum(NOISE * largest)

    def _violations(self, model: Model, point: Point, length: Tensor) -> Tensor:
        miss = model.pooled((times(model.D, point.x) - point.z).abs())
        terms, datum = model.pooled(times(model.D.abs(), point.x.abs())), model.pooled(point.z.abs())
        floor = length / self.rows
        return relative_misses(miss, terms, datum.where(datum > ZERO * floor, 0.0), floor).amax(1)

    def errors(self, model: Model, point: Point) -> tuple[Point, Tensor]:
        """The point that would be returned, and two columns: its violation, and its dual error."""
        point = self._landed(model, point)
        x, z, y = point
        length = self._length(model, point)
        dual = dual_errors(model.Q, model.q, model.D, x, y, z, length, 1 / self.columns)
        return point, torch.stack([self._violations(model, point, length), dual], 1).nan_to_num(math.inf)

    def is_feasible(self, model: Model, point: Point) -> Tensor:
        """Whether x meets the constraints."""
        return self._violations(model, point, self._length(model, point)) <= self.tol

    def proves_empty(self, model: Model, point: Point) -> Tensor:
        """Since y is normal to the sets at z, every feasible x has ⟨Dᵀy, x⟩ ≤ ⟨y, z⟩. That has to rule out all x up
        to 1/`PROOF` times as long as the present one."""
        x, z, y = point
        gain, terms = -(y * z).sum(1), (y * z).abs().sum(1)
        felt = (z * self.rows).where(y != 0, 0.0)
        reach = row_norms(x / self.columns) + row_norms(felt)
        left = row_norms(times(model.D.mT, y) * self.columns) * reach
        return (gain > GAIN * terms) & (left[:, 0] <= PROOF * gain)

    def proves_endless(self, model: Model, point: Point, ray: Tensor) -> Tensor:
        """Whether the objective falls for ever along the ray, and no constraint is ever met."""
        sizes = (ray / self.columns).abs()
        ray = ray.where(sizes > ZERO * sizes.amax(1, keepdim=True), 0.0) / sizes.amax(1, keepdim=True)
        falls = -(model.q * ray).sum(1) > PROOF * (model.q * ray).abs().sum(1)
        is_flat = (ray * times(model.Q, ray)).sum(1) <= FLAT * (ray.abs() * times(model.Q.abs(), ray.abs())).sum(1)
        if not (falls & is_flat).any():
            return falls & is_flat

        turn, terms = finite(times(model.D, ray)), model.pooled(times(model.D.abs(), ray.abs()))
        distance = HORIZON * (1 + row_norms(point.z * self.rows))
        far = distance * turn
        blocked = (far - model.project(far)).abs() / distance
        # A row of an interval is blocked by any finite limit, however far.
        for (block, own), (_, rate) in zip(model.parts(blocked), model.parts(turn), strict=True):
            if isinstance(block, Interval):
                limits = block.high[model.at].where(rate > 0, block.low[model.at])
                own.copy_(rate.abs().where(limits.isfinite(), 0.0))
        return falls & is_flat & (blocked <= PROOF * terms + ZERO**2 / self.rows).all(1)
