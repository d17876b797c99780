"""A linear program in the form that the interior-point method takes."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox._core.result import Status
from torchprox._programs.interior.method import Interior
from torchprox._programs.interior.orthant import Orthant
from torchprox._programs.program import Point, Program, product
from torchprox._programs.scaling import Bounds
from torchprox.linalg._equilibration import columns_of
from torchprox.linalg._maps import LinearMap, as_map

FAR = 1e6  # measuring a variable from a bound this much farther than the other, or than 1, would lose its digits
CROWDED = 0.25  # the share of nonzeros from which a matrix is quicker as a dense one

Points = Iterator[tuple[Point, Status | None]]
"""What an engine yields. With "infeasible" y is a ray, and with "unbounded" x is."""


class WithSlacks:
    """min costᵀv subject to `matrix` v = b and low ≤ v ≤ high. v is x, then a slack for each inequality."""

    def __init__(self, program: Program) -> None:
        from scipy import sparse

        bounds, (low, high), D = Bounds(program), program.limits(), program.D
        self.program, self.rows = program, ~bounds.bound
        low, high = low[0, self.rows], high[0, self.rows]
        loose = (low != high).nonzero()[:, 0]
        slacks = -sparse.eye_array(len(low), format="csc")[:, loose.cpu().numpy()]
        rows = D.sparse[self.rows.cpu().numpy()] if isinstance(D, LinearMap) else D[self.rows]
        if isinstance(D, LinearMap) and rows.nnz > CROWDED * len(low) * D.shape[1]:
            rows = torch.from_numpy(rows.toarray()).to(low)
        if isinstance(rows, Tensor):
            self.matrix = as_map(torch.cat([rows, torch.from_numpy(slacks.toarray()).to(rows)], 1))
        else:
            self.matrix = as_map(sparse.hstack([rows, slacks]), device=low.device)
        self.b, self.cost = low.index_fill(0, loose, 0.0), torch.cat([program.q[0], low.new_zeros(len(loose))])
        upper = bounds.upper[0].maximum(bounds.lower[0])  # two rows may give bounds that cross by a rounding
        self.low, self.high = torch.cat([bounds.lower[0], low[loose]]), torch.cat([upper, high[loose]])

    def point(self, v: Tensor, y: Tensor) -> Point:
        """The program's, from v and the multipliers of the equations. Those of the bounds are left at zero."""
        x, multipliers = v[None, : self.program.q.shape[1]], v.new_zeros(len(self.rows)).masked_scatter(self.rows, -y)
        return Point(x, product(self.program.D, x), multipliers[None])


def by_interior(program: Program) -> Points:
    """Each variable is measured from a bound, or split in two if it has none, and a fixed one is left out."""
    form = WithSlacks(program)
    low, high, cost = form.low, form.high, form.cost
    from_low = low.isfinite() & ~(high.abs() < low.abs() / FAR)
    straddles = (low < -FAR) & (high > FAR)
    anchor = torch.where(straddles, 0.0, torch.where(from_low, low, high))
    rising, falling = (high > anchor).nonzero()[:, 0], (low < anchor).nonzero()[:, 0]
    index, signs = (
        torch.cat([rising, falling]),
        torch.cat([torch.ones_like(low[rising]), -torch.ones_like(low[falling])]),
    )
    room = torch.cat([(high - anchor)[rising], (anchor - low)[falling]])
    capped = room.isfinite().nonzero()[:, 0]
    cone = Orthant(columns_of(form.matrix, index, signs), capped)
    b, c = torch.cat([form.b - form.matrix @ anchor, room[capped]]), torch.cat([cost[index] * signs, 0 * room[capped]])
    for x, y, status in Interior(cone, b, c).steps():
        yield form.point(anchor.index_add(0, index, signs * x[: len(index)]), y[: len(form.b)]), status
