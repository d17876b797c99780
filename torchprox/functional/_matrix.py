"""Maps on singular values and eigenvalues. They act on the last two dims."""

import torch
from torch import Tensor

from torchprox import _checks
from torchprox._checks import Scalar
from torchprox._points import Points, full_precision, promote
from torchprox.linalg import partial_svd, spectral_map


def per_matrix(value: Scalar, name: str, x: Tensor) -> Scalar:
    """A number, or one value per matrix, shaped to broadcast against the singular values."""
    value = _checks.scalar(value, name)
    if isinstance(value, Tensor):
        value = Points(x.new_empty((*x.shape[:-2], 1, 1)), (-2, -1), complex_ok=True).column(value, name)
        return value.reshape(*x.shape[:-2], 1)
    return value


def leading(values: Tensor, rank: int) -> Tensor:
    """The first `rank` values of the last dim, and zeros after them."""
    return values * (torch.arange(values.shape[-1], device=values.device) < rank)


def compose(left: Tensor, values: Tensor, right: Tensor) -> Tensor:
    """U diag(s) Vᴴ, at full precision under autocast."""
    with full_precision(left):
        return (left * values[..., None, :]) @ right.mH


def project_rank(x: Tensor, rank: int, *, start: Tensor | None = None) -> Tensor:
    """Project on {U : rank U ≤ rank}: keep the largest singular values.

    `start` warm-starts `linalg.partial_svd`, which makes the result approximate. It is not used when a gradient is
    needed, since the derivative depends on the whole SVD.
    """
    x = _checks.matrix(x)
    rank = _checks.integer(rank, "rank")
    if rank >= min(x.shape[-2:]):
        return Points(x, (-2, -1), complex_ok=True).unchanged()
    if rank == 0 or (torch.is_grad_enabled() and x.requires_grad) or torch._C._are_functorch_transforms_active():
        return spectral_map(x, lambda values: leading(values, rank))
    return compose(*partial_svd(promote(x), rank, start)).to(x.dtype)


def project_psd(x: Tensor) -> Tensor:
    """Project on the positive semidefinite cone: clip the eigenvalues of (X + Xᴴ)/2 at zero."""
    return spectral_map(_checks.matrix(x, square=True), torch.relu, hermitian=True)


def project_stiefel(x: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns, or rows if it is wide: UVᴴ."""
    return spectral_map(_checks.matrix(x), lambda values: 0 * values + 1)


def prox_nuclear(x: Tensor, step: Scalar) -> Tensor:
    """The prox of the sum of the singular values: U max(s − step, 0) Vᴴ."""
    x = _checks.matrix(x)
    step = per_matrix(step, "step", x)
    return spectral_map(x, lambda values: (values - step).clamp(min=0))
