"""The nearest kinship or correlation matrix."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox import losses, sets
from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop
from torchprox._core.memory import require_arrays
from torchprox._core.points import ROUNDING, TINY_DOUBLE, require_double
from torchprox._core.result import Status
from torchprox.functional import project_psd
from torchprox.linalg._data import check_symmetric, data
from torchprox.linalg._decompositions import eigenvalues
from torchprox.linalg._live import attached
from torchprox.linalg._reductions import dot, norm
from torchprox.results import DistanceResult
from torchprox.solvers._problem import Problem, Term
from torchprox.solvers._proximal_distance import Rho, distance_steps
from torchprox.solvers._run.implicit import attach
from torchprox.solvers._run.variables import Variables

GAP_SLACK = 30  # the duality gap may be this many times `tol`: it adds up the errors of all entries
TOL = 1e-6, 1e-4  # each step takes an eigendecomposition, and a correlation is not known to more digits


def _feasible(x: Tensor, diagonal: Tensor, nonnegative: bool) -> Tensor:
    """A matrix near a semidefinite x that meets every constraint. Adding a diagonally dominant one clears the signs."""
    if nonnegative:
        lift = (-x).clamp(min=0)
        x = x + lift + lift.sum(1).diag()
    scale = (diagonal / x.diagonal().clamp(min=TINY_DOUBLE)).sqrt()
    return (x * scale * scale[:, None]).diagonal_scatter(diagonal)


def _semidefinite(x: Tensor) -> Tensor:
    """x with just enough taken off its correlations, so that other calls accept it. Its diagonal and signs stay."""
    roots = x.diagonal().sqrt()
    correlations = (x / roots / roots[:, None]).nan_to_num(0.0, 0.0, 0.0)
    shrunk = x * (roots * roots[:, None] > 0) / (1 - eigenvalues(correlations)[0].clamp(max=0))
    return shrunk.diagonal_scatter(x.diagonal())


def _judged(point: Iterate, y: Tensor, nonnegative: bool) -> Iterate:
    """Move the point to a feasible matrix, and bound the optimum by the dual function at its multiplier."""
    (of_box,) = point.multipliers
    assert of_box is not None
    x, multiplier, target = (t.view_as(y).double() for t in (point.x.to(y.dtype), of_box, y))
    nearest = project_psd(target - multiplier)
    lower = norm(nearest - target) ** 2 / 2 + dot(multiplier, nearest - x)
    feasible = _feasible((nearest + nearest.T) / 2, x.diagonal(), nonnegative), _semidefinite((x + x.T) / 2)
    best = min(feasible, key=lambda own: norm(own - target))
    upper = norm(best - target) ** 2 / 2
    distance, sizes = norm(x - target), norm(x) + norm(multiplier)
    noise, own = (ROUNDING * torch.finfo(dtype).eps * sizes for dtype in (y.dtype, x.dtype))
    point.objective, point.bound = distance**2 / 2, max(lower - own * (distance + norm(multiplier)), 0.0)
    if max(distance, math.sqrt(2 * upper)) <= noise:  # Y itself is the answer, as far as its dtype can tell
        return point
    point.x, point.objective = best.view_as(point.x), upper
    gap = upper - lower - own * (distance + own)
    point.status = Status.STALLED if point.error <= ROUNDING**2 * torch.finfo(x.dtype).eps else point.status
    point.residual = max(point.residual, gap / (GAP_SLACK * max(point.objective, TINY_DOUBLE)))
    return point


def nearest_kinship(
    Y: Any,
    diagonal: Any = 1.0,
    *,
    nonnegative: bool = True,
    rho: Rho = None,
    differentiable: bool = False,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> DistanceResult:
    """Minimize ‖X − Y‖² / 2 over the positive semidefinite X ≥ 0 with the given diagonal, a number or a vector.

    Kinship coefficients have `diagonal=0.5`. With `nonnegative=False` this is the nearest correlation matrix. `x` has
    its diagonal and signs exactly, and is semidefinite up to rounding. `rho` and `stationarity` are those of
    `solvers.proximal_distance`. "converged" also needs the duality gap to the lower `bound` to close.

    Args:
        Y: A symmetric matrix.
        diagonal: A number or a vector.
        nonnegative: Keep the entries from falling below zero.
        rho: That of `solvers.proximal_distance`.
        differentiable: Let `x` carry gradients to Y and the diagonal.
        tol: What the figures have to meet. By default 1e-6 in float64 and 1e-4 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `DistanceResult` whose x is X.

    Examples:
        >>> tp.problems.nearest_kinship([[1.0, 1.4], [1.4, 1.0]]).x.round(decimals=2).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """
    require_double("nearest_kinship", Y)
    y = data(Y, "Y", 2)
    check_symmetric(y, "Y")
    loop = Loop("nearest_kinship", tol, max_iter, time_limit, callback, progress)
    loop.default_tol(y.dtype, *TOL)
    require_arrays(y.numel(), loop.name, y.device)
    given, values = (y + y.T) / 2, checks.broadcast(diagonal, "diagonal", y[0]) + torch.zeros_like(y[0])
    y, values = given.double(), values.double()  # the distance may be far below the rounding of a float32 projection

    def box(values: Tensor) -> sets.Box:
        ends = 0.0 if nonnegative else -math.inf, math.inf
        return sets.Box(*(torch.full_like(y, end).diagonal_scatter(values) for end in ends))

    variables = Variables(y)
    steps = distance_steps(
        losses.MaskedSquares(y), variables, box(values.detach()), loop, sets.PSD(), rho=rho, audited=False
    )

    def judged() -> Iterator[Iterate]:
        for point in steps:
            yield _judged(point, given, nonnegative) if point.error <= loop.tol else point

    def finish(result: DistanceResult) -> None:
        x = _semidefinite((result.x + result.x.T) / 2)
        result.x, result.objective = x.to(given.dtype), norm(x - y) ** 2 / 2

    result = loop.run(DistanceResult, variables.unpacked(judged()), finish)
    if differentiable:
        target = attached(Y, "Y").double()
        fit = variables.operator(losses.MaskedSquares((target + target.T) / 2), "Y")
        terms = [Term(variables.operator(space, "Y")) for space in (box(values), sets.PSD())]
        attach(result, loop, Problem(variables, [fit], terms, home=1))
        result.x = result.x.to(given.dtype)
    return result
