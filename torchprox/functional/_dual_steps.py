"""Maps that are the prox of h(Ku) for a linear K, by accelerated proximal gradient ascent on the dual."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import default_tol, outside_graphs, relative
from torchprox._core.points import Points, row_norms, widen
from torchprox.linalg._implicit import fixed_point
from torchprox.linalg._iterative.momentum import Momentum
from torchprox.linalg._live import Matrix
from torchprox.linalg._reductions import Map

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
