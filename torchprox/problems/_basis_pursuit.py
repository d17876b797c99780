"""Basis pursuit in the squared variables of (61): z = u₊² − u₋², so that ‖z‖₁ becomes the smooth ‖u‖²."""

import math
from collections.abc import Callable, Iterator
from itertools import islice, takewhile
from typing import Any

import torch
from torch import Tensor

from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.points import TINY_DOUBLE, require_double, split
from torchprox._core.result import Result, Status
from torchprox._programs.factored.inner import InnerSolver
from torchprox._programs.factored.model import QuadraticModel
from torchprox._programs.factored.outer import SdpRun
from torchprox._programs.interior.linear import by_interior
from torchprox._programs.presolve import Stage
from torchprox._programs.scaling import Scaling
from torchprox.linalg._decompositions import thin_svd
from torchprox.linalg._equilibration import columns_of, entrywise_power, equilibrate, redundant_rows, rows_of
from torchprox.linalg._iterative.lanczos import LeastEigenvalue
from torchprox.linalg._maps import LinearMap, as_map, right_side
from torchprox.linalg._reductions import Map, dot, largest, norm
from torchprox.problems._lp.data import LP, program_of

DEPENDENT = 1e-13  # a relative singular value that is rounding
CONSISTENT_ULPS = 1e3  # in units of eps, the miss of the equations that does not prove them inconsistent
START_NOISE = 0.1  # breaks the symmetry between u₊ and u₋
DUST = 1e-3  # entries that together are this share of the tolerance are set to zero
TOL = 1e-7  # fine enough to tell the support from the entries that are on their way to zero
PRODUCT_ERROR = 1e-15  # of a product in float64, beside the size of its terms
UNEVEN = 1e3  # columns whose lengths differ by more make the squared variables too ill-conditioned
PATIENCE = 40  # outer iterations of iALM, about twice what it needs where it does well
SCHUR = 4000  # the most equations for which Newton-CG gets a preconditioner

Triples = Iterator[tuple[Tensor, Tensor, Status | None]]


class _Squares(QuadraticModel):
    """The SDP whose matrices are all diagonal, at rank one."""

    max_rank = 1

    def __init__(self, matrix: LinearMap, b: Tensor) -> None:
        self.matrix, self.adjoint, self.b = matrix, matrix.T, b
        self.size, self.equalities = 2 * matrix.shape[1], len(b)
        self.price = 1 / math.sqrt(self.size)

    def image(self, u: Tensor) -> Tensor:
        return u

    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        plus, minus = split((u * v).view(-1), self.size // 2)
        return torch.cat([self.price * (plus + minus).sum()[None], self.matrix @ (plus - minus)])

    def _diagonal(self, weights: Tensor) -> Tensor:
        slope = self.adjoint @ weights[1:]
        return (torch.cat([slope, -slope]) + self.price * weights[0])[:, None]

    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        return self._diagonal(weights) * u

    def least(
        self, weights: Tensor, source: torch.Generator, enough: Callable[[float, float], bool], steps: int
    ) -> LeastEigenvalue:
        diagonal = self._diagonal(weights)
        return LeastEigenvalue(float(diagonal.min()), float(diagonal.min()), 0, lambda: (-diagonal).clamp(min=0))

    def preconditioner(self, u: Tensor, image: Tensor, weights: Tensor, beta: Tensor, shift: float) -> Map | None:
        inverse = 0.5 / (self._diagonal(weights).abs() + shift)
        schur = self.matrix.gram((4 * u * u * inverse).view(2, -1).sum(0)) if len(self.b) <= SCHUR else None
        return None if schur is None else self.woodbury(u, image, lambda v: inverse * v, schur, beta)


def _whitened(matrix: LinearMap) -> tuple[LinearMap, LinearMap]:
    """WB and W. The rows of WB are orthonormal if they are dense, and of unit length if they are sparse."""
    rows = matrix.row_norms()
    if matrix.dense is None:
        return matrix.scaled(1 / rows), LinearMap((len(rows),) * 2, lambda v: v / rows, lambda v: v / rows)
    left, values, right = thin_svd(matrix.dense / rows[:, None])
    rank = max(1, int((values > DEPENDENT * values[0]).sum()))
    return as_map(right[:, :rank].T), as_map(left[:, :rank].T / rows / values[:rank, None].clamp(min=TINY_DOUBLE))


def _by_squares(matrix: LinearMap, b: Tensor, slack: float, loop: Loop, source: torch.Generator) -> Triples:
    """z, the multipliers and a status from iALM. Equations that miss by more than `slack` have no solution."""
    white, whitening = _whitened(matrix)
    goal = whitening @ b
    if matrix.dense is not None:
        fit = white.T @ goal if matrix.dense.any() else matrix.zeros(matrix.shape[1])
        if largest(matrix @ fit - b) > slack * largest(b):
            yield fit, 0 * b, Status.INFEASIBLE
    unit = norm(goal)
    model = _Squares(white, goal / unit)
    start = 1 + START_NOISE * normal(matrix.zeros(model.size, 1), source)
    for point in SdpRun(model, loop, source, InnerSolver(first_order_steps=50)).steps(start / norm(start)):
        plus, minus = split(point.x.square().view(-1) * unit, model.size // 2)
        z = plus - minus
        z = torch.where(z.abs() > DUST * loop.tol * largest(z) / len(z), z, 0.0)
        yield z, -(whitening.T @ point.extras["multipliers"]), point.status


def _as_linear_program(matrix: LinearMap, b: Tensor) -> Triples:
    """The same from the interior-point method, on z = z₊ − z₋."""
    n = matrix.shape[1]
    index, columns = torch.arange(n, device=b.device), equilibrate(matrix)[1]
    white, whitening = _whitened(columns_of(matrix, index, columns))
    signs, goal = torch.cat([torch.ones_like(columns), -torch.ones_like(columns)]), whitening @ b
    program = program_of(LP(columns.repeat(2), columns_of(white, index.repeat(2), signs), goal, goal), b.device)
    stage = Stage(Scaling(program), caps_costs=False)
    for found, status in by_interior(stage.unit()):
        (x,), _, (y,) = stage.restored(found)
        yield (x[:n] - x[n:]) * columns, whitening.T @ -y[: len(goal)], status


def _triples(matrix: LinearMap, b: Tensor, slack: float, loop: Loop, source: torch.Generator) -> Triples:
    """iALM, whose steps are the cheaper. A stored matrix on which it is slow, or would be, goes to the other method."""
    if matrix.dense is None and matrix.sparse is None:
        yield from _by_squares(matrix, b, slack, loop, source)
    lengths = matrix.scaled(1 / matrix.row_norms()).T.row_norms()
    if largest(lengths) <= UNEVEN * float(lengths.min()):
        triples = islice(_by_squares(matrix, b, slack, loop, source), PATIENCE)
        yield from takewhile(lambda triple: triple[2] != Status.STALLED, triples)
    yield from _as_linear_program(matrix, b)


def basis_pursuit(
    B: Any,
    b: Any,
    *,
    tol: float | None = None,
    max_iter: int = 500,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> Result:
    """Minimize ‖z‖₁ subject to Bz = b, for B dense, sparse or a `linalg.LinearMap`. It computes in float64.

    `infeasibility` is ‖Bz − b‖∞ / ‖b‖∞. `bound` is a lower bound from a dual point, and `stationarity` the relative gap
    to it. For float32 input they are the figures of z before it is rounded to float32, and an equation that follows
    from the others to within that rounding is left out. Where iALM is slow on a stored matrix, as it is for columns in
    very different units, the interior-point method of `linear_program` takes over.

    Args:
        B: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: The right side.
        tol: What the figures have to meet. By default 1e-7, and no finer than the input's dtype resolves.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `Result` whose x is z.

    Examples:
        >>> tp.problems.basis_pursuit([[1.0, 2.0]], [4.0]).x.round(decimals=2).tolist()
        [0.0, 2.0]
    """
    require_double("basis_pursuit", B, b)
    loop, source = Loop("basis_pursuit", tol, max_iter, time_limit, callback, progress), generator(seed)
    dtype, matrix = as_map(B, "B").dtype, as_map(B, "B", dtype=torch.float64)
    target = right_side(b, "b", matrix)
    loop.default_tol(dtype, TOL)
    if not largest(target):
        return loop.run(Result, [Iterate(matrix.zeros(matrix.shape[1]).to(dtype), 0.0, bound=0.0)])
    kept = ~redundant_rows(matrix, target, dtype)
    if not kept.all():
        matrix, target = rows_of(matrix, kept), target[kept]
    stored = matrix.dense is not None or matrix.sparse is not None
    magnitudes = entrywise_power(matrix, 1).T if stored else None

    def steps() -> Iterator[Iterate]:
        bound = 0.0
        for z, y, status in _triples(
            matrix, target, max(loop.tol, CONSISTENT_ULPS * torch.finfo(dtype).eps), loop, source
        ):
            steepest, gain = max(largest(matrix.T @ y), TINY_DOUBLE), dot(target, y)
            blur = PRODUCT_ERROR * (steepest if magnitudes is None else largest(magnitudes @ y.abs()))
            bound = max(bound, (gain - PRODUCT_ERROR * dot(target.abs(), y.abs())) / (steepest + blur))
            size, miss = float(z.abs().sum()), matrix @ z - target
            # A miss in a small row is priced by its multiplier, which is as much larger.
            gap = (abs(size - max(bound, gain / steepest)) + abs(dot(y, miss)) / steepest) / max(size, TINY_DOUBLE)
            yield Iterate(z.to(dtype), size, largest(miss) / largest(target), gap, bound, status=status)

    return loop.run(Result, steps())
