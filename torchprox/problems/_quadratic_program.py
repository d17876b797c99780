"""Batches of convex quadratic programs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import default_tol
from torchprox._core.loop import Callback, Iterate, Loop
from torchprox._core.points import has_double, widen, work_dtype
from torchprox._core.result import Result, Status
from torchprox._core.waits import checked_together
from torchprox._programs.active_set.gradients import point_with_gradients
from torchprox._programs.active_set.run import MOST_STEPS, ActiveSets
from torchprox._programs.judge import FINEST, Judge, all_pass_easily
from torchprox._programs.program import Point, Program
from torchprox._programs.samples import NONFINITE, OPEN, SOLVED
from torchprox.functional._polyhedron import bound_rows, leading, limits
from torchprox.linalg._live import Memo, stacked
from torchprox.problems._batches import PATIENCE, Objective, batch_point, dense, earlier_solution, solve_alone
from torchprox.results import QpResult


@torch.no_grad()
def _check(run: ActiveSets, program: Program, settled: Tensor, tol: float) -> None:
    """Put the samples that are not `settled` before the judge. Those that it does not pass are solved one by one."""
    x, y = run.point(), run.multipliers()
    if run.final_point is not None and all_pass_easily(program, x, y, tol):
        return
    judge = Judge(program)
    run.bounds, run.final_point = judge.scaling.bounds, None  # a huge cost would show the rounding of a zero
    found = judge.errors(program, Point(run.point(), y, y))  # an interval needs no z
    doubtful = ~((run.states == SOLVED) & (found.amax(1) <= tol)) & ~settled & (run.states != NONFINITE)
    run.errors = found.where(doubtful[:, None], run.errors)
    for at in doubtful.nonzero()[:, 0].tolist():
        solve_alone(run, program, at, tol)


def _checked_steps(run: ActiveSets, program: Program, tol: float) -> Iterator[None]:
    """The batch's steps, in which no sample ends before it has been judged."""
    settled = torch.zeros_like(run.states, dtype=torch.bool)
    for number, _ in enumerate(run.steps()):
        finished = run.final_point is not None or OPEN not in run.states.tolist()
        if (finished or number == PATIENCE) and has_double(run.states.device):
            _check(run, program, settled, tol)
            settled = run.states != OPEN
        yield
        if finished:
            return


def quadratic_program(
    Q: Any,
    q: Any,
    A: Any,
    b: Any,
    lower: Any = None,
    differentiable: bool = True,
    *,
    warm_start: Result | None = None,
    tol: float | None = None,
    max_iter: int = MOST_STEPS,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> QpResult:
    """Minimize xᵀQx / 2 + qᵀx subject to lower ≤ Ax ≤ b.

    Note that `linear_program` reads the same names differently: there b is the right side of Ax = b, and `lower`
    bounds x itself.

    The leading dims of all five broadcast as a batch.
    It computes with dense matrices in float64, and a warm start brings the factors of a shared Q and A along.
    `infeasibility` and `stationarity` are the worst sample's relative KKT residuals, in the metric of Q. A warning
    names the samples that are infeasible or unbounded, which are NaN. Only the solved ones pass on gradients.
    Each verdict is also checked on the data as it was given, row by row, to `tol` or 1e-9.

    Args:
        Q: Symmetric positive semidefinite matrices.
        q: The linear terms.
        A: The matrices of the constraints.
        b: The upper limits, in the last dim.
        lower: The lower limits, or None. A row with lower = b is an equality.
        differentiable: Whether `x` and `objective` carry gradients to all five,
            where those require one.
        warm_start: The result of a call on similar data of the same shapes.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations. Each is a Newton step, or a round of splitting steps with a few of them.
        time_limit: Seconds, or None.
        callback: Gets the `Result` so far after each iteration, and returns True to stop.
        progress: Show a progress bar.

    Returns:
        A `QpResult`. In a batch, `objective` has a value for each sample.

    Examples:
        >>> q = torch.tensor([[-3.0, -4.0], [1.0, 0.0]])
        >>> tp.problems.quadratic_program(torch.eye(2), q, torch.ones(1, 2), torch.tensor([2.0])).x
        tensor([[ 0.5000,  1.5000],
                [-1.0000,  0.0000]])
    """
    loop = Loop("quadratic_program", tol, max_iter, time_limit, callback, progress)
    with checked_together():
        objective = Objective(Q, q, A, b)
        A = dense(A, "A", 2).to(objective.device)
    if A.shape[-1] != objective.size:
        raise ValueError(f"Q, q and A must agree in their last dim, got {objective.size} and for A {A.shape[-1]}")
    count = A.shape[-2]
    low, high = limits(lower, b, count)
    objective.spread(A=A.shape[:-2], b=leading(high), lower=leading(low))
    if not count:  # one row that asks nothing
        A, low, high = A.new_zeros(1, A.shape[-1]), -torch.inf, torch.inf
    Q, q, batch, dtype = objective.Q, objective.q, objective.batch, objective.dtype
    loop.default_tol(dtype, default_tol(work_dtype(dtype)))
    A, low, high = stacked(A, batch), *(bound_rows(bound, batch, q, A.shape[-2]) for bound in (low, high))
    factors: Memo = getattr(warm_start, "_factors", Memo(2))
    run = ActiveSets(Program.on_limits(Q, q, A, low, high), loop.tol, work_dtype(dtype) == torch.float32, factors)
    if warm_start is not None and count:
        x, (y,) = earlier_solution(warm_start, objective, [(count,)])
        run.warm_start(x, y)
    program = Program.on_limits(*(widen(t.detach()) for t in (Q, q, A, low, high)))

    def steps() -> Iterator[Iterate]:
        for number, _ in enumerate(_checked_steps(run, program, max(loop.tol, FINEST))):
            point = batch_point(objective, run.point(), run.states, run.errors, number, "active set")
            yield point
        yield replace(point, status=Status.STALLED)

    def finish(result: QpResult) -> None:
        with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            objective.fill(result, point_with_gradients(run, loop.name), run.states, loop.name)
        result.extras["multipliers"] = run.multipliers()[:, :count].reshape(*batch, count).to(dtype)
        vars(result)["_factors"] = factors

    return loop.run(QpResult, steps(), finish)
