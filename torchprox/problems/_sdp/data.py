"""The data of a semidefinite program."""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.points import split
from torchprox.linalg._data import check_symmetric, data
from torchprox.linalg._maps import device_of
from torchprox.problems._sdp.blocks import block_entries, blocks_of, embedded, is_complex, real_and_imaginary, sample_of
from torchprox.problems._sdp.tensors import leading_dims
from torchprox.problems._sdp.terms import Terms, checked_terms, found_terms, joined

NULL = 1e-7  # a relative singular value of a factor that is the root of a rounding error


@dataclass
class Entries:
    """The nonzeros of A₀ = C, A₁, …, A_m and their terms, with the blocks laid along one diagonal.

    Only the upper triangles count.
    """

    matrix: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    terms: Terms | None = None  # None if there are none


@dataclass
class Products:
    """Matrix-free data: U ↦ CU, (U, V) ↦ (⟨AᵢU, V⟩)ᵢ, and (y, U) ↦ Σ yᵢAᵢU."""

    cost: Callable[[Tensor], Tensor]
    constraints: Callable[[Tensor, Tensor], Tensor]
    adjoint: Callable[[Tensor, Tensor], Tensor] | None


class SDP:
    """min ⟨C, X⟩ subject to ⟨Aᵢ, X⟩ = bᵢ and X ⪰ 0, with X block diagonal.

    C and each Aᵢ is a symmetric or Hermitian matrix, dense or sparse, or a list with one for each block. A vector
    stands for a diagonal block, and in Aᵢ None stands for a block of zeros.

    Dense matrices and b may have leading dims, which broadcast to `batch_shape`. If A is one tensor, its constraints
    lie in the third dim from the end.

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

    batch_shape: tuple[int, ...] = ()
    _rounded = False  # the matrices came in float32
    _is_complex = False  # the entries are then those of real blocks of twice the size
    _is_learned = False  # some of the data needs a gradient
    _given: tuple[list[list[Any]], Any] | None = None  # the blocks of each matrix, and b, for a batch or a gradient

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
        if len(getattr(A, "shape", ())) > 3:
            A = checks.tensor(A, "A", complex_ok=True).unbind(-3)
        matrices = [blocks_of(value) for value in (C, *A)]
        arrays = [b, *itertools.chain(*matrices)]
        self.batch_shape = leading_dims(matrices, b)
        self._is_learned = any(getattr(array, "requires_grad", False) for array in arrays)
        if self.batch_shape or self._is_learned:
            self._given = matrices, b
        if 0 in self.batch_shape:
            raise ValueError(f"the batch must not be empty, got the shape {self.batch_shape}")
        if self.batch_shape:
            for k, own in enumerate(matrices):
                for part in (part for part in own if len(getattr(part, "shape", ())) > 2):
                    check_symmetric(checks.tensor(part, complex_ok=True).detach(), f"A[{k - 1}]" if k else "C")
            matrices, b = self._data_of_sample(0)
        self._read(matrices, b, sense, trace_bound, maximize)
        self.device = device_of(*blocks_of(C), arrays[0])

    def _data_of_sample(self, at: int) -> tuple[list[list[Any]], Any]:
        assert self._given is not None
        matrices, b = self._given
        own = [[sample_of(part, self.batch_shape, at, 2) for part in parts] for parts in matrices]
        return own, sample_of(b, self.batch_shape, at, 1)

    def _sample(self, at: int) -> "SDP":
        """One problem of the batch, by its flat index."""
        problem = SDP.__new__(SDP)
        problem._read(*self._data_of_sample(at), self.sense, self.trace_bound, self.maximize)
        return problem

    def _read(self, matrices: list[list[Any]], b: Any, sense: Any, trace_bound: float | None, maximize: bool) -> None:
        """Check the blocks of C and of each Aᵢ, and keep their nonzeros."""
        blocks: list[int] = []
        found = []
        for k, parts in enumerate(matrices):
            name = f"A[{k - 1}]" if k else "C"
            if k and len(parts) != len(blocks):
                raise ValueError(f"{name} must have {len(blocks)} blocks as C does, got {len(parts)}")
            for at, part in enumerate(parts):
                if k and part is None:
                    continue
                size, i, j, values = block_entries(part, name)
                blocks += [size] if k == 0 else []
                if abs(size) != abs(blocks[at]) or size == 0 or (blocks[at] < 0 and (i != j).any()):
                    kind = "diagonal and " * (blocks[at] < 0)
                    raise ValueError(f"block {at} of {name} must be {kind}of size {abs(blocks[at])}, got {abs(size)}")
                found.append((np.full(len(i), k), np.full(len(i), at), i, j, values))
        self._set(blocks, b, sense, trace_bound, maximize)
        if (count := len(matrices) - 1) != len(self.b):
            raise ValueError(f"b must have one value for each of the {count} matrices of A, got {len(self.b)}")
        matrix, block, i, j, value = map(np.concatenate, zip(*found, strict=True))
        self._set_entries(matrix, block, i, j, value)
        self._rounded = any(k.any() and values.real.dtype == np.float32 for k, *_, values in found)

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

    def _set_entries(self, matrix: Any, block: Any, i: Any, j: Any, value: Any, outer: Terms | None = None) -> None:
        self._rounded = value.real.dtype == np.float32
        if np.iscomplexobj(value):
            if (value.imag[i == j] != 0).any():
                raise ValueError("the diagonal of a Hermitian matrix must be real, got an imaginary part")
            value = np.where(i > j, value.conj(), value)
        offsets = np.concatenate([[0], np.cumsum(np.abs(self.blocks))])[block] if len(self.blocks) > 1 else 0
        value = value.astype(np.result_type(value, np.float64))
        entries = [matrix, np.minimum(i, j) + offsets, np.maximum(i, j) + offsets, value]
        entries, found = found_terms(entries, block, self.size)
        terms = joined([*found, *filter(None, [outer])], self.size)
        self._is_complex = np.iscomplexobj(value) or np.iscomplexobj(terms.vectors)
        if self._is_complex:
            entries, terms = embedded(self.blocks, entries, terms)
        kept = entries[3] != 0
        matrix, i, j, value = entries if kept.all() else (part[kept] for part in entries)
        index = np.int32 if max(len(self.b), 2 * self.size) < 2**31 else np.int64
        self._data = Entries(
            matrix.astype(index), i.astype(index), j.astype(index), value, terms if len(terms.matrix) else None
        )

    @classmethod
    def from_entries(
        cls,
        blocks: Sequence[int],
        matrix: Any,
        block: Any,
        row: Any,
        column: Any,
        value: Any,
        b: Any,
        *,
        outer: tuple[Any, Any, Any] | None = None,
        **options: Any,
    ) -> "SDP":
        """From the nonzeros of one triangle, as five arrays numbered from 0. Matrix 0 is C; repeated entries add up.

        `blocks` has the sizes, negative for a diagonal block. `options` are the keywords of `SDP`.

        `outer=(matrix, weight, vectors)` adds weight[t] aaᴴ to the matrix numbered matrix[t], with a = vectors[t],
        without forming it. `vectors` is dense or sparse. Each has an entry for each row of X, and lies in one block.

        Examples:
            >>> ones = [0], [1.0], torch.ones(1, 3)  # maximize 1ᵀX1 subject to tr X = 1
            >>> rows = [0, 1, 2]
            >>> problem = tp.problems.SDP.from_entries(
            ...     [3], [1] * 3, [0] * 3, rows, rows, [1.0] * 3, [1.0], outer=ones, maximize=True
            ... )
            >>> round(tp.problems.sdp(problem).objective, 3)
            3.0
        """
        problem = cls.__new__(cls)
        problem._set([checks.integer(n, "blocks", -(2**31)) for n in blocks], b, **options)
        matrix, block, row, column = (
            v if getattr(v, "dtype", None) == np.int32 else np.asarray(v, np.int64)
            for v in (matrix, block, row, column)
        )
        problem._is_learned = any(getattr(array, "requires_grad", False) for array in (value, b, *(outer or ())))
        value, imaginary = real_and_imaginary(value) if is_complex(value) else (value, None)
        value = data(value, "value", 1).cpu().numpy()
        if imaginary is not None:
            value = value + 1j * data(imaginary, "value", 1).cpu().numpy()
        sizes = np.array(problem.blocks, np.int32).take(block, mode="clip")
        limits = {"matrix": (matrix, len(problem.b) + 1), "block": (block, len(blocks))}
        for name, (index, end) in {**limits, "row": (row, abs(sizes)), "column": (column, abs(sizes))}.items():
            if index.shape != value.shape or ((index < 0) | (index >= end)).any():
                raise ValueError(f"{name} must hold one index in range for each of the {len(value)} values")
        if ((sizes < 0) & (row != column)).any() or 0 in problem.blocks:
            raise ValueError("a block must not be empty, and a diagonal block must have no entry off its diagonal")
        terms = None if outer is None else checked_terms(outer, problem.blocks, len(problem.b) + 1)
        problem._set_entries(matrix, block, row, column, value, terms)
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
        problem._data, problem._is_learned = Products(cost, constraints, adjoint), True
        return problem

    @property
    def size(self) -> int:
        """The number of rows of X."""
        return sum(map(abs, self.blocks))

    @property
    def _real_blocks(self) -> list[int]:
        return [2 * n if n > 0 and self._is_complex else n for n in self.blocks]

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The right sides, with the bound on the trace as the last; and 1 for each "<=", −1 for ">=" and 0 for "="."""
        side = np.zeros(len(self.b))
        if self.sense.count("=") < len(side):
            sense = np.array(self.sense, dtype="U2")
            side = (sense == "<=") * 1.0 - (sense == ">=")
        bounds = [] if self.trace_bound is None else [self.trace_bound]
        return np.append(self.b.numpy(), bounds), np.append(side, np.ones(len(bounds)))

    def _real(self) -> "SDP":
        """The real problem that the entries state. Its solution [U; V] stands for U + iV."""
        twin = copy.copy(self)
        twin.blocks, twin._is_complex = self._real_blocks, False
        return twin

    def _split(self, u: Tensor) -> list[Tensor]:
        """A factor for each block, with no more columns than rows. That of a diagonal block is √diag, a vector."""
        factors = []
        for size, part in zip(self.blocks, split(u, [abs(n) for n in self._real_blocks]), strict=True):
            if size < 0:
                factors.append(torch.linalg.vector_norm(part, dim=1))
            elif self._is_complex:  # the real factor has each direction twice
                left, values, _ = torch.linalg.svd(torch.complex(part[:size], part[size:]).nan_to_num(), False)
                factors.append((left * values)[:, : max(int((values > NULL * values[0]).sum()), 1)])
            else:
                factors.append(torch.linalg.qr(part.T).R.T if size < u.shape[1] else part)
        return factors

    def _joined(self, factors: Sequence[Tensor]) -> Tensor:
        """The inverse of `_split`, in float64."""
        parts = []
        for size, u in zip(self.blocks, factors, strict=True):
            u = u.to(torch.complex128)
            parts += [u.real[:, None]] if size < 0 else [u.real, u.imag] if self._is_complex else [u.real]
        width = max(u.shape[1] for u in parts)
        return torch.cat([torch.nn.functional.pad(u, (0, width - u.shape[1])) for u in parts])

    def __repr__(self) -> str:
        batch = f", batch {list(self.batch_shape)}" if self.batch_shape else ""
        return f"SDP({len(self.b)} constraints, blocks {self.blocks}{batch})"
