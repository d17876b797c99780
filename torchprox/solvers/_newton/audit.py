"""A second opinion on a first-order method, whose small residual may only mean that its steps are short.

Before "converged" is said, Newton's method estimates the optimum from the method's point. If the point is not that
good, or if the method is slow or has stalled, Newton's method goes on from it. Where that fails, the method resumes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchprox._core.operator import Operator
from torchprox._core.points import TINY_DOUBLE, doubled
from torchprox._core.result import Status
from torchprox.linalg._autograd import with_gradient
from torchprox.linalg._reductions import Map, largest, norm
from torchprox.solvers._newton.composite import Composite, Term
from torchprox.solvers._newton.outer import Estimate, Multipliers
from torchprox.solvers._newton.quick import Split, confirms
from torchprox.solvers._newton.system import LARGEST_DENSE, SMALL
from torchprox.solvers._run.loop import Iterate, Loop

# The iterations that cost about as much as a run of Newton's method: on a small problem, on one whose matrix can be
# factored, and on a larger one.
PATIENCE = 200, 500, 2000
LARGE = 50_000  # variables, from which Newton's method would cost several times the solve
MOST_SOLVES = 60  # inner solves, several times what a problem needs that can be solved
TRIALS = 4  # runs of Newton's method that may fail before a claim that none has confirmed ends the solve as stalled


def forward_backward_model(
    smooth: Sequence[Map], g: Operator | None, x: Tensor, step: float, dtype: torch.dtype
) -> Composite:
    """min Σ smooth + g, near an x that proximal gradient steps of this size have found."""
    if g is None:
        return Composite(x, smooth, [], None, dtype)
    term = Term(g, None, -sum(with_gradient(f)(x)[1] for f in smooth), 0.0 if g.convex else 1 / step)  # type: ignore[arg-type]
    return Composite(x, smooth, [term], term, dtype)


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


@dataclass
class Audit:
    """`model` states the problem, with the multipliers of a point. Without `finish`, only the method's points count.

    `impatient` hands a slow run over before it has made a claim. `report` replaces the default figures.
    `split` states the problem as f + g where it is one, which lets a large one be confirmed cheaply. With `by_gap` the
    method's stationarity is a relative gap, and otherwise a relative residual. Newton's points report the same.
    """

    model: Callable[[Iterate], Composite]
    loop: Loop
    finish: bool = True
    impatient: bool = True
    report: Callable[[Estimate], Iterate] | None = None
    split: Split | None = None
    by_gap: bool = False

    def _iterate(self, estimate: Estimate, last: Iterate, problem: Composite) -> Iterate:
        """The figures of a point of Newton's method. The extras stay those of the method's last."""
        if self.report is not None:
            return self.report(estimate)
        tol, exact = self.loop.tol, problem.exact
        point = Iterate(estimate.x.to(last.x), estimate.objective, 0.0 if exact else estimate.violation)
        gap = tol * estimate.excess(estimate.objective)
        point.stationarity, point.method = gap if self.by_gap else _residual(estimate), "newton"
        point.residual = max(gap, estimate.violation)
        point.model = partial(problem.with_multipliers, estimate.minimum.multipliers)
        point.merit, point.extras = point.objective if exact else None, dict(last.extras)
        return point

    def _second_opinion(self, point: Iterate, claimed: bool, iterations: int) -> Iterator[Iterate]:
        """The iterates of Newton's method from the point, or the point itself if it is confirmed."""
        tol = self.loop.tol
        if claimed and len(point.x) > LARGE and self.split and confirms(self.split, point.x, tol, iterations):
            yield point
            return
        problem = self.model(point)
        objective = problem.objective(doubled(point.x))
        for count, estimate in enumerate(Multipliers(problem, self.loop).estimates(point.x)):
            if claimed and estimate.excess(objective) <= 1 and (not count or not self.finish):
                yield replace(point, model=partial(problem.with_multipliers, estimate.minimum.multipliers))
                return
            found = self._iterate(estimate, point, problem)
            # With its multipliers settled, only the rounding to the user's dtype can be what keeps the gap open.
            if estimate.doubt <= estimate.allowed * math.sqrt(tol) and estimate.violation <= tol * math.sqrt(tol):
                found.status = Status.STALLED
            if self.finish:
                yield found
            if count >= MOST_SOLVES or self.loop.expired() or found.error <= tol or found.status:
                return

    def __call__(self, steps: Iterator[Iterate]) -> Iterator[Iterate]:
        """The method's iterates, as vectors, and those of Newton's method where it takes over."""
        due, slow, trials = 0, math.inf, 0
        for count, point in enumerate(steps):
            if not count and self.finish and self.impatient:
                slow = PATIENCE[(len(point.x) > SMALL) + (len(point.x) > LARGEST_DENSE)]
            point = replace(point, model=partial(self.model, point))
            if not self.loop.check:
                yield point
                continue
            ended, going = point.status == Status.STALLED, point.status is None
            claimed = point.error <= self.loop.tol and (going or ended)
            wanted = (claimed and (count >= due or ended)) or (self.finish and ended) or (going and count >= slow)
            if wanted and math.isfinite(point.objective + largest(point.x)):
                yield from self._second_opinion(point, claimed, count)
                due, slow, trials = 2 * count + 1, 4 * slow, trials + claimed
            if claimed:  # and not confirmed, or the loop would have ended
                status = Status.STALLED if self.finish and trials >= TRIALS else point.status
                point = replace(point, excess=math.inf, status=status)
            yield point
