"""The call, and the steps of a batch under the last check."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import default_tol
from torchprox._core.points import has_double, widen, work_dtype
from torchprox._core.result import Result, Status
from torchprox._core.samples import INFEASIBLE, NONFINITE, OPEN, SOLVED, UNBOUNDED
from torchprox._core.waits import checked_together
from torchprox.functional._polyhedron import bound_rows, leading, limits
from torchprox.functional._programs.gradients import with_gradients
from torchprox.functional._programs.run import MOST_STEPS, Batch
from torchprox.linalg._live import stacked
from torchprox.problems._batches import Objective, batch_point, dense, earlier_solution
from torchprox.problems._qp.careful import failure_of, solved_carefully
from torchprox.problems._qp.check import FINEST, Programs, all_pass_easily, errors
from torchprox.results import QpResult
from torchprox.solvers._run.loop import Callback, Iterate, Loop

PATIENCE = 50  # iterations, after which the samples that are still open are solved one by one


class _Checked:
    """The batch's steps, in which no sample ends before the last check has passed it."""

    def __init__(self, run: Batch, programs: Programs, loop: Loop) -> None:
        self.run, self.programs, self.loop, self.tol = run, programs, loop, max(loop.tol, FINEST)

    def _settle(self, at: int, claimed: bool) -> None:
        """Give a sample a verified state, or leave it open. If a solution was `claimed`, one is looked for first."""
        run, program = self.run, self.programs.sample(at)
        run.states[at] = OPEN
        if (program.low > program.high).any() or (program.low == torch.inf).any() or (program.high == -torch.inf).any():
            run.states[at] = INFEASIBLE
            return
        failure = failure_of(program, self.loop) if not claimed else None
        if failure is None:
            found = solved_carefully(program, self.tol, self.loop)
            if found is not None:
                run.adopt(at, *found)
                run.errors[at] = errors(program, *(part[None] for part in found))[0].to(run.errors)
                return
        failure = failure_of(program, self.loop) if claimed else failure
        run.states[at] = {Status.INFEASIBLE: INFEASIBLE, Status.UNBOUNDED: UNBOUNDED, None: OPEN}[failure]

    @torch.no_grad()
    def _check(self, settled: Tensor) -> None:
        run = self.run
        x, y = run.point(), run.multipliers()
        if run.final_point is not None and all_pass_easily(self.programs, x, y, self.tol):
            return
        found = errors(self.programs, x, y)
        passed = (run.states == SOLVED) & (found.amax(1) <= self.tol)
        doubtful = ~passed & ~settled & (run.states != NONFINITE)
        run.errors = found.where(doubtful[:, None], run.errors)
        for at, (is_doubtful, is_claimed) in enumerate(torch.stack([doubtful, run.states == SOLVED], 1).tolist()):
            if is_doubtful:
                self._settle(at, is_claimed)

    def steps(self) -> Iterator[None]:
        """It ends once nothing more can be done."""
        run, settled = self.run, torch.zeros_like(self.run.states, dtype=torch.bool)
        for number, _ in enumerate(run.steps()):
            finished = run.final_point is not None or OPEN not in run.states.tolist()
            if (finished or number == PATIENCE) and has_double(run.states.device):
                self._check(settled)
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
    differentiable: bool = False,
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
    It computes with dense matrices in float64, and keeps the factors of a shared Q and A while they are unchanged.
    `infeasibility` and `stationarity` are the worst sample's relative KKT residuals, in the metric of Q. A warning
    names the samples that are infeasible or unbounded. The others are still solved, and only they pass on gradients.
    Each verdict is also checked on the data as it was given, row by row, to `tol` or 1e-9.

    Args:
        Q: Symmetric positive semidefinite matrices.
        q: The linear terms.
        A: The matrices of the constraints.
        b: The upper limits, in the last dim.
        lower: The lower limits, or None. A row with lower = b is an equality.
        differentiable: Let `x` and `objective` carry gradients to all five.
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
    run = Batch(Q, q, A, low, high, loop.tol, work_dtype(dtype) == torch.float32)
    if warm_start is not None and count:
        x, (y,) = earlier_solution(warm_start, objective, [(count,)])
        run.warm_start(x, y)
    programs = Programs(*(widen(t.detach()) for t in (Q, q, A, low, high)))

    def steps() -> Iterator[Iterate]:
        for number, _ in enumerate(_Checked(run, programs, loop).steps()):
            point = batch_point(objective, run.point(), run.states, run.errors, number, "active set")
            yield point
        yield replace(point, status=Status.STALLED)

    def finish(result: QpResult) -> None:
        with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            objective.fill(result, with_gradients(run, loop.name), run.states, loop.name, differentiable)
        result.extras["multipliers"] = run.multipliers()[:, :count].reshape(*batch, count).to(dtype)

    return loop.run(QpResult, steps(), finish)
