"""The entries of a matrix that is known only by its products.

A sparse one takes few products. Its pattern follows from about 4√n of them, by group testing. Columns that share no row
then get one colour, and are read from one product (Curtis, Powell and Reid).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.points import split

Rows = Callable[[Tensor], Tensor]
"""The product of a matrix with each row of its argument, as rows."""

CHUNK = 2_000_000  # entries in one batch of products, which bounds the memory of a batched backward pass
MOST_FULL_ROWS = 50  # each is read by a product of its own; with more, the matrix is dense
FULL = 0.3  # a row that this share of the random groups meet is taken to be full
AGREEMENT = 1e-6  # the relative miss of a random product that rounding or differencing can explain


@dataclass
class ProductMatrix:
    """An m × n matrix, by its products and those of its transpose. `like` gives the dtype and the device."""

    forward: Rows
    adjoint: Rows
    shape: tuple[int, int]
    like: Tensor

    def of_groups(self, groups: np.ndarray, weights: np.ndarray | float = 1.0) -> Tensor:
        """The weighted sum of the columns in each group, as rows."""
        labels, scales = (
            torch.as_tensor(groups, device=self.like.device),
            torch.as_tensor(weights, device="cpu").to(self.like),
        )
        wanted = split(torch.arange(groups.max() + 1, device=self.like.device), max(1, CHUNK // max(self.shape)))
        return torch.cat([self.forward((labels == part[:, None]) * scales) for part in wanted])

    def dense(self) -> Tensor:
        """The matrix, from n products."""
        return self.of_groups(np.arange(self.shape[1])).T


def _colours(pattern: Any) -> np.ndarray:
    """A greedy colouring of the columns, in which no two of one colour share a row."""
    conflicts = (pattern.T @ pattern).tocsr()
    colours, ends, others = [-1] * pattern.shape[1], conflicts.indptr.tolist(), conflicts.indices.tolist()
    for j in range(len(colours)):
        taken = {colours[other] for other in others[ends[j] : ends[j + 1]]}
        colours[j] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return np.array(colours)


class Pattern:
    """Where a matrix that changes from point to point has had nonzeros. `full` lists the rows that have many."""

    def __init__(self) -> None:
        self.source, self.full = np.random.default_rng(0), np.zeros(0, int)
        self.entries: Any = None

    def _extend(self, matrix: ProductMatrix) -> bool:
        """Add the present nonzeros. False if there are too many."""
        from scipy import sparse

        n = matrix.shape[1]
        width, weights = math.isqrt(n - 1) + 1, self.source.uniform(1, 2, n)
        groupings = [np.arange(n) // width, np.arange(n) % width, *(self.source.permutation(n) % width for _ in "ab")]
        hits = [(matrix.of_groups(groups, weights) != 0).cpu().numpy() for groups in groupings]
        self.full = np.union1d(self.full, np.flatnonzero(hits[-1].sum(0) > max(FULL * width, 10)))
        if len(self.full) > MOST_FULL_ROWS:
            return False
        members = sparse.csr_array((np.ones(n, bool), (groupings[0], np.arange(n))))
        rows, columns = (sparse.csr_array(hits[0].T) @ members).nonzero()
        kept = np.all([hit[groups[columns], rows] for hit, groups in zip(hits, groupings, strict=True)], 0)
        found = sparse.csr_array((np.ones(kept.sum()), (rows[kept], columns[kept])), shape=matrix.shape)
        found = found if self.entries is None else found + self.entries
        self.entries = sparse.diags_array(1.0 - np.isin(np.arange(matrix.shape[0]), self.full)) @ found
        self.entries.eliminate_zeros()
        self.colours = _colours(self.entries)
        return True

    def _read(self, matrix: ProductMatrix) -> Any:
        from scipy import sparse

        rows, columns = self.entries.nonzero()
        values = matrix.of_groups(self.colours).cpu().numpy()[self.colours[columns], rows]
        found = sparse.csr_array((values, (rows, columns)), shape=matrix.shape)
        if not len(self.full):
            return found
        picks = sparse.eye_array(matrix.shape[0], format="csr")[self.full]
        whole = matrix.adjoint(torch.from_numpy(picks.toarray()).to(matrix.like))
        return found + picks.T @ sparse.csr_array(whole.cpu().numpy())

    def sparse(self, matrix: ProductMatrix) -> Any:
        """The matrix in SciPy's CSR form, or None if it is dense. A random product tests that the pattern holds."""
        if self.entries is not None:
            found, probe = self._read(matrix), self.source.normal(size=matrix.shape[1])
            product = matrix.forward(torch.from_numpy(probe).to(matrix.like)[None])[0].cpu().numpy()
            if (abs(found @ probe - product) <= AGREEMENT * (abs(found) @ abs(probe))).all():
                return found
        return self._read(matrix) if self._extend(matrix) else None
