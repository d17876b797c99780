"""An `SDP` as a minimization with its trace bound as a last row, and the structure that its constraints imply."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.loop import Iterate
from torchprox._core.memory import require
from torchprox._programs.factored.matrices import MatrixStack, SharedPattern
from torchprox._programs.sizes import smallest
from torchprox.linalg._equilibration import redundant_rows
from torchprox.linalg._iterative.cg import conjugate_gradient
from torchprox.linalg._maps import as_map
from torchprox.problems._sdp.data import SDP, Entries
from torchprox.problems._sdp.terms import joined

ROUNDS = 5  # of Ruiz's equilibration; each halves the orders of magnitude between the rows of X
ENTRY_BYTES = 100  # that a nonzero takes while the table is made
TRACE_TOL, IDENTITY_MISS = 1e-14, 1e-6  # of the fit of the identity by the equalities, and the miss that still counts


def _positive(sums: np.ndarray) -> np.ndarray:
    return np.where(sums > 0, sums, 1.0)


def _column(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values)[:, None]


def _product(matrices: MatrixStack, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return matrices.operator(torch.from_numpy(weights))(matrices.lifted(_column(vector)))[:, 0].numpy()


@dataclass
class Answer:
    """A point of the minimization: X = UUᵀ, the rows' violations and multipliers, and the least eigenvalue of
    C − Σ yᵢAᵢ, or a bound on it from below."""

    u: Tensor
    violations: Tensor
    y: Tensor
    least: float
    figures: Iterate | None = None  # if they differ from those of the iterate
    ray: Tensor | None = None  # the multipliers that would prove the problem infeasible, if they are not y


def _shared(
    owner: np.ndarray, row: np.ndarray, column: np.ndarray, value: np.ndarray, count: int, vectors: Any
) -> MatrixStack:
    """From the nonzeros of the upper triangles. Repeated ones add up."""
    from scipy import sparse

    size, index = sum(vectors.shape), np.int32 if max(2 * len(value), count, sum(vectors.shape)) < 2**31 else np.int64
    places, at = np.unique(row.astype(np.int64) * size + column, return_inverse=True)
    table = sparse.csr_array((value, (owner.astype(index), at.astype(index))), shape=(count, len(places)))
    table.eliminate_zeros()
    row, column = (ends.astype(index) for ends in np.divmod(places, size))
    return MatrixStack(table, SharedPattern(row, column, size), vectors)


class Table:
    """min ⟨C, X⟩ subject to ⟨Aᵢ, X⟩ + sideᵢ sᵢ = bᵢ with s ≥ 0. The last of the `matrices` is C.

    `owner`, `row`, `column` and `value` list the nonzeros of the upper triangles. An `owner` of −1 marks one of C, and
    a row beyond the `size` marks a term.
    """

    def __init__(self, problem: SDP, entries: Entries) -> None:
        n, terms = problem.size, entries.terms or joined([], problem.size)
        self.size, self.trace_bound, self.rounded = n, problem.trace_bound, problem._rounded
        self.b, self.side = problem._limits()
        parts = [[entries.matrix, entries.row, entries.column, entries.value]]
        if not (upper := entries.row <= entries.column).all():
            parts = [[v[upper] for v in parts[0]]]
        lifts = n + np.arange(len(terms.matrix))
        parts.append([terms.matrix, lifts, lifts, terms.weight * (np.diff(terms.vectors.indptr) > 0)])
        if self.trace_bound is not None:
            parts.append([np.full(n, len(self.b)), np.arange(n), np.arange(n), np.ones(n)])
        matrix, row, column, value = map(np.concatenate, zip(*parts, strict=True))
        value[matrix == 0] *= -1 if problem.maximize else 1
        owner = np.where(matrix == 0, len(self.b), matrix - 1)
        self._hold(_shared(owner, row, column, value, len(self.b) + 1, terms.vectors))

    def _hold(self, matrices: MatrixStack) -> None:
        for name in ("identity_fit", "scales", "parts", "squares", "magnitudes", "least_side"):
            vars(self).pop(name, None)
        self.matrices, table, pattern = matrices, matrices.table, matrices.pattern
        self.owner = np.append(np.arange(len(self.b), dtype=table.indices.dtype), np.int32(-1)).repeat(
            np.diff(table.indptr)
        )
        self.row, self.column, self.value = pattern.row[table.indices], pattern.column[table.indices], table.data

    def _with(self, owner: np.ndarray, row: np.ndarray, column: np.ndarray, value: np.ndarray) -> "Table":
        """A twin with these nonzeros, which has only the vectors that they use."""
        twin, used = copy.copy(self), np.unique(row[row >= self.size])
        row, column = (np.where(v < self.size, v, self.size + used.searchsorted(v)) for v in (row, column))
        count = len(self.b) + 1
        twin._hold(_shared(owner % count, row, column, value, count, self.matrices.vectors[used - self.size]))
        return twin

    def changed(self, value: np.ndarray, kept: np.ndarray, emptied: np.ndarray) -> "Table":
        """With other values, only the `kept` entries, and 0 = 0 in place of the `emptied` rows."""
        twin = self._with(*(v[kept] for v in (self.owner, self.row, self.column, value)))
        twin.b, twin.side = np.where(emptied, 0.0, self.b), np.where(emptied, 0.0, self.side)
        if self.trace_bound is not None and emptied[-1]:
            twin.trace_bound = None
        return twin

    @property
    def written_out(self) -> float:
        """About the number of nonzeros in both triangles, once the table is `expanded`."""
        return 2 * len(self.value) + float(np.square(np.diff(self.matrices.vectors.indptr), dtype=float).sum())

    def expanded(self) -> "Table":
        """With the entries of each term written out."""
        if not self.matrices.has_terms:
            return self
        require(ENTRY_BYTES * self.written_out, "an SDP with its terms written out")
        vectors, is_term = self.matrices.vectors, self.row >= self.size
        parts = [[v[~is_term] for v in (self.owner, self.row, self.column, self.value)]]
        for owner, term, weight in zip(
            self.owner[is_term], self.row[is_term] - self.size, self.value[is_term], strict=True
        ):
            own = slice(*vectors.indptr[term : term + 2])
            rows, a, (i, j) = vectors.indices[own], vectors.data[own], np.triu_indices(own.stop - own.start)
            parts.append([np.full(len(i), owner), rows[i], rows[j], weight * a[i] * a[j]])
        return self._with(*map(np.concatenate, zip(*parts, strict=True)))

    def without_repeats(self) -> "Table":
        """With zeros for each equality that follows from the others to within float32's rounding, if it came in that.

        An exact method would take the difference that rounding has left between two such rows for a constraint.
        """
        is_equal = self.side == 0
        if not self.rounded or not np.append(is_equal, False)[self.owner].any():
            return self
        matrix, b = as_map(self._as_rows(is_equal)), torch.from_numpy(np.where(is_equal, self.b, 0.0))
        repeated = redundant_rows(matrix, b, torch.float32).numpy() & is_equal
        return self.changed(self.value, ~np.append(repeated, False)[self.owner], repeated)

    def _as_rows(self, chosen: np.ndarray) -> Any:
        """The `chosen` constraints as rows whose inner products are those of the matrices, and zeros for the others."""
        rows = self.matrices.table[:-1]
        rows.data *= (np.where(self.row == self.column, 1.0, math.sqrt(2)) * chosen[self.owner])[: rows.nnz]
        rows.eliminate_zeros()
        return rows

    @cached_property
    def squares(self) -> MatrixStack:
        """With each entry squared."""
        return self.matrices.entrywise(np.square)

    @cached_property
    def magnitudes(self) -> MatrixStack:
        """With the magnitude of each entry."""
        return self.matrices.entrywise(np.abs)

    def squared_norms(self, columns: np.ndarray) -> np.ndarray:
        """Of each matrix, scaled on both sides by `columns`. Its terms count apart from each other."""
        return self.squares.values(_column(columns**2)).numpy()

    def row_terms(self, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Σ |weightsₖ| |Aₖ| times `columns`."""
        return _product(self.magnitudes, np.abs(weights), columns)

    def scaled_entries(self, at: np.ndarray) -> np.ndarray:
        """The magnitudes of these nonzeros after `scales`, and for a term that of its typical entry."""
        columns, vectors = self.scales[0], self.squares.vectors
        columns = np.append(columns, np.sqrt(vectors @ columns**2 / np.diff(vectors.indptr).clip(1)))
        return np.abs(self.value[at]) * columns[self.row[at]] * columns[self.column[at]]

    @cached_property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Ruiz's factors: one for each row of X, which acts on both sides, and one for each matrix, the cost's last."""
        columns = np.ones(self.size)
        for _ in range(ROUNDS):
            weights = 1 / _positive(self.squared_norms(columns))
            of_cost, weights[-1] = weights[-1], 0.0
            sums = _product(self.squares, weights, columns**2)
            if (
                not sums.all()
            ):  # the cost counts only where nothing else does: a penalty must not set a variable's scale
                sums = np.where(sums > 0, sums, _product(self.squares, np.append(0 * self.b, of_cost), columns**2))
            change = _positive(sums * columns**2) ** -0.25
            columns *= change
        return columns, _positive(self.squared_norms(columns)) ** -0.5

    @cached_property
    def least_side(self) -> float:
        """The smallest right side that is not zero, after `scales`."""
        return float(smallest(torch.from_numpy(self.b * self.scales[1][:-1])))

    @cached_property
    def parts(self) -> tuple[int, np.ndarray]:
        """The number of independent parts, and the part of each row of X and then of each constraint."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        pattern, vectors, starts = self.matrices.pattern, self.matrices.vectors.tocoo(), self.matrices.table.indptr[:-1]
        follows = np.flatnonzero((self.owner[1:] == self.owner[:-1]) & (self.owner[1:] >= 0))
        # An entry links its two rows, and is linked with the next of its constraint. A term links its vector's rows.
        ends = (
            (self.row, self.column),
            (self.row[follows], self.row[follows + 1]),
            (self.size + vectors.row, vectors.col),
        )
        first, second = map(np.concatenate, zip(*ends, strict=True))
        graph = sparse.coo_array((np.ones(len(first)), (first, second)), (pattern.size, pattern.size))
        (count, labels), is_empty = connected_components(graph, False), np.diff(starts) == 0
        of_constraints = labels[np.append(self.row, 0)[starts[:-1]]]
        of_constraints[is_empty] = count + np.arange(is_empty.sum())
        return count + int(is_empty.sum()), np.append(labels[: self.size], of_constraints)

    def products(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """⟨Aᵢ, UUᵀ⟩ for each matrix, the cost's last, and the sizes of their terms, with √(XᵢᵢXⱼⱼ) for each entry."""
        factor = torch.from_numpy(u)
        return self.matrices.values(factor).numpy(), self.magnitudes.values(factor.norm(dim=1, keepdim=True)).numpy()

    @property
    def largest_cost(self) -> float:
        """The largest magnitude in C, where each term counts by itself."""
        at, vectors = self.owner < 0, self.magnitudes.vectors
        heights = np.append(np.ones(self.size), vectors.max(1).toarray().ravel() ** 2 if vectors.shape[0] else [])
        return float((np.abs(self.value[at]) * heights[self.row[at]]).max(initial=0))

    @property
    def row_sizes(self) -> np.ndarray:
        """What each row's violation is relative to: the largest |bᵢ|, or for the trace its bound."""
        own = self.b[: len(self.b) - (self.trace_bound is not None)]
        sizes = np.full(len(self.b), np.abs(own).max(initial=0) or self.trace_bound or 1.0)
        sizes[len(own) :] = self.trace_bound
        return sizes

    @property
    def trace(self) -> float | None:
        """A bound on tr X. If Σ wᵢAᵢ = I + E, with E tiny and w of the rows' signs, it is bᵀw / (1 − ‖E‖)."""
        return None if self.identity_fit is None else self.identity_fit[0]

    @cached_property
    def identity_fit(self) -> tuple[float, np.ndarray] | None:
        """The least such bound, with its w. Constraints with terms have no part in it."""
        last, is_sparse = np.arange(len(self.b)) == len(self.b) - 1, np.ones(len(self.b) + 1, bool)
        is_sparse[self.owner[self.row >= self.size]] = False
        found = [
            None if self.trace_bound is None else (self.trace_bound, 1.0 * last),
            self._fitted_trace((self.side == 0) & is_sparse[:-1]),
        ]
        if not any(found) and self.side.any():
            found.append(self._fitted_trace(is_sparse[:-1]))
        return min((fit for fit in found if fit is not None), key=lambda fit: fit[0], default=None)

    def _fitted_trace(self, chosen: np.ndarray) -> tuple[float, np.ndarray] | None:
        pattern, on_diagonal = self.matrices.pattern, np.flatnonzero(self.row == self.column)
        on_diagonal = on_diagonal[np.append(chosen, False)[self.owner[on_diagonal]]]
        if not np.bincount(self.row[on_diagonal], minlength=self.size).all():
            return None
        # Only the constraints that are linked with the diagonal, through the places that they share, can take part.
        table, used, reached = self.matrices.table, np.zeros(len(self.b) + 1, bool), self.owner[on_diagonal]
        used[reached] = True
        places = np.zeros(len(pattern.row), bool)
        places[table.indices[used[self.owner]]] = True
        if (~used[:-1] & chosen)[self.owner[places[table.indices] & (self.owner >= 0)]].any():
            used[:-1] = chosen
        at = np.flatnonzero(used)
        rows = table[at]
        own, rows.indices = np.unique(rows.indices, return_inverse=True)
        identity = 1.0 * (pattern.row[own] == pattern.column[own])
        a = type(rows)(
            (rows.data * np.sqrt(2 - identity)[rows.indices], rows.indices, rows.indptr), (len(at), len(own))
        )
        lengths = np.sqrt(_positive((a * a).sum(1)))
        a.data /= lengths.repeat(np.diff(a.indptr))
        adjoint = a.T
        w = conjugate_gradient(
            lambda v: torch.from_numpy(a @ (adjoint @ v.numpy())),
            torch.from_numpy(a @ identity),
            tol=TRACE_TOL,
            max_iter=500,
        )[0].numpy()
        w = np.where(w * self.side[at] < 0, 0.0, w)
        error, w = float(np.linalg.norm(adjoint @ w - identity)), np.bincount(at, w / lengths, len(self.b))
        return (max(float(self.b @ w), 0.0) / (1 - error), w) if error < IDENTITY_MISS else None
