"""Linear maps: dense, sparse or matrix-free, behind one product."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.memory import require_arrays
from torchprox._core.points import require_double, widen
from torchprox._core.precision import full_precision
from torchprox._core.private import outside_transforms, transformed
from torchprox.linalg._autograd import gradient_of, traced
from torchprox.linalg._data import check_symmetric, data, from_scipy, is_sparse, to_scipy
from torchprox.linalg._iterative.lanczos import least_eigenvalue, recurrence

NORM_SLACK = 1.05  # a squared norm that is this much too high costs a step size little


def device_of(*inputs: Any) -> torch.device:
    """The device of the first tensor among the inputs, or the CPU."""
    return next((a.device for a in inputs if isinstance(a, (Tensor, LinearMap))), torch.device("cpu"))


class LinearMap:
    """A matrix known by its products: `A @ x` and `A.T @ y`, for a vector or a matrix of columns.

    Args:
        shape: The rows and the columns.
        forward: x ↦ Ax.
        adjoint: y ↦ Aᵀy. By default autograd supplies it.
        columns: Whether the functions also take a matrix of columns.
        dtype: What the functions take.
        device: Likewise.

    Examples:
        >>> A = tp.linalg.LinearMap((2, 3), torch.diff, dtype=torch.float32)
        >>> A @ torch.tensor([1.0, 2.0, 4.0]), A.T @ torch.ones(2)
        (tensor([1., 2.]), tensor([-1.,  0.,  1.]))
    """

    def __init__(
        self,
        shape: tuple[int, int],
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        columns: bool = False,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> None:
        self.shape = (checks.integer(shape[0], "shape"), checks.integer(shape[1], "shape"))
        self.dtype, self.device = dtype, torch.device(device)
        self._forward, self._adjoint, self._columns = forward, adjoint or self._by_autograd, columns
        self._copies: dict[tuple[torch.dtype, torch.device], LinearMap] = {}
        self._flipped_copies: dict[tuple[torch.dtype, torch.device], LinearMap] = {}
        self.dense: Tensor | None = None  # the matrix, if the map was made from a dense one
        self.sparse: Any = None  # the matrix in SciPy's CSR form, if the map was made from a sparse one

    def _by_autograd(self, y: Tensor) -> Tensor:
        x, image = traced(self._forward, y.new_zeros(self.shape[1], *y.shape[1:]))
        if not image.requires_grad:
            raise ValueError("forward must be made of torch operations, or come with an adjoint")
        return gradient_of(image, x, y, create_graph=y.requires_grad)

    def __matmul__(self, x: Tensor) -> Tensor:
        if x.ndim == 1 or self._columns:
            return self._forward(x)
        return torch.stack([self._forward(column) for column in x.T], 1)

    @property
    def T(self) -> "LinearMap":
        """The transpose."""
        shape = self.shape[1], self.shape[0]
        flipped = LinearMap(
            shape, self._adjoint, self._forward, columns=self._columns, dtype=self.dtype, device=self.device
        )
        flipped._copies = self._flipped_copies
        flipped._flipped_copies = self._copies
        flipped.dense = None if self.dense is None else self.dense.T
        flipped.sparse = None if self.sparse is None else self.sparse.T
        return flipped

    def like(self, x: Tensor) -> "LinearMap":
        """The map in the dtype of `x`, and on its device unless the map is matrix-free."""
        if (self.dtype, self.device) == (x.dtype, x.device):
            return self
        if self.dense is not None:
            return _dense_map(self.dense.to(x))
        key = x.dtype, x.device
        if key not in self._copies:
            self._copies[key] = as_map(self, "A", *key) if self.sparse is None else _sparse_map(self.sparse, *key)
        return self._copies[key]

    def rows(self, x: Tensor) -> Tensor:
        """The product with each row of `x`, as rows."""
        with full_precision(x):
            if self.dense is not None:
                return x @ self.dense.to(x).T
            return (self.like(x) @ x.T).T if len(x) else x.new_zeros(0, self.shape[0])

    def norm(self) -> float:
        """The spectral norm, from above and within a few percent."""
        small = self if self.shape[0] <= self.shape[1] else self.T
        adjoint, source = small.T, torch.Generator("cpu").manual_seed(0)
        advance = recurrence(lambda v: -(small @ (adjoint @ v)))
        least = least_eigenvalue(advance, self.zeros(small.shape[0]), source, lambda low, at: low >= NORM_SLACK * at)
        return math.sqrt(max(-least.lower, 0.0))

    def zeros(self, *shape: int) -> Tensor:
        """Zeros of the map's dtype, on its device."""
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def to_dense(self) -> Tensor:
        """The matrix itself."""
        if self.dense is None:
            require_arrays(
                self.shape[0] * self.shape[1],
                f"a dense matrix of {self.shape[0]:,} × {self.shape[1]:,}",
            )
        if self.sparse is not None:
            return torch.from_numpy(self.sparse.toarray()).to(self.device)
        return self @ (self.zeros(self.shape[1]) + 1).diag() if self.dense is None else self.dense

    def row_norms(self) -> Tensor:
        """Each row's Euclidean norm, with 1 for a row of zeros. A matrix-free map gives one estimate for all rows."""
        if self.dense is not None:
            norms = torch.linalg.vector_norm(self.dense, dim=1)
        elif self.sparse is not None:
            norms = torch.from_numpy(np.sqrt(self.sparse.power(2).sum(1))).to(self.device)
        else:
            probe = (self.zeros(self.shape[1]) + 1).cumsum(0).square().sin().sign()
            norms = (self @ probe).square().mean().sqrt().expand(self.shape[0])
        return torch.where(norms > 0, norms, 1.0)

    def scaled(self, rows: Tensor) -> "LinearMap":
        """diag(rows) A."""
        if self.dense is not None:
            return as_map(self.dense * rows[:, None])
        if self.sparse is not None:
            return as_map(self.sparse.multiply(rows.cpu().numpy()[:, None]), device=self.device)
        forward, adjoint = lambda x: rows.to(x) * (self @ x), lambda y: self._adjoint(rows.to(y) * y)
        return LinearMap(self.shape, forward, adjoint, dtype=self.dtype, device=self.device)

    def gram(self, weights: Tensor | None = None) -> Tensor | None:
        """A diag(weights) Aᵀ as a dense matrix, or None for a matrix-free map."""
        if self.dense is not None:
            return (self.dense if weights is None else self.dense * weights) @ self.dense.T
        if self.sparse is None:
            return None
        left = self.sparse if weights is None else self.sparse.multiply(weights.cpu().numpy()[None]).tocsr()
        return torch.from_numpy((left @ self.sparse.T).toarray()).to(self.device)

    def __repr__(self) -> str:
        return f"LinearMap{list(self.shape)}"


class _SparseProduct(torch.autograd.Function):
    """A product whose backward uses the stored transpose, which torch would rebuild on each call."""

    @staticmethod
    def forward(x: Tensor, matrix: Callable[[], Tensor], transpose: Callable[[], Tensor]) -> Tensor:
        return matrix() @ x.contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.matrix, ctx.transpose = inputs[1:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return _SparseProduct.apply(grad, ctx.transpose, ctx.matrix), None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, matrix: Callable[[], Tensor], transpose: Callable[[], Tensor]) -> Any:
        x = x.movedim(in_dims[0], -1)
        product = _SparseProduct.apply(x.flatten(1), matrix, transpose)
        return product.reshape(len(product), *x.shape[1:]), x.ndim - 1


class _SparseMatrix:
    """A sparse matrix on a device, and its transpose once that is needed."""

    def __init__(self, host: Any, device: torch.device, dtype: torch.dtype) -> None:
        self.host, self.device, self.dtype = host, device, dtype
        self.forms: dict[tuple[bool, bool], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "forms": {}}

    def form(self, transposed: bool) -> Tensor:
        key = transposed, torch.are_deterministic_algorithms_enabled()
        if key not in self.forms:
            with outside_transforms():
                self.forms[key] = from_scipy(self.host.T if transposed else self.host, self.device, self.dtype)
        return self.forms[key]

    def product(self, transposed: bool, x: Tensor) -> Tensor:
        if x.requires_grad or transformed():
            return _SparseProduct.apply(x, partial(self.form, transposed), partial(self.form, not transposed))
        if x.shape[1:] == (1,):  # the product with a vector is the quicker one
            return (self.form(transposed) @ x[:, 0].contiguous())[:, None]
        return self.form(transposed) @ x.contiguous()


def as_map(a: Any, name: str = "A", dtype: torch.dtype | None = None, device: torch.device | None = None) -> LinearMap:
    """A dense matrix, a sparse one or a `LinearMap`, as a `LinearMap`. `dtype` and `device` default to its own."""
    if dtype == torch.float64:
        require_double(f"the work on {name}", device or device_of(a))
    if isinstance(a, LinearMap):
        if dtype in (None, a.dtype):
            return a
        if a.dense is None and a.sparse is None:
            forward, adjoint = (partial(_in_dtype, f, a.dtype) for f in (a._forward, a._adjoint))
            return LinearMap(a.shape, forward, adjoint, columns=a._columns, dtype=dtype or a.dtype, device=a.device)
        a, device = a.sparse if a.dense is None else a.dense, device or a.device
    if is_sparse(a):
        host = to_scipy(a, name)
        return _sparse_map(host, dtype or torch.from_numpy(host.data).dtype, device or device_of(a))
    return _dense_map(data(a, name, 2).to(device, dtype))


def _sparse_map(host: Any, dtype: torch.dtype, device: torch.device) -> LinearMap:
    stored = _SparseMatrix(host, device, dtype)
    forward, adjoint = partial(stored.product, False), partial(stored.product, True)
    result = LinearMap(host.shape, forward, adjoint, columns=True, dtype=dtype, device=device)
    result.sparse = host.tocsr().astype(str(dtype).removeprefix("torch."), copy=False)
    return result


def _dense_map(dense: Tensor) -> LinearMap:
    forward, adjoint = partial(torch.matmul, dense), partial(torch.matmul, dense.T)
    shape = len(dense), dense.shape[1]
    result = LinearMap(shape, forward, adjoint, columns=True, dtype=dense.dtype, device=dense.device)
    result.dense = dense
    return result


def _in_dtype(function: Callable[[Tensor], Tensor], dtype: torch.dtype, x: Tensor) -> Tensor:
    if dtype == torch.float64:
        require_double("a LinearMap of the default dtype", x)
    return function(x.to(dtype)).to(x.dtype)


def total_square(a: LinearMap) -> float:
    """The sum of the squares of a stored matrix's entries, in the widest type."""
    if a.dense is None:
        return float((a.sparse.data.astype("float64") ** 2).sum())
    return float(torch.linalg.vector_norm(widen(a.dense))) ** 2


def right_side(b: Any, name: str, matrix: LinearMap) -> Tensor:
    """`b` as a vector with one entry for each row of `matrix`, in its dtype and on its device."""
    if 0 in matrix.shape:
        raise ValueError(f"the matrix that goes with {name} must not be empty, got shape {matrix.shape}")
    b = data(b, name, like=matrix.zeros(0))
    if b.shape not in ((matrix.shape[0],), (matrix.shape[0], 1)):
        raise ValueError(
            f"{name} must have one entry for each of the {matrix.shape[0]} rows, got shape {tuple(b.shape)}"
        )
    return b.reshape(-1)


def symmetric_map(a: Any, name: str, device: torch.device | None = None) -> LinearMap:
    """A symmetric matrix as a float64 map. What asymmetry rounding has left is removed."""
    result = as_map(a, name, torch.float64, device)
    stored = result.sparse if result.dense is None else result.dense
    if stored is None:
        return result
    check_symmetric(stored, name)
    return as_map((stored + stored.T) / 2, name, device=result.device)
