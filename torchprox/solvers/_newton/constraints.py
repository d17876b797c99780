"""The problem of `ialm` for Newton's method, and that method's points with the figures that `ialm` reports."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core.loop import Iterate, generator
from torchprox._core.points import ROUNDING
from torchprox.linalg._reductions import largest
from torchprox.solvers._methods.ialm_rule import exact_penalty, violation
from torchprox.solvers._methods.lagrangian import Lagrangian
from torchprox.solvers._newton.composite import Composite, Term
from torchprox.solvers._newton.outer import Estimate, Multipliers
from torchprox.solvers._newton.units import row_sizes

MOST_SOLVES = 50  # inner solves, which leaves half of the default `max_iter` to the first-order method


def composite(problem: Lagrangian, x: Tensor, multipliers: Tensor | None, step: float = math.inf) -> Composite:
    """The constraints are c ∈ a box. A nonconvex g keeps to the piece that a prox with this `step` has chosen."""
    lower = torch.full((problem.count,), -math.inf, device=x.device)
    lower[: problem.equalities] = 0.0
    # Equalities may form a chain, along which their violations add up. Being smooth, they bear a large penalty well.
    stiffness = torch.where(lower == 0, problem.equalities, 1.0)
    terms = [Term(sets.Box(lower, 0.0), problem.constraints, multipliers, stiffness=stiffness)] if problem.count else []
    own = None
    if problem.g is not None:
        own = Term(problem.g, least_penalty=0.0 if problem.g.convex else 1 / step)
    return Composite(x, [problem.f], terms + ([own] if own else []), own, problem.variables.dtype, bool(terms))


def report(problem: Lagrangian, estimate: Estimate, tol: float) -> Iterate:
    """The figures of the rounded point. Each has to meet `tol` only beyond what that rounding explains."""
    inner, s, count = estimate.minimum.local, estimate.minimum.multipliers, problem.count
    local = inner.moved(estimate.x)
    local.s = s
    residual = local.grad.where(~local.held, 0.0).abs()
    outside = violation(local.c[:count], problem.equalities).abs()
    unit = 1.0  # with no constraint and no g, the gradient is itself the residual
    if count or problem.g is not None:
        unit = max(1.0, largest(local.slope.nan_to_num(0.0, 0.0, 0.0)))

    noise, source = ROUNDING * torch.finfo(problem.variables.dtype).eps * local.x.abs(), generator(0)
    true_residual = largest((residual - row_sizes(inner.W.forward, noise, source)).clamp(min=0)) / unit
    true_violation = largest((outside - row_sizes(inner.J.forward, noise, source)[:count]).clamp(min=0))

    x, y = estimate.x.to(problem.start), s[:count].to(problem.start)
    point = Iterate(x, estimate.objective, largest(outside), largest(residual) / unit, log={"penalty": estimate.beta})
    point.excess = max(true_residual, true_violation, estimate.violation, tol * estimate.excess(estimate.objective))
    if true_violation <= math.sqrt(tol):
        point.merit = exact_penalty(point.objective, outside, s[:count])
    point.extras, point.method = problem.extras(y, estimate.beta), "newton"
    return point


def newton_steps(problem: Lagrangian, method: Multipliers) -> Iterator[Iterate]:
    """One iterate for each inner solve, for as long as they make progress."""
    for estimate in islice(method.estimates(problem.start), MOST_SOLVES):
        yield report(problem, estimate, method.loop.tol)
