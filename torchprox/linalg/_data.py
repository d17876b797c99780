"""A problem's data, dense or sparse, checked and converted."""

import copy
import functools
import math
import threading
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.iterate import has_values
from torchprox._core.memory import require_arrays
from torchprox._core.points import work_dtype
from torchprox._core.private import outside_transforms
from torchprox._core.waits import demand

_FIRST_USE = threading.Lock()
ASYMMETRY = 1e-5  # the relative difference from the transpose that float32 products can leave


def is_sparse(a: Any) -> bool:
    """Whether `a` is a SciPy sparse matrix or a torch sparse tensor."""
    return a.layout != torch.strided if isinstance(a, Tensor) else hasattr(a, "tocoo")


def _refuse_nonfinite(a: Tensor, name: str) -> None:
    if not a.isfinite().all():  # or else only their sum has overflowed
        raise ValueError(f"{name} must be finite, got NaN or inf in it; a masked or missing entry counts as NaN")


def data(a: Any, name: str, ndim: int | None = None, *, like: Tensor | None = None, finite: bool = True) -> Tensor:
    """A problem's dense input, detached and checked. Lists and integers become float64, and half types float32."""
    if is_sparse(a):
        require_arrays(math.prod(a.shape), f"{name} as a dense matrix of the shape {tuple(a.shape)}")
        a = a.to_dense() if isinstance(a, Tensor) else a.toarray()
    if not isinstance(a, Tensor):
        try:
            a = torch.from_numpy(checks.plain_array(a))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a tensor or an array of numbers, got {type(a).__name__}") from error
    a = checks.tensor(a if a.is_floating_point() or a.is_complex() else a.double(), name).detach()
    if ndim is not None and a.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dims, got shape {tuple(a.shape)}")
    if finite and a.numel():
        demand(a.sum().abs() < torch.inf, functools.partial(_refuse_nonfinite, a, name))
    return a.to(work_dtype(a.dtype)) if like is None else a.to(like.device, like.real.dtype)


def to_scipy(a: Any, name: str) -> Any:
    """Any matrix as a checked SciPy CSR array on the host, with repeated entries summed."""
    from scipy import sparse

    if isinstance(a, Tensor) and is_sparse(a):
        a = a.detach().cpu().to_sparse_coo().coalesce()
        if a.sparse_dim() != 2 or a.ndim != 2:
            raise ValueError(f"{name} must have 2 dims, got shape {tuple(a.shape)}")
        a = sparse.coo_array((data(a.values(), name).numpy(), tuple(a.indices().numpy())), shape=tuple(a.shape))
    elif not is_sparse(a):
        a = data(a, name, 2).cpu().numpy()
    if a.ndim != 2:
        raise ValueError(f"{name} must have 2 dims, got shape {a.shape}")
    a = sparse.csr_array(a, copy=True)
    a.data = data(a.data, name).numpy()
    a.sum_duplicates()
    return a


@functools.cache
def _use_up_the_notice() -> None:
    """torch says once that the CSR layout is in beta. Filtering that on every call would race between threads."""
    with warnings.catch_warnings(), outside_transforms():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        torch.zeros(1, 1, device="cpu").to_sparse_csr()


def csr(indptr: Tensor, indices: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A torch CSR tensor from parts that are known to be valid."""
    with _FIRST_USE:
        _use_up_the_notice()
    return torch.sparse_csr_tensor(indptr, indices, values, shape, device=values.device, check_invariants=False)


class GatheredMatrix:
    """A sparse matrix that multiplies by gathering and adding, which every device can do."""

    def __init__(self, a: Any, device: torch.device | str, dtype: torch.dtype | None) -> None:
        self.host, self.values = a, torch.from_numpy(a.data).to(device, dtype)
        self.rows, self.columns = (torch.from_numpy(v.astype(np.int64)).to(device) for v in (a.row, a.col))

    def __matmul__(self, x: Tensor) -> Tensor:
        terms = x.index_select(0, self.columns) * self.values.view(-1, *[1] * (x.ndim - 1))
        return x.new_zeros(self.host.shape[0], *x.shape[1:]).index_add(0, self.rows, terms)

    def to(self, dtype: torch.dtype) -> "GatheredMatrix":
        return GatheredMatrix(self.host, self.values.device, dtype)

    def to_dense(self) -> Tensor:
        return torch.from_numpy(self.host.toarray()).to(self.values)


def from_scipy(a: Any, device: torch.device | str = "cpu", dtype: torch.dtype | None = None) -> Tensor:
    """A SciPy matrix as a CSR tensor, or as a `GatheredMatrix` where torch has none: on other devices, and when fake.

    So it is on CUDA under deterministic algorithms, since that switch does not reach cuSPARSE's products.
    """
    a = a.tocsr()
    a.sum_duplicates()
    with_csr = ("cpu",) if torch.are_deterministic_algorithms_enabled() else ("cpu", "cuda")
    if torch.device(device).type not in with_csr or not has_values(torch.empty(0, device=device)):
        return GatheredMatrix(a.tocoo(), device, dtype)  # type: ignore[return-value]
    index = np.int32 if max(a.nnz, *a.shape) < 2**31 else np.int64
    indptr, indices = (torch.from_numpy(v.astype(index, copy=False)).to(device) for v in (a.indptr, a.indices))
    return csr(indptr, indices, torch.from_numpy(a.data).to(device, dtype), a.shape)


def with_values(matrix: Any, values: Tensor) -> Tensor:
    """What `from_scipy` gave, with other entries at the same places."""
    if isinstance(matrix, Tensor):
        return csr(matrix.crow_indices(), matrix.col_indices(), values, (matrix.shape[0], matrix.shape[1]))
    twin = copy.copy(matrix)
    twin.values = values
    return twin


def check_symmetric(a: Any, name: str) -> None:
    """Refuse a dense tensor of matrices or a SciPy matrix that is not square and, up to rounding, symmetric."""
    if a.shape[-2] != a.shape[-1] or a.shape[-1] == 0:
        raise ValueError(f"{name} must be square and not empty, got shape {tuple(a.shape)}")
    gap = abs(a - (a.mH if isinstance(a, Tensor) else a.conj().T)).max()

    def refuse() -> None:
        if "complex" in str(a.dtype):
            raise ValueError(f"{name} must be Hermitian, but differs from its conjugate transpose by {float(gap):.3g}")
        remedy = f"pass ({name} + {name}.T) / 2"
        raise ValueError(f"{name} must be symmetric, but differs from its transpose by {float(gap):.3g}; {remedy}")

    is_skew = gap > ASYMMETRY * abs(a).max()
    if isinstance(is_skew, Tensor):
        demand(~is_skew, refuse)
    elif is_skew:
        refuse()
