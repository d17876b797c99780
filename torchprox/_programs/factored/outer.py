"""The outer iterations of iALM on a factored SDP: dual steps, rank growth, the bound, and the diagnoses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._core.loop import Iterate, Loop
from torchprox._core.points import TINY
from torchprox._core.result import Status
from torchprox._programs.factored.factor import Factor
from torchprox._programs.factored.inner import InnerSolver, feasible_nearby
from torchprox._programs.factored.model import QuadraticModel
from torchprox._programs.factored.newton import ZERO_FACTOR
from torchprox._programs.factored.rank import widen
from torchprox._programs.factored.spectrum import BlockSolver
from torchprox.linalg._iterative.lanczos import LeastEigenvalue
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.solvers._methods.ialm import PenaltySchedule
from torchprox.solvers._methods.lagrangian import ascend, violation, with_slack

ZERO_COST = 1e-3  # an optimum near zero is judged against this share of a typical entry of X
GAP_SHARE = 0.2  # of the tolerance, which the eigenvalue's error, or the tilt, may use up
OPEN_GAP_SHARE = 0.3  # of a gap that is still open, which is then all the accuracy that the eigenvalue needs
MARGIN = 0.1  # the share of the tolerance under which an error needs no more work
CLOSE = 0.5  # the share of the tolerance within which a feasible point nearby has to match the dual value
EXTRA_SOLVES = 4  # that may go to a proof of the bound, once the point is good enough
LANCZOS_SHARE = 2  # its steps for each of the last solve, while its bound could not end the run
HUGE_TRACE, FARKAS_ROUNDING = 1e7, 1e-9  # with no bound on tr X, infeasible means up to this times the current one
FIRST_BETA = 0.1  # of the most that the cost can fall at the given trace; a smaller β would let X grow far beyond it
GROWTH, GROWTH_FAR, FAR = 3.0, 10.0, 1e-2  # β grows more boldly while the infeasibility stagnates above FAR
PROGRESS, QUICK = (0.25, 0.5), 20  # β stays if the infeasibility falls so: after a solve of so few steps, or of more
LARGEST_BETA = 1e12  # beyond it the cost is lost in the penalty's rounding
FACE_BETA = 1e6  # a run with a face that is still infeasible at this β gives up, since it could prove nothing
STAGNANT, IMPROVED = 0.9, 0.99  # the factors by which the infeasibility, and the error, must fall to count
STUCK = 0.3  # a negative eigenvalue that keeps this share of its size through a preconditioned solve needs a column
PATIENCE, PATIENCE_STILL = 100, 30  # solves without improvement before a stall, and fewer if they take no step
TILT_PATIENCE = 10  # such solves after which the tilt is dropped, since it may be what holds the gap open
FIRST_ACCURACY = 0.03  # ‖SU‖ for the first inner solve, at most
ERROR_SHARE, STEEPEST = 0.3, 0.1  # later ones aim at this share of the error, but not under this share of the last aim


@dataclass
class SdpRun:
    """One run on a model that is scaled to unit size. Iterates hold the factor, and figures in the model's units.

    `row_units` turns the constraints' values into the violations that the infeasibility is the largest of.
    """

    model: QuadraticModel
    loop: Loop
    source: torch.Generator
    inner: InnerSolver
    row_units: Tensor | float = 1.0
    beta: float = 1.0
    floor: float = 0.0  # an objective smaller than this is judged against this

    def __post_init__(self) -> None:
        self.bound, self._blocks = -math.inf, BlockSolver(self.source)
        self._growth, self._descent = 0, math.inf  # the columns that were added last, and the curvature that was met
        self._feasible: Factor | None = None
        self._extra = 0
        self._tried, self._last = 0, math.inf  # the steps at the last search for that, and the last violation

    def _yardstick(self, factor: Factor) -> float:
        """What errors in the objective are relative to. An optimum near zero is judged by the size of the data."""
        least = ZERO_COST * min(dot(factor.u, factor.u) + ZERO_COST, 1.0) / self.model.size
        return max(abs(float(factor.values[0])), self.floor or least)

    def _reach(self, factor: Factor) -> float:
        """The trace that a negative eigenvalue of the dual matrix is weighed with."""
        return dot(factor.u, factor.u) if self.model.trace is None else self.model.trace

    def _least(self, weights: Tensor, slack: float, effort: int | None, could_end: bool) -> LeastEigenvalue:
        """To within `slack` if the run could end on it. Otherwise it costs about as much as the last solve's steps."""
        model, loop = self.model, self.loop
        if self.inner.factorization is not None and effort is not None:
            return self.inner.factorization.least(weights, slack, loop.expired)
        could_end = could_end and self.inner.factorization is None
        is_last = effort is not None and len(loop.history.get("seconds", ())) + 1 >= loop.max_iter
        steps = model.lanczos_steps if could_end or is_last else min(LANCZOS_SHARE * (effort or 0), model.lanczos_steps)

        def enough(lower: float, estimate: float) -> bool:
            would_give_a_bound = could_end and model.trace is None and estimate > MARGIN * slack > 0 > lower
            return loop.expired() or (estimate - lower <= max(slack, -estimate) and not would_give_a_bound)

        return model.least(weights, self.source, enough, steps)

    def _outside(self, factor: Factor) -> float:
        """The largest violation, beside the largest right side."""
        outside = largest(violation(factor.c, self.model.equalities) * self.row_units)
        if self.model.face is None:
            return outside
        return max(
            outside, norm(factor.across.chunk(2)[0]) / norm(self.model.face[0]) / max(norm(factor.u), ZERO_FACTOR)
        )

    def _infeasibility(self, factor: Factor) -> float:
        return max(
            self._outside(factor), largest(self.model.misses(factor.u, violation(factor.c, self.model.equalities)))
        )

    def _drift(self, factor: Factor, y: Tensor) -> float:
        """What the violations do to the cost."""
        if self.model.face is None:
            return abs(dot(y, factor.c))
        across, price = factor.across.chunk(2)
        return abs(dot(y, factor.c)) + abs(dot(price, across)) + factor.beta * dot(across, across)

    def _primal(self, factor: Factor, y: Tensor) -> Factor:
        """The factor to report: this one, or a feasible one nearby whose cost the multipliers y already prove.

        On a degenerate problem the last violations fall only at a huge penalty, long after they matter to the cost.
        """
        allowed = CLOSE * self.loop.tol * self._yardstick(factor)
        last, self._last = self._last, self._outside(factor)
        is_due = (
            self._last > PROGRESS[0] * last and factor.steps > 2 * self._tried and self._drift(factor, y) <= allowed
        )
        if is_due and self._feasible is None and self._infeasibility(factor) > self.loop.tol:
            self._tried, self._feasible = (
                factor.steps,
                feasible_nearby(factor, self._infeasibility, MARGIN * self.loop.tol),
            )
            factor.steps = factor.steps if self._feasible is None else self._feasible.steps
        lagrangian = float(factor.values[0]) + dot(y, factor.c)  # which is the dual value once U is stationary
        if self._feasible is not None and float(self._feasible.values[0]) <= lagrangian + allowed:
            return self._feasible
        self._feasible = None if is_due else self._feasible
        return factor

    def _report(self, factor: Factor, effort: int | None) -> tuple[Iterate, Iterate, LeastEigenvalue]:
        """The figures; estimates of them to steer by, whose `residual` is the drift; and the dual matrix's least
        eigenvalue. `effort` counts the last solve's steps."""
        model, tol, yardstick, reach = self.model, self.loop.tol, self._yardstick(factor), self._reach(factor)
        if model.frames:
            factor.gradient()  # for their multipliers
        weights = factor.weights().clone()
        y, primal = weights[1:], self._primal(factor, weights[1:])
        self._is_primal_done = primal is not factor
        cost, dual, drift = float(primal.values[0]), -dot(model.b, y), self._drift(primal, y)
        infeasibility, open_gap = self._infeasibility(primal), abs(cost - dual) + drift
        slack = max(GAP_SHARE * tol * yardstick, OPEN_GAP_SHARE * open_gap) / max(reach, TINY)
        least = self._least(weights, slack, effort, max(infeasibility, open_gap / yardstick) <= tol)
        certified = dual + reach * min(least.lower, 0.0)
        if (model.trace is not None or least.lower >= 0) and certified > self.bound:
            self.bound = certified
        gap = abs(cost - max(certified, self.bound)) + drift
        point = Iterate(primal.u, cost, infeasibility, gap / yardstick, self.bound if self.bound > -math.inf else None)
        point.gap, point.method, violations = gap, "ialm", violation(primal.c, model.equalities)
        point.extras = {"multipliers": y, "violations": violations, "least": least.lower, "slack": slack, "proof": None}
        point.log = {"rank": primal.u.shape[1], "penalty": factor.beta, "inner_steps": factor.steps}
        if (
            point.error <= tol
            and factor.tilt
            and cost - self.bound > 2 * tol * yardstick
            and self._extra < EXTRA_SOLVES
            and not self.loop.expired()
        ):
            self._extra, point.residual = self._extra + 1, 2 * tol
        likely = min(abs(cost - dual - reach * min(least.estimate, 0.0)) + drift, gap)
        return point, Iterate(None, cost, self._outside(primal), likely / yardstick, residual=drift / yardstick), least

    def _proof(self, factor: Factor) -> Tensor | None:
        """The violation r, if it is a Farkas certificate: Σ rᵢAᵢ ⪰ 0 and bᵀr < 0, up to a huge trace."""
        model, r = self.model, violation(factor.c, self.model.equalities).clone()
        if model.frames:  # they are never violated, and take the weights that balance the others'
            factor.make_tangent(model.combine(pad(r, (1, 0)), factor.u, factor.image), r)
        reach = HUGE_TRACE * max(1.0, dot(factor.u, factor.u)) if model.trace is None else model.trace
        floor = (dot(model.b, r) + FARKAS_ROUNDING * norm(r)) / max(reach, TINY)

        def enough(lower: float, estimate: float) -> bool:
            return lower > floor or estimate < floor or self.loop.expired()

        holds = floor < 0 and model.least(pad(r, (1, 0)), self.source, enough, model.lanczos_steps).lower > floor
        return r if holds else None

    def _diagnosis(self, factor: Factor, point: Iterate, stagnant: bool) -> Status | None:
        if factor.on_ray():
            return Status.UNBOUNDED
        if not (point.infeasibility > self.loop.tol and stagnant):
            return None
        if self.model.face is not None:
            return Status.STALLED if factor.beta > FACE_BETA else None
        point.extras["proof"] = self._proof(factor)
        return None if point.extras["proof"] is None else Status.INFEASIBLE

    def _widened(self, factor: Factor, least: LeastEigenvalue, accuracy: float) -> bool:
        """Add columns, if negative curvature and not the inner solve's error is what keeps the gap open."""
        descent, reach, rank = factor.tilt - least.estimate, self._reach(factor), factor.u.shape[1]
        is_stuck, self._descent = descent > STUCK * self._descent, descent
        is_real = descent * math.sqrt(reach) > accuracy if self.inner.factorization is None else is_stuck
        if not (is_real and descent * reach > MARGIN * self.loop.tol * self._yardstick(factor)):
            self._growth = 0
            return False
        # Twice as many each time in a row, so that a rank that has fallen too far soon grows back.
        self._growth = max(1 + rank // 2, min(2 * self._growth, self.inner.widest))
        if least.steps:
            dual, ends = self.model.on_face(factor.weights()), replace(least, estimate=-descent)
            directions = self._blocks.descents(
                lambda v: dual(v).sub_(v, alpha=factor.tilt), factor.u, ends, self._growth
            )
        else:
            directions = least.vector()[:, : self._growth]
        if directions.numel():
            widen(factor, directions)
        return True

    def steps(self, u: Tensor, y: Tensor | None = None) -> Iterator[Iterate]:
        """The start, then one iterate for each inner solve. With multipliers `y`, the start is taken to be near."""
        model, inner = self.model, self.inner
        factor = Factor(model, u, torch.zeros_like(model.b) if y is None else y, self.beta, self.loop.expired)
        point, _, least = self._report(factor, None)
        yield point
        if y is None and not model.frames and model.trace is not None and least.estimate < 0:
            factor.beta = max(self.beta, -FIRST_BETA * least.estimate * model.trace)
            factor.reprice()
        plan, idle, best = PenaltySchedule(factor.beta, GROWTH, 0.0), 0, math.inf
        accuracy = FIRST_ACCURACY
        while True:
            steps, was_stiff = factor.steps, inner.is_stiff
            factor, solved = inner.solve(factor, accuracy, self.loop.tol * self._yardstick(factor))
            point, guess, least = self._report(factor, factor.steps - steps)
            slack = with_slack(factor.c, factor.y, factor.beta, model.equalities)
            outside = math.hypot(norm(slack), 0.0 if model.face is None else norm(model.face @ factor.u))
            stagnant = outside > STAGNANT * plan.last
            point.status = self._diagnosis(factor, point, stagnant)
            error = max(guess.error, MARGIN * min(point.error, 1.0))
            idle, best = (0, error) if error < IMPROVED * best else (idle + 1, best)
            if idle > PATIENCE or (idle > PATIENCE_STILL and factor.steps == steps):
                point.status = point.status or Status.STALLED
            point.extras |= {"likely error": max(guess.error, point.infeasibility), "is stiff": inner.is_stiff}
            yield point
            if inner.is_stiff and not was_stiff:  # Newton's method goes on with the same inner problem
                continue

            tol = self.loop.tol  # which a problem's last check may have tightened
            yardstick, size = self._yardstick(factor), max(norm(factor.u), ZERO_FACTOR)
            feasible = max(point.infeasibility, guess.residual) <= MARGIN * tol
            plan.growth = GROWTH_FAR if stagnant and guess.infeasibility > FAR else GROWTH
            plan.progress = PROGRESS[factor.steps - steps > QUICK]
            hold = feasible or not solved or plan.beta > LARGEST_BETA
            sigma = 0.0 if self._is_primal_done else plan.advance(outside, hold=hold)
            if model.face is not None:
                factor.price_face()
                factor.reprice()
                factor.gradient()
            is_wider = self._widened(factor, least, inner.aim)
            factor.y, factor.beta = ascend(slack, factor.y, sigma, model.equalities), plan.beta
            if model.trace is None and inner.factorization is None:
                factor.tilt = GAP_SHARE * tol * yardstick / size**2 if idle < TILT_PATIENCE and guess.error < 1 else 0.0
            factor.move_to(factor.u.clone()) if is_wider else factor.reprice()
            if solved or is_wider:
                accuracy = max(ERROR_SHARE * min(guess.error, 1.0) * yardstick / size, STEEPEST * accuracy)
