"""An SDP whose constraints only fix the diagonal of X. It is the relaxation of a max-cut problem."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchprox._core.loop import Iterate, Loop
from torchprox.problems._maxcut.relaxation import Relaxation
from torchprox.problems._sdp.by_factor import Start
from torchprox.problems._sdp.structure import Answer, Table


class DiagonalProblem:
    """Constraint i sets X at row `rows[i]` of the diagonal to `diagonal`, with the coefficient `weights[i]`."""

    def __init__(self, table: Table, rows: np.ndarray, weights: np.ndarray) -> None:
        self.table, self.rows, self.weights = table, rows, weights
        self.diagonal = np.bincount(rows, table.b / weights, table.size)

    @classmethod
    def of(cls, table: Table) -> "DiagonalProblem | None":
        """None for any other problem. An upper limit on an entry will do, by a sign or through a slack, if the cost
        does not object to raising it: X stays semidefinite when its diagonal grows."""
        of_cost, m = table.owner < 0, len(table.b)
        if table.matrices.table.indptr[m] != table.size:
            return None
        owner, row, value = table.owner[~of_cost], table.row[~of_cost], table.value[~of_cost]
        if (row != table.column[~of_cost]).any() or not (np.bincount(row, minlength=table.size) == 1).all():
            return None
        if row.max() >= table.size:
            return None
        if table.matrices.has_terms:
            return cls.of(table.expanded())
        main = np.bincount(np.append(table.row[of_cost], table.column[of_cost]), minlength=table.size)[row] > 0
        main |= np.bincount(owner, minlength=m)[owner] == 1
        if (np.bincount(owner[main], minlength=m) != 1).any() or (value * table.b[owner] <= 0).any():
            return None
        limited = (np.bincount(owner, minlength=m) > 1) | (table.side != 0)
        on_diagonal = of_cost & (table.row == table.column)
        prices = np.bincount(table.row[on_diagonal], table.value[on_diagonal], table.size)[row[main]]
        fits = not ((limited & (prices > 0)) | (table.side * value[main] < 0)).any()
        return cls(table, row[main], value[main]) if fits and (table.row != table.column).any() else None

    def steps(self, start: Start, loop: Loop, source: torch.Generator, device: torch.device) -> Iterator[Iterate]:
        """The iterates, in the units of the minimization."""
        from scipy import sparse

        table, roots, at = self.table, np.sqrt(self.diagonal), self.table.owner < 0
        row, column = table.row[at], table.column[at]
        value = table.value[at] * roots[row] * roots[column] * (1 + (row != column))
        cost = sparse.csr_array((value, (row, column)), shape=(table.size,) * 2)  # a triangle with the weight of both
        self.prices, self.relaxation = cost.diagonal(), Relaxation(cost, device)
        graph, unit = self.relaxation.graph, self.relaxation.unit
        graph.total = -float(self.prices.sum()) / unit  # so that the gap is relative to this cost, and not to a cut
        for point in self.relaxation.steps("sweeps", start.rank, loop, source, start.u):
            (duals,) = point.multipliers
            assert point.bound is not None and duals is not None
            point.x = partial(self._answer, point.x, duals)
            point.objective, point.bound = -4 * point.objective, -4 * point.bound
            yield point

    def _answer(self, v: Tensor, duals: Tensor) -> Answer:
        """`duals` make the graph's dual matrix semidefinite."""
        u = self.relaxation.factor(v, torch.float64)
        u = u * (torch.from_numpy(np.sqrt(self.diagonal)).to(u.device) / u.norm(dim=1))[:, None]
        prices = self.prices.copy()
        prices[self.relaxation.linked] += self.relaxation.unit * duals.cpu().numpy()
        y = torch.from_numpy(prices[self.rows] / self.table.b).to(u.device)
        return Answer(u, torch.zeros_like(y), y, 0.0)
