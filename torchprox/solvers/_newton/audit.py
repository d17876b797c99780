"""A second opinion on a first-order method, whose small residual may only mean that its steps are short.

Before "converged" is said, Newton's method estimates the optimum from the method's point. If the point is not that
good, or if the method is slow or has stalled, Newton's method goes on from it. Where that fails, the method resumes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from torchprox._core.loop import Iterate, Loop
from torchprox._core.points import TINY_DOUBLE, doubled
from torchprox._core.result import Status
from torchprox.linalg._autograd import unread_gradient
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.solvers._methods.primal_dual_gap import bounded_box
from torchprox.solvers._newton.outer import Estimate, Multipliers
from torchprox.solvers._newton.system import LARGEST_DENSE, SMALL
from torchprox.solvers._newton.widened import Widened
from torchprox.solvers._problem import Problem

# The iterations that cost about as much as a run of Newton's method: on a small problem, on one whose matrix can be
# factored, and on a larger one.
SMALL_PATIENCE, DENSE_PATIENCE, LARGE_PATIENCE = 200, 500, 2000
LARGE = 50_000  # variables, from which a box's gap is tried first, since Newton's method costs several times the solve
MOST_SOLVES = 60  # inner solves, several times what a problem needs that can be solved
TRIALS = 4  # runs of Newton's method that may fail before a claim that none has confirmed ends the solve as stalled


def _residual(estimate: Estimate) -> float:
    """The gradient of the Lagrangian, relative to its terms: ∇f, and the curvature times x."""
    local = estimate.minimum.local
    stationary = local.moved(local.x)
    stationary.s = estimate.minimum.multipliers
    slope = norm(local.slope.nan_to_num(0.0, 0.0, 0.0))
    size = max(
        slope, largest(estimate.units.curvatures) * norm(local.x), estimate.units.value / norm(estimate.units.lengths)
    )
    left = min(norm(own.grad.where(~own.held, 0.0)) for own in (local, stationary))
    return left / max(size, TINY_DOUBLE)


def _box_confirms(problem: Problem, x: Tensor, tol: float) -> bool:
    """Whether a smooth loss in a bounded box has a duality gap within `tol`, which takes one gradient."""
    if not problem.smooth or len(problem.terms) != 1 or problem.terms[0].c:
        return False
    if (box := bounded_box(problem.terms[0].g, x)) is None:
        return False
    value, gradient = unread_gradient(problem.f)(x)
    return dot(gradient, x - box[0].where(gradient > 0, box[1])) <= tol * abs(float(value))


@dataclass
class _Timetable:
    """When a second opinion is due. Each one that fails puts off the next."""

    slow_at: float  # the iteration from which the method counts as slow
    next_claim_at: int = 0
    refused_claims: int = 0

    def note_failure(self, count: int, was_claim: bool) -> None:
        self.next_claim_at, self.slow_at = 2 * count + 1, 4 * self.slow_at
        self.refused_claims += was_claim


@dataclass
class Audit:
    """Checks a method's iterates on `problem`. Without `finish`, only the method's own points count.

    `impatient` hands a slow run over before it has made a claim, unless a nonconvex term still has to choose its piece.
    `report` replaces the default figures. With `by_gap` the method's stationarity is a relative gap, and otherwise a
    relative residual. Newton's points report the same.
    """

    problem: Problem
    loop: Loop
    finish: bool = True
    impatient: bool = True
    report: Callable[[Estimate], Iterate] | None = None
    by_gap: bool = False

    def _iterate(self, estimate: Estimate, last: Iterate, problem: Widened) -> Iterate:
        """The figures of a point of Newton's method. The extras stay those of the method's last."""
        if self.report is not None:
            return self.report(estimate)
        gap = self.loop.tol * estimate.excess(estimate.objective)
        point = Iterate(estimate.x.to(last.x), estimate.objective, method="newton", extras=dict(last.extras))
        point.stationarity = gap if self.by_gap else _residual(estimate)
        point.residual = max(gap, estimate.violation)
        if problem.exact:  # every point is feasible, so the objective alone ranks them
            point.merit = point.objective
        else:
            point.infeasibility = estimate.violation
        return point

    def _second_opinion(self, point: Iterate, claimed: bool) -> Iterator[Iterate]:
        """The iterates of Newton's method from the point, or the point itself if it is confirmed."""
        tol = self.loop.tol
        if claimed and len(point.x) > LARGE and _box_confirms(self.problem, point.x, tol):
            yield point
            return
        problem = Widened(self.problem.at(point), point.x)
        objective = problem.objective(doubled(point.x))
        for count, estimate in enumerate(Multipliers(problem, self.loop).estimates(point.x)):
            multipliers = problem.listed(estimate.minimum.multipliers)
            # Once a point of Newton's method has been shown, its own claim has to follow.
            may_confirm = claimed and (count == 0 or not self.finish)
            if may_confirm and estimate.excess(objective) <= 1:
                yield replace(point, multipliers=multipliers)
                return
            found = self._iterate(estimate, point, problem)
            found.multipliers, found.penalty = multipliers, point.penalty
            # With its multipliers settled, only the rounding to the user's dtype can be what keeps the gap open.
            if estimate.doubt <= estimate.allowed * math.sqrt(tol) and estimate.violation <= tol * math.sqrt(tol):
                found.status = Status.STALLED
            if self.finish:
                yield found
            if count >= MOST_SOLVES or self.loop.expired() or found.error <= tol or found.status:
                return

    def _patience(self, variables: int) -> float:
        """The iterations after which Newton's method takes over from a method that has made no claim."""
        if not (self.finish and self.impatient and all(term.g.convex for term in self.problem.terms)):
            return math.inf
        if variables <= SMALL:
            return SMALL_PATIENCE
        return DENSE_PATIENCE if variables <= LARGEST_DENSE else LARGE_PATIENCE

    def _is_claim(self, point: Iterate) -> bool:
        return point.error <= self.loop.tol and point.status in (None, Status.STALLED)

    def _is_due(self, point: Iterate, count: int, timetable: _Timetable) -> bool:
        if point.status == Status.STALLED:  # there will be no later chance
            return self.finish or self._is_claim(point)
        if point.status is not None:  # a verdict such as "infeasible" is the method's own
            return False
        return count >= timetable.slow_at or (self._is_claim(point) and count >= timetable.next_claim_at)

    def __call__(self, steps: Iterator[Iterate]) -> Iterator[Iterate]:
        """The method's iterates, as vectors, and those of Newton's method where it takes over."""
        for count, point in enumerate(steps):
            if count == 0:
                timetable = _Timetable(self._patience(len(point.x)))
            if not self.loop.check:
                yield point
                continue
            is_claim = self._is_claim(point)
            if self._is_due(point, count, timetable) and math.isfinite(point.objective + largest(point.x)):
                yield from self._second_opinion(point, is_claim)
                timetable.note_failure(count, is_claim)  # a success would have ended the loop
            if is_claim:
                point = replace(point, excess=math.inf)
                if self.finish and timetable.refused_claims >= TRIALS:
                    point.status = Status.STALLED
            yield point
