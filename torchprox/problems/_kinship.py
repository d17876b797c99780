"""The nearest kinship or correlation matrix."""

import math
from typing import Any

import torch

from torchprox import losses, sets
from torchprox._core import checks
from torchprox.linalg._data import check_symmetric, data
from torchprox.results import DistanceResult
from torchprox.solvers._proximal_distance import Rho, distance_steps
from torchprox.solvers._run.loop import Callback, Loop
from torchprox.solvers._run.variables import Variables

TOL = 1e-6, 1e-4  # each step takes an eigendecomposition, and a correlation is not known to more digits


def nearest_kinship(
    Y: Any,
    diagonal: Any = 1.0,
    *,
    nonnegative: bool = True,
    rho: Rho = None,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> DistanceResult:
    """Minimize ‖X − Y‖² / 2 over the positive semidefinite X ≥ 0 with the given diagonal, a number or a vector.

    Kinship coefficients have `diagonal=0.5`. With `nonnegative=False` this is the nearest correlation matrix. `x` has
    its diagonal and signs exactly, and `infeasibility` bounds its relative distance to the semidefinite cone, which is
    folded into the loss. `rho` and `stationarity` are those of `solvers.proximal_distance`.

    Args:
        Y: A symmetric matrix.
        diagonal: A number or a vector.
        nonnegative: Keep the entries from falling below zero.
        rho: That of `solvers.proximal_distance`.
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
    y = data(Y, "Y", 2)
    check_symmetric(y, "Y")
    loop = Loop("nearest_kinship", tol, max_iter, time_limit, callback, progress)
    loop.default_tol(y.dtype, *TOL)
    y, values = (y + y.T) / 2, checks.broadcast(diagonal, "diagonal", y[0]) + torch.zeros_like(y[0])
    lower, upper = (
        torch.full_like(y, v).diagonal_scatter(values) for v in (0.0 if nonnegative else -math.inf, math.inf)
    )
    variables = Variables(y)
    steps = distance_steps(losses.MaskedSquares(y), variables, sets.Box(lower, upper), loop, sets.PSD(), rho=rho, audited=False)

    def finish(result: DistanceResult) -> None:
        result.x = (result.x + result.x.T) / 2

    return loop.run(DistanceResult, variables.unpacked(steps), finish)
