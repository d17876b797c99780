"""The nearest point of a second-order cone constraint."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchprox import losses, sets
from torchprox._core import checks
from torchprox._core.loop import PENALTY_TOL, Callback, Iterate, Loop
from torchprox.calculus import Shifted
from torchprox.linalg._data import data
from torchprox.linalg._live import attached, operand
from torchprox.linalg._maps import LinearMap, as_map, right_side
from torchprox.linalg._reductions import dot, norm
from torchprox.results import DistanceResult
from torchprox.solvers._forward_backward import gradient_steps
from torchprox.solvers._methods.distance_penalty import Constraint
from torchprox.solvers._problem import Problem, Term
from torchprox.solvers._proximal_distance import Rho, distance_steps
from torchprox.solvers._run.implicit import attach
from torchprox.solvers._run.variables import Variables

QUICK = 1000  # gradient steps on the dual that are tried before Newton's method
ZERO_SIZE = 1e-3  # this share of the start's constraint values stands for those at the cone's tip


def _stacked(matrix: LinearMap, c: Tensor) -> LinearMap:
    """A with cᵀ as a last row."""
    if matrix.dense is not None:
        return as_map(torch.cat([matrix.dense, c[None]]))
    adjoint, shape = matrix.T, (matrix.shape[0] + 1, matrix.shape[1])
    forward, backward = lambda u: torch.cat([matrix @ u, (c @ u)[None]]), lambda y: adjoint @ y[:-1] + y[-1] * c
    return LinearMap(shape, forward, backward, dtype=matrix.dtype, device=matrix.device)


def _stated(u: Tensor, x: Any, A: Any, b: Any, c: Any, d: Any) -> Problem:
    """The problem in the user's own tensors, which its gradients have to reach."""
    matrix, (x, b, c, d) = operand(A), (attached(v, "a vector").to(u).reshape(-1) for v in (x, b, c, d))

    def image(u: Tensor) -> Tensor:
        return torch.cat([matrix.rows(u[None])[0] + b, c.to(u) @ u + d])

    return Problem(Variables(u), [losses.MaskedSquares(x)], [Term(sets.SecondOrderCone(), image)])


def cone_projection(
    x: Any,
    A: Any,
    b: Any,
    c: Any,
    d: float,
    *,
    rho: Rho = None,
    differentiable: bool = False,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> DistanceResult:
    """Minimize ‖u − x‖² / 2 subject to ‖Au + b‖ ≤ cᵀu + d, for A dense, sparse or a `linalg.LinearMap`.

    Gradient steps on the dual come first. For them `infeasibility` is the violation relative to the constraint's terms,
    `bound` is a lower bound and `stationarity` the relative gap to it. If 1000 of them do not suffice, or `rho` is
    given, `solvers.proximal_distance` runs, with its own figures.

    Args:
        x: The point to project.
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: A vector.
        c: A vector.
        d: A number.
        rho: That of `solvers.proximal_distance`.
        differentiable: Let `x` carry gradients to all five.
        tol: What the figures have to meet. By default 1e-7 in float64 and 1e-4 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `DistanceResult` whose x is u.

    Examples:
        >>> tp.problems.cone_projection([3.0, 4.0], torch.eye(2), [0.0, 0.0], [0.0, 0.0], 1.0).x.round(decimals=2)
        tensor([0.6000, 0.8000])
    """
    matrix, given = as_map(A), (x, A, b, c, d)
    loop = Loop("cone_projection", tol, max_iter, time_limit, callback, progress)
    loop.default_tol(matrix.dtype, *PENALTY_TOL)
    x, c, b = right_side(x, "x", matrix.T), right_side(c, "c", matrix.T), right_side(b, "b", matrix)
    stack, cone = _stacked(matrix, c), sets.SecondOrderCone()
    offset, adjoint = torch.cat([b, b.new_full((1,), checks.number(data(d, "d"), "d", -math.inf))]), stack.T
    image = stack @ x + offset

    def dual(y: Tensor) -> tuple[float, Tensor]:
        move = adjoint @ y
        return dot(move, move) / 2 + dot(y, image), stack @ move + image

    def steps() -> Iterator[Iterate]:
        for point in islice(gradient_steps(dual, cone, torch.zeros_like(offset)), QUICK if rho is None else 0):
            if point.status:
                break
            u = x + adjoint @ point.x
            values, cost = stack @ u + offset, norm(u - x) ** 2 / 2
            excess = max(norm(values[:-1]) - float(values[-1]), 0.0)
            gap = (abs(cost + point.objective) + excess * float(point.x[-1])) / (cost or 1.0)
            size = max(norm(values), norm(offset), ZERO_SIZE * norm(image)) or 1.0
            yield Iterate(u, cost, excess / size, gap, 0.0 - point.objective, multipliers=[-point.x])
        constraint = Constraint(Shifted(cone, -offset), stack)  # type: ignore[arg-type]
        yield from distance_steps(losses.MaskedSquares(x), Variables(x), constraint, loop, method="newton", rho=rho)

    result = loop.run(DistanceResult, steps())
    if differentiable:
        attach(result, loop, _stated(result.x, *given))
    return result
