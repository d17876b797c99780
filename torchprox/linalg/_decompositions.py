"""The SVD and the symmetric eigendecomposition, as accurate and as sure on CUDA as on the CPU."""

import torch
from torch import Tensor

from torchprox._core.points import widen


def _driver(x: Tensor) -> str | None:
    """CUDA's default is Jacobi's method, whose float32 vectors are too far from orthogonal for a membership test."""
    cusolver = x.is_cuda and torch.version.cuda and "Magma" not in str(torch.backends.cuda.preferred_linalg_library())
    return "gesvd" if cusolver else None


def thin_svd(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V with x = U diag(s) Vᴴ. LAPACK is quicker on the tall orientation."""
    if x.shape[-2] < x.shape[-1]:
        right, values, left = thin_svd(x.mH)
        return left, values, right
    left, values, right = torch.linalg.svd(x, full_matrices=False, driver=_driver(x))
    return left, values, right.mH


def svd_values(x: Tensor) -> Tensor:
    """s alone."""
    return torch.linalg.svdvals(x, driver=_driver(x))


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues and their vectors. Many equal values can keep CUDA's method from converging, and
    LAPACK then takes over, in float64."""
    try:
        values, vectors = torch.linalg.eigh(x)
    except torch.linalg.LinAlgError:
        values, vectors = torch.linalg.eigh(widen(x.cpu()))
        return values.to(x.device, x.real.dtype), vectors.to(x)
    return values, vectors
