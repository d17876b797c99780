"""Maps on singular values and eigenvalues. They act on the last two dims."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Points, as_tensor, needs_grad, promote, widen
from torchprox._core.precision import full_precision
from torchprox._core.private import transformed
from torchprox._kernels import on_host
from torchprox.functional._affine import project_capped_simplex
from torchprox.functional._simplex import project_l1_ball, project_simplex
from torchprox.linalg import partial_svd, spectral_map
from torchprox.linalg._decompositions import eigh, suits_jacobi_kernel
from torchprox.linalg._polar import polar_factor

GRAM_STEP = 1e-4  # the least relative step for the Gram matrix, whose eigenvalues then keep eight digits


def per_matrix(value: Scalar, name: str, x: Tensor) -> Scalar:
    """A number, or one value per matrix, shaped to broadcast against the singular values."""
    value = checks.scalar(value, name)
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

    Args:
        x: Matrices in the last two dims.
        rank: The largest rank.
        start: The right singular vectors of a nearby matrix, or None.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_rank(torch.tensor([3.0, 2.0, -1.0]).diag(), 1).diagonal()
        tensor([3., 0., 0.])
    """
    x = checks.matrix(x)
    rank = checks.integer(rank, "rank")
    if rank >= min(x.shape[-2:]):
        return Points(x, (-2, -1), complex_ok=True).unchanged()
    if rank == 0 or needs_grad(x) or transformed():
        return spectral_map(x, lambda values: leading(values, rank))
    return compose(*partial_svd(promote(x), rank, start)).to(x.dtype)


def project_psd(x: Tensor) -> Tensor:
    """Project on the positive semidefinite cone: clip the eigenvalues of (X + Xᴴ)/2 at zero.

    Args:
        x: Matrices in the last two dims.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_psd(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([3., 2., 0.])
    """
    x = checks.matrix(x, square=True)
    if suits_jacobi_kernel(x):
        return _kernels.run("jacobi.project_psd", x.double()).to(x.dtype)
    return spectral_map(x, torch.relu, hermitian=True)


def project_stiefel(x: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns, or rows if it is wide: UVᴴ.

    Args:
        x: Matrices in the last two dims.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_stiefel(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([ 1.,  1., -1.])
    """
    return polar_factor(checks.matrix(x))


def _shrink_by_gram(x: Tensor, step: float) -> Tensor:
    """Twice as quick as an SVD. The Gram matrix blurs only singular values that a step this large removes."""
    if x.shape[0] < x.shape[1]:
        return _shrink_by_gram(x.mH, step).mH
    squared, right = eigh(x.mH @ x)
    kept = squared > step**2
    return compose(x @ right[:, kept], 1 - step * squared[kept].rsqrt(), right[:, kept])


def prox_nuclear(x: Tensor, step: Scalar) -> Tensor:
    """The prox of the sum of the singular values: U max(s − step, 0) Vᴴ.

    Args:
        x: Matrices in the last two dims.
        step: A nonnegative number, or a tensor that broadcasts.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_nuclear(torch.tensor([3.0, 2.0, -1.0]).diag(), 1.0).diagonal()
        tensor([2., 1., 0.])
    """
    x = checks.matrix(x)
    step = per_matrix(step, "step", x)
    if on_host(x) and x.ndim == 2 and min(x.shape) >= 64 and not (needs_grad(x, step) or transformed()):
        wide = widen(x)
        if 0 < GRAM_STEP * float(torch.linalg.vector_norm(wide)) <= float(step):
            return _shrink_by_gram(wide, float(step)).to(x.dtype)
    return spectral_map(x, lambda values: (values - step).clamp(min=0))


def on_values(function: Callable[..., Tensor], *columns: Scalar) -> Callable[[Tensor], Tensor]:
    """A map of rows and per-row columns, as a function of the singular values of a batch of any shape."""

    def mapped(values: Tensor) -> Tensor:
        given = (c.reshape(-1, 1) if isinstance(c, Tensor) else c for c in columns)
        return function(values.reshape(-1, values.shape[-1]), *given).reshape(values.shape)

    return mapped


def project_spectral_ball(x: Tensor, radius: Scalar = 1.0) -> Tensor:
    """Project on {U : ‖U‖₂ ≤ radius}: clip the singular values.

    Args:
        x: Matrices in the last two dims.
        radius: A nonnegative number, or one for each point.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_spectral_ball(torch.tensor([3.0, 2.0, -1.0]).diag(), 1.5).diagonal()
        tensor([ 1.5000,  1.5000, -1.0000])
    """
    x = checks.matrix(x)
    radius = per_matrix(radius, "radius", x)
    return spectral_map(x, lambda values: values.clamp(max=radius))


def project_nuclear_ball(x: Tensor, radius: Scalar = 1.0) -> Tensor:
    """Project on {U : Σσᵢ ≤ radius}.

    Args:
        x: Matrices in the last two dims.
        radius: A nonnegative number, or one for each point.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_nuclear_ball(torch.tensor([3.0, 2.0, -1.0]).diag(), 2.0).diagonal()
        tensor([1.5000, 0.5000, 0.0000])
    """
    x = checks.matrix(x)
    return spectral_map(x, on_values(partial(project_l1_ball, dim=-1), per_matrix(radius, "radius", x)))


def project_spectraplex(x: Tensor, trace: Scalar = 1.0) -> Tensor:
    """Project on {U ⪰ 0 : tr U = trace}.

    Args:
        x: Matrices in the last two dims.
        trace: A nonnegative number, or one for each matrix.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_spectraplex(torch.tensor([3.0, 2.0, -1.0]).diag(), 2.0).diagonal()
        tensor([1.5000, 0.5000, 0.0000])
    """
    x = checks.matrix(x, square=True)
    f = on_values(partial(project_simplex, dim=-1), per_matrix(trace, "trace", x))
    return spectral_map(x, f, hermitian=True)


def project_fantope(x: Tensor, rank: float) -> Tensor:
    """Project on {0 ⪯ U ⪯ I : tr U = rank}, the convex hull of the projectors of that rank.

    Args:
        x: Matrices in the last two dims.
        rank: The trace, which need not be whole.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_fantope(torch.tensor([3.0, 2.0, -1.0]).diag(), 2).diagonal()
        tensor([1., 1., 0.])
    """
    x = checks.matrix(x, square=True)
    rank = checks.number(rank, "rank", 0, x.shape[-1])
    return spectral_map(x, lambda values: project_capped_simplex(values, rank, dim=-1), hermitian=True)


def project_bounded_rank(x: Tensor, rank: int, bound: Scalar) -> Tensor:
    """Project on {U : rank U ≤ rank, ‖U‖₂ ≤ bound}.

    Args:
        x: Matrices in the last two dims.
        rank: The largest rank.
        bound: The largest singular value, or one for each matrix.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_bounded_rank(torch.tensor([3.0, 2.0, -1.0]).diag(), 2, 2.5).diagonal()
        tensor([2.5000, 2.0000, 0.0000])
    """
    x, rank = checks.matrix(x), checks.integer(rank, "rank")
    bound = per_matrix(bound, "bound", x)
    return spectral_map(x, lambda values: leading(values, rank).clamp(max=bound))


def project_low_rank_psd(x: Tensor, rank: int, bound: Scalar | None = None) -> Tensor:
    """Project on {U ⪰ 0 : rank U ≤ rank, ‖U‖₂ ≤ bound}.

    Args:
        x: Matrices in the last two dims.
        rank: The largest rank.
        bound: The largest eigenvalue, or None.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_low_rank_psd(torch.tensor([3.0, 2.0, -1.0]).diag(), 1).diagonal()
        tensor([3., 0., 0.])
    """
    x, rank = checks.matrix(x, square=True), checks.integer(rank, "rank")
    cap = math.inf if bound is None else per_matrix(bound, "bound", x)
    return spectral_map(x, lambda values: leading(values, rank).relu().clamp(max=cap), hermitian=True)


def prox_spectral(x: Tensor, step: Scalar, prox: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """The prox of g(σ(U)), where `prox(vector, step)` is that of a g that ignores signs and order.

    Args:
        x: Matrices in the last two dims.
        step: A nonnegative number, or a tensor that broadcasts.
        prox: A function of a vector and a step.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_spectral(torch.tensor([3.0, 2.0, -1.0]).diag(), 1.0, tp.functional.prox_l0).diagonal()
        tensor([3., 2., 0.])
    """
    x = checks.matrix(x)

    def each(values: Tensor, steps: Scalar) -> Tensor:
        steps = as_tensor(steps, values).expand(len(values), 1)[:, 0]
        return prox(values[0], steps[0])[None] if len(values) == 1 else torch.vmap(prox)(values, steps)

    return spectral_map(x, on_values(each, per_matrix(step, "step", x)))
