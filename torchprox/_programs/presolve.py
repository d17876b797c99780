"""The problems that one program is solved through: of unit size, with far limits set aside and penalties capped.

An engine loses as many digits as its data spans. But a limit that does not bind can be left out, and a variable that a
lower penalty already holds at its bound stays there under a higher one. The answer is judged on the user's program. If
it fails there, the next stage takes in the next tier of limits or of costs.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox._programs.blocks import Projected
from torchprox._programs.program import Point, Program, product
from torchprox._programs.scaling import Bounds, Scaling
from torchprox._programs.sizes import finite, positive, smallest
from torchprox.linalg._maps import LinearMap, as_map

TIER = 1e4  # a number this many times larger than the next one below is huge on purpose
HEADROOM = 100  # times a tier's largest number, up to which its problem keeps the others
SNAP = 1e-8  # the distance from its bound, in a problem of unit size, within which a variable is put on it


def thresholds(sizes: Tensor, start: float = 0.0) -> list[float]:
    """Rising sizes, the last of them inf, at which to cut off these numbers.

    There is one in the first wide gap above `start`, and from there on one for every `TIER` that holds a number.
    """
    values = sizes[(sizes > start) & sizes.isfinite()].unique()
    steps = torch.nn.functional.pad(values.log10().floor().diff(), (1, 1), value=1.0) > 0
    listed = values[(steps[:-1] | steps[1:])[: len(values)]].tolist()  # only the ends of each power of ten matter
    found: list[float] = []
    for below, above in zip([start, *listed], listed, strict=False):
        in_a_gap = below > 0 and above > TIER * below
        if in_a_gap or (found and above > TIER * found[-1]):
            found.append(min(HEADROOM * below, math.sqrt(below * above)))
    return [*found, math.inf]


class Tiers:
    """The `reach` beyond which limits are set aside, and the `cap` on costs, from stage to stage.

    `distances` are those of the limits that the origin meets with room to spare. The search for a gap among them starts
    at those that keep x away from the origin, since these `forced` ones surely count.
    """

    def __init__(self, distances: Tensor, forced: Tensor, costs: Tensor, highest: float = math.inf) -> None:
        forced = forced[forced > 0]
        self._reaches = thresholds(distances, float(forced.median()) if len(forced) else 0.0)
        self._caps = [cap for cap in thresholds(costs) if cap < highest] + [math.inf]

    @property
    def reach(self) -> float:
        return self._reaches[0]

    @property
    def cap(self) -> float:
        return self._caps[0]

    def advance(self, met_a_limit: bool) -> bool:
        """Take in the next tier of limits, or that of costs. False if both are at their last."""
        tiers = self._reaches if len(self._reaches) > 1 and (met_a_limit or len(self._caps) == 1) else self._caps
        return len(tiers) > 1 and bool(tiers.pop(0))


def _scaled(matrix: Any, rows: Tensor, columns: Tensor) -> Any:
    if not isinstance(matrix, LinearMap):
        return matrix if matrix is None else matrix * rows[:, None] * columns
    scaled = matrix.sparse.multiply(rows.cpu().numpy()[:, None]).multiply(columns.cpu().numpy()[None])
    return as_map(scaled.tocsr(), device=matrix.device)


class Stage:
    """`relaxed` is the present stage of a program with one sample, in the user's units. `unit` scales it."""

    def __init__(self, scaling: Scaling, caps_costs: bool = True) -> None:
        program = self.program = scaling.program
        self.scaling = scaling
        size, (low, high) = program.q.shape[1], (limit * scaling.rows for limit in program.limits())
        inside = torch.cat([block.distances(rows) for block, rows in program.parts(scaling.rows)])[None]
        forced = low.maximum(-high).maximum(-inside).clamp(min=0)
        # Each part has its own idea of what is far, and of what is costly.
        nearest = self._least(finite(low).abs().maximum(finite(high).abs()).maximum(inside.abs()), size)
        self._lengths = self._typical(forced, nearest.minimum(smallest(forced)))[:, size:]
        self._ends = [(end / self._lengths).clamp(min=0).where(low != high, 0.0) for end in (-low, high)]
        self._inside, self.cheap_ends = inside / self._lengths, scaling.bounds.ends(program.q, program.at)
        costs = (program.q * scaling.columns).abs()
        self._costs = costs / self._least(costs, 0)[:, :size]
        highest = float((self._costs * self.cheap_ends.isfinite()).max()) if caps_costs else 0.0
        self.tiers = Tiers(torch.cat([*self._ends, self._inside], 1), forced / self._lengths, self._costs, highest)
        self._holding = False  # whether the capped variables are fixed at their bounds
        self._relax()

    def _least(self, sizes: Tensor, first: int) -> Tensor:
        """From sizes of the columns, or from the place `first` on of the rows: for each of both, its part's least."""
        count, labels = self.scaling.parts
        index, least = labels[None, first : first + sizes.shape[1]], sizes.new_full((1, count), math.inf)
        return least.scatter_reduce_(1, index, sizes.where(sizes > 0, math.inf), "amin").nan_to_num(1.0, 1.0)[:, labels]

    def _typical(self, sizes: Tensor, otherwise: Tensor) -> Tensor:
        """From sizes of the rows: for each column and each row, the geometric mean in its part, or `otherwise`."""
        nothing, labels = torch.zeros_like(self.program.q), self.scaling.parts[1]
        logs, counts = (
            self.scaling.totals(nothing, v)[:, labels] for v in (finite(sizes.log()), (sizes > 0).to(sizes))
        )
        return (logs / counts).exp().where(counts > 0, otherwise)

    def _relax(self) -> None:
        program, bounds, (low, high) = self.program, self.scaling.bounds, self.program.limits()
        low, high = (
            low.where(self._ends[0] <= self.tiers.reach, -math.inf),
            high.where(self._ends[1] <= self.tiers.reach, math.inf),
        )
        near = Bounds(program.with_limits(low, high)) if self.tiers.cap < math.inf else bounds
        self.capped = (self._costs > self.tiers.cap) & near.ends(program.q, program.at).isfinite()
        if self._holding:
            is_held, place = (
                self.capped[:, bounds.column] & bounds.bound,
                self.cheap_ends[:, bounds.column] * bounds.entry,
            )
            low, high = place.where(is_held, low), place.where(is_held, high)
        q = program.q.where(~self.capped, program.q * self.tiers.cap / self._costs)
        blocks = [block.within(kept) for block, kept in program.parts(self._inside[0] <= self.tiers.reach)]
        self.relaxed = replace(program, q=q, blocks=blocks).with_limits(low, high)

    def advance(self, x: Tensor, is_ray: bool) -> bool:
        """Move on from a stage that ended at x, in the user's units. False if there is no other."""
        values = product(self.program.D, x) * self.scaling.rows / self._lengths
        met_a_limit = is_ray or self._holding or bool((values.abs() > self.tiers.reach).any())
        # A ray that passes through a capped variable may hide one that does not.
        self._holding = is_ray and not self._holding and bool(self.capped.any())
        if not (self._holding or self.tiers.advance(met_a_limit)):
            return False
        self._relax()
        return True

    def unit(self) -> Program:
        """Parts that share nothing have the same solution whatever the scale of each one's limits and costs."""
        relaxed, scaling, size = self.relaxed, self.scaling, self._costs.shape[1]
        low, high = relaxed.limits()
        sizes = finite(low).abs().maximum(finite(high).abs()) * scaling.rows
        lengths = self._typical(sizes, smallest(sizes))[0]
        self.columns, self.rows = scaling.columns * lengths[:size], scaling.rows / lengths[size:]
        costs = (relaxed.q * self.columns).abs().maximum(relaxed.curvatures() * self.columns.square())
        prices, self.prices = scaling.linked(costs)
        shares = self.columns / positive(prices[0])
        blocks = [
            replace(b, scale=float(rows[0])) if isinstance(b, Projected) else b for b, rows in relaxed.parts(self.rows)
        ]
        Q, D = _scaled(relaxed.Q, shares, self.columns), _scaled(relaxed.D, self.rows, self.columns)
        # A bound's row is still that of the identity, and any other that was has a factor now.
        is_plain = [
            plain and bool(own.all())
            for plain, (_, own) in zip(relaxed.is_plain, relaxed.parts(scaling.bounds.bound), strict=True)
        ]
        scaled = replace(relaxed, Q=Q, q=relaxed.q * shares, D=D, blocks=blocks, is_plain=is_plain, offset=0.0)
        return scaled.with_limits(low * self.rows, high * self.rows)

    def ray(self, point: Point) -> Point:
        """A point of the `unit` program in the user's units, as a direction and as multipliers of no cost."""
        y = self.relaxed.joined.by_block("admissible", point.y)
        return Point(point.x * self.columns, point.z / self.rows, y * self.rows)

    def restored(self, point: Point) -> Point:
        """The user's point. A variable whose penalty was capped is put on its bound, where it costs nothing."""
        (x, z, y), bounds = self.ray(point), self.scaling.bounds
        return Point(self.cheap_ends.where(self.capped, x.clamp(bounds.lower, bounds.upper)), z, y * self.prices)

    def snapped(self, x: Tensor) -> Tensor:
        """With each variable that is all but on its cheaper bound put there. A high cost would show the difference."""
        return x.where((x - self.cheap_ends).abs() > SNAP * self.columns, self.cheap_ends)
