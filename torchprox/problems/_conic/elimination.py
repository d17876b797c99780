"""A conic program with free variables, min cᵀx subject to b − Ax ∈ K, as an `SDP`, and the way back.

K is some zeros, some nonnegative entries, and semidefinite blocks, each as its lower triangle by columns, with the
entries off the diagonal times √2. Either the slack b − Ax or its multiplier can be the SDP's variable. The free
variables, or the multipliers of the zeros, are then eliminated through the equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchprox.problems._sdp.data import SDP

PIVOT = 0.01  # the least share of its column's largest entry that a pivot may be, unless it is alone in its row
CANCELLED = 1e-12  # an entry that is this share of the terms that it came from is a zero


def _cleaned(difference: Any, terms: Any) -> Any:
    difference = difference.tocsr()
    return difference.multiply(abs(difference) > CANCELLED * terms).tocsr()


def _pivots(free: Any, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of `free` that meet in a diagonal matrix. Short rows go first, and then late ones."""
    entries, counts = free.tocoo(), np.diff(free.indptr)
    highest = abs(free).max(axis=0).toarray().ravel()
    fit = (abs(entries.data) >= PIVOT * highest[entries.col]) | (counts[entries.row] == 1)
    row, column = entries.row[fit], entries.col[fit]
    order = np.lexsort((-row, lengths[row], counts[row]))
    for keys in (column, row):
        order = order[np.sort(np.unique(keys[order], return_index=True)[1])]
    row, column = row[order], column[order]
    crossing = free[row][:, column].tocoo()
    kept = np.ones(len(row), bool)
    kept[np.maximum(crossing.row, crossing.col)[crossing.row != crossing.col]] = False
    return row[kept], column[kept]


class Eliminated:
    """min fᵀu + gᵀs subject to Fu + Gs = h, with u taken out. `table` is what is left of [G h], under [g 0]."""

    def __init__(self, f: np.ndarray, g: np.ndarray, F: Any, G: Any, h: np.ndarray) -> None:
        from scipy import sparse

        table = sparse.block_array(
            [[f[None], g[None], np.zeros((1, 1))], [F, G, sparse.csr_array(h[:, None])]], format="csr"
        )
        table.eliminate_zeros()
        self.free, self.count, self.rows, self.rounds = len(f), len(h), np.arange(len(h) + 1), []
        while (free := table[1:, : self.free]).nnz:
            at, columns = _pivots(free, np.diff(table.indptr)[1:])
            at, others = at + 1, np.delete(np.arange(table.shape[0]), at + 1)
            pivots, rest = table[at], table[others]
            heights = pivots[:, columns].diagonal()
            shares = rest[:, columns] @ sparse.diags_array(1 / heights)
            table = _cleaned(rest - shares @ pivots, abs(rest) + abs(shares) @ abs(pivots))
            self.rounds.append((self.rows[at], self.rows[others], columns, heights, pivots, shares))
            self.rows = self.rows[others]
        self.loose_costs, self.table = table[:1, : self.free].toarray()[0], table[:, self.free :]

    def ray(self) -> np.ndarray | None:
        """A direction of u that lowers the cost and keeps the equations, if a variable with a cost is in none."""
        if not self.loose_costs.any():
            return None
        return self.variables(np.zeros(self.table.shape[1] - 1), 0.0, -self.loose_costs)

    def variables(self, s: np.ndarray, right: float = 1.0, loose: np.ndarray | None = None) -> np.ndarray:
        """u, for `right` times the right sides, and with these values of the variables that are in no equation."""
        whole = np.concatenate([np.zeros(self.free) if loose is None else loose, s, [-right]])
        for _, _, columns, heights, pivots, _ in reversed(self.rounds):
            whole[columns] = -(pivots @ whole) / heights
        return whole[: self.free]

    def multipliers(self, y: np.ndarray, cost: float = 1.0) -> np.ndarray:
        """Those of all equations, from those of the ones that are left, for `cost` times the costs."""
        whole = np.zeros(self.count + 1)
        whole[self.rows] = np.append(-cost, y)
        for at, others, _, _, _, shares in reversed(self.rounds):
            whole[at] = -(shares.T @ whole[others])
        return whole[1:]


@dataclass
class Conic:
    """`zeros`, `nonnegative` and the sizes in `blocks` make up K."""

    c: np.ndarray
    A: Any
    b: np.ndarray
    zeros: int
    nonnegative: int
    blocks: Sequence[int]

    def __post_init__(self) -> None:
        from scipy import sparse

        self.A, (rows, columns), zeros = sparse.csr_array(self.A), self.A.shape, self.zeros
        # The slack is the variable, and a model's own matrix with it, unless that takes twice the equations.
        self.by_slack = rows - columns <= 2 * max(columns - zeros, 0)
        if self.by_slack:
            cone = sparse.eye_array(rows, rows - zeros, k=-zeros, format="csr")
            self.reduced = Eliminated(self.c, np.zeros(rows - zeros), self.A, cone, self.b)
        else:
            self.reduced = Eliminated(self.b[:zeros], self.b[zeros:], self.A[:zeros].T, self.A[zeros:].T, -self.c)
        self.triangles = [np.triu_indices(n) for n in self.blocks]

    def sdp(self) -> SDP:
        """The SDP. Where K has only zeros, it has one entry that nothing touches."""
        table, linear = self.reduced.table, np.arange(self.nonnegative)
        entries = table[:, :-1].tocoo()
        block = np.repeat(np.arange(len(self.blocks) + 1), [len(linear), *(len(i) for i, _ in self.triangles)])
        i, j = (np.concatenate([linear, *(pair[k] for pair in self.triangles)])[entries.col] for k in (0, 1))
        value = np.where(i == j, 1, 0.5**0.5) * entries.data
        b, first = table[1:, -1:].toarray()[:, 0], int(self._skips_linear)
        sizes = [-max(self.nonnegative, 1), *self.blocks][first:]
        return SDP.from_entries(sizes, entries.row, block[entries.col] - first, i, j, value, b)

    @property
    def _skips_linear(self) -> bool:
        return bool(self.blocks) and not self.nonnegative

    def _packed(self, factors: Sequence[Tensor]) -> np.ndarray:
        linear, *rest = [np.zeros(0)] * self._skips_linear + [u.cpu().numpy() for u in factors]
        packed = ((u @ u.T)[i, j] * np.where(i == j, 1, 2**0.5) for u, (i, j) in zip(rest, self.triangles, strict=True))
        return np.concatenate([linear[: self.nonnegative] ** 2, *packed])

    def solution(self, factors: Sequence[Tensor], multipliers: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """x, and the multiplier z of K, with c + Aᵀz = 0."""
        s = self._packed(factors)
        u, y = self.reduced.variables(s), self.reduced.multipliers(multipliers.cpu().numpy())
        return (u, -y) if self.by_slack else (y, np.concatenate([u, s]))

    def ray(self, found: Tensor | Sequence[Tensor]) -> tuple[bool, np.ndarray]:
        """From a ray of the SDP: whether it is a direction of x, and that direction or else multipliers like z."""
        if isinstance(found, Tensor):
            y = self.reduced.multipliers(found.cpu().numpy(), cost=0.0)
            return not self.by_slack, -y if self.by_slack else y
        s = self._packed(found)
        u = self.reduced.variables(s, right=0.0)
        return self.by_slack, u if self.by_slack else np.concatenate([u, s])
