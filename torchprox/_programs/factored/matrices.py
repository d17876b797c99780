"""Many symmetric matrices, each sparse plus terms w aaᵀ, on one shared pattern.

With the vectors a as the rows of V, a factor U is lifted to [U; VU]. A term is then one more entry on the diagonal, so
the products need to know only of sparse matrices.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox import _kernels
from torchprox.linalg._data import from_scipy, with_values
from torchprox.linalg._reductions import Map

HOST = torch.device("cpu")
FULL = 8  # vectors with a nonzero in every so many entries are held as a dense matrix
WIDEST, LONGEST = (
    1024,
    1024,
)  # for Triton: the columns of a factor, and a row's entries, which one program takes in turn


def parts(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The three arrays of a CSR matrix."""
    return matrix.crow_indices(), matrix.col_indices(), matrix.values()


def _times(matrix: Tensor, stack: Tensor) -> Tensor:
    """A sparse matrix times each matrix of a stack, of which there is one unless they are vectors."""
    if _kernels.accepts(stack) and isinstance(matrix, Tensor):
        return _kernels.run("pattern.times", *parts(matrix), stack)
    if len(stack) > 1:
        return (matrix @ stack[..., 0].T).T[..., None]
    return (matrix @ stack[0])[None] if stack.shape[2] > 1 else (matrix @ stack[0, :, 0])[None, :, None]


def _in_triton(name: str, u: Tensor, *rest: Tensor) -> Tensor | None:
    """One column, as in Lanczos, is left to the library. So no bound rests on a kernel that nothing has checked."""
    return _kernels.launch(name, None, u, *rest) if _kernels.by_triton(u) and 1 < u.shape[1] <= WIDEST else None


class SharedPattern:
    """Places on or above the diagonal of a symmetric matrix of `size` rows, in the order of those rows."""

    def __init__(self, row: np.ndarray, column: np.ndarray, size: int, device: torch.device = HOST) -> None:
        self.row, self.column, self.size, self.device = row, column, size, device
        self._ends = [torch.from_numpy(ends).to(device) for ends in (row, column)]

    @cached_property
    def whole(self) -> Any:
        """Both triangles as a SciPy matrix, whose entries are the numbers of their places."""
        from scipy import sparse

        place, off = np.arange(len(self.row), dtype=self.row.dtype), self.row != self.column
        ends = np.append(self.column[off], self.row), np.append(self.row[off], self.column)
        return sparse.csr_array((np.append(place[off], place), ends), shape=(self.size, self.size))

    @cached_property
    def _placed(self) -> tuple[Tensor, Tensor, bool]:
        """`whole` on the device, its entries, and whether its rows are short enough for Triton."""
        places = torch.from_numpy(self.whole.data).to(self.device)
        return from_scipy(self.whole, self.device), places, np.diff(self.whole.indptr).max() <= LONGEST

    @cached_property
    def _upper(self) -> Tensor:
        from scipy import sparse

        zeros = sparse.csr_array((np.zeros(len(self.row)), (self.row, self.column)), shape=(self.size, self.size))
        return from_scipy(zeros, self.device)

    def sampled(self, u: Tensor, v: Tensor) -> Tensor:
        """The entries of (UVᵀ + VUᵀ) / 2 and of VVᵀ, as two rows."""
        row, column = self._ends
        if len(row) and (found := _in_triton("pattern.sampled", u, v, row, column)) is not None:
            return found
        if _kernels.accepts(u):
            return _kernels.run("pattern.sampled", row, column, u, v)
        if isinstance(self._upper, Tensor) and len(row):
            zeros = self._upper.to(u.dtype)
            half = torch.sparse.sampled_addmm(zeros, u, v.T)
            mixed = torch.sparse.sampled_addmm(half, v, u.T, beta=0.5, alpha=0.5)
            return torch.stack([mixed.values(), torch.sparse.sampled_addmm(zeros, v, v.T).values()])
        found = u.new_zeros(2, len(row))
        for u_c, v_c in zip(u.T, v.T, strict=True):  # a column at a time, so that no place gets a row of the factor
            found += torch.stack([(u_c[row] * v_c[column] + v_c[row] * u_c[column]) / 2, v_c[row] * v_c[column]])
        return found

    def operator(self, values: Tensor) -> Map:
        """The product with the matrix that has these values."""
        whole, places, is_even = self._placed

        @cache
        def matrix() -> Tensor:
            if _kernels.accepts(values):
                return with_values(whole, _kernels.run("pattern.take", values, places))
            return with_values(whole, values.index_select(0, places))

        def apply(v: Tensor) -> Tensor:
            suits = is_even and isinstance(whole, Tensor)
            found = _in_triton("pattern.product", v, *parts(whole)[:2], values, places) if suits else None
            return _times(matrix(), v[None])[0] if found is None else found

        return apply


class MatrixStack:
    """Matrix k has row k of the SciPy matrix `table` at the places of `pattern`.

    A place beyond the size of the matrices stands for the term aaᵀ of that row of `vectors`.
    """

    def __init__(self, table: Any, pattern: SharedPattern, vectors: Any, dtype: torch.dtype = torch.float64) -> None:
        self.table, self.pattern, self.vectors, self.dtype = table, pattern, vectors, dtype
        self.size, self.has_terms = vectors.shape[1], vectors.shape[0] > 0

    def entrywise(self, function: Callable[[Any], Any]) -> "MatrixStack":
        """With a function that respects products, such as abs, applied to each entry of each part of a matrix."""
        table, vectors = (type(m)((function(m.data), m.indices, m.indptr), m.shape) for m in (self.table, self.vectors))
        return MatrixStack(table, self.pattern, vectors, self.dtype)

    def _place(self, matrix: Any) -> Tensor:
        return from_scipy(matrix, self.pattern.device, self.dtype)

    @cached_property
    def _forward(self) -> Tensor:
        table, mirrored = self.table, self.pattern.row != self.pattern.column
        both = np.where(mirrored[table.indices], 2 * table.data, table.data)
        return self._place(type(table)((both, table.indices, table.indptr), table.shape))

    @cached_property
    def _adjoint(self) -> Tensor:
        return self._place(self.table.T)

    @cached_property
    def _lifts(self) -> tuple[Tensor, Tensor]:
        if FULL * self.vectors.nnz < np.prod(self.vectors.shape):
            return self._place(self.vectors), self._place(self.vectors.T)
        dense = torch.from_numpy(self.vectors.toarray()).to(self.pattern.device, self.dtype)
        return dense, dense.T

    def lifted(self, u: Tensor) -> Tensor:
        """[U; VU]."""
        return torch.cat([u, self._lifts[0] @ u]) if self.has_terms else u

    def line(self, u: Tensor, v: Tensor) -> Tensor:
        """⟨AₖU, V⟩ and ⟨AₖV, V⟩ for each k, as two rows. Both factors come lifted."""
        return _times(self._forward, self.pattern.sampled(u, v)[..., None])[..., 0]

    def measure(self, u: Tensor, v: Tensor) -> Tensor:
        """The first row of `line`."""
        return _times(self._forward, self.pattern.sampled(u, v)[:1, :, None])[0, :, 0]

    def values(self, u: Tensor) -> Tensor:
        """⟨Aₖ, UUᵀ⟩ for each k, of a factor that is not lifted."""
        return self.measure(*[self.lifted(u)] * 2)

    def operator(self, weights: Tensor) -> Map:
        """From a lifted factor to Σ weightsₖAₖU."""
        on_lifted = self.pattern.operator(_times(self._adjoint, weights[None, :, None])[0, :, 0])

        def apply(lifted: Tensor) -> Tensor:
            product, down = on_lifted(lifted), self._lifts[1]
            own, of_terms = product[: self.size], product[self.size :]
            return torch.addmm(own, down, of_terms) if isinstance(down, Tensor) else own + down @ of_terms

        return apply if self.has_terms else on_lifted

    def assembled(self, weights: np.ndarray) -> Any:
        """Σ weightsₖAₖ as a SciPy matrix, with the weights of the terms at the end of its diagonal."""
        whole = self.pattern.whole
        return type(whole)(((self.table.T @ weights)[whole.data], whole.indices, whole.indptr), whole.shape, copy=True)
