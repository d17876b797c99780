"""An `SDP` as a minimization with its trace bound as a last row, and the structure that its constraints imply."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchprox._core.loop import Iterate
from torchprox.linalg._equilibration import redundant_rows
from torchprox.linalg._iterative.cg import conjugate_gradient
from torchprox.linalg._maps import as_map
from torchprox.problems._sdp.data import SDP, Entries

ROUNDS = 5  # of Ruiz's equilibration; each halves the orders of magnitude between the rows of X
DENSE, CHUNK = 3000, 1 << 22  # rows of an X that may be formed, and numbers that are gathered at a time if it is not
TRACE_TOL, IDENTITY_MISS = 1e-14, 1e-6  # of the fit of the identity by the equalities, and the miss that still counts


def _roots(sums: np.ndarray) -> np.ndarray:
    return np.where(sums > 0, sums, 1.0) ** -0.5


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


class Table:
    """min ⟨C, X⟩ subject to ⟨Aᵢ, X⟩ + sideᵢ sᵢ = bᵢ with s ≥ 0. An `owner` of −1 marks an entry of C."""

    def __init__(self, problem: SDP, entries: Entries) -> None:
        from scipy import sparse

        n, sense = problem.size, np.array(problem.sense, dtype="U2")
        self.size, self.trace_bound, self.b = n, problem.trace_bound, problem.b.numpy()
        self.rounded = problem._rounded
        self.side = (sense == "<=") * 1.0 - (sense == ">=")
        places, at = np.unique(entries.row * n + entries.column, return_inverse=True)
        table = sparse.csr_array((entries.value, (entries.matrix, at)), shape=(len(self.b) + 1, len(places)))
        table.eliminate_zeros()
        self.owner = np.repeat(np.arange(-1, len(self.b)), np.diff(table.indptr))
        self.row, self.column = np.divmod(places[table.indices], n)
        self.value = np.where((self.owner < 0) & problem.maximize, -table.data, table.data)
        if self.trace_bound is not None:
            self.owner, self.value = np.append(self.owner, np.full(n, len(self.b))), np.append(self.value, np.ones(n))
            self.row, self.column = (np.append(v, np.arange(n)) for v in (self.row, self.column))
            self.b, self.side = np.append(self.b, self.trace_bound), np.append(self.side, 1.0)

    def without_repeats(self) -> "Table":
        """With zeros for each equality that follows from the others to within float32's rounding, if it came in that.

        An exact method would take the difference that rounding has left between two such rows for a constraint.
        """
        from scipy import sparse

        at = np.append(self.side == 0, False)[self.owner]
        if not self.rounded or not at.any():
            return self
        places = np.unique((self.row * self.size + self.column)[at], return_inverse=True)[1]
        matrix = as_map(sparse.coo_array((self.value[at], (self.owner[at], places)), (len(self.b), places.max() + 1)))
        b = torch.from_numpy(np.where(self.side == 0, self.b, 0.0))
        repeated = redundant_rows(matrix, b, torch.float32).numpy() & (self.side == 0)
        return self.changed(self.value, ~np.append(repeated, False)[self.owner], repeated)

    def changed(self, value: np.ndarray, kept: np.ndarray, emptied: np.ndarray) -> "Table":
        """With other values, only the `kept` entries, and 0 = 0 in place of the `emptied` rows."""
        twin = copy.copy(self)
        for name in ("identity_fit", "scales", "parts"):
            vars(twin).pop(name, None)
        twin.owner, twin.row, twin.column, twin.value = (v[kept] for v in (self.owner, self.row, self.column, value))
        twin.b, twin.side = np.where(emptied, 0.0, self.b), np.where(emptied, 0.0, self.side)
        if self.trace_bound is not None and emptied[-1]:
            twin.trace_bound = None
        return twin

    @cached_property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Ruiz's factors: one for each row of X, which acts on both sides, and one for each matrix, the cost's last."""
        m, columns = len(self.b), np.ones(self.size)
        constrained = np.bincount(self.row[self.owner >= 0], minlength=self.size) > 0
        counts = (self.owner >= 0) | ~constrained[self.row]  # a penalty must not set the scale of its variable
        for more in [True] * ROUNDS + [False]:
            value = self.value * columns[self.row] * columns[self.column]
            rows = _roots(np.bincount(self.owner % (m + 1), value**2, m + 1))
            value *= rows[self.owner] * counts
            columns = columns * _roots(np.bincount(self.row, value**2, self.size)) ** 0.5 if more else columns
        return columns, rows

    @cached_property
    def parts(self) -> tuple[int, np.ndarray]:
        """The number of independent parts, and the part of each row of X and then of each constraint."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        ends = (
            np.append(self.row, self.row),
            np.append(self.column, np.where(self.owner < 0, self.row, self.owner + self.size)),
        )
        nodes = self.size + len(self.b)
        return connected_components(
            sparse.coo_array((np.ones(len(ends[0]), bool), ends), (nodes, nodes)), directed=False
        )

    def products(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """⟨Aᵢ, UUᵀ⟩ for each matrix, the cost's last, and the sizes of their terms, with √(XᵢᵢXⱼⱼ) for each entry."""
        if self.size**2 <= len(self.row) * u.shape[1] and self.size <= DENSE:
            entries = (u @ u.T)[self.row, self.column]
        else:
            pieces = np.array_split(np.arange(len(self.row)), len(self.row) * u.shape[1] // CHUNK + 1)
            entries = np.concatenate([np.einsum("ij,ij->i", u[self.row[at]], u[self.column[at]]) for at in pieces])
        roots, owners = np.linalg.norm(u, axis=1), self.owner % (len(self.b) + 1)
        sizes = np.abs(self.value) * roots[self.row] * roots[self.column]
        values, terms = (np.bincount(owners, v, len(self.b) + 1) for v in (self.value * entries, sizes))
        return values, terms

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
        """The least such bound, with its w."""
        last = np.arange(len(self.b)) == len(self.b) - 1
        found = [
            None if self.trace_bound is None else (self.trace_bound, 1.0 * last),
            self._fitted_trace(self.side == 0),
        ]
        if not any(found) and self.side.any():
            found.append(self._fitted_trace(np.ones(len(self.b), bool)))
        return min((fit for fit in found if fit is not None), key=lambda fit: fit[0], default=None)

    def _fitted_trace(self, rows: np.ndarray) -> tuple[float, np.ndarray] | None:
        from scipy import sparse

        chosen = np.append(rows, False)[self.owner]
        places, at = np.unique((self.row * self.size + self.column)[chosen], return_inverse=True)
        identity = (places // self.size == places % self.size).astype(np.float64)
        if identity.sum() < self.size:
            return None
        lengths = np.sqrt(np.bincount(self.owner[chosen], self.value[chosen] ** 2, len(self.b)))
        values = self.value[chosen] / lengths[self.owner[chosen]]
        a = sparse.csr_array((values, (at, self.owner[chosen])), shape=(len(places), len(self.b)))
        adjoint = a.T
        w = conjugate_gradient(
            lambda v: torch.from_numpy(adjoint @ (a @ v.numpy())),
            torch.from_numpy(adjoint @ identity),
            tol=TRACE_TOL,
            max_iter=500,
        )[0].numpy()
        w = np.where(w * self.side < 0, 0.0, w)
        error, w = float(np.linalg.norm(a @ w - identity)), w / np.where(lengths > 0, lengths, 1.0)
        return (max(float(self.b @ w), 0.0) / (1 - error), w) if error < IDENTITY_MISS else None
