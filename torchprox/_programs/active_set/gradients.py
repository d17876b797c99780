"""The gradients of a solved batch of quadratic programs."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.points import needs_grad, row_norms
from torchprox._programs.active_set.newton import SUM_NOISE
from torchprox._programs.active_set.run import SINGLE_ERROR, ActiveSets
from torchprox._programs.gradients import warn_not_unique, with_gradients
from torchprox._programs.program import Point, Program, pick
from torchprox._programs.samples import SOLVED
from torchprox.linalg._implicit import UNRELIABLE
from torchprox.linalg._live import times

FLAT = 1e-6  # of a move, what the curvature and the active rows feel of one along a face of solutions
NEGLIGIBLE = 1e-10  # a relative move of x, for a change of the costs as large as they are


def _final_factors(run: ActiveSets, weights: Tensor, solved: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The solved samples in chunks, each with its factors: those that were kept, and the rest anew."""
    for at, factor in run.factors or ():
        solved = solved.index_fill(0, at, False)
        yield at, factor
    if sum(len(at) for at, _ in run.factors or ()) == len(solved) and run.final_point is not None:
        return
    for at in run.chunks(solved):
        part = run.all[at]
        yield at, part.single_factor(weights[at] > 0) if run.single else part.factor(weights[at])


def _on_active_rows(
    run: ActiveSets, at: Tensor, factor: Tensor, weights: Tensor, c: Tensor, goal: Tensor
) -> tuple[Tensor, Tensor]:
    """`Whitened.on_rows` from zero. Where a float32 factor does not do, one in float64 follows, and then an SVD."""
    part, active, w, y = run.all[at], weights > 0, torch.zeros_like(c), torch.zeros_like(goal)
    if factor.dtype == c.dtype:
        w, y = part.on_rows(factor, weights, c, goal, w, y)
    else:
        w, y = part.on_rows_by_single(factor, active, c, goal, w, y)
    slope, miss = map(row_norms, part.residuals(active, c, goal, w, y))
    size = row_norms(c) + row_norms(goal.where(active, 0.0))
    noise = SUM_NOISE * size
    if part.hessian is not None:  # huge limits may have set the unit of c, so its rounding has to be small beside x too
        reach = row_norms(run.w[at]) * row_norms(c) / row_norms(part.c)
        noise = noise.fmin(NEGLIGIBLE * reach + SUM_NOISE * row_norms(goal.where(active, 0.0)))
    # Nearly dependent rows leave a small miss for a large error, which then is most of w.
    is_poor = ~((slope <= SINGLE_ERROR * size) & (miss <= SINGLE_ERROR * row_norms(w) + noise))[:, 0]
    if part.hessian is not None:  # along a face of solutions, w is rounding over the proximal term
        held = row_norms(times(part.hessian, w)) + row_norms(times(part.rows, w).where(active, 0.0))
        is_poor |= (held < FLAT * row_norms(w))[:, 0]
    if not is_poor.any():
        return w, y
    rest = [v[is_poor] for v in (weights, c, goal)]
    if factor.dtype == c.dtype:
        w[is_poor], y[is_poor] = part[is_poor].on_rows_exactly(rest[0] > 0, *rest[1:])
    else:
        w[is_poor], y[is_poor] = _on_active_rows(run, at[is_poor], part[is_poor].factor(rest[0]), *rest)
    return w, y


def _linearized(run: ActiveSets, active: Tensor, c: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
    """Each solved sample's w and y for another cost, and other limits on its `active` rows."""
    if run.by_kernel is not None and run.by_kernel.all():
        return _kernels.run("active_set.on_rows", run.all.rows, active, c, goal)
    w, y, weights, solved = torch.zeros_like(c), torch.zeros_like(run.y), run.penalty * active, run.states == SOLVED
    if run.by_kernel is not None and run.by_kernel.any():
        at, solved = run.by_kernel.nonzero()[:, 0], solved & ~run.by_kernel
        w[at], y[at] = _kernels.run("active_set.on_rows", pick(run.all.rows, at), active[at], c[at], goal[at])
    for at, factor in _final_factors(run, weights, solved):
        w[at], y[at] = _on_active_rows(run, at, factor, weights[at], c[at] / run.all.unit[at], goal[at])
    return w, y


def point_with_gradients(run: ActiveSets, name: str) -> Tensor:
    """`ActiveSets.point`, with gradients from the conditions on the active rows."""
    (Q, q, A, low, high), x = run.given, run.point()
    if not needs_grad(*run.given):
        return x
    if Q is not None and Q.requires_grad:
        Q = (Q + Q.mT) / 2
    Q = torch.eye(x.shape[1], dtype=x.dtype, device=x.device) if Q is None else Q
    program = replace(Program.on_limits(Q, q, A, low, high), has_diagonal_cost=run.given[0] is None)
    solved, size, sides = run.states[:, None] == SOLVED, x.shape[1], run.sides
    active, y = (sides != 0) & solved, run.multipliers()
    z = torch.where(sides > 0, high, low).detach().where(active, times(A.detach(), x))
    point = Point(x, z, y.where(y * sides >= 0, 0.0).where(low != high, y))  # rounding must not free an active row

    def solve(rows: Tensor, transposed: bool) -> Tensor:
        c, whole = run.geometry.inward(-rows[:, :size].where(solved, 0.0))
        goal = rows[:, size:] * run.geometry.scale
        w, y = _linearized(run, active, c, goal)
        if run.all.hessian is not None:  # only a singular Q can leave a part of c unbalanced
            left = row_norms(run.all.residuals(active, c / run.all.unit, goal, w, y)[0])
            terms = row_norms(c / run.all.unit) + row_norms(run.all.curved(w)) + row_norms(goal.where(active, 0.0))
            if (left > UNRELIABLE[1] * terms).any():
                warn_not_unique(name)
        return torch.cat([run.geometry.outward(w, c, whole), y * run.geometry.scale * run.all.unit], 1)

    return with_gradients(program, point, solved, 1.0, solve, name)
