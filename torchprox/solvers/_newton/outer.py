"""The outer iterations: the dual step, a penalty for each row, and how far a point may be from the optimum.

For any y and ρ, the minimum of L over x is at most the optimum. Newton's decrement says how far L is from that
minimum, in no units but the objective's. So the gap between a point's objective and L less the decrement cannot be
hidden by scaling a variable or a constraint. It is an estimate, which is exact where L is quadratic.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.loop import Loop, generator
from torchprox._core.operator import flatten
from torchprox._core.points import ROUNDING, TINY, TINY_DOUBLE, doubled
from torchprox.linalg._reductions import dot, largest
from torchprox.solvers._newton.inner import Minimum, Newton
from torchprox.solvers._newton.local import Derivatives, Local
from torchprox.solvers._newton.system import System
from torchprox.solvers._newton.units import Units
from torchprox.solvers._newton.widened import Widened
from torchprox.solvers._problem import Term

SLACK = 30  # rounding the answer to float32 may widen the relative gap to this many times `tol`
INNER_SHARE = 1e-2  # of the allowed gap, which an inner solve may leave
ROUGH_SHARE = 1e-3  # of the penalty, which an inner solve may leave while the multipliers are still far off
INNER_STEPS = 60  # Newton steps, after which the units are measured again
PROGRESS = 0.1  # a row whose violation has not fallen by this factor gets a larger penalty
LAGGING = 1e-2  # unless its violation is under this share of the largest
GROWTH = 4.0, 100.0  # the least and the largest factor on a penalty
SETTLED = 1e-3  # the violation under which a point shows the true sizes of its entries
LARGEST_BETA = 1e12  # beyond it the objective is lost in the rounding of the penalty
FIRST_DAMPING = 1e-2  # on curved constraints, whose first multipliers say nothing of the curvature yet
ZERO_LENGTH = 1e-8  # this share of a variable's first length stands for the size of an answer that is zero
PATIENCE = 6  # outer iterations without progress, after which the run ends
IMPROVED = 0.7  # the factor by which the error has to fall to count as progress
RAN_OFF = 1e12  # a point this many first lengths away shows that L has no minimum


@dataclass
class Estimate:
    """A point to return, in float64, and what is known of the optimum.

    The optimum is within `doubt` of `optimum`. `allowed` is the gap that meets the tolerance. `violation` is the
    largest of c − u, beyond its rounding and relative to its row.
    """

    x: Tensor
    objective: float
    optimum: float
    doubt: float
    allowed: float
    violation: float
    minimum: Minimum
    units: Units
    beta: float

    def excess(self, objective: float) -> float:
        """The gap of a point with this objective, over the one that is allowed."""
        gap = abs(objective - self.optimum) + self.doubt
        return gap / max(self.allowed, TINY_DOUBLE) if math.isfinite(gap) else math.inf


@dataclass
class Multipliers:
    """One run of the method. `estimates` ends by itself when it makes no more progress."""

    problem: Widened
    loop: Loop
    beta: float = 10.0

    def _each(self, change: Callable[..., Tensor], *stacked: Tensor) -> Tensor:
        """`change(term, its parts)` for each term, end to end."""
        parts = zip(self.problem.terms, *map(self.problem.blocks, stacked), strict=True)
        return flatten([change(*own).expand_as(own[1]) for own in parts]) if self.problem.terms else stacked[0]

    def _penalties(self, units: Units, betas: Tensor) -> Tensor:
        """ρ. A term that couples its entries gets the least of theirs: a larger one makes the steps creep along a
        curved set, and one that is too small is soon raised."""

        def shared(term: Term, rho: Tensor) -> Tensor:
            rho = rho if term.stiffness is None else rho * term.stiffness.to(rho.device)
            return (rho if term.g.separable else rho.min()).clamp(min=term.least_penalty)

        return self._each(shared, betas * units.penalties)

    def _allowed(self, local: Local, units: Units, first: Units, objective: float) -> float:
        """The gap that meets the tolerance: relative to the objective, or to its change if a constant swamps that.

        An objective that rounding cannot tell from zero has no relative error, and has only to stay within rounding.
        """
        sizes = torch.maximum(local.x.abs(), ZERO_LENGTH * first.lengths)
        wide, narrow = torch.finfo(sizes.dtype).eps, torch.finfo(self.problem.dtype).eps
        zero = units.rounding(local, sizes, narrow) + wide * dot(units.curvatures, sizes**2)
        zero = ROUNDING * (zero or wide * units.value)
        relative = self.loop.tol * min(abs(objective), len(sizes) * units.value)
        return max(relative, ROUNDING * wide * abs(objective), zero if abs(objective) <= zero else 0.0)

    def _violations(self, local: Local, units: Units) -> Tensor:
        """|c − u| over the size of its row. Rounding reaches every entry of a term that couples them."""
        sizes = (local.c.abs() + (local.y / local.rho).abs()) * (ROUNDING * torch.finfo(local.c.dtype).eps)
        noise = self._each(lambda term, part: part if term.g.separable else part.norm(), sizes)
        return (local.miss.abs() - noise).clamp(min=0) / units.rows

    def _estimate(self, found: Minimum, units: Units, first: Units, betas: Tensor) -> Estimate:
        local, problem = found.local, self.problem
        exact, violations = problem.landed(local.x, local.u), self._violations(local, units)
        x = doubled(exact.to(problem.dtype))
        # What the violation would cost at the natural penalty counts too: the multiplier may not have felt it yet.
        doubt = found.gap + dot(local.rho * local.miss, local.miss) + units.value * dot(violations, violations)
        objective = problem.objective(x)
        rounding = 0.0 if problem.dtype == x.dtype else abs(objective - problem.objective(exact))
        allowed = self._allowed(local, units, first, objective)
        allowed += min(rounding, (SLACK - 1) * allowed)
        beta = float(betas.median()) if len(betas) else self.beta
        return Estimate(x, objective, local.value, doubt, allowed, largest(violations), found, units, beta)

    def _raised(self, betas: Tensor, violations: Tensor, before: Tensor) -> Tensor:
        """Larger penalties for the rows that hold the run up. A dual step shrinks a violation by 1 / (1 + ρλ), for some
        curvature λ of the dual function, so the last step tells by how much ρ falls short."""
        now, old = (self._each(lambda term, v: v if term.g.separable else v.norm(), v) for v in (violations, before))

        def shortfall(now: Tensor, old: Tensor) -> Tensor:
            growth = ((1 / PROGRESS) * now / (old - now).clamp(min=TINY_DOUBLE)).clamp(*GROWTH)
            return growth.where(now > PROGRESS * old, 1.0)

        # A violation may only move on to the next row of a chain, so all rows share in the shortfall of their whole.
        own = shortfall(now, old).where(now > LAGGING * largest(now), 1.0)
        return (betas * own.maximum(shortfall(now.norm(), old.norm()).sqrt())).clamp(max=LARGEST_BETA)

    def _first(self, x: Tensor) -> Local:
        """The point at which the first units are measured: with the given multipliers, and with no penalty yet."""
        problem = self.problem
        x = problem.clipped(doubled(x))
        parts = zip(problem.terms, problem.sizes, strict=True)
        guesses = [x.new_zeros(size) if term.multiplier is None else doubled(term.multiplier) for term, size in parts]
        y = flatten(guesses).nan_to_num(0.0, 0.0, 0.0) if guesses else x[:0]
        local = Local(problem, Derivatives(), x, y, torch.ones_like(y))
        local.s = local.dual = y
        local.miss = local.c - problem.prox(local.c, torch.full_like(y, 1 / TINY)).detach()
        return local

    def estimates(self, x: Tensor) -> Iterator[Estimate]:
        """One for each inner solve."""
        problem, local, source = self.problem, self._first(x), generator(0)
        if not math.isfinite(local.f + largest(local.c)):
            return
        units = first = Units.at(local, source)
        newton, y, objective = Newton(System(len(x), self.loop, source)), local.y, problem.objective(local.x)
        betas, before = torch.full_like(y, self.beta), torch.full_like(y, math.inf)
        rho = self._penalties(units, betas)
        shift = Local(problem, local.derivatives, local.x, y, rho).miss
        if not problem.curved and dot(rho * shift, shift) > min(abs(objective), units.value):
            y = 0 * y  # multipliers that are this far from subgradients would lead the point astray
        newton.damping = FIRST_DAMPING if problem.curved and not y.any() else 0.0
        idle, best = 0, math.inf
        while idle < PATIENCE:
            start = Local(problem, local.derivatives, local.x, y, self._penalties(units, betas))
            if not start.is_finite:
                return
            accuracy = INNER_SHARE * self._allowed(start, units, first, min(objective, start.value, key=abs))
            found = newton.minimize(start, units, accuracy, ROUGH_SHARE, INNER_STEPS)
            if not largest(found.local.x / first.lengths) < RAN_OFF:
                # On curved constraints a larger penalty may give L a minimum. On linear ones the problem is unbounded.
                idle += 1 if problem.curved else PATIENCE
                betas = GROWTH[1] * betas
                continue
            local = found.local
            units = Units.at(local, source, units, largest(self._violations(local, units)) <= SETTLED)
            estimate = self._estimate(found, units, first, betas)
            yield estimate

            objective, violations, tol = estimate.objective, self._violations(local, units), self.loop.tol
            error = max(estimate.violation, min(estimate.excess(objective) * tol, 1.0))
            still_descends = local.value < start.value - estimate.allowed and (not found.finished or not len(y))
            can_raise_penalties = estimate.violation > tol and largest(betas) < LARGEST_BETA and found.finished
            if error < IMPROVED * best or still_descends:
                idle = 0
            elif not can_raise_penalties:
                idle += 1
            best = min(best, error)
            if found.finished:  # a dual step is right only at a minimum
                if error > tol:
                    betas = self._raised(betas, violations, before)
                y, before = found.multipliers, violations
