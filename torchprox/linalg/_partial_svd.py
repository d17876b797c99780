"""The leading singular triplets of a dense matrix, from cold or from a nearby subspace."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.points import TINY, has_double, promote
from torchprox._core.precision import full_precision
from torchprox._kernels import on_host
from torchprox.linalg._decompositions import eigh, orthonormal, thin_svd
from torchprox.linalg._spectral import finite_part

Triplets = tuple[Tensor, Tensor, Tensor]


def _ritz(basis: Tensor, image: Tensor, rank: int) -> Triplets:
    """The best triplets of x within an orthonormal right `basis`, given image = x @ basis."""
    left, values, turn = thin_svd(image)
    return left[..., :rank], values[..., :rank], basis @ turn[..., :rank]


def _leading_eigenvectors(gram: Tensor, count: int) -> Tensor:
    side = gram.shape[-1]
    if on_host(gram) and gram.ndim == 2 and side > 1024:
        from scipy import linalg

        vectors = linalg.eigh(gram.numpy(), subset_by_index=(side - count, side - 1))[1]
        if vectors.shape[1] == count:  # LAPACK's subset can come back short when eigenvalues are tied
            return torch.from_numpy(vectors)
    return eigh(gram)[1][..., -count:]


def _cold(x: Tensor, rank: int) -> Triplets:
    """Exact to working precision. A Gram matrix squares the condition number, which double precision absorbs."""
    rows, columns = x.shape[-2:]
    if rows < columns:
        right, values, left = _cold(x.mH, rank)
        return left, values, right
    if x.dtype == torch.float32 and has_double(x.device) and columns >= 64 and 0 < 4 * rank <= columns:
        wide = x.double()
        vectors = _leading_eigenvectors(wide.mT @ wide, rank)
        left, values, right = _ritz(vectors, wide @ vectors, rank)
        return left.float(), values.float(), right.float()
    left, values, right = thin_svd(x)
    return left[..., :rank], values[..., :rank], right[..., :rank]


def power_step(x: Tensor, basis: Tensor, orthonormalize: Callable[[Tensor], Tensor] = orthonormal) -> Tensor:
    """An orthonormal basis of xᴴx @ basis: one step toward the leading right singular subspace."""
    image = basis.mH @ x.mH  # BLAS is quicker with the thin factor on the left
    return orthonormalize((image / image.abs().amax(-1, keepdim=True).clamp(min=TINY) @ x).mH)


def _warm(x: Tensor, rank: int, start: Tensor, iterations: int) -> Triplets:
    for _ in range(iterations):
        basis = orthonormal(torch.cat([start, power_step(x, start)], -1))
        left, values, start = _ritz(basis, x @ basis, start.shape[-1])
    return left[..., :rank], values[..., :rank], start[..., :rank]


def partial_svd(x: Tensor, rank: int, start: Tensor | None = None, iterations: int = 1) -> Triplets:
    """U, s and V of the `rank` largest singular values, so that x ≈ U diag(s) Vᴴ. Not differentiable.

    Without `start` the result is exact to working precision. `start` is the V of a nearby matrix, with at least `rank`
    columns. Each of `iterations` rounds then takes the best triplets in the span of V and xᴴxV, at the cost of four
    thin products, and the result is an approximation at least as good as that within the span of `start`.

    Args:
        x: Matrices in the last two dims.
        rank: The number of triplets.
        start: A warm start, or None.
        iterations: Rounds from the warm start.

    Returns:
        U, the descending s, and V.

    Examples:
        >>> tp.linalg.partial_svd(torch.tensor([3.0, 2.0, -1.0]).diag(), 2)[1]
        tensor([3., 2.])
    """
    x = checks.matrix(x)
    rank = checks.integer(rank, "rank", 0, min(x.shape[-2:]))
    iterations = checks.integer(iterations, "iterations", 1)
    if start is not None:
        start = checks.matrix(start, "start")
        if start.shape[:-1] != (*x.shape[:-2], x.shape[-1]) or not rank <= start.shape[-1] <= min(x.shape[-2:]):
            raise ValueError(
                f"start must hold between {rank} and {min(x.shape[-2:])} right singular vectors as columns, "
                f"for a matrix of shape {tuple(x.shape)}; got shape {tuple(start.shape)}"
            )
    with torch.no_grad(), full_precision(x):
        work, bad = finite_part(promote(x.detach()))
        if start is None or rank == 0:
            left, values, right = _cold(work, rank)
        else:
            left, values, right = _warm(work, rank, start.to(work).nan_to_num(), iterations)
        left, right = (torch.where(bad, math.nan, side).to(x.dtype) for side in (left, right))
        return left, torch.where(bad[..., 0], math.nan, values).to(x.real.dtype), right
