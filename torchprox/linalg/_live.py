"""Dense matrices that are read at every call, because they are learned or because each sample has its own."""

import copy
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.iterate import has_values, is_wrapped, outside_graphs
from torchprox._core.points import has_double, needs_grad, widen
from torchprox._core.precision import full_precision
from torchprox._core.private import transformed
from torchprox._kernels import on_host
from torchprox.linalg._data import data, is_sparse
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._maps import LinearMap, as_map, right_side
from torchprox.linalg._ridge import NULL, Ridge

T = TypeVar("T")


def _matches(candidates: list[list[Tensor]], tensors: tuple[Tensor, ...]) -> Iterable[bool]:
    """Whether each candidate equals the tensors. A device answers for all of them in one wait."""
    if not candidates or on_host(tensors[0]):
        return (all(map(torch.equal, keys, tensors)) for keys in candidates)
    flags = [
        (torch.stack(keys) == t).reshape(len(keys), -1).all(1) for t, *keys in zip(tensors, *candidates, strict=True)
    ]
    return torch.stack([flag.to(tensors[0].device) for flag in flags]).all(0).tolist()


class Memo(Generic[T]):
    """What was computed from the last few sets of tensors, for as long as their values are unchanged."""

    def __init__(self, size: int = 1) -> None:
        self.entries: deque[tuple[list[Any], list[Tensor], T]] = deque(maxlen=size)

    def __reduce__(self) -> Any:
        return Memo, (self.entries.maxlen,)

    def get(self, compute: Callable[[], T], *tensors: Tensor) -> T:
        """The result of `compute`, which depends on `tensors` alone."""
        if transformed() or not all(map(has_values, tensors)):
            return compute()
        kinds = [(t.shape, t.dtype, t.device) for t in tensors]
        alike = [(keys, value) for own_kinds, keys, value in list(self.entries) if own_kinds == kinds]
        for (_, value), is_equal in zip(alike, _matches([keys for keys, _ in alike], tensors), strict=True):
            if is_equal:
                return value
        with torch.inference_mode(False), torch.no_grad():
            value = compute()
            self.entries.appendleft((kinds, [t.clone() for t in tensors], value))
        return value


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """The product of each matrix with its vector, where their leading dims broadcast."""
    if matrix.ndim == 2 and x.dtype == torch.float64:  # nothing lowers that, and asking would take longer
        return torch.nn.functional.linear(x, matrix)
    with full_precision(x):
        return x @ matrix.mT if matrix.ndim == 2 else (x[..., None, :] @ matrix.mT)[..., 0, :]


class LiveMatrix:
    """A tensor of matrices, with the products of a `LinearMap` and the solves of a `Ridge`.

    Its methods take rows, which stand for a `batch` of points that the leading dims broadcast to.
    """

    def __init__(self, source: Tensor) -> None:
        self.source, self.flipped, self.batch = source, False, tuple(source.shape[:-2])
        self.memo: Memo[Any] = Memo(2)

    def __repr__(self) -> str:
        return f"LinearMap{list(self.source.shape)}"

    @property
    def shape(self) -> tuple[int, int]:
        """That of one matrix."""
        rows, columns = self.source.shape[-2:]
        return (columns, rows) if self.flipped else (rows, columns)

    @property
    def matrix(self) -> "LiveMatrix":
        """Itself, where it stands for a `Ridge`."""
        return self

    def _with(self, **changes: Any) -> "LiveMatrix":
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    @property
    def T(self) -> "LiveMatrix":
        """The transposes."""
        return self._with(flipped=not self.flipped)

    def to_dense(self) -> Tensor:
        """The matrices as they are now."""
        dense = self.source.to_dense() if is_sparse(self.source) else self.source
        return dense.mT if self.flipped else dense

    def with_unit_rows(self, batch: tuple[int, ...], like: Tensor) -> tuple["LiveMatrix", Tensor]:
        """The matrices with their rows at unit length, and the factors that this took, for the rows of a `batch`."""
        dense = self.to_dense().to(like)
        lengths = torch.linalg.vector_norm(dense.detach(), dim=-1)
        scale = 1 / lengths.where(lengths > 0, 1.0)
        return self._with(source=dense * scale[..., None], flipped=False, batch=batch), as_rows(scale, batch, like)

    def _times(self, matrix: Tensor, rows: Tensor) -> Tensor:
        return times(matrix.to(rows), rows.reshape(*self.batch, rows.shape[-1]) if matrix.ndim > 2 else rows).reshape(
            len(rows), matrix.shape[-2]
        )

    def rows(self, x: Tensor) -> Tensor:
        """The product with each row of `x`, as rows."""
        return self._times(self.to_dense(), x)

    def norm(self) -> Tensor:
        """Each row's matrix's spectral norm, or 1 for a matrix of zeros, as a column."""
        matrix = widen(self.to_dense().detach())
        norms = self.memo.get(lambda: torch.linalg.matrix_norm(matrix.nan_to_num(), 2), matrix, matrix.new_ones(()))
        return norms.where(norms > 0, 1.0).expand(self.batch if norms.ndim else ()).reshape(-1, 1)

    def eigen(self, gram: bool) -> tuple[Tensor, Tensor]:
        """The eigenvalues and eigenvectors of AAᵀ, or else of the symmetric part of A, without gradients."""
        matrix = widen(self.to_dense().detach())
        with full_precision(matrix):
            return self.memo.get(lambda: eigh(matrix @ matrix.mT if gram else (matrix + matrix.mT) / 2), matrix)

    @outside_graphs
    def shifted_solve(self, rows: Tensor, step: Tensor | None, gram: bool) -> Tensor:
        """(I + step G)⁻¹ on rows, or G⁺ with no step, where G is the matrix that `eigen` decomposes.

        Each refinement against the matrix as it is adds digits, and one order of derivatives.
        """
        values, vectors = self.eigen(gram)
        values = values.expand(*self.batch, -1).reshape(len(rows), -1) if values.ndim > 1 else values
        if step is None:
            kept = values > NULL * values.shape[-1] ** 0.5 * values[..., -1:]
            factors = kept / values.where(kept, 1.0)
        else:
            factors = 1 / (1 + step.detach() * (values.clamp(min=0) if gram else values))
        wide, step = widen(rows), None if step is None else widen(step)
        x, left = torch.zeros_like(wide), wide
        for more in (True, True, False) if needs_grad(self.source, step) else (True, False):
            x = x + self._times(vectors, factors * self._times(vectors.mT, left))
            if more:
                image = self.rows(self.T.rows(x)) if gram else (self.rows(x) + self.T.rows(x)) / 2
                left = wide - (image if step is None else x + step * image)
        return x.to(rows.dtype)

    def correction(self, residual: Tensor, step: Tensor | None) -> Tensor:
        """As `Ridge.correction`. With no step, the rows of `residual` lie in the range of A."""
        if step is None or self.shape[0] <= self.shape[1]:
            return self.T.rows(self.shifted_solve(residual, step, True)) * (1.0 if step is None else step)
        return step * self.T.shifted_solve(self.T.rows(residual), step, True)


Matrix = LinearMap | LiveMatrix


def attached(a: Any, name: str, finite: bool = True) -> Tensor:
    """`data`, except that a tensor of floats is checked and then kept as it is, with its gradient."""
    if isinstance(a, Tensor) and a.is_floating_point() and not is_sparse(a):
        if has_values(a) and not transformed():
            data(a, name, finite=finite)
        return a
    return data(a, name, finite=finite)


def operand(a: Any, name: str = "A", dtype: torch.dtype | None = None) -> Matrix:
    """A matrix argument: live if it has batch dims or needs a gradient, and otherwise as a map in `dtype`."""
    if dtype == torch.float64 and isinstance(a, Tensor) and not has_double(a.device) and not a.requires_grad:
        a = a.cpu() if a.ndim == 2 else a
    if isinstance(a, LinearMap) or (is_sparse(a) and not getattr(a, "requires_grad", False)):
        return as_map(a, name, dtype)
    a = a if is_sparse(a) else attached(a, name)
    live = a.ndim > 2 or (a.ndim == 2 and (a.requires_grad or is_wrapped(a)))
    return LiveMatrix(a) if live else as_map(a, name, dtype)


def ridge_of(matrix: Matrix) -> "Ridge | LiveMatrix":
    """What solves with AᵀA."""
    return matrix if isinstance(matrix, LiveMatrix) else Ridge(matrix)


def over(matrix: T, batch: tuple[int, ...]) -> T:
    """A matrix or a ridge, ready for the rows of this batch."""
    return matrix._with(batch=batch) if isinstance(matrix, LiveMatrix) else matrix  # type: ignore[return-value]


def batch_of(matrix: Any) -> tuple[int, ...]:
    """The leading dims of a matrix argument."""
    return tuple(matrix.source.shape[:-2]) if isinstance(matrix, LiveMatrix) else ()


def side(b: Any, name: str, matrix: Matrix) -> Tensor:
    """A vector, or a batch of them, with an entry for each row of `matrix`. One that is learned is kept as it is."""
    b, rows = attached(b, name), matrix.shape[0]
    if isinstance(matrix, LinearMap) and not needs_grad(b) and not b.requires_grad and b.numel() == rows:
        return right_side(b.reshape(-1) if b.shape == (1, rows) else b, name, matrix)
    b = b[:, 0] if b.shape == (rows, 1) and rows > 1 else b
    if b.shape[-1:] != (rows,):
        raise ValueError(f"{name} must have one entry for each of the {rows} rows, got shape {tuple(b.shape)}")
    return b


def common_batch(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that the leading dims of the named arguments broadcast to."""
    shapes = [shape for shape in batches.values() if shape]
    if all(checks.expands(shape, shapes[0]) for shape in shapes[1:]):
        return tuple(shapes[0]) if shapes else ()
    try:
        return tuple(torch.broadcast_shapes(*shapes))
    except RuntimeError:
        found = ", ".join(f"{name}: {tuple(shape)}" for name, shape in batches.items() if shape)
        raise ValueError(f"the batch dims of the arguments must broadcast, got {found}") from None


def as_rows(vectors: Tensor, batch: tuple[int, ...], like: Tensor) -> Tensor:
    """A vector as it is, or a batch of them as the rows of `batch`, in the dtype and on the device of `like`."""
    vectors = vectors.to(like)
    return vectors if vectors.ndim < 2 else vectors.expand(*batch, -1).reshape(-1, vectors.shape[-1])


def stacked(matrices: Tensor, batch: tuple[int, ...]) -> Tensor:
    """One matrix if all samples of the `batch` share it, and otherwise one for each, along the first dim."""
    shape = matrices.shape[-2:]
    shared = matrices.shape[:-2].numel() == 1
    return matrices.reshape(shape) if shared else matrices.expand(*batch, *shape).reshape(-1, *shape)
