"""A matrix of a given rank, from linear measurements."""

from collections.abc import Iterator
from typing import Any

import torch

from torchprox import losses, sets, solvers
from torchprox._core import checks
from torchprox._core.iterate import quietly
from torchprox._core.loop import FINE, Callback, Iterate, Loop
from torchprox._core.memory import require_arrays
from torchprox._core.result import Result
from torchprox.linalg._maps import as_map, right_side
from torchprox.losses._quadratic import squares_oracle
from torchprox.solvers._forward_backward import gradient_steps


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
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: The measurements.
        shape: That of X.
        rank: The largest rank.
        bound: The largest singular value, or None.
        method: "nexos" finds the start by `solvers.nexos`, which factors A and does better with few measurements.
            "gradient" starts at zero. "auto" is "nexos" for a dense A whose shorter side is at most 1000.
        tol: What the figures have to meet. By default 1e-8 in float64 and 1e-5 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `Result` whose x is X.

    Examples:
        >>> tp.problems.low_rank_recovery(torch.eye(4)[:3], [1.0, 2.0, 2.0], (2, 2), 1).x.round(decimals=2).tolist()
        [[1.0, 2.0], [2.0, 4.0]]
    """
    matrix, shape = as_map(A), checks.shape(shape, "shape")  # type: ignore[assignment]
    target = right_side(b, "b", matrix)
    loop = Loop("low_rank_recovery", tol, max_iter, time_limit, callback, progress)
    loop.default_tol(matrix.dtype, *FINE)
    if len(shape) != 2 or shape[0] * shape[1] != matrix.shape[1]:
        raise ValueError(f"shape must be two sizes whose product is the {matrix.shape[1]} columns of A, got {shape}")
    rank = checks.integer(rank, "rank", 0, min(shape))
    require_arrays(matrix.shape[1], loop.name, matrix.device)
    space, x = sets.Rank(rank) if bound is None else sets.BoundedRank(rank, bound), matrix.zeros(*shape)
    small = matrix.dense is not None and min(matrix.shape) <= 1000
    if checks.choice(method, "method", ("auto", "nexos", "gradient")) == "nexos" or (method == "auto" and small):
        with quietly():
            loss = losses.LeastSquares(matrix, target)
            x = solvers.nexos(loss, x, space, starts=1, polish=False, time_limit=time_limit, seed=seed).x

    def steps() -> Iterator[Iterate]:
        for point in gradient_steps(squares_oracle(matrix, target), space, x):
            point.objective *= 2
            yield point

    with torch.no_grad():
        return loop.run(Result, steps())
