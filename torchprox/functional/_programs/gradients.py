"""The gradients of a solved batch of quadratic programs."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.points import row_norms
from torchprox._core.samples import SOLVED
from torchprox.functional._programs.geometry import pick
from torchprox.functional._programs.run import SINGLE_ERROR, Batch
from torchprox.linalg._implicit import implicit
from torchprox.linalg._live import times


def _final_factors(run: Batch, weights: Tensor, solved: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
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
    run: Batch, at: Tensor, factor: Tensor, weights: Tensor, c: Tensor, goal: Tensor
) -> tuple[Tensor, Tensor]:
    """`Programs.on_rows` from zero. A sample whose float32 factor does not do is factored again in float64."""
    part, active, w, y = run.all[at], weights > 0, torch.zeros_like(c), torch.zeros_like(goal)
    if factor.dtype == c.dtype:
        return part.on_rows(factor, weights, c, goal, w, y)
    w, y = part.on_rows_by_single(factor, active, c, goal, w, y)
    left = sum(map(row_norms, part.residuals(active, c, goal, w, y)))
    is_poor = ~(left <= SINGLE_ERROR * (row_norms(c) + row_norms(goal.where(active, 0.0))))[:, 0]
    if is_poor.any():
        exact = part[is_poor].factor(weights[is_poor])
        w[is_poor], y[is_poor] = _on_active_rows(run, at[is_poor], exact, *(v[is_poor] for v in (weights, c, goal)))
    return w, y


def _linearized(run: Batch, active: Tensor, c: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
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


def with_gradients(run: Batch, name: str) -> Tensor:
    """`Batch.point`, with gradients from the KKT conditions on the active rows. An unsolved sample passes on none."""
    Q, q, A, low, high = run.given
    if Q is not None and Q.requires_grad:
        Q = (Q + Q.mT) / 2
    x, solved = run.point(), run.states[:, None] == SOLVED
    active, size = (run.sides != 0) & solved, x.shape[1]
    limits = high.where(run.sides > 0, low)

    def conditions(z: Tensor) -> Tensor:
        x, y = z[:, :size], z[:, size:]
        slope = q + times(A.mT, y) + (x if Q is None else times(Q, x))
        return torch.cat([slope, (times(A, x) - limits).where(active, 0.0)], 1)

    def solve(rows: Tensor, transposed: bool) -> Tensor:
        c, whole = run.geometry.inward(-rows[:, :size].where(solved, 0.0))
        w, y = _linearized(run, active, c, rows[:, size:] * run.geometry.scale)
        return torch.cat([run.geometry.outward(w, c, whole), y * run.geometry.scale * run.all.unit], 1)

    z = torch.cat([x, run.multipliers()], 1).where(solved, 0.0)
    return implicit(conditions, z, name, solve=solve)[:, :size].where(solved, x)
