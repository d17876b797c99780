"""The total variation of images, as a sum of norms of their differences."""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import default_tol, outside_graphs, relative
from torchprox._core.points import Points, row_norms, split, squares
from torchprox.functional._dual_steps import MAX_ITER, by_the_dual
from torchprox.linalg._functions import as_real, from_real

IMAGE_TOL = 1e-8, 1e-6  # total variation converges slowly, and its last digits do not show
SQUARED_NORM = 8  # of `differences`, from above


def image_points(x: Tensor, coupled: bool) -> Points:
    """The images in x: its last two dims, or its last three if their channels are `coupled`."""
    x = checks.matrix(x)
    if coupled and x.ndim < 3:
        raise ValueError(f"x must end in (channels, rows, columns) if they are coupled, got shape {tuple(x.shape)}")
    return Points(x, (-3, -2, -1) if coupled else (-2, -1), complex_ok=True)


def image_shape(points: Points) -> tuple[int, ...]:
    """(images, channels, rows, columns). An image whose channels are not coupled has one."""
    channels = points.x.shape[-3] if len(points.dims) == 3 else 1
    return len(points.rows), channels, *points.x.shape[-2:]


def differences(images: Tensor) -> Tensor:
    """The differences down and across, as (images, 2, channels, rows, columns), with zeros at the far edges."""
    return torch.stack([pad(images.diff(dim=-2), (0, 0, 0, 1)), pad(images.diff(dim=-1), (0, 1))], 1)


def minus_divergence(field: Tensor) -> Tensor:
    """The adjoint of `differences`, for a field that is zero at the far edges."""
    down, across = field.unbind(1)
    if field.requires_grad:  # the entries at the far edges stay zero, and are no variables
        down, across = pad(down[..., :-1, :], (0, 0, 0, 1)), pad(across[..., :-1], (0, 1))
    return down.roll(1, -2).add_(across.roll(1, -1)).sub_(down).sub_(across)


def pixel_dims(isotropic: bool) -> tuple[int, ...]:
    """The dims of the differences that one norm spans."""
    return (1, 2) if isotropic else (2,)


def ball_factors(field: Tensor, radius: Scalar, isotropic: bool) -> Tensor:
    """The factor that brings each pixel's differences into the ball of this radius."""
    tiny = torch.finfo(field.dtype).tiny
    lengths = squares(field)
    for dim in pixel_dims(isotropic):
        if lengths.shape[dim] > 1:  # a few slices add up more quickly than a strided sum does
            lengths = reduce(torch.add, split(lengths, 1, dim))
    lengths = lengths.clamp(min=radius**2 + tiny)
    return radius * lengths.rsqrt()


@outside_graphs
def prox_total_variation_2d(
    x: Tensor,
    step: Scalar,
    isotropic: bool = True,
    *,
    coupled: bool = False,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
) -> Tensor:
    """The prox of Σ ‖(∂₁u, ∂₂u)ᵢⱼ‖ on the last two dims, in the ℓ2 norm or else the ℓ1 norm, iteratively.

    `tol` bounds the last dual step, relative to the image. It is 1e-8 in float64, and otherwise 1e-6.

    Args:
        x: Real or complex images in the last two dims.
        step: A nonnegative number, or a tensor that broadcasts.
        isotropic: Take the ℓ2 norm of the two differences. If False, their ℓ1 norm.
        coupled: The third dim from the end holds colour channels, whose differences share one ℓ2 norm.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_total_variation_2d(torch.tensor([[0.0, 4.0]]), 1.0)
        tensor([[1., 3.]])
    """
    points = image_points(x, coupled)
    radius = points.column(step, "step")[..., None, None, None]
    if points.rows.numel() == 0:
        return points.unchanged()
    images, size = points.rows.reshape(image_shape(points)), row_norms(points.rows.detach())
    zeros = differences(torch.zeros_like(images))

    def as_rows(field: Tensor) -> Tensor:
        return as_real(field).flatten(1)

    def clip(y: Tensor) -> Tensor:
        field = from_real(y, zeros)
        if not (isotropic or coupled or field.is_complex()):
            return as_rows(field.clamp(-radius, radius))
        return as_rows(field * ball_factors(field, radius, isotropic))

    smoothed = by_the_dual(
        lambda y: images - minus_divergence(from_real(y, zeros)),
        lambda u: as_rows(differences(u / SQUARED_NORM)),
        clip,
        as_rows(zeros),
        lambda u, step: relative(row_norms(step), size),
        "prox_total_variation_2d",
        default_tol(images.dtype, *IMAGE_TOL) if tol is None else tol,
        max_iter,
    )
    return points.finish(smoothed.flatten(1))
