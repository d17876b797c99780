"""Maps that are the prox of h(Ku) for a linear K, by accelerated proximal gradient ascent on the dual."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import default_tol, outside_graphs, relative
from torchprox._core.points import Points, row_norms, widen
from torchprox.linalg._implicit import fixed_point
from torchprox.linalg._live import Matrix
from torchprox.linalg._momentum import Momentum
from torchprox.linalg._reductions import Map

IMAGE_TOL = 1e-8, 1e-6  # total variation converges slowly, and its last digits do not show
ROW_ROUNDING, SUM_ROUNDING = 1e-14, 1e-15  # of a product with the input and of its sums, under which no error is asked
MAX_ITER = 20_000

Error = Callable[[Tensor, Tensor], Tensor]


def _dual_steps(primal: Map, forward: Map, prox: Map, y: Tensor, error: Error) -> Iterator[tuple[Tensor, Tensor]]:
    """The dual points. Each row has a momentum of its own that restarts."""
    ahead, momentum = y, Momentum(y.new_zeros(len(y), 1))
    while True:
        u = primal(ahead)
        new = prox(ahead + forward(u))
        step, move = new - ahead, new - y
        yield ahead, error(u.detach(), step.detach())
        uphill = torch.linalg.vecdot(step.detach(), move.detach())[:, None] < 0
        y, ahead = new, momentum.extrapolate(new, y, uphill)


def by_the_dual(
    primal: Map, forward: Map, prox: Map, y: Tensor, error: Error, name: str, tol: float, max_iter: int
) -> Tensor:
    """primal(y) at the fixed point of y ← prox(y + forward(primal(y))) on rows.

    `forward` includes the step size. `error` turns the point and the dual step into a relative error.
    """
    steps = _dual_steps(primal, forward, prox, y, error)
    return primal(fixed_point(steps, lambda y: prox(y + forward(primal(y))), y, name, tol, max_iter))


@outside_graphs
def composed_prox(
    points: Points, matrix: Matrix, size: Scalar, prox: Map, name: str, tol: float | None, max_iter: int
) -> Tensor:
    """The prox of h(Au), where `size` is at least ‖A‖ and `prox` is that of size² h."""
    rows, adjoint = widen(points.rows), matrix.T
    tol = default_tol(points.rows.dtype) if tol is None else tol
    floor = ROW_ROUNDING / max(tol, ROW_ROUNDING) * row_norms(rows.detach())
    nearest = by_the_dual(
        lambda y: rows - adjoint.rows(y) / size**2,
        matrix.rows,
        lambda y: y - prox(y),
        rows.new_zeros(len(rows), matrix.shape[0]),
        lambda u, step: relative(row_norms(step) / size, row_norms(u) + floor),
        name,
        tol,
        max_iter,
    )
    return points.finish(nearest)


@outside_graphs
def project_doubly_stochastic(x: Tensor, *, tol: float | None = None, max_iter: int = MAX_ITER) -> Tensor:
    """Project on the nonnegative matrices whose rows and columns each sum to 1, iteratively.

    Args:
        x: Matrices in the last two dims.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_doubly_stochastic(torch.tensor([[1.0, 0.5], [0.5, 1.0]]))
        tensor([[0.7500, 0.2500],
                [0.2500, 0.7500]])
    """
    points = Points(checks.matrix(x, square=True, complex_ok=False), (-2, -1))
    if points.rows.numel() == 0:
        return points.unchanged()
    n, tol = points.x.shape[-1], default_tol(points.rows.dtype) if tol is None else tol
    matrices = widen(points.rows).reshape(-1, n, n)
    for dim in (1, 2):  # shifting a row or a column does not move the projection
        matrices = matrices - matrices.detach().amax(dim, keepdim=True)
    floor = SUM_ROUNDING / max(tol, SUM_ROUNDING) * row_norms(matrices.detach().flatten(1).nan_to_num(0.0, 0.0, 0.0))
    nearest = by_the_dual(
        lambda y: (matrices - y[:, :n, None] - y[:, None, n:]).clamp(min=0),
        lambda u: (torch.cat([u.sum(2), u.sum(1)], 1) - 1) / (2 * n),
        lambda y: y,
        matrices.new_zeros(len(matrices), 2 * n),
        lambda u, step: 2 * n * step.abs().amax(1, keepdim=True) / (1 + floor),
        "project_doubly_stochastic",
        tol,
        max_iter,
    )
    return points.finish(nearest.flatten(1))


def differences(images: Tensor) -> Tensor:
    """The differences down and across a batch of images, as (images, 2, rows, columns), with zeros at the far edges."""
    return torch.stack([pad(images.diff(dim=1), (0, 0, 0, 1)), pad(images.diff(dim=2), (0, 1))], 1)


@outside_graphs
def prox_total_variation_2d(
    x: Tensor, step: Scalar, isotropic: bool = True, *, tol: float | None = None, max_iter: int = MAX_ITER
) -> Tensor:
    """The prox of Σ ‖(∂₁u, ∂₂u)ᵢⱼ‖ on the last two dims, in the ℓ2 norm or else the ℓ1 norm, iteratively.

    `tol` bounds the last dual step, relative to the image. It is 1e-8 in float64, and otherwise 1e-6.

    Args:
        x: Images in the last two dims.
        step: A nonnegative number, or a tensor that broadcasts.
        isotropic: Take the ℓ2 norm of the two differences. If False, their ℓ1 norm.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_total_variation_2d(torch.tensor([[0.0, 4.0]]), 1.0)
        tensor([[1., 3.]])
    """
    points = Points(checks.matrix(x, complex_ok=False), (-2, -1))
    radius = points.column(step, "step")[..., None, None]
    if points.rows.numel() == 0:
        return points.unchanged()
    images, size = points.rows.reshape(-1, *points.x.shape[-2:]), row_norms(points.rows.detach())
    shape, tiny = (len(images), 2, *images.shape[1:]), math.sqrt(torch.finfo(images.dtype).tiny)

    def primal(y: Tensor) -> Tensor:
        down, across = y.view(shape).unbind(1)
        if y.requires_grad:  # the entries at the far edges stay zero, and are no variables
            down, across = pad(down[:, :-1], (0, 0, 0, 1)), pad(across[..., :-1], (0, 1))
        return images + down + across - down.roll(1, 1) - across.roll(1, 2)

    def clip(y: Tensor) -> Tensor:
        y = y.view(shape)
        if not isotropic:
            return y.clamp(-radius, radius).flatten(1)
        length = torch.addcmul(y[:, :1].square(), y[:, 1:], y[:, 1:]).clamp(min=radius.square() + tiny**2)
        return (y * (radius * length.rsqrt())).flatten(1)

    start = images.new_zeros(shape).flatten(1)
    smoothed = by_the_dual(
        primal,
        lambda u: differences(u / 8).flatten(1),
        clip,
        start,
        lambda u, step: relative(row_norms(step), size),
        "prox_total_variation_2d",
        default_tol(images.dtype, *IMAGE_TOL) if tol is None else tol,
        max_iter,
    )
    return points.finish(smoothed.flatten(1))
