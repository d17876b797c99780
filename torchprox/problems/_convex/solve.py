"""The call."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import default_tol
from torchprox._core.loop import Callback, Iterate, Loop
from torchprox._core.memory import require_arrays
from torchprox._core.points import require_double, widen, work_dtype
from torchprox._core.result import Result, Status
from torchprox._core.waits import checked_together
from torchprox._programs.active_set.geometry import check_semidefinite
from torchprox._programs.batched.run import ConvexRun
from torchprox._programs.blocks import Interval
from torchprox._programs.program import Program
from torchprox._programs.samples import OPEN, first_states
from torchprox.linalg._live import common_batch, stacked
from torchprox.problems._batches import PATIENCE, Objective, batch_point, earlier_solution, solve_alone
from torchprox.problems._convex.constraints import Membership, batch_of_term, block_of, terms_of
from torchprox.problems._convex.penalties import settle_with_capped_costs
from torchprox.results import ConvexResult

TOL, ROUGH_TOL = (1e-9, 1e-6), 1e-4  # for float64 and float32, and for a projection that computes in float32


def _stacked_rows(terms: list[Membership], objective: Objective) -> Tensor:
    """D, which all samples share unless one of its parts differs among them."""
    identity = torch.eye(objective.size, dtype=objective.q.dtype, device=objective.device)
    parts = [identity if term.matrix is None else stacked(term.matrix, objective.batch) for term in terms]
    if any(part.ndim > 2 for part in parts):
        parts = [part.expand(len(objective.q), -1, -1) for part in parts]
    return torch.cat(parts, -2)


def _program(terms: list[Membership], objective: Objective, Q: Tensor) -> tuple[Program, Tensor, bool, bool]:
    """The program, the state in which each sample starts, whether all are open, and whether a Jacobian is rough."""
    q = objective.q
    found = [block_of(term, objective.batch, q.detach(), objective.dtype) for term in terms]
    blocks = [block for block, _ in found]
    intervals = [block for block in blocks if isinstance(block, Interval)]
    low = torch.cat([q[:, :0], *(block.low for block in intervals)], 1)
    high = torch.cat([q[:, :0], *(block.high for block in intervals)], 1)
    states, is_sound = first_states(q.detach(), low.detach(), high.detach())

    # A sample that is lost from the start must not disturb what the others share.
    if not is_sound:
        is_open = states[:, None] == OPEN
        q = q.where(is_open, 0.0)
        for block in intervals:
            block.low, block.high = block.low.where(is_open, 0.0), block.high.where(is_open, 0.0)
    at = torch.arange(len(q), device=q.device)
    program = Program(Q, q, _stacked_rows(terms, objective), blocks, [term.matrix is None for term in terms], at)
    return program, states, is_sound, any(rough for _, rough in found)


@torch.no_grad()
def _solve_open_samples(run: ConvexRun) -> None:
    for at in run.open.tolist():
        solve_alone(run, run.program, at, run.tol)
    run.may_have_failures = True
    run.find_open()


def convex_program(
    Q: Any,
    q: Any,
    constraints: Any,
    differentiable: bool = True,
    *,
    warm_start: Result | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> ConvexResult:
    """Minimize xᵀQx / 2 + qᵀx subject to Dᵢx ∈ Cᵢ, for a batch, and for any convex sets Cᵢ.

    The leading dims of Q, q, each D and the sets' own tensors broadcast as a batch. A set never joins two samples: with
    `dim=None` it takes all of one sample as its point. A set of matrices sees Dx as a square one, row by row, unless a
    `solvers.Constraint` gives another shape. The work is done with dense matrices in float64.

    `infeasibility` is the worst sample's largest violation, over the terms of that constraint. `stationarity` is the
    larger of its relative dual residual and its relative gap. A warning names the samples that are infeasible or
    unbounded, which are NaN. Only the solved ones pass on gradients.

    Args:
        Q: Symmetric positive semidefinite matrices, or None for a linear objective.
        q: The linear terms, in the last dim.
        constraints: A list of convex sets for x itself, and of pairs (set, D) for Dx.
        differentiable: Whether `x` and `objective` carry gradients to Q, q, each D and the tensors in the sets,
            where those require one.
        warm_start: The result of a call on similar data of the same shapes.
        tol: The relative error to reach. By default 1e-9, or 1e-6 for float32.
        max_iter: The most iterations. Each is a Newton step, or a round of splitting steps with a few of them.
        time_limit: Seconds, or None.
        callback: Gets the `Result` so far after each iteration, and returns True to stop.
        progress: Show a progress bar.

    Returns:
        A `ConvexResult`. In a batch, `objective` has a value for each sample.

    Examples:
        >>> returns, risks = torch.tensor([[1.0, 2.0], [2.0, 1.0]]), torch.tensor([0.0, 2.0]).diag()
        >>> limits = [tp.sets.Simplex(), (tp.sets.L2Ball(0.5), risks)]
        >>> tp.problems.convex_program(None, -returns, limits).x
        tensor([[0.7500, 0.2500],
                [1.0000, 0.0000]])
    """
    loop = Loop("convex_program", tol, max_iter, time_limit, callback, progress)
    tracks = differentiable and torch.is_grad_enabled()
    with checked_together():
        objective = Objective(Q, q)
        require_double(loop.name, objective.device)
        like = widen(objective.q.detach())
        with torch.set_grad_enabled(tracks):
            terms = terms_of(constraints, like)
            with torch.no_grad():
                batches = {f"constraint {i}": batch_of_term(term, like) for i, term in enumerate(terms)}
            objective.spread(constraints=common_batch(**batches))
            rows = sum(torch.Size(term.shape).numel() for term in terms)
            require_arrays(rows * objective.size, loop.name, objective.device)
            symmetric = widen(objective.Q + objective.Q.mT) / 2
        check_semidefinite(symmetric.detach(), torch.finfo(objective.Q.dtype).eps)
    with torch.set_grad_enabled(tracks):
        program, states, is_sound, rough = _program(terms, objective, symmetric)
    dtype = objective.dtype
    loop.default_tol(dtype, ROUGH_TOL if rough and dtype != torch.float64 else default_tol(work_dtype(dtype), *TOL))
    with torch.no_grad():
        run = ConvexRun(program, states, loop.tol, rough, is_sound)
        if warm_start is not None:
            x, multipliers = earlier_solution(warm_start, objective, [term.shape for term in terms])
            run.warm_start(x, torch.cat(multipliers, 1), warm_start.extras["penalties"].to(x))
            run.splitting.inverses = getattr(warm_start, "_factors", run.splitting.inverses)

    def steps() -> Iterator[Iterate]:
        for number, _ in enumerate(itertools.chain(settle_with_capped_costs(run), run.steps())):
            if number == PATIENCE:
                _solve_open_samples(run)
            errors, unsolved = run.errors.clone(), run.unsolved()
            if number and len(unsolved):
                with torch.no_grad():
                    errors[unsolved] = run.judged(run.program[unsolved], run.point.rows(unsolved))[1]
            point = batch_point(objective, run.point.x, run.states, errors, number, run.method)
            yield point
        yield replace(point, status=Status.STALLED)

    def finish(result: ConvexResult) -> None:
        with torch.set_grad_enabled(tracks):
            x = run.with_gradients(loop.name, result.converged)
            objective.fill(result, x, run.states, loop.name)
        parts = zip(terms, program.parts(run.point.y.to(dtype)), strict=True)
        result.extras["multipliers"] = [y.reshape(*objective.batch, *term.shape) for term, (_, y) in parts]
        result.extras["penalties"] = run.splitting.penalty
        vars(result)["_factors"] = run.splitting.inverses

    return loop.run(ConvexResult, steps(), finish)
