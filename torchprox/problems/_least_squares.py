"""Least squares over a set."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from torchprox import losses
from torchprox._core.loop import Callback, Iterate, Loop
from torchprox._core.set import Set
from torchprox.linalg._live import attached
from torchprox.linalg._maps import as_map, right_side
from torchprox.linalg._ridge import DENSE
from torchprox.losses._quadratic import squares_oracle
from torchprox.results import DistanceResult
from torchprox.solvers._forward_backward import gradient_steps
from torchprox.solvers._newton.audit import Audit
from torchprox.solvers._problem import Problem
from torchprox.solvers._proximal_distance import Rho, distance_problem, distance_steps
from torchprox.solvers._run.implicit import attach
from torchprox.solvers._run.variables import Variables

TOL = 1e-7, 1e-5  # for float64 and float32; what both of the methods here can meet
QUICK = 300  # gradient steps that are tried before a factorization is paid for


def constrained_least_squares(
    A: Any,
    y: Any,
    constraint: Any,
    *,
    rho: Rho = None,
    differentiable: bool = False,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> DistanceResult:
    """Minimize ‖Ax − y‖² / 2 over a set, or over a list of constraints as `solvers.proximal_distance` takes them.

    For one convex set, projected gradient steps come first, since they need no factorization. The figures are those of
    `solvers.forward_backward` or `solvers.proximal_distance`, and `rho` is the latter's.

    Args:
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        y: The right side.
        constraint: A set, or a list of constraints.
        rho: That of `solvers.proximal_distance`.
        differentiable: Let `x` carry gradients to A, y and the tensors in the constraints.
        tol: What the figures have to meet. By default 1e-7 in float64 and 1e-5 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `DistanceResult`.

    Examples:
        >>> tp.problems.constrained_least_squares(torch.eye(2), [1.8, 1.2], tp.sets.Simplex()).x.round(decimals=2)
        tensor([0.8000, 0.2000])
    """
    matrix = as_map(A)
    target = right_side(y, "y", matrix)
    loop = Loop("constrained_least_squares", tol, max_iter, time_limit, callback, progress)
    loop.default_tol(matrix.dtype, *TOL)

    loss = (
        losses.LeastSquares(A, attached(y, "y").reshape(-1)) if differentiable else losses.LeastSquares(matrix, target)
    )
    start = matrix.zeros(matrix.shape[1])

    def steps() -> Iterator[Iterate]:
        x = start
        if isinstance(constraint, Set) and constraint.convex and rho is None:
            space = Variables(x).operator(constraint, "constraint")
            quick = gradient_steps(squares_oracle(matrix, target), space, x)
            quick = islice(quick, QUICK if matrix.dense is not None or min(matrix.shape) <= DENSE else None)
            for point in Audit(Problem.of(Variables(x), [loss.finite_total], space), loop)(quick):
                x = point.x
                yield point
        yield from distance_steps(loss, Variables(x), constraint, loop, rho=rho)

    result = loop.run(DistanceResult, steps(), x0=start)
    if differentiable:
        attach(result, loop, distance_problem(loss, Variables(start), constraint))
    return result
