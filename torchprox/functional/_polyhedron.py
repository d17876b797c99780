"""The projection on a polyhedron: exact for a matrix that can be factored, and else by steps on the dual."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import ConvergenceWarning, check_deadline, default_tol, outside_graphs
from torchprox._core.points import Points, as_tensor, widen
from torchprox._programs.active_set.gradients import point_with_gradients
from torchprox._programs.active_set.run import MOST_STEPS, ActiveSets
from torchprox._programs.program import Program
from torchprox._programs.samples import SOLVED, named_failures
from torchprox.functional._affine import vectors
from torchprox.functional._dual_steps import MAX_ITER, composed_prox
from torchprox.functional._entrywise import check_bounds, clamp
from torchprox.linalg._implicit import unrolls
from torchprox.linalg._live import LiveMatrix, Matrix, Memo, as_rows, batch_of, operand, over, stacked
from torchprox.linalg._maps import LinearMap
from torchprox.linalg._ridge import DENSE

SMALL_SPARSE = 250_000  # entries, with the zeros, up to which a sparse matrix is quicker as a dense one


def _limit(value: Any, name: str, missing: float) -> Scalar:
    if value is None:
        return missing
    return value if isinstance(value, (int, float)) else checks.array(value, name)


def limits(lower: Any, b: Any, rows: int) -> tuple[Scalar, Scalar]:
    """The bounds of `rows` constraints. In a batch they may cross, which leaves only that sample without a point."""
    low, high = _limit(lower, "lower", -math.inf), _limit(b, "b", math.inf)
    for name, bound in ("lower", low), ("b", high):
        if isinstance(bound, Tensor) and bound.shape[-1:] not in ((), (1,), (rows,)):
            raise ValueError(
                f"{name} must broadcast to the {rows} rows in its last dim, got shape {tuple(bound.shape)}"
            )
    return (low, high) if any(leading(bound) for bound in (low, high)) else check_bounds(low, high)


def leading(bound: Scalar) -> tuple[int, ...]:
    """The batch dims of a bound."""
    return tuple(bound.shape[:-1]) if isinstance(bound, Tensor) else ()


def bound_rows(bound: Scalar, batch: tuple[int, ...], like: Tensor, rows: int) -> Tensor:
    """A bound with a row for each row of `like`, which stand for the `batch`."""
    return as_rows(as_tensor(bound, like), batch, like).expand(len(like), rows)


class Inequalities:
    """lower ≤ Ax ≤ b. The rows of a fixed matrix are kept at unit length, which takes the factors `scale`."""

    scale: Scalar = 1.0
    _once = False

    def __init__(self, A: Any, b: Any, lower: Any, once: bool = False) -> None:
        """For use only `once`, a dense matrix is taken as it is, and no factor is kept."""
        self._once = once
        self.matrix = matrix = operand(A, dtype=torch.float64)
        if isinstance(matrix, LinearMap) and matrix.dense is not None and once:
            self.matrix = matrix = LiveMatrix(matrix.dense)
        self.low, self.high = limits(lower, b, matrix.shape[0])
        if not isinstance(matrix, LiveMatrix):
            self.scale = 1 / matrix.row_norms()
            self.matrix = matrix.scaled(self.scale)
        self.size = 1.0 if isinstance(self.matrix, LiveMatrix) else self.matrix.norm() or 1.0

    def points(self, x: Tensor) -> Points:
        """x, repeated along the batch dims of the constraints."""
        return vectors(x, self.matrix.shape[1], A=batch_of(self.matrix), b=leading(self.high), lower=leading(self.low))

    def _placed(self, points: Points, unit_rows: bool) -> tuple[Matrix, Tensor, Tensor]:
        """The matrix and the bounds for the rows of `points`."""
        rows, batch, matrix = widen(points.rows), points.batch_shape, self.matrix
        scale = as_tensor(self.scale, rows)
        if unit_rows and isinstance(matrix, LiveMatrix):
            matrix, scale = matrix.with_unit_rows(batch, rows)
        low, high = (bound_rows(bound, batch, rows, matrix.shape[0]) * scale for bound in (self.low, self.high))
        return over(matrix, batch), low, high

    def violations(self, points: Points) -> Tensor:
        """The distance from each point to each half-space."""
        matrix, low, high = self._placed(points, True)
        values = matrix.rows(widen(points.rows.detach()))
        return (values - clamp(values, low, high)).abs()

    def _factors(self, rows: Tensor) -> bool:
        """Whether the exact method suits. It needs float64, and values to branch on."""
        matrix, shape = self.matrix, self.matrix.shape
        small = not isinstance(matrix, LiveMatrix) and matrix.sparse is not None and math.prod(shape) <= SMALL_SPARSE
        stored = isinstance(matrix, LiveMatrix) or matrix.dense is not None or small
        return stored and 0 < min(shape) <= DENSE and rows.dtype == torch.float64 and not unrolls(rows)

    @outside_graphs
    def project(self, x: Tensor, tol: float | None, max_iter: int) -> Tensor:
        """The nearest point that meets them."""
        points, max_iter = self.points(x), checks.integer(max_iter, "max_iter", 1)
        rows = widen(points.rows)
        if not len(rows):
            return points.unchanged()
        tol = default_tol(points.rows.dtype) if tol is None else checks.number(tol, "tol")
        exact = self._factors(rows)
        matrix, low, high = self._placed(points, unit_rows=not exact)
        if not exact:
            size = matrix.norm() if isinstance(matrix, LiveMatrix) else self.size
            return composed_prox(
                points, matrix, size, lambda v: clamp(v, low, high), "project_polyhedron", tol, max_iter
            )
        dense = stacked(matrix.to_dense(), points.batch_shape).to(rows)
        factors = None if self._once else vars(self).setdefault("_factors_kept", Memo(2))
        program = Program.on_limits(None, -rows, dense, low, high)
        run = ActiveSets(program, tol, points.rows.dtype == torch.float32, factors)
        for _ in zip(range(min(max_iter, MOST_STEPS) + 1), run.steps(), strict=False):
            check_deadline()
        found = point_with_gradients(run, "project_polyhedron")
        if run.final_point is None and (failures := named_failures(run.states, points.batch_shape)):
            message = f"project_polyhedron: {failures}. Such a point is NaN, and passes on no gradient"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
            found = found.masked_fill(run.states[:, None] != SOLVED, math.nan)
        return points.finish(found)


def project_polyhedron(
    x: Tensor, A: Any, b: Any, lower: Any = None, *, tol: float | None = None, max_iter: int = MAX_ITER
) -> Tensor:
    """Project on {u : lower ≤ Au ≤ b}. The leading dims of all four broadcast as a batch, and each gets a gradient.

    A row with lower = b is an equality. A sample whose polyhedron is empty is NaN, and a warning names it.

    Args:
        x: The points.
        A: Dense matrices, a sparse one, or a `linalg.LinearMap`.
        b: The upper limits, in the last dim.
        lower: The lower limits, or None.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Returns:
        The nearest points, in the dtype of x.

    Examples:
        >>> tp.functional.project_polyhedron(torch.tensor([3.0, 4.0]), [[1.0, 1.0]], [[2.0], [4.0]])
        tensor([[0.5000, 1.5000],
                [1.5000, 2.5000]])
    """
    return Inequalities(A, b, lower, once=True).project(x, tol, max_iter)
