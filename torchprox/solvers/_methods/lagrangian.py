"""The augmented Lagrangian L = f + ⟨y, c⟩ + β|c|²/2.

The equalities c = 0 come first and the inequalities c ≤ 0 after them, with multipliers that are nonnegative.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core.checks import Scalar
from torchprox._core.loop import Iterate, normal
from torchprox._core.operator import Operator
from torchprox._core.points import TINY
from torchprox.calculus import Scaled
from torchprox.linalg._autograd import gradient_of, joint_gradient, recorded, traced, unread_gradient
from torchprox.linalg._iterative.lbfgs import Oracle
from torchprox.linalg._reductions import Map, largest, norm, unread
from torchprox.solvers._problem import Problem, Term, finite_value, is_indicator
from torchprox.solvers._run.scales import PROBE_POWER
from torchprox.solvers._run.variables import Function, Variables

LEAST_LENGTH = 1e-2  # of the length before, so that a point that passes near zero does not collapse the scales
PROBES = 6  # random directions, enough for a scale within a factor of two


def with_slack(c: Tensor, y: Tensor, beta: Scalar, equalities: int) -> Tensor:
    """The constraints once each inequality has its best slack: max(c, −y/β). Zero means feasible and complementary."""
    if equalities == c.shape[-1]:
        return c
    return torch.cat([c[..., :equalities], torch.maximum(c, -y / beta)[..., equalities:]], -1)


def augmentation(c: Tensor, y: Tensor, beta: Scalar, equalities: int) -> Tensor:
    """What the augmented Lagrangian adds to the objective, summed over the last dim."""
    c = with_slack(c, y, beta, equalities)
    return (c * (y + beta / 2 * c)).sum(-1)


def augmentation_oracle(
    y: Tensor, beta: float, equalities: int, scales: Tensor
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """c ↦ the `augmentation` of c / scales and its gradient, in fewer calls than autograd makes."""
    lowest, prices, rates = with_slack(torch.full_like(y, -math.inf), y, beta, equalities), y / scales, beta / scales

    def oracle(c: Tensor) -> tuple[Tensor, Tensor]:
        slack = c / scales if equalities == len(y) else (c / scales).maximum(lowest)
        return torch.dot(slack, y.add(slack, alpha=beta / 2)), prices.addcmul(rates, slack)

    return oracle


def ascend(c: Tensor, y: Tensor, sigma: Scalar, equalities: int) -> Tensor:
    """y + σc, kept nonnegative for the inequalities. With σ = β, these are the multipliers in the gradient of L."""
    y = y + sigma * c
    if equalities < y.shape[-1]:
        y[..., equalities:].clamp_(min=0)
    return y


def violation(c: Tensor, equalities: int) -> Tensor:
    """The constraints, with zeros for the inequalities that hold."""
    return c if equalities == c.shape[-1] else torch.cat([c[..., :equalities], c[..., equalities:].clamp(min=0)], -1)


def exact_penalty(objective: float, violations: Tensor, y: Tensor) -> float:
    """The objective with twice what the violations gain it, which near a solution is least at that solution."""
    return objective + 2 * float((y * violations).abs().sum())


def constrained_problem(variables: Variables, f: Function, eq: Any, ineq: Any = None, prox: Any = None) -> Problem:
    """min f + g subject to eq = 0 and ineq ≤ 0. The constraints are the first term, in a box, and g is the last."""
    g = None if prox is None else variables.operator(prox, "prox")
    problem = Problem.of(variables, [variables.scalar_function(f, "f")], g)
    equal, unequal = variables.vector_function(eq, "eq"), variables.vector_function(ineq, "ineq")
    x = variables.start if g is None else g.prox(variables.start, TINY)
    equalities, inequalities = len(equal(x)), len(unequal(x))
    if not equalities + inequalities:
        return problem

    def constraints(x: Tensor) -> Tensor:
        if equalities and inequalities:
            return torch.cat([equal(x), unequal(x)])
        return equal(x) if equalities else unequal(x)

    lower = torch.full((equalities + inequalities,), -math.inf, device=x.device)
    lower[:equalities] = 0.0
    # Equalities may form a chain, along which their violations add up. Being smooth, they bear a large penalty well.
    stiffness = torch.where(lower == 0, equalities, 1.0)
    problem.terms.insert(0, Term(sets.Box(lower, 0.0), constraints, is_curved=True, stiffness=stiffness))
    return replace(problem, home=None if g is None else 1)


class Lagrangian:
    """The augmented Lagrangian of a `constrained_problem`, scaled to unit size.

    `length` is the size of an entry of x. `f_scale` and `c_scale` are how much f and each constraint change over that
    length, and the method works on f / f_scale and c / c_scale.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.f, self.g = problem, problem.smooth[0], problem.g
        self.start = self.into_domain(problem.variables.start)
        self.constraints: Map = lambda x: x.detach()[:0]  # all of them, in the user's units
        self.equalities = self.count = 0
        for term in problem.others:
            lower = term.g.prox(torch.full_like(term.forward(self.start).detach(), -1.0))
            self.constraints, self.equalities, self.count = term.forward, int((lower == 0).sum()), len(lower)
        self.length, self.f_scale, self.c_scale = 1.0, 1.0, self.start.new_ones(self.count)

    def into_domain(self, x: Tensor) -> Tensor:
        """The nearest point at which g is finite."""
        return x if self.g is None else self.g.prox(x, TINY)

    def objective(self, x: Tensor) -> float:
        """f + g, in the user's units."""
        return float(self.f(x).detach()) + finite_value(self.g, x)

    def note(self, point: Iterate, multipliers: Tensor, beta: float) -> None:
        """Give a point the multipliers of the constraints, and the fields of an `IalmResult`."""
        equal, unequal = multipliers[: self.equalities], multipliers[self.equalities :]
        point.extras = {"multipliers": multipliers, "eq_multipliers": equal, "ineq_multipliers": unequal}
        point.extras["penalty"] = point.log["penalty"] = beta
        point.multipliers = [None if term.c is None else multipliers for term in self.problem.terms]

    def scaled_g(self) -> Operator | None:
        """g / f_scale."""
        return self.g if self.g is None or is_indicator(self.g) else Scaled(self.g, 1 / self.f_scale)

    def augmented(self, y: Tensor, beta: float) -> Callable[[Tensor], Tensor]:
        """The smooth part of the scaled augmented Lagrangian."""
        if not self.count:
            return lambda x: self.f(x) / self.f_scale
        return lambda x: (
            self.f(x) / self.f_scale + augmentation(self.constraints(x) / self.c_scale, y, beta, self.equalities)
        )

    def oracle(self, y: Tensor, beta: float) -> Oracle:
        """The value and the gradient of `augmented`."""
        augment = augmentation_oracle(y, beta, self.equalities, self.c_scale)
        share = recorded(lambda: self.start.new_full((), 1 / self.f_scale))

        def oracle(x: Tensor) -> tuple[Scalar, Tensor]:
            leaf, (f, c) = traced(lambda x: (self.f(x), self.constraints(x)), x)
            added, weights = augment(c.detach())
            value = unread(added.addcmul(f.detach(), share))
            return value, joint_gradient([(f, share), (c, weights)], leaf)

        return oracle if self.count else unread_gradient(self.augmented(y, beta))

    def noise(self, x: Tensor, source: torch.Generator) -> Tensor:
        """A random move in which each entry has about the size `length`."""
        return self.length * normal(x, source)

    def rescale(self, x: Tensor, source: torch.Generator) -> None:
        """Estimate the scales at x from differences along random directions. Curvature covers for a zero slope."""

        def values(point: Tensor) -> Tensor:
            f = self.f(point) if self.g is None else self.f(point) + self.g.finite_total(point)
            return torch.cat([f[None], self.constraints(point)]).detach()

        self.length = max(norm(x) / math.sqrt(len(x)), LEAST_LENGTH * self.length) if largest(x) else self.length
        h, centre, changes = torch.finfo(x.dtype).eps ** PROBE_POWER / 2, values(x), []
        for _ in range(PROBES):
            move = h * self.noise(x, source)
            ahead, behind = (values(self.into_domain(x + sign * move)) - centre for sign in (1, -1))
            bend = (ahead + behind).abs() / (2 * h * h * len(x)) if self.g is None else 0 * centre
            changes.append(torch.maximum((ahead.abs() + behind.abs()) / (2 * h), bend).nan_to_num(math.nan, 0.0))
        scales = torch.stack(changes).square().nanmean(0).sqrt()
        before = torch.cat([x.new_full((1,), self.f_scale), self.c_scale])
        scales = torch.where((scales > 0) & scales.isfinite(), scales, before)
        self.f_scale, self.c_scale = float(scales[0]), scales[1:]

    def regularity(self, x: Tensor, beta: float, *, scaled: bool) -> float:
        """dist(−DAᵀA, ∂g/β) / ‖A‖, the ratio that condition (18) bounds from below. With g, by a short prox step."""
        scale = self.c_scale if scaled else 1.0
        leaf, c = traced(lambda x: violation(self.constraints(x) / scale, self.equalities), x)
        pull, size = gradient_of(c, leaf, c.detach()), norm(c.detach())
        if size == 0:
            return math.inf
        if self.g is not None and largest(pull):
            t = torch.finfo(x.dtype).eps ** 0.5 * self.length / largest(pull)
            pull = (x - self.g.prox(x - t * pull, t / (beta * self.f_scale))) / t
        return norm(pull) / size
