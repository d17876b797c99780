"""The outer iterations of iALM on a factored SDP: dual steps, rank growth, the bound, and the diagnoses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._core.loop import Iterate, Loop, normal
from torchprox._core.points import TINY
from torchprox._core.result import Status
from torchprox._programs.factored.factor import ZERO_FACTOR, Factor
from torchprox._programs.factored.manifold import Manifold, OnManifold
from torchprox._programs.factored.model import QuadraticModel
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.solvers._methods.ialm import PenaltySchedule
from torchprox.solvers._methods.lagrangian import ascend, violation, with_slack

ZERO_COST = 1e-3  # an optimum near zero is judged against this share of a typical entry of X
GAP_SHARE = 0.2  # of the tolerance, which the eigenvalue's error, or the tilt, may use up
OPEN_GAP_SHARE = 0.3  # of a gap that is still open, which is then all the accuracy that the eigenvalue needs
MARGIN = 0.1  # the share of the tolerance under which an error needs no more work
HUGE_TRACE, FARKAS_ROUNDING = 1e7, 1e-9  # with no bound on tr X, infeasible means up to this times the current one
GROWTH, GROWTH_FAR, FAR = 3.0, 10.0, 1e-2  # β grows more boldly while the infeasibility stagnates above FAR
LARGEST_BETA = 1e12  # beyond it the cost is lost in the penalty's rounding
STAGNANT, IMPROVED = 0.9, 0.99  # the factors by which the infeasibility, and the error, must fall to count
PATIENCE, PATIENCE_STILL = 100, 30  # solves without improvement before a stall, and fewer if they take no step
TILT_PATIENCE = 10  # such solves after which the tilt is dropped, since it may be what holds the gap open
NOISE = 0.01  # the size of new random columns beside the factor's
FIRST_ACCURACY = 0.03  # ‖SU‖ for the first inner solve
DUAL_SHARE, ERROR_SHARE = 0.1, 0.03  # later ones aim under these shares of the dual step's effect and of the error
TIGHTENING = 0.7, 0.1  # each aim lies between these shares of the last
FINEST = 1e-14  # float64 resolves no smaller gradient of a unit problem
SINGLE_FINEST = 1e-6  # of the gradient's terms, which cancel; float32 resolves no smaller share


def random_factor(model: QuadraticModel, rank: int | None, source: torch.Generator) -> Tensor:
    """A random start with tr X = 1, by default of a rank near 2 log n."""
    rank = rank or min(model.max_rank, max(2, math.ceil(2 * math.log(model.size))))
    u = torch.randn(model.size, rank, generator=source, dtype=model.b.dtype, device="cpu").to(model.b.device)
    return u / norm(u)


def _next_accuracy(last: float, dual_effect: float, error: float) -> float:
    """The next inner tolerance. A finer solve would be undone by the dual step, or would not show in the error."""
    aim = min(DUAL_SHARE * dual_effect, ERROR_SHARE * error, TIGHTENING[0] * last)
    return max(aim, TIGHTENING[1] * last, FINEST)


@dataclass
class SdpRun:
    """One run on a model that is scaled to unit size. Iterates hold the factor, and figures in the model's units.

    `row_units` turns the constraints' values into the violations that the infeasibility is the largest of.
    """

    model: QuadraticModel
    loop: Loop
    source: torch.Generator
    row_units: Tensor | float = 1.0
    beta: float = 1.0
    lbfgs_steps: int = 300  # an inner solve that needs more than this moves the run on to Newton-CG
    newton_steps: int = 40
    thrift: int = 8  # the rank grows by at most one column in this many
    floor: float = 0.0  # an objective smaller than this is judged against this
    bound: float = -math.inf
    manifold: Manifold | None = None  # of constraints that are kept exactly
    single: bool = False  # whether L-BFGS runs in float32, as far as that gets

    def _yardstick(self, factor: Factor) -> float:
        """What errors in the objective are relative to. An optimum near zero is judged by the size of the data."""
        least = ZERO_COST * min(dot(factor.u, factor.u) + ZERO_COST, 1.0) / self.model.size
        return max(abs(float(factor.values[0])), self.floor or least)

    def _report(self, factor: Factor, accuracy: float) -> tuple[Iterate, Tensor | None]:
        """The figures, and directions to widen U along if negative curvature is what keeps the gap open."""
        model, weights, tol = self.model, factor.weights(), self.loop.tol
        cost, yardstick, y = float(factor.values[0]), self._yardstick(factor), weights[1:]
        trace, dual = dot(factor.u, factor.u), -dot(model.b, y)
        reach = trace if model.trace is None else model.trace
        slack = max(GAP_SHARE * tol * yardstick, OPEN_GAP_SHARE * abs(cost - dual)) / max(reach, TINY)
        least = model.least(weights, self.source, lambda low, at: self.loop.expired() or at - low <= max(slack, -at))
        certified = dual + reach * min(least.lower, 0.0)
        if (model.trace is not None or least.lower >= 0) and certified > self.bound:
            self.bound = certified
        gap = abs(cost - max(certified, self.bound)) + abs(dot(y, factor.c))
        infeasibility = largest(violation(factor.c, model.equalities) * self.row_units)
        point = Iterate(factor.u, cost, infeasibility, gap / yardstick, self.bound if self.bound > -math.inf else None)
        point.gap, point.method = gap, "ialm"
        point.extras, point.log = {"multipliers": y}, {"rank": factor.u.shape[1], "penalty": factor.beta}
        point.log["inner_steps"] = factor.steps
        self.violations, self.least = violation(factor.c, model.equalities), least.lower  # of the latest point
        descent = factor.tilt - least.estimate
        wanted = descent * reach > MARGIN * tol * yardstick and descent * math.sqrt(reach) > accuracy
        return point, least.vector() if wanted else None

    def _infeasible(self, factor: Factor) -> bool:
        """Whether r, the violation, is a Farkas certificate: Σ rᵢAᵢ ⪰ 0 and bᵀr < 0, up to a huge trace."""
        model, r = self.model, violation(factor.c, self.model.equalities)
        reach = HUGE_TRACE * max(1.0, dot(factor.u, factor.u)) if model.trace is None else model.trace
        floor = (dot(model.b, r) + FARKAS_ROUNDING * norm(r)) / max(reach, TINY)
        if floor >= 0:
            return False
        least = model.least(torch.cat([r.new_zeros(1), r]), self.source, lambda low, at: low > floor or at < floor)
        return least.lower > floor

    def _diagnosis(self, factor: Factor, point: Iterate, stagnant: bool) -> Status | None:
        if factor.on_ray():
            return Status.UNBOUNDED
        infeasible = point.infeasibility > self.loop.tol and stagnant and self._infeasible(factor)
        return Status.INFEASIBLE if infeasible else None

    def _widen(self, factor: Factor, directions: Tensor) -> None:
        """Lanczos finds one direction of descent, and columns of noise stand in for more."""
        factor.widen(directions)
        spare = min(factor.u.shape[1] // self.thrift, self.model.max_rank - factor.u.shape[1])
        if directions.shape[1] == 1 and spare > 0:
            noise = normal(factor.u[:, :spare], self.source)
            factor.move_to(torch.cat([factor.u, noise * (NOISE * norm(factor.u) / norm(noise))], 1))

    def _lbfgs(self, factor: Factor, single: QuadraticModel | None, accuracy: float) -> bool:
        """L-BFGS on the float32 twin of the model, if there is one, and then in float64. They share the steps."""
        first = factor.steps
        if single is not None:
            rough = factor.on_model(single)
            cost = pad(torch.zeros_like(factor.y), (1, 0), value=1.0)
            finest = SINGLE_FINEST * norm(self.model.combine(cost, factor.u, factor.image))
            rough.lbfgs(max(accuracy, finest), self.lbfgs_steps)
            if rough.u.isfinite().all():
                factor.steps = rough.steps
                factor.move_to(rough.u.double())
        return factor.lbfgs(accuracy, self.lbfgs_steps - (factor.steps - first))

    def steps(self, u: Tensor) -> Iterator[Iterate]:
        """The start, then one iterate for each inner solve."""
        model = self.model
        start, plan = (model, u, self.beta, self.loop.expired), PenaltySchedule(self.beta, GROWTH, 0.0, progress=0.5)
        factor = Factor(*start) if self.manifold is None else OnManifold(*start, self.manifold)
        yield self._report(factor, math.inf)[0]
        single = model.in_single() if self.single else None
        newton, accuracy, idle, best = False, FIRST_ACCURACY, 0, math.inf
        while True:
            # The inner solve. Once L-BFGS has failed, the problem is taken to be ill-conditioned for good.
            factor.beta, steps = plan.beta, factor.steps
            solved = not newton and self._lbfgs(factor, single, accuracy)
            if not solved and self.newton_steps:
                newton, solved = True, factor.newton(accuracy, self.newton_steps)
            factor.move_to(factor.u)  # drops the rounding that the updates along lines have gathered

            point, directions = self._report(factor, accuracy)
            slack = with_slack(factor.c, factor.y, factor.beta, model.equalities)
            outside = norm(slack)
            stagnant = outside > STAGNANT * plan.last
            point.status = self._diagnosis(factor, point, stagnant)
            idle, best = (0, point.error) if point.error < IMPROVED * best else (idle + 1, best)
            if idle > PATIENCE or (idle > PATIENCE_STILL and factor.steps == steps):
                point.status = point.status or Status.STALLED
            yardstick, size = self._yardstick(factor), max(norm(factor.u), ZERO_FACTOR)
            drift = abs(dot(point.extras["multipliers"], slack)) / yardstick  # what the violation does to the cost
            yield point

            tol = self.loop.tol  # which a problem's last check may have tightened
            if directions is not None:
                self._widen(factor, directions)
            feasible = max(point.infeasibility, drift) <= MARGIN * tol
            plan.growth = GROWTH_FAR if stagnant and point.infeasibility > FAR else GROWTH
            sigma = plan.advance(outside, hold=feasible or not solved or plan.beta > LARGEST_BETA)
            factor.y = ascend(slack, factor.y, sigma, model.equalities)
            if solved:
                accuracy = _next_accuracy(accuracy, sigma * outside * size, point.error * yardstick / size)
            if model.trace is None:
                factor.tilt = GAP_SHARE * tol * yardstick / size**2 if idle < TILT_PATIENCE and point.error < 1 else 0.0
