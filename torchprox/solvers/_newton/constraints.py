"""The points of Newton's method, with the figures that `ialm` reports."""

import math
from collections.abc import Iterator
from itertools import islice

import torch

from torchprox._core.loop import Iterate, generator
from torchprox._core.points import ROUNDING
from torchprox.linalg._reductions import largest
from torchprox.solvers._methods.lagrangian import Lagrangian, exact_penalty, violation
from torchprox.solvers._newton.outer import Estimate, Multipliers
from torchprox.solvers._newton.units import row_sizes

MOST_SOLVES = 50  # inner solves, which leaves half of the default `max_iter` to the first-order method


def report(lagrangian: Lagrangian, estimate: Estimate, tol: float) -> Iterate:
    """The figures of the rounded point. Each has to meet `tol` only beyond what that rounding explains."""
    inner, s, count = estimate.minimum.local, estimate.minimum.multipliers, lagrangian.count
    local = inner.moved(estimate.x)
    local.s = s
    residual = local.grad.where(~local.held, 0.0).abs()
    outside = violation(local.c[:count], lagrangian.equalities).abs()
    unit = 1.0  # with no constraint and no g, the gradient is itself the residual
    if count or lagrangian.g is not None:
        unit = max(1.0, largest(local.slope.nan_to_num(0.0, 0.0, 0.0)))

    noise, source = ROUNDING * torch.finfo(lagrangian.problem.variables.dtype).eps * local.x.abs(), generator(0)
    true_residual = largest((residual - row_sizes(inner.W.forward, noise, source)).clamp(min=0)) / unit
    true_violation = largest((outside - row_sizes(inner.J.forward, noise, source)[:count]).clamp(min=0))

    x, y = estimate.x.to(lagrangian.start), s[:count].to(lagrangian.start)
    point = Iterate(x, estimate.objective, largest(outside), largest(residual) / unit, method="newton")
    point.excess = max(true_residual, true_violation, estimate.violation, tol * estimate.excess(estimate.objective))
    if true_violation <= math.sqrt(tol):
        point.merit = exact_penalty(point.objective, outside, s[:count])
    lagrangian.note(point, y, estimate.beta)
    return point


def newton_steps(lagrangian: Lagrangian, method: Multipliers) -> Iterator[Iterate]:
    """One iterate for each inner solve, for as long as they make progress."""
    for estimate in islice(method.estimates(lagrangian.start), MOST_SOLVES):
        yield report(lagrangian, estimate, method.loop.tol)
