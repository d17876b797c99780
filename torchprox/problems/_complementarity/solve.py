"""The linear complementarity problem."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchprox import losses, sets
from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.points import require_double
from torchprox._core.result import Status
from torchprox.linalg._equilibration import columns_of, entrywise_power, equilibrate
from torchprox.linalg._maps import LinearMap, as_map, right_side
from torchprox.linalg._reductions import largest, norm
from torchprox.problems._complementarity.semismooth import active_set_steps, newton_steps
from torchprox.results import ComplementarityResult
from torchprox.solvers._proximal_distance import Rho, distance_steps
from torchprox.solvers._run.variables import Variables

TOL = 1e-11  # Newton's method gets the last digits in a step or two
ZERO_SIZE = 1e-3  # this share of the typical row stands for the size of one whose terms are all zero
RESTARTS, RESTART_STEPS = 8, 200  # new starts for Newton's method, and the proximal distance steps that make each


def linear_complementarity(
    A: Any,
    b: Any,
    *,
    rho: Rho = None,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> ComplementarityResult:
    """Find x ≥ 0 and y = Ax + b ≥ 0 with xᵀy = 0. It computes in float64.

    `x` and `y` are nonnegative and complementary exactly. `objective` is the residual ‖y − Ax − b‖, and `infeasibility`
    is that over ‖b‖; each row also has to meet `tol` beside the size of its own terms.

    Newton's method solves a monotone problem that has a solution. Where it fails, the proximal
    distance method gives it new starts, and "stalled" says that none of them led to a solution.

    Args:
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: A vector.
        rho: Run only the proximal distance method, update (19), with this `rho`.
        tol: What the figures have to meet. By default 1e-11, and no finer than the input's dtype resolves.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `ComplementarityResult`.

    Examples:
        >>> result = tp.problems.linear_complementarity(torch.eye(2), [-1.0, 2.0])
        >>> result.x.round(decimals=2), result.y.round(decimals=2)
        (tensor([1., 0.]), tensor([0., 2.]))
    """
    require_double("linear_complementarity", A, b)
    loop, source = Loop("linear_complementarity", tol, max_iter, time_limit, callback, progress), generator(seed)
    dtype, given = as_map(A).dtype, as_map(A, dtype=torch.float64)
    b, n = right_side(b, "b", given), given.shape[0]
    loop.default_tol(dtype, TOL)
    if given.shape != (n, n):
        raise ValueError(f"A must be square, got shape {given.shape}")
    stored = given.dense is not None or given.sparse is not None
    columns = equilibrate(given)[1] if stored and rho is None else torch.ones_like(b)
    matrix = columns_of(given, torch.arange(n, device=b.device), columns) if stored else given
    rows, magnitudes = matrix.row_norms(), entrywise_power(given, 1) if stored else None
    unit = norm(b / rows) / n**0.5 or 1.0
    matrix, target = matrix.scaled(1 / rows), b / rows / unit

    def report(v: Tensor, status: Status | None = None) -> Iterate:
        v = v.clamp(min=0)
        x = v.where(v >= matrix @ v + target, 0.0) * columns * unit
        image = given @ x + b
        y = image.clamp(min=0).where(x == 0, 0.0)
        miss = norm(y - image)
        point = Iterate(x.to(dtype), miss, miss / (norm(b) or 1.0), status=status, extras={"y": y.to(dtype)})
        if magnitudes is not None:  # each row beside its own terms, which no scaling of a row or a column can hide
            point.residual = largest((y - image) / (magnitudes @ x + b.abs() + ZERO_SIZE * unit * rows))
        return point

    def by_distance(start: Tensor) -> Iterator[Tensor]:
        forward, backward = lambda v: matrix @ v[:n] - v[n:], lambda r: torch.cat([matrix.T @ r, -r])
        both = LinearMap((n, 2 * n), forward, backward, device=matrix.device)
        loss = losses.LeastSquares(
            both if matrix.dense is None else torch.cat([matrix.dense, -torch.ones_like(b).diag()], 1), -target
        )
        for point in distance_steps(loss, Variables(start), sets.Complementarity(), loop, rho=rho, audited=False):
            yield point.x[:n]
            if point.status or point.error <= loop.tol:
                return

    def steps() -> Iterator[Iterate]:
        x = torch.zeros_like(b)
        yield report(x)
        if stored and rho is None:
            yield from map(report, active_set_steps(matrix, target))
        for attempt in range(RESTARTS + 1 if rho is None else 1):
            if attempt or rho is not None:
                for x in islice(
                    by_distance(attempt * normal(b.repeat(2), source)), RESTART_STEPS if rho is None else None
                ):
                    yield report(x)
            yield from map(report, newton_steps(matrix, target, x) if rho is None else ())
        yield report(x, Status.STALLED)

    return loop.run(ComplementarityResult, steps())
