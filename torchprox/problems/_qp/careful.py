"""One quadratic program that the batch could not settle, as happens when a few of its numbers are huge.

Its independent parts are solved apart, with far limits set aside and heavily penalized variables held at their bounds.
Whether it has a point, and a least value, are linear programs, whose rays are verified.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.result import Status
from torchprox.functional._programs.run import Batch
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._equilibration import components, equilibrate
from torchprox.linalg._maps import as_map
from torchprox.problems._lp.data import LP, Program
from torchprox.problems._lp.solve import judged, verdict_of
from torchprox.problems._lp.stages import Stage
from torchprox.problems._qp.check import Programs, errors
from torchprox.problems._verdict import ends_of, finite, limit_thresholds, thresholds, within_reach
from torchprox.solvers._run.loop import Loop

STAGE_TOL, STAGE_STEPS = 1e-12, 100
NEARLY = 1e-7  # the error from which the points of an interior-point method are tried
FLAT = 1e-13  # an eigenvalue of Q with a unit diagonal, under which it is the rounding of a zero
SNAP = 1e-11  # of a part's largest entry, within which a variable is put on its bound


class Bounds(NamedTuple):
    """The bounds that rows with one entry put on the variables, and the row that gives each."""

    lower: Tensor
    upper: Tensor
    lower_rows: Tensor
    upper_rows: Tensor


def _bounds(A: Tensor, low: Tensor, high: Tensor) -> Bounds:
    alone = (A != 0) & ((A != 0).sum(1, keepdim=True) == 1)
    first, second = low[:, None] / A, high[:, None] / A
    lower, lower_rows = first.minimum(second).where(alone, -math.inf).max(0)
    upper, upper_rows = first.maximum(second).where(alone, math.inf).min(0)
    return Bounds(lower, upper, lower_rows, upper_rows)


def _stages(part: Programs) -> Iterator[tuple[Tensor, Tensor]]:
    """x and y from each stage."""
    Q, (q,), A, (low,), (high,) = part
    bounds, (rows, columns) = _bounds(A, low, high), equilibrate(as_map(A))
    cheap, holding = ends_of(q, bounds.lower, bounds.upper), ends_of(q, bounds.lower_rows, bounds.upper_rows)
    costs = (q * columns).abs().where(cheap.isfinite(), 0.0)
    caps = thresholds((q * columns).abs())
    for cap, reach in itertools.product(caps, limit_thresholds(low * rows, high * rows)):
        held, x = costs > cap, cheap.where(costs > cap, 0.0)
        if held.all():
            continue
        near = (limit / rows - A @ x for limit in within_reach(low * rows, high * rows, reach))
        live = A[:, ~held].any(1)
        lows, highs = (limit.where(live, end)[None] for limit, end in zip(near, (-math.inf, math.inf), strict=True))
        run = Batch(Q[~held][:, ~held], (q + Q @ x)[None, ~held], A[:, ~held], lows, highs, STAGE_TOL, False)
        for _ in itertools.islice(run.steps(), STAGE_STEPS):
            check_deadline()
        x[~held], y = run.point()[0], run.multipliers()[0]
        for end in (bounds.lower, bounds.upper):
            x = end.where((x - end).abs() <= SNAP * columns * (x / columns).abs().max(), x)
        # The row that holds a variable takes up the rest of its slope.
        slope = Q @ x + q + A.T @ y
        y = y.index_add(0, holding[held], -(slope / A[holding, torch.arange(len(x), device="cpu")])[held])
        yield x, y


def _without_single_rows(q: Tensor, A: Tensor, low: Tensor, high: Tensor) -> tuple[Program, Bounds, Tensor]:
    """The linear program, with bounds for the rows of one entry, and a mask of the other rows."""
    bounds, shared = _bounds(A, low, high), (A != 0).sum(1) != 1
    lp = LP(q, A[shared], low[shared], high[shared], bounds.lower, bounds.upper)
    return Program(lp, torch.device("cpu")), bounds, shared


def _as_linear_program(part: Programs, loop: Loop) -> Iterator[tuple[Tensor, Tensor]]:
    """x and y from the late steps of the interior-point method, for a part whose Q is zero."""
    _, (q,), A, (low,), (high,) = part
    program, bounds, shared = _without_single_rows(q, A, low, high)
    for point in judged(Stage(program), "newton", None, loop):
        check_deadline()
        if point.error <= NEARLY:
            y = torch.zeros_like(low).masked_scatter(shared, -point.extras["multipliers"])
            slope = q + A.T @ y
            holding = ends_of(slope, bounds.lower_rows, bounds.upper_rows)
            is_bounded = ends_of(slope, bounds.lower, bounds.upper).isfinite()
            y = y.index_add(0, holding, (-slope / A.gather(0, holding[None])[0]).where(is_bounded, 0.0))
            # Only the rows that the point touches keep a multiplier, since the gradient follows from those.
            slack = (A @ point.x - ends_of(-y, low, high)).abs()
            yield point.x, y.where(slack <= NEARLY * (A.abs() @ program.limits.reach(point.x)[0]), 0.0)
        if point.status is not None:
            return


def solved_carefully(program: Programs, tol: float, loop: Loop) -> tuple[Tensor, Tensor] | None:
    """An x and its multipliers that pass the last check, or None."""
    Q, q, A, low, high = program
    count, labels = components(as_map(torch.cat([A, Q.abs() + torch.eye(len(Q), device="cpu")])))
    x, y = torch.zeros_like(q), torch.zeros_like(low)
    for label in range(count):
        own, rows = labels[: len(Q)] == label, labels[len(Q) : len(Q) + len(A)] == label
        if not own.any():
            continue
        part = Programs(Q[own][:, own], q[:, own], A[rows][:, own], low[:, rows], high[:, rows])
        if not rows.any():  # one row that asks nothing
            endless = low.new_full((1, 1), math.inf)
            part = part._replace(A=0 * A[:1, own], low=-endless, high=endless)
        best = math.inf
        for found, multipliers in _stages(part) if part.Q.any() else _as_linear_program(part, loop):
            if (error := float(errors(part, found[None], multipliers[None]).max())) < best:
                best, x[0, own], y[0, rows] = error, found, multipliers[: int(rows.sum())]
            if best <= tol:
                break
    return (x[0], y[0]) if errors(program, x, y).max() <= tol else None


def failure_of(program: Programs, loop: Loop) -> Status | None:
    """The status "infeasible" or "unbounded", if a ray proves it."""
    Q, (q,), A, (low,), (high,) = program
    feasibility, bounds, shared = _without_single_rows(0 * q, A, low, high)
    A, low, high = A[shared], low[shared], high[shared]
    found = verdict_of(feasibility, loop)
    if found != Status.CONVERGED:
        return found if found == Status.INFEASIBLE else None

    # A ray d has Qd = 0, and never nears a limit.
    curved = Q.diagonal() > 0
    roots = Q.diagonal().sqrt()
    values, vectors = eigh(finite(Q / roots / roots[:, None]))
    bent = vectors[:, values > FLAT * len(Q)].T * roots * curved
    if len(bent) == len(Q):
        return None
    zeros = bent.new_zeros(len(bent))
    below, above, lower, upper = (end.where(end.isinf(), 0.0) for end in (low, high, bounds.lower, bounds.upper))
    rays = LP(q, torch.cat([A, bent]), torch.cat([below, zeros]), torch.cat([above, zeros]), lower, upper)
    return Status.UNBOUNDED if verdict_of(Program(rays, torch.device("cpu")), loop) == Status.UNBOUNDED else None
