"""The data of a semidefinite program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.points import split
from torchprox.linalg._data import check_symmetric, data, is_sparse, to_scipy
from torchprox.linalg._maps import device_of


@dataclass
class Entries:
    """The nonzeros of A₀ = C, A₁, …, A_m in both triangles, with the blocks laid along one diagonal."""

    matrix: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


@dataclass
class Products:
    """Matrix-free data: U ↦ CU, (U, V) ↦ (⟨AᵢU, V⟩)ᵢ, and (y, U) ↦ Σ yᵢAᵢU."""

    cost: Callable[[Tensor], Tensor]
    constraints: Callable[[Tensor, Tensor], Tensor]
    adjoint: Callable[[Tensor, Tensor], Tensor] | None


def _is_block_list(value: Any) -> bool:
    return isinstance(value, (list, tuple)) and any(v is None or hasattr(v, "shape") for v in value)


def _block_entries(value: Any, name: str) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The signed size and the upper triangle of a block. A vector is a diagonal block."""
    if not is_sparse(value) and (value := data(value, name).cpu()).ndim == 1:
        at = np.flatnonzero(value.numpy())
        return -len(value), at, at, value.numpy()[at]
    matrix = to_scipy(value, name)
    check_symmetric(matrix, name)
    entries = ((matrix + matrix.T) * matrix.dtype.type(0.5)).tocoo()
    upper = entries.row <= entries.col
    return matrix.shape[0], entries.row[upper], entries.col[upper], entries.data[upper]


class SDP:
    """min ⟨C, X⟩ subject to ⟨Aᵢ, X⟩ = bᵢ and X ⪰ 0, with X block diagonal.

    C and each Aᵢ is a symmetric matrix, dense or sparse, or a list with one for each block. A vector stands for a
    diagonal block, and in Aᵢ None stands for a block of zeros.

    Args:
        C: The cost.
        A: A matrix, or a list of blocks, for each constraint.
        b: The right sides.
        sense: "=", "<=" or ">=", for all constraints or for each.
        trace_bound: Adds the constraint tr X ≤ trace_bound.
        maximize: Maximize instead.

    Examples:
        >>> tp.problems.SDP(torch.eye(2), [torch.ones(2, 2)], [1.0], sense=">=")
        SDP(1 constraints, blocks [2])
    """

    _rounded = False  # the matrices came in float32

    def __init__(
        self,
        C: Any,
        A: Sequence[Any],
        b: Any,
        *,
        sense: str | Sequence[str] = "=",
        trace_bound: float | None = None,
        maximize: bool = False,
    ) -> None:
        blocks: list[int] = []
        found = []
        for k, matrices in enumerate([C, *A]):
            name, parts = f"A[{k - 1}]" if k else "C", list(matrices) if _is_block_list(matrices) else [matrices]
            if k and len(parts) != len(blocks):
                raise ValueError(f"{name} must have {len(blocks)} blocks as C does, got {len(parts)}")
            for at, part in enumerate(parts):
                if k and part is None:
                    continue
                size, i, j, values = _block_entries(part, name)
                blocks += [size] if k == 0 else []
                if abs(size) != abs(blocks[at]) or size == 0 or (blocks[at] < 0 and (i != j).any()):
                    kind = "diagonal and " * (blocks[at] < 0)
                    raise ValueError(f"block {at} of {name} must be {kind}of size {abs(blocks[at])}, got {abs(size)}")
                found.append((np.full(len(i), k), np.full(len(i), at), i, j, values))
        self._set(blocks, b, sense, trace_bound, maximize)
        if len(A) != len(self.b):
            raise ValueError(f"b must have one value for each of the {len(A)} matrices of A, got {len(self.b)}")
        self.device = device_of(*(C if _is_block_list(C) else [C]), b)
        self._set_entries(*map(np.concatenate, zip(*found, strict=True)))
        self._rounded = any(k.any() and values.dtype == np.float32 for k, *_, values in found)

    def _set(
        self, blocks: list[int], b: Any, sense: Any = "=", trace_bound: float | None = None, maximize: bool = False
    ) -> None:
        self.blocks, self.b, self.maximize = blocks, data(b, "b", 1).cpu().double(), maximize
        self.sense = [sense] * len(self.b) if isinstance(sense, str) else list(sense)
        if len(self.sense) != len(self.b):
            raise ValueError(f"sense must have one entry for each of the {len(self.b)} constraints, got {len(sense)}")
        for each in set(self.sense):
            checks.choice(each, "sense", ("=", "<=", ">="))
        self.trace_bound = None if trace_bound is None else checks.number(trace_bound, "trace_bound", strict=True)
        self.device = device_of(b)
        self._data: Entries | Products

    def _set_entries(self, matrix: Any, block: Any, i: Any, j: Any, value: Any) -> None:
        offsets = np.concatenate([[0], np.cumsum(np.abs(self.blocks))])[block]
        kept, self._rounded = value != 0, value.dtype == np.float32
        mirrored = kept & (i != j)

        def both(own: Any, other: Any, dtype: type = np.int64) -> np.ndarray:
            return np.concatenate([own[kept], other[mirrored]], dtype=dtype)

        self._data = Entries(both(matrix, matrix), both(i, j), both(j, i), both(value, value, np.float64))
        for index in (self._data.row, self._data.column):
            index += both(offsets, offsets) if len(self.blocks) > 1 else 0

    @classmethod
    def from_entries(
        cls, blocks: Sequence[int], matrix: Any, block: Any, row: Any, column: Any, value: Any, b: Any, **options: Any
    ) -> "SDP":
        """From the nonzeros of one triangle, as five arrays numbered from 0. Matrix 0 is C; repeated entries add up.

        `blocks` has the sizes, negative for a diagonal block. `options` are the keywords of `SDP`.
        """
        problem = cls.__new__(cls)
        problem._set([checks.integer(n, "blocks", -(2**31)) for n in blocks], b, **options)
        matrix, block, row, column = (
            v if getattr(v, "dtype", None) == np.int32 else np.asarray(v, np.int64)
            for v in (matrix, block, row, column)
        )
        value, sizes = (
            data(value, "value", 1).cpu().numpy(),
            np.array(problem.blocks, np.int32).take(block, mode="clip"),
        )
        limits = {"matrix": (matrix, len(problem.b) + 1), "block": (block, len(blocks))}
        for name, (index, end) in {**limits, "row": (row, abs(sizes)), "column": (column, abs(sizes))}.items():
            if index.shape != value.shape or ((index < 0) | (index >= end)).any():
                raise ValueError(f"{name} must hold one index in range for each of the {len(value)} values")
        if ((sizes < 0) & (row != column)).any() or 0 in problem.blocks:
            raise ValueError("a block must not be empty, and a diagonal block must have no entry off its diagonal")
        problem._set_entries(matrix, block, row, column, value)
        return problem

    @classmethod
    def matrix_free(
        cls,
        n: int,
        cost: Callable[[Tensor], Tensor],
        constraints: Callable[[Tensor, Tensor], Tensor],
        b: Any,
        adjoint: Callable[[Tensor, Tensor], Tensor] | None = None,
        **options: Any,
    ) -> "SDP":
        """One n × n block, known by its products with float64 matrices U and V of n rows.

        `cost(U)` is CU, `constraints(U, V)` is the vector of ⟨AᵢU, V⟩ for symmetric Aᵢ, and `adjoint(y, U)` is
        Σ yᵢAᵢU, which autograd supplies if it is None. `options` are the keywords of `SDP`.
        """
        problem = cls.__new__(cls)
        problem._set([checks.integer(n, "n", 1)], b, **options)
        problem._data = Products(cost, constraints, adjoint)
        return problem

    @property
    def size(self) -> int:
        """The number of rows of X."""
        return sum(map(abs, self.blocks))

    def _split(self, u: Tensor) -> list[Tensor]:
        """A factor for each block, with no more columns than rows. That of a diagonal block is √diag, a vector."""
        factors = []
        for size, part in zip(self.blocks, split(u, [abs(n) for n in self.blocks]), strict=True):
            thin = torch.linalg.qr(part.T).R.T if 0 < size < u.shape[1] else part
            factors.append(thin if size > 0 else torch.linalg.vector_norm(part, dim=1))
        return factors

    def __repr__(self) -> str:
        return f"SDP({len(self.b)} constraints, blocks {self.blocks})"
