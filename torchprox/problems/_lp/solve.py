"""Linear programs."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from torchprox import losses, sets
from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop
from torchprox._core.points import require_double
from torchprox._core.result import Status
from torchprox._programs.interior.linear import Points, WithSlacks, by_interior
from torchprox._programs.judge import Judge
from torchprox._programs.program import Program
from torchprox._programs.solve import by_active_sets, engines_for, failure_of, stages
from torchprox.linalg._data import data
from torchprox.linalg._maps import as_map, device_of
from torchprox.linalg._ridge import Ridge
from torchprox.problems._lp.data import LP, dual_bound, program_of
from torchprox.results import LpResult
from torchprox.solvers._proximal_distance import Rho, distance_steps
from torchprox.solvers._run.variables import Variables

TOL = 1e-7  # the usual feasibility tolerance of LP solvers
NAMES = {by_interior: "interior", by_active_sets: "active set"}


def _by_distance(fold: str, rho: Rho, loop: Loop, program: Program) -> Points:
    """Updates (12) and (13). The multipliers of the equations are fitted to the penalty's gradient."""
    form = WithSlacks(program)
    ridge, box = Ridge(form.matrix.T), sets.Box(form.low, form.high)
    try:
        affine = sets.Affine(form.matrix, form.b)
    except ValueError:  # the equations have no solution
        yield from by_interior(program)
        return
    domain, penalized = (affine, box) if fold == "affine" else (box, affine)
    cost, start = losses.Linear(form.cost), Variables(0 * form.cost)
    for count, point in enumerate(distance_steps(cost, start, penalized, loop, domain, "prox", rho, audited=False)):
        if point.status in (Status.INFEASIBLE, Status.UNBOUNDED):  # these steps give no ray, and that method does
            yield from by_interior(program)
        if count % 10 == 0 or point.status:
            (multiplier,) = point.multipliers
            assert multiplier is not None
            pull = form.cost + multiplier if fold == "affine" else -multiplier
            yield form.point(point.x, ridge.correction(pull[None], None)[0]), point.status


def _steps(program: Program, engines: list[Any], loop: Loop, sign: float, dtype: torch.dtype) -> Iterator[Iterate]:
    """The iterates of each engine in turn, in the user's terms."""
    judge, rows = Judge(program), program.blocks[0].size
    for engine in engines:
        for (x, _, y), (primal, dual), status in stages(judge, engine, loop.tol):
            point = Iterate(x[0].to(dtype), sign * float(program.values(x)), primal, dual)
            point.bound = None if (bound := dual_bound(judge.scaling, y)) is None else sign * bound
            point.extras, point.method = {"multipliers": -sign * y[0, :rows]}, NAMES.get(engine, "proximal_distance")
            if status == Status.STALLED and engine is engines[0] and program.q.any():
                status = failure_of(judge) or status
            point.status = None if status == Status.STALLED and engine is not engines[-1] else status
            yield point


def _given(c: Any, A: Any, b: Any, sense: Any, lower: Any, upper: Any, maximize: bool) -> LP:
    if isinstance(c, LP):
        if A is not None or b is not None:
            raise TypeError("A and b must be left out when the first argument is an LP")
        return c
    if A is None or b is None:
        raise TypeError("linear_program needs c, A and b, or one LP as io.read_mps returns")
    b, rows = data(b, "b", 1).double(), as_map(A).shape[0]
    senses = [
        checks.choice(s, "sense", ("=", "<=", ">=")) for s in ([sense] * rows if isinstance(sense, str) else sense)
    ]
    if not len(b) == len(senses) == rows:
        raise ValueError(
            f"b and sense must have one entry for each of the {rows} rows of A, got {len(b)} and {len(senses)}"
        )
    below, above = (
        torch.tensor([s == kind for s in senses], dtype=torch.bool, device=b.device) for kind in ("<=", ">=")
    )
    return LP(c, A, b.masked_fill(below, -math.inf), b.masked_fill(above, math.inf), lower, upper, maximize=maximize)


def linear_program(
    c: Any,
    A: Any = None,
    b: Any = None,
    *,
    sense: Any = "=",
    lower: Any = 0.0,
    upper: Any = None,
    maximize: bool = False,
    method: str = "auto",
    rho: Rho = None,
    device: torch.device | str | None = None,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> LpResult:
    """Minimize cᵀx subject to Ax = b and x ≥ 0, or solve an `LP` such as one from `io.read_mps`, in float64.

    Note that `quadratic_program` reads the same names differently: there b is the upper limit of Ax ≤ b, and `lower`
    bounds Ax. Here `lower` bounds x, and Ax ≤ b takes `sense="<="`.

    `x` is within its bounds exactly. `infeasibility` is the largest violation of a row, over that row's own terms.
    `stationarity` is the larger of the relative duality gap and the dual residual of `multipliers`. `bound` is the dual
    objective, once the multipliers are feasible. Limits of 1e30 and penalty costs of 1e12 are fine.

    Args:
        c: The costs, or a whole `LP`.
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: The right side.
        sense: "=", "<=" or ">=", for all rows or for each.
        lower: A number or a vector. None is no bound.
        upper: Likewise.
        maximize: Maximize instead.
        method: "affine" and "nonnegative" are the proximal distance method with the equations, or the bounds, folded
            into the loss. An iteration is ten of their steps, and `rho` is theirs. "newton", which "auto" takes, is an
            interior-point method: it factors a matrix at each step, and needs far fewer. If it stalls on a small
            program, "auto" goes on with active sets.
        rho: That of `solvers.proximal_distance`.
        device: Where to work; by default where the data is.
        tol: What the figures have to meet. By default 1e-7, and no finer than the input's dtype resolves.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        An `LpResult`.

    Examples:
        >>> tp.problems.linear_program([1.0, 2.0], [[1.0, 1.0]], [3.0], upper=2.0).x.round(decimals=2).tolist()
        [2.0, 1.0]
    """
    require_double("linear_program", c, A, b, device)
    loop, lp = (
        Loop("linear_program", tol, max_iter, time_limit, callback, progress),
        _given(c, A, b, sense, lower, upper, maximize),
    )
    checks.choice(method, "method", ("auto", "newton", "affine", "nonnegative"))
    program, dtype = program_of(lp, torch.device(device or device_of(lp.A, lp.c))), as_map(lp.A).dtype
    loop.default_tol(dtype, TOL)
    if method == "auto" and rho is None:
        engines: list[Any] = engines_for(program)
    else:
        engines = [
            by_interior
            if method == "newton"
            else partial(_by_distance, "affine" if method == "auto" else method, rho, loop)
        ]
    return loop.run(LpResult, _steps(program, engines, loop, -1.0 if lp.maximize else 1.0, dtype))
