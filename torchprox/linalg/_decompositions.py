"""The SVD and the symmetric eigendecomposition, as accurate and as sure on CUDA as on the CPU."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.iterate import has_values, user_level
from torchprox._core.points import TINY, TINY_DOUBLE, has_double, spectral_roundoff, widen
from torchprox._core.private import transformed

JACOBI_SIDE = 32  # up to this side, CUDA decomposes a whole batch in one kernel
KERNEL_SIDE, KERNEL_BATCH = 12, 48  # the largest matrices, and the fewest, for Jacobi's kernels
LARGEST_BATCH = 1 << 14  # for one call of cuSOLVER, whose workspace overflows on some ten thousands of matrices
SHIFT = 1e-13  # of a Gram matrix's diagonal; above the rounding of float64, and below the square of that of float32


def _has_drivers(x: Tensor) -> bool:
    return bool(x.is_cuda and torch.version.cuda) and "Magma" not in str(torch.backends.cuda.preferred_linalg_library())


def _is_batch_of_small(x: Tensor) -> bool:
    return max(x.shape[-2:]) <= JACOBI_SIDE and x.shape[:-2].numel() > 1


def _svd(x: Tensor, driver: str | None) -> tuple[Tensor, Tensor, Tensor]:
    left, values, right = torch.linalg.svd(x, full_matrices=False, driver=driver)
    return left, values, right.mH


def straightened(vectors: Tensor) -> Tensor:
    """A step of Newton and Schulz, which squares the distance of the columns from being orthonormal."""
    return torch.lerp(vectors, vectors @ (vectors.mH @ vectors), -0.5)


def _jacobi_svd(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Jacobi's method leaves float32 vectors too far from orthogonal for a membership test, so they are mended.

    A matrix whose factors are still not accurate is decomposed again by the slow driver.
    """
    left, values, right = _svd(x, "gesvdj")
    left, right = straightened(left), straightened(right)
    identity = torch.eye(values.shape[-1], dtype=x.dtype, device=x.device)
    misfit = (left * values[..., None, :] @ right.mH - x) / values[..., :1, None].clamp(min=TINY)
    errors = [e.abs().amax((-2, -1)) for e in (misfit, left.mH @ left - identity, right.mH @ right - identity)]
    is_poor = ~(torch.stack(errors).amax(0) <= spectral_roundoff(x.dtype, x.shape[-2:].numel()) / 4)
    if not is_poor.any():
        return left, values, right
    again = _svd(x[is_poor], "gesvd")
    left, values, right = (
        old.index_put((is_poor,), new) for old, new in zip((left, values, right), again, strict=True)
    )
    return left, values, right


def thin_svd(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V with x = U diag(s) Vᴴ. LAPACK is quicker on the tall orientation."""
    if x.shape[-2] < x.shape[-1]:
        right, values, left = thin_svd(x.mH)
        return left, values, right
    if not _has_drivers(x):
        return _svd(x, None)
    can_check = not torch.compiler.is_compiling() and not transformed() and has_values(x) and x.numel() > 0
    return _jacobi_svd(x) if can_check and _is_batch_of_small(x) else _svd(x, "gesvd")


def svd_values(x: Tensor) -> Tensor:
    """s alone, which Jacobi's method finds accurately."""
    if not _has_drivers(x):
        return torch.linalg.svdvals(x)
    return torch.linalg.svdvals(x, driver="gesvdj" if _is_batch_of_small(x) else "gesvd")


def orthonormal(columns: Tensor) -> Tensor:
    """An orthonormal basis of their span. Where they are dependent, it is filled up with other directions."""
    return torch.linalg.qr(columns).Q


def orthonormal_by_gram(columns: Tensor) -> Tensor:
    """The same from Cholesky's factor of the Gram matrix, which a GPU finds far sooner. Nothing is filled up.

    The Gram matrix squares the condition number, so this needs a wider type, and takes a QR decomposition without one.
    """
    if columns.dtype != torch.float32 or not has_double(columns.device):
        return orthonormal(columns)
    wide = columns.double()
    gram = wide.mT @ wide
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + SHIFT).add_(TINY_DOUBLE)
    factor = torch.linalg.cholesky_ex(gram, upper=True).L
    return torch.linalg.solve_triangular(factor, wide, upper=True, left=False).float()


def _is_many_small(x: Tensor) -> bool:
    return x.shape[-1] <= KERNEL_SIDE and x.shape[:-2].numel() >= KERNEL_BATCH and not x.requires_grad


def suits_jacobi_kernel(x: Tensor) -> bool:
    """Whether x is a batch of small matrices that need no gradient, on which the CPU kernel beats LAPACK."""
    return _is_many_small(x) and _kernels.accepts(x) and not _kernels.by_triton(x)


def _in_pieces(decompose: Callable[[Tensor], Sequence[Tensor]], x: Tensor) -> Sequence[Tensor]:
    """A decomposition that survives cuSOLVER, which refuses a large batch and may not converge on many equal values.

    A batch that fails is halved. Only a matrix that fails by itself goes to LAPACK, in float64.
    """
    count = x.shape[:-2].numel()
    if not (x.is_cuda and count > LARGEST_BATCH):
        try:
            return decompose(x)
        except torch.linalg.LinAlgError:
            if count <= 1:
                message = f"an eigendecomposition failed in {x.dtype} on {x.device}, so the CPU repeats it in float64"
                found = decompose(widen(x.cpu()))
                warnings.warn(message, stacklevel=user_level())
                return [part.to(x.device, x.dtype if part.is_complex() else x.real.dtype) for part in found]
    halves = [_in_pieces(decompose, half) for half in x.flatten(0, -3).chunk(2)]
    return [torch.cat(parts).unflatten(0, x.shape[:-2]) for parts in zip(*halves, strict=True)]


def _by_library(x: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = _in_pieces(torch.linalg.eigh, x)
    return values, vectors


def _by_triton(x: Tensor) -> tuple[Tensor, Tensor] | None:
    suits = _is_many_small(x) and x.dtype in _kernels.FLOATS and _kernels.is_plain(x) and _kernels.by_triton(x)
    return _kernels.launch("jacobi.eigh", _by_library, x) if suits else None


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues and their vectors."""
    if not suits_jacobi_kernel(x):
        return _by_triton(x) or _by_library(x)
    values, vectors = _kernels.run("jacobi.eigh", x.double())
    return values.to(x.dtype), vectors.to(x.dtype)


def eigenvalues(x: Tensor) -> Tensor:
    """The ascending eigenvalues alone."""
    if (found := _by_triton(x)) is not None:
        return found[0]
    if x.shape[-1] <= KERNEL_SIDE / 2 and suits_jacobi_kernel(x):
        return eigh(x)[0]
    return _in_pieces(lambda part: [torch.linalg.eigvalsh(part)], x)[0]
