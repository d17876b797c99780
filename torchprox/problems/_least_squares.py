"""Least squares over a set: in general, and over the matrices of a given rank."""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchprox import _checks, losses, sets, solvers
from torchprox._iterate import ConvergenceWarning
from torchprox._operator import Set
from torchprox._result import Result
from torchprox.linalg._cg import dot
from torchprox.linalg._lbfgs import Oracle
from torchprox.linalg._maps import LinearMap, as_map, right_side
from torchprox.solvers._forward_backward import gradient_steps
from torchprox.solvers._loop import Callback, Iterate, Loop, default_tol
from torchprox.solvers._proximal_distance import Rho, distance_steps
from torchprox.solvers._variables import Variables

QUICK = 300  # gradient steps that are tried before a factorization is paid for


def squares_oracle(matrix: LinearMap, b: Tensor) -> Oracle:
    """‖Ax − b‖² / 2 and its gradient."""
    adjoint = matrix.T

    def oracle(x: Tensor) -> tuple[float, Tensor]:
        residual = matrix @ x.reshape(-1) - b
        return dot(residual, residual) / 2, (adjoint @ residual).view(x.shape)

    return oracle


def constrained_least_squares(
    A: Any,
    y: Any,
    constraint: Any,
    *,
    rho: Rho = None,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> Result:
    """Minimize ‖Ax − y‖² / 2 over a set, or over a list of constraints as `solvers.proximal_distance` takes them.

    For one convex set, projected gradient steps come first, since they need no factorization. The figures are those
    of `solvers.forward_backward` or `solvers.proximal_distance`, and `rho` is the latter's.
    """
    matrix = as_map(A)
    target = right_side(y, "y", matrix)
    loop = Loop(
        "constrained_least_squares",
        default_tol(tol, matrix.dtype, 1e-7, 1e-5),
        max_iter,
        time_limit,
        callback,
        progress,
    )

    def steps() -> Iterator[Iterate]:
        x = matrix.zeros(matrix.shape[1])
        if isinstance(constraint, Set) and constraint.convex and rho is None:
            quick = gradient_steps(squares_oracle(matrix, target), constraint, x)
            for point in islice(quick, QUICK if matrix.dense is not None or min(matrix.shape) <= 2000 else None):
                x, point.merit = point.x, None
                yield point
        yield from distance_steps(losses.LeastSquares(matrix, target), Variables(x), constraint, loop.tol, rho=rho)

    return loop.run(steps())


def low_rank_recovery(
    A: Any,
    b: Any,
    shape: tuple[int, int],
    rank: int,
    bound: float | None = None,
    *,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> Result:
    """Minimize ‖A vec(X) − b‖² over X of `shape` with rank X ≤ rank and ‖X‖₂ ≤ bound. vec is row-major.

    `stationarity` is the relative fixed-point gap of a projected gradient step.

    Args:
        method: "nexos" finds the start by `solvers.nexos`, which factors A and does better with few measurements.
            "gradient" starts at zero. "auto" is "nexos" for a dense A whose shorter side is at most 1000.
    """
    matrix, shape = as_map(A), _checks.shape(shape, "shape")  # type: ignore[assignment]
    target = right_side(b, "b", matrix)
    loop = Loop(
        "low_rank_recovery", default_tol(tol, matrix.dtype, 1e-8, 1e-5), max_iter, time_limit, callback, progress
    )
    if len(shape) != 2 or shape[0] * shape[1] != matrix.shape[1]:
        raise ValueError(f"shape must be two sizes whose product is the {matrix.shape[1]} columns of A, got {shape}")
    rank = _checks.integer(rank, "rank", 0, min(shape))
    space, x = sets.Rank(rank) if bound is None else sets.BoundedRank(rank, bound), matrix.zeros(*shape)
    small = matrix.dense is not None and min(matrix.shape) <= 1000
    if _checks.choice(method, "method", ("auto", "nexos", "gradient")) == "nexos" or (method == "auto" and small):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            loss = losses.LeastSquares(matrix, target)
            x = solvers.nexos(loss, x, space, starts=1, polish=False, time_limit=time_limit, seed=seed).x

    def steps() -> Iterator[Iterate]:
        for point in gradient_steps(squares_oracle(matrix, target), space, x):
            point.objective *= 2
            yield point

    with torch.no_grad():
        return loop.run(steps())
