"""Linear programs."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox import losses, sets
from torchprox._core import checks
from torchprox._core.iterate import check_deadline
from torchprox._core.points import require_double
from torchprox._core.result import Status
from torchprox.linalg._data import data
from torchprox.linalg._equilibration import columns_of
from torchprox.linalg._maps import as_map, device_of
from torchprox.linalg._reductions import largest
from torchprox.linalg._ridge import Ridge
from torchprox.problems._lp.data import LP, Program
from torchprox.problems._lp.stages import Stage
from torchprox.problems._verdict import GAIN
from torchprox.results import LpResult
from torchprox.solvers._interior.method import Interior
from torchprox.solvers._interior.orthant import Orthant
from torchprox.solvers._proximal_distance import Rho, distance_steps
from torchprox.solvers._run.loop import Callback, Iterate, Loop
from torchprox.solvers._run.variables import Variables

FAR = 1e6  # measuring a variable from a bound this much farther than the other, or than 1, would lose its digits
FEASIBLE = 1e-8  # the relative violation at which a point counts as proof that a ray can be reached
RUNNING_OFF = 1e6  # multipliers of a unit problem that are this large are on their way to a ray
CLEAR_GAIN = 1e-4  # the share of its terms that such a ray must gain, since the method has not claimed it
SHARPENINGS = 3  # further steps in which a ray may become exact enough
TOL = 1e-7  # the usual feasibility tolerance of LP solvers

Triples = Iterator[tuple[Tensor, Tensor, Status | None]]


def by_newton(form: Stage, cost: Tensor) -> Triples:
    """Each variable is measured from a bound, or split in two if it has none, and a fixed one is left out."""
    low, high = form.low, form.high
    from_low = low.isfinite() & ~(high.abs() < low.abs() / FAR)
    straddles = (low < -FAR) & (high > FAR)
    anchor = torch.where(straddles, 0.0, torch.where(from_low, low, high))
    rising, falling = (high > anchor).nonzero()[:, 0], (low < anchor).nonzero()[:, 0]
    index, signs = (
        torch.cat([rising, falling]),
        torch.cat([torch.ones_like(low[rising]), -torch.ones_like(low[falling])]),
    )
    room = torch.cat([(high - anchor)[rising], (anchor - low)[falling]])
    capped = room.isfinite().nonzero()[:, 0]
    cone = Orthant(columns_of(form.matrix, index, signs), capped)
    b, c = torch.cat([form.b - form.matrix @ anchor, room[capped]]), torch.cat([cost[index] * signs, 0 * room[capped]])
    for x, y, status in Interior(cone, b, c).steps():
        yield anchor.index_add(0, index, signs * x[: len(index)]), y[: len(form.b)], status


def _by_distance(form: Stage, fold: str, rho: Rho, loop: Loop) -> Triples:
    """Updates (12) and (13). The multipliers of the equations are fitted to the penalty's gradient."""
    matrix, ridge, box = form.matrix, Ridge(form.matrix.T), sets.Box(form.low, form.high)
    try:
        affine = sets.Affine(matrix, form.b)
    except ValueError:  # the equations have no solution
        yield box.project(0 * form.cost), 0 * form.b, Status.INFEASIBLE
        return
    domain, penalized = (affine, box) if fold == "affine" else (box, affine)
    cost, start = losses.Linear(form.cost), Variables(0 * form.cost)
    steps = distance_steps(cost, start, penalized, loop, domain, "prox", rho, audited=False)
    for count, point in enumerate(steps):
        if count % 10 == 0 or point.status:
            pull = form.cost + point.hidden if fold == "affine" else -point.hidden
            yield point.x, ridge.correction(pull[None], None)[0], point.status


def verdict_of(program: Program, loop: Loop) -> Status:
    """How the interior-point method ends on a program that is only a step of another solve."""
    for point in judged(Stage(program), "newton", None, loop):
        if point.status is not None or point.error <= FEASIBLE:
            break
        check_deadline()
    return point.status or Status.CONVERGED


def _feasibility(program: Program, loop: Loop) -> Status:
    """What a ray means: the program is unbounded only if it has a point."""
    twin = copy.copy(program)
    twin.c, twin.constant = 0 * program.c, 0.0
    found = verdict_of(twin, loop)
    return Status.UNBOUNDED if found == Status.CONVERGED else found


def _verdict(form: Stage, status: Status | None, v: Tensor, y: Tensor, loop: Loop) -> Status | None:
    """A stage's claim of a ray, if that holds for the user's program. Otherwise None."""
    program = form.program
    # The steps may run out of digits before they make a claim, so multipliers that run off are tried as a ray too.
    if status == Status.INFEASIBLE or largest(y) > RUNNING_OFF:
        gain = GAIN if status == Status.INFEASIBLE else CLEAR_GAIN
        if program.limits.proves_infeasible(form.multipliers(y, of_a_ray=True), gain):
            return Status.INFEASIBLE
    if status == Status.UNBOUNDED and program.limits.proves_endless(form.direction(v), program.c):
        return _feasibility(program, loop)
    return None


def judged(form: Stage, method: str, rho: Rho, loop: Loop) -> Iterator[Iterate]:
    """The iterates of each stage in turn, with the figures and the verdicts of the user's program."""
    if (form.low > form.high).any():
        yield replace(form.program.figures(form.point(0 * form.cost), 0 * form.b), status=Status.INFEASIBLE)
    while True:
        refused = 0
        for v, y, status in by_newton(form, form.cost) if method == "newton" else _by_distance(form, method, rho, loop):
            point = form.program.figures(form.point(v), form.multipliers(y))
            if point.error <= math.sqrt(loop.tol):
                snapped = form.program.figures(form.snapped(point.x), form.multipliers(y))
                point = snapped if snapped.error <= max(point.error, loop.tol) else point
            point.status = _verdict(form, status, v, y, loop)
            if largest(y[form.prices[len(point.x) :] == 0]) > RUNNING_OFF:
                point.excess = math.inf  # a part with no costs has no gap that would show this
            if point.status is None and status in (Status.INFEASIBLE, Status.UNBOUNDED) and method != "newton":
                # These steps give no ray, so the interior-point method is asked for one.
                yield from judged(form, "newton", None, loop)
            yield point
            refused += status is not None
            if status == Status.STALLED or refused > SHARPENINGS:
                break
        if not form.advance(v, status == Status.UNBOUNDED):
            yield replace(point, status=Status.STALLED)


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
            interior-point method: it factors a matrix at each step, and needs far fewer.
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
    if checks.choice(method, "method", ("auto", "newton", "affine", "nonnegative")) == "auto":
        method = "newton" if rho is None else "affine"
    program, dtype = Program(lp, torch.device(device or device_of(lp.A, lp.c))), as_map(lp.A).dtype
    loop.default_tol(dtype, TOL)
    steps = judged(Stage(program), method, rho, loop)
    named = "interior" if method == "newton" else "proximal_distance"
    return loop.run(LpResult, (replace(point, x=point.x.to(dtype), method=named) for point in steps))
