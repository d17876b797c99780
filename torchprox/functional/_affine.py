"""Sets that linear equations and inequalities define, where the projection is a finite computation."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, as_tensor, row_norms, split, widen
from torchprox._core.precision import full_precision
from torchprox._kernels import on_host
from torchprox.functional._entrywise import check_bounds, clamp
from torchprox.functional._knapsack import onto_knapsack
from torchprox.linalg._implicit import unrolls
from torchprox.linalg._live import LiveMatrix, as_rows, batch_of, common_batch, operand, over, ridge_of, side
from torchprox.linalg._ridge import Ridge

INCONSISTENT = 1e-5  # a relative miss of Ax = b that float32 data cannot explain


def _normal(points: Points, a: Any) -> Tensor:
    """`a` as rows. It is not searched for NaN here, since its norm shows one."""
    a = checks.array(a, "a")
    if not checks.expands(a.shape, points.x.shape):
        raise ValueError(f"a must broadcast to the shape {tuple(points.x.shape)}, got {tuple(a.shape)}")
    return points.to_rows(a.to(points.rows).expand(points.x.shape))


def project_slab(x: Tensor, a: Scalar, lower: Scalar | None, upper: Scalar | None, dim: Dim = None) -> Tensor:
    """Project on {u : lower ≤ ⟨a, u⟩ ≤ upper}. `a` broadcasts against x.

    Args:
        x: The points.
        a: The normal, which broadcasts against x.
        lower: A number, one for each point, or None for no bound.
        upper: Likewise.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_slab(torch.tensor([3.0, 4.0]), [1.0, 0.0], 0.0, 1.0)
        tensor([1., 4.])
    """
    points, bounds = Points(x, dim), check_bounds(lower, upper)
    low, high = (points.per_point(v, "a bound", signed=True) for v in bounds)
    normal = _normal(points, a)
    length = row_norms(normal)
    if on_host(length) and points.size and not ((length > 0) & length.isfinite()).all():
        raise ValueError("a must be finite and not zero")
    with full_precision(normal):
        whole = len(normal) == 1 and normal.dtype == torch.float64
        level = points.rows @ normal.T if whole else (points.rows * normal).sum(-1, keepdim=True)
    return points.restore(torch.addcmul(points.rows, normal, (clamp(level, low, high) - level) / length / length))


def project_hyperplane(x: Tensor, a: Scalar, b: Scalar, dim: Dim = None) -> Tensor:
    """Project on {u : ⟨a, u⟩ = b}.

    Args:
        x: The points.
        a: The normal, which broadcasts against x.
        b: The right side.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_hyperplane(torch.tensor([3.0, 4.0]), [1.0, -1.0], 0.0)
        tensor([3.5000, 3.5000])
    """
    return project_slab(x, a, b, b, dim)


def project_halfspace(x: Tensor, a: Scalar, b: Scalar, dim: Dim = None) -> Tensor:
    """Project on {u : ⟨a, u⟩ ≤ b}.

    Args:
        x: The points.
        a: The normal, which broadcasts against x.
        b: The right side.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_halfspace(torch.tensor([3.0, 4.0]), [1.0, 1.0], 2.0)
        tensor([0.5000, 1.5000])
    """
    return project_slab(x, a, None, b, dim)


def project_box_hyperplane(
    x: Tensor, a: Scalar, b: Scalar, lower: Scalar | None = None, upper: Scalar | None = None, dim: Dim = None
) -> Tensor:
    """Project on {u : ⟨a, u⟩ = b, lower ≤ u ≤ upper}: clip(x + ta, lower, upper), for the t that meets the equation.

    Args:
        x: The points.
        a: The normal, which broadcasts against x.
        b: The right side.
        lower: A number, a tensor that broadcasts, or None for no bound.
        upper: Likewise.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_box_hyperplane(torch.tensor([3.0, -1.0, 0.5]), 1.0, 2.0, 0.0, 1.5)
        tensor([1.5000, 0.0000, 0.5000])
    """
    return onto_knapsack(x, a, b, lower, upper, dim)


def project_capped_simplex(x: Tensor, radius: Scalar = 1.0, cap: Scalar = 1.0, dim: Dim = None) -> Tensor:
    """Project on {u : 0 ≤ u ≤ cap, Σuᵢ = radius}.

    Args:
        x: The points.
        radius: The sum of the entries.
        cap: The largest entry.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_capped_simplex(torch.tensor([3.0, -1.0, 0.5]), 1.0, 0.75)
        tensor([0.7500, 0.0000, 0.2500])
    """
    return project_box_hyperplane(x, 1.0, checks.scalar(radius, "radius"), 0.0, checks.scalar(cap, "cap"), dim)


def vectors(x: Tensor, size: int, **batches: tuple[int, ...]) -> Points:
    """`x` as points of `size` entries, for a matrix to act on: its last dim, or as many dims as it takes.

    It is repeated along the `batches`, which are the leading dims of the other arguments.
    """
    x = checks.tensor(x)
    for count in range(1, x.ndim + 1):
        if math.prod(x.shape[-count:]) == size:
            if any(batches.values()):
                x = x.expand(*common_batch(x=tuple(x.shape[:-count]), **batches), *x.shape[-count:])
            return Points(x, tuple(range(-count, 0)))
    raise ValueError(f"x must end in dims with {size} entries in all, to match the matrix, got {tuple(x.shape)}")


class Equations:
    """Ax = b, checked to have a solution. A fixed A is factored, after the factors `scale` give it unit rows."""

    scale: Scalar = 1.0

    def __init__(self, A: Any, b: Any) -> None:
        matrix = operand(A, dtype=torch.float64)
        self.b = side(b, "b", matrix)
        if not isinstance(matrix, LiveMatrix):
            self.scale = 1 / matrix.row_norms()
            matrix = matrix.scaled(self.scale)
        self.ridge = ridge_of(matrix)
        if not unrolls(self.b):
            with torch.no_grad():
                self._check()

    def _check(self) -> None:
        zero = widen(self.b).new_zeros(self.ridge.matrix.shape[1])
        points = self.points(self.project(zero))
        ridge, b = self._placed(points)
        miss = (ridge.matrix.rows(points.rows) - b).abs().amax(-1)
        empty = ~(miss <= INCONSISTENT * b.abs().amax(-1))
        if empty.any():
            which = f" in sample {int(empty.nonzero()[0])}" if points.batch_shape else ""
            raise ValueError(
                f"the set is empty{which}: Ax = b has no solution, and the nearest misses by {miss.max():.3g}"
            )

    def points(self, x: Tensor) -> Points:
        """x, repeated along the batch dims of the equations."""
        return vectors(x, self.ridge.matrix.shape[1], A=batch_of(self.ridge), b=tuple(self.b.shape[:-1]))

    def _placed(self, points: Points) -> tuple[Ridge | LiveMatrix, Tensor]:
        rows, batch, ridge = widen(points.rows), points.batch_shape, self.ridge
        scale = as_tensor(self.scale, rows)
        if isinstance(ridge, LiveMatrix):
            ridge, scale = ridge.with_unit_rows(batch, rows)
        return ridge, as_rows(self.b, batch, rows) * scale

    def project(self, x: Tensor) -> Tensor:
        """x − A⁺(Ax − b). Repeating it removes the first solve's rounding."""
        points = self.points(x)
        rows, (ridge, b) = widen(points.rows), self._placed(points)
        for _ in range(2):
            rows = rows - ridge.correction(ridge.matrix.rows(rows) - b, None)
        return points.finish(rows)


def project_affine(x: Tensor, A: Any, b: Any) -> Tensor:
    """Project on {u : Au = b}, for A dense, sparse or a `LinearMap`. `sets.Affine` keeps the factorization.

    Args:
        x: The points.
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: The right side.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_affine(torch.tensor([3.0, 4.0]), [[1.0, 1.0]], [2.0])
        tensor([0.5000, 1.5000])
    """
    return Equations(A, b).project(x)


def on_graph(x: Tensor, ridge: Ridge | LiveMatrix) -> Tensor:
    """`project_graph`, given the factorization."""
    points = vectors(x, sum(ridge.matrix.shape), A=batch_of(ridge))
    ridge = over(ridge, points.batch_shape)
    u, v = split(widen(points.rows), ridge.matrix.shape[::-1], -1)
    u = u - ridge.correction(ridge.matrix.rows(u) - v, u.new_ones(len(u), 1))
    return points.finish(torch.cat([u, ridge.matrix.rows(u)], -1))


def project_graph(x: Tensor, A: Any) -> Tensor:
    """Project on {(u, v) : v = Au}, with u and v end to end in the last dim. `sets.Graph` keeps the factorization.

    Args:
        x: The points.
        A: A dense or sparse matrix, or a `linalg.LinearMap`.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_graph(torch.tensor([3.0, 4.0]), [[1.0]])
        tensor([3.5000, 3.5000])
    """
    return on_graph(x, ridge_of(operand(A)))
