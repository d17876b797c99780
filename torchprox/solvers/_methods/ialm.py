"""Sahin et al., "An inexact augmented Lagrangian framework for nonconvex optimization with nonlinear constraints".

Algorithm 1: minimize L in x to a tolerance, take a dual step, and raise β.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.loop import Iterate, Loop
from torchprox._core.result import Status
from torchprox.linalg._autograd import second_order, with_gradient
from torchprox.linalg._iterative.lbfgs import Steps, lbfgs
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.solvers._methods.lagrangian import Lagrangian, ascend, violation, with_slack
from torchprox.solvers._methods.proximal_gradient import StepSize, apgm
from torchprox.solvers._methods.trust_region import least_curvature, trust_region

ACCURACY_SHARE = 0.1  # the next inner solve aims at this share of the infeasibility
STEEPEST = 0.01  # but not below this share of the last aim, since one lucky iterate says little
DUAL_STEPS = ("classical", "paper")
FAR, PLUNGE = 1e10, 1e15  # an inner solve has diverged if it grows x, or lowers the value, by these factors
ON_RAY, RAY_VIOLATION = 1e-6, 1e3  # a far point is on a feasible ray if its violation is under both, the first relative
GROWTH_DIVERGED, LARGEST_BETA = 10, 1e16  # β has to outweigh the curvature of f; beyond this f is lost in rounding
STIFF_BETA = 1e12  # from here on an inner solve that gains nothing counts as stuck
IMPROVED, PATIENCE = 0.99, 8  # the run has stalled after this many stuck solves that miss this factor on the error
FIRST_ACCURACY, WARM_ACCURACY = 0.03, 1e-4  # of the first inner solve; a loose one would throw a warm start away
MARGIN = 0.1  # the share of tol under which a violation needs no larger β
CURVATURE_SHARE = 1e-3  # the reported eigenvalue is found to this share of the tolerance on it
TRAP_VIOLATION, TRAP_ROUNDING, TRAP_RISE = 1e-4, 1e3, 100  # look for a trap only well outside, after β has risen
FLAT_POWER = 0.4  # a slope under eps^0.4 is zero, given that the point is known to about eps^0.5
KICK = 0.1  # the length of a random move, as a share of the point's
RESCALINGS = 4  # outer iterations that measure the scales anew, since the start may be far from typical
LOOK, SOFTENING, SOFTENINGS = 100, 10.0, 2  # inner steps between looks for too stiff a start, and the cuts of β then
KICKS = 2  # random moves tried at a stationary point of the infeasibility, which may be a maximum


def paper_step(sigma: float, first: Scalar, current: Scalar, k: int) -> Scalar:
    """Step 3 of Algorithm 1: σ₁ min(‖c₁‖ log²2 / (‖c‖ (k + 1) log²(k + 2)), 1), for the norms `first` and `current`."""
    allowed = first * math.log(2) ** 2 / ((k + 1) * math.log(k + 2) ** 2)
    if isinstance(current, Tensor):
        return sigma * (allowed / current.clamp(min=torch.finfo(current.dtype).tiny)).clamp(max=1)
    return sigma * (allowed / current if current > allowed else 1.0)


@dataclass
class PenaltySchedule:
    """The penalty β, the dual step and the inner tolerance, from one outer iteration to the next.

    "paper": β grows at every iteration, the inner tolerance is 1/β and the dual step is `paper_step`. Its ‖c₁‖ is held
    above `floor`, since from a feasible start the multipliers would never move.
    "classical": the dual step is β, which grows only when the infeasibility has not fallen by the factor `progress`.
    """

    beta: float
    growth: float
    first: float
    rule: str = "classical"
    sigma: float = 1.0
    floor: float = 1.0
    progress: float = 0.25
    k: int = 1
    last: float = math.inf
    accuracy: float = 0.1

    def tolerance(self, final: float) -> float:
        """The stationarity that the next inner solve should reach, given the one that the last should."""
        return 1 / self.beta if self.rule == "paper" else max(final, self.accuracy)

    def advance(self, infeasibility: float, *, hold: bool = False) -> float:
        """The dual step for this iteration; β moves on to the next. `hold` keeps the classical β as it is."""
        if self.rule == "paper":
            sigma = float(paper_step(self.sigma, max(self.first, self.floor), infeasibility, self.k))
            self.beta *= self.growth
        else:
            sigma = self.beta
            if infeasibility > self.progress * self.last and not hold:
                self.beta *= self.growth
            self.accuracy = min(0.5 * self.accuracy, max(ACCURACY_SHARE * infeasibility, STEEPEST * self.accuracy))
        self.k, self.last = self.k + 1, infeasibility
        return sigma


@dataclass
class Ialm:
    """One run of the method. `steps()` yields its outer iterates, as vectors."""

    lagrangian: Lagrangian
    loop: Loop
    source: torch.Generator
    inner: str
    tol: float
    dual_step: str = "classical"
    penalty: float = 10.0
    growth: float = 4.0
    sigma: float | None = None
    scale: bool = True
    regularity: bool = False
    max_inner: int = 2000
    step: StepSize = field(default_factory=StepSize)

    def _inner_steps(self, x: Tensor, y: Tensor, beta: float, tol: float) -> Steps:
        if self.inner == "trust-region":
            return trust_region(self.lagrangian.augmented(y, beta), x, tol, self._curvature_tol(), self.source)
        if self.inner == "lbfgs":
            return lbfgs(self.lagrangian.oracle(y, beta), x)
        return apgm(self.lagrangian.oracle(y, beta), x, self.lagrangian.scaled_g(), self.step, by_entry=True)

    def _curvature_tol(self) -> float:
        return math.sqrt(self.tol) * min(1 / self.lagrangian.length**2, 1 / self.lagrangian.f_scale)

    def _is_too_stiff(self, x: Tensor, y: Tensor, beta: float, error: float) -> bool:
        """Whether the constraints are met better than stationarity, so that β only shortens the steps."""
        p = self.lagrangian
        slack = with_slack(p.constraints(x).detach() / p.c_scale, y, beta, p.equalities)
        return p.count > 0 and largest(slack) < error * p.length

    def _minimize(self, x: Tensor, y: Tensor, beta: float, tol: float, may_soften: bool) -> tuple[Tensor, float, str]:
        """The point, its scaled stationarity, and the ending: "solved", "stuck", "cut short", "stiff" or "diverged"."""
        far, error, first = FAR * max(self.lagrangian.length, 1.0) * math.sqrt(len(x)), math.inf, None
        for count, step in enumerate(self._inner_steps(x, y, beta, tol)):
            x, error, first = step.x, step.error, step.value if first is None else first
            if step.value < first - PLUNGE * (1 + abs(first)) or (count % 4 == 0 and step.length > far):
                return x, error, "diverged"
            if error <= tol and self.inner != "trust-region":
                break
            if count >= self.max_inner or self.loop.expired():
                return x, error, "cut short"
            if may_soften and count % LOOK == LOOK - 1 and self._is_too_stiff(x, y, beta, error):
                return x, error, "stiff"
        return x, error, "solved" if error <= tol else "stuck"

    def _unit(self, x: Tensor) -> tuple[float, float]:
        """What turns a scaled gradient into the reported stationarity, and into the figure that must meet `tol`."""
        p = self.lagrangian
        reported = p.f_scale / max(1.0, largest(with_gradient(p.f)(x)[1]) if p.count or p.g is not None else 1.0)
        return reported, max(reported, p.length)

    def _report(self, x: Tensor, y: Tensor, beta: float, error: float) -> Iterate:
        """The figures of x with the multipliers y + βc, for which the inner residual is the KKT residual."""
        p = self.lagrangian
        c = p.constraints(x).detach()
        estimate = ascend(c / p.c_scale, y, beta, p.equalities)
        multipliers, objective = estimate * p.f_scale / p.c_scale, p.objective(x)
        reported, strict = self._unit(x)
        slack = with_slack(c / p.c_scale, y, beta, p.equalities) * p.c_scale.clamp(min=1)
        gap = abs(dot(multipliers, c)) / max(abs(objective), min(1.0, p.f_scale))
        point = Iterate(x, objective, largest(violation(c, p.equalities)), error * reported)
        point.residual, point.penalty = max(error * strict, largest(slack), gap), p.f_scale / self.step.value
        p.note(point, multipliers, beta)
        if self.inner == "trust-region" and math.isfinite(error):
            hessian = second_order(p.augmented(y, beta), x)[2]
            least = least_curvature(hessian, x, self.source, CURVATURE_SHARE * self._curvature_tol()).estimate
            point.extras["least_eigenvalue"] = point.log["least_eigenvalue"] = least * p.f_scale
            point.residual = point.residual if least >= -self._curvature_tol() else max(point.residual, -least, 1.0)
        if self.regularity:
            point.log["regularity"] = p.regularity(x, beta, scaled=False)
        return point

    def _rescale(self, x: Tensor, y: Tensor) -> Tensor:
        """Measure the scales at x, and return the same multipliers in the new ones."""
        p = self.lagrangian
        unscaled = y * p.f_scale / p.c_scale
        p.rescale(x, self.source)
        return unscaled * p.c_scale / p.f_scale

    def _after_divergence(
        self, point: Iterate, x: Tensor, far: Tensor, y: Tensor, beta: float, outside: float
    ) -> Iterate:
        """A solve from x has run off. That shows f unbounded if it stayed feasible, and otherwise a β too low."""
        point.residual, point.merit = math.inf, math.inf
        if outside <= min(ON_RAY * largest(far) / self.lagrangian.length, RAY_VIOLATION):
            point.status = Status.UNBOUNDED
        elif not outside < math.inf or beta > LARGEST_BETA:
            point = self._report(x, y, beta, math.inf)
            point.status = Status.STALLED if beta > LARGEST_BETA else None
        return point

    def _is_trapped(self, x: Tensor, beta: float, outside: float) -> bool:
        """Whether x is a stationary point of the infeasibility itself, which no larger β can leave."""
        eps = torch.finfo(x.dtype).eps
        if not (outside > max(TRAP_ROUNDING * eps, TRAP_VIOLATION) and beta > TRAP_RISE * self.penalty):
            return False
        return self.lagrangian.regularity(x, beta, scaled=True) * self.lagrangian.length <= eps**FLAT_POWER

    def steps(self, y: Tensor | None = None) -> Iterator[Iterate]:
        """The start, then one iterate for each inner solve. `y` holds multipliers in the user's units."""
        p, x, warm = self.lagrangian, self.lagrangian.start, y is not None
        y = x.new_zeros(p.count) if y is None else y
        if self.scale:
            y = self._rescale(x, y)
            self.step.value = p.length**2
        value, grad = p.oracle(y, self.penalty)(x)
        start = self._report(x, y, self.penalty, largest(grad) if p.g is None else math.inf)
        start.status = None if math.isfinite(float(value) + norm(grad)) else Status.NONFINITE
        yield start
        first = norm(violation(p.constraints(x).detach() / p.c_scale, p.equalities))
        plan = PenaltySchedule(self.penalty, self.growth, first, self.dual_step, self.sigma or self.penalty)
        plan.accuracy = WARM_ACCURACY if warm else FIRST_ACCURACY / math.sqrt(len(x))
        kicks, idle, best = 0, 0, math.inf
        softenings = SOFTENINGS if self.dual_step == "classical" and self.scale else 0
        while True:
            beta, final = plan.beta, 0.5 * self.tol * p.length / self._unit(x)[1]
            new, error, ending = self._minimize(x, y, beta, plan.tolerance(final) / p.length, softenings > 0)
            if ending == "stiff":
                x, plan.beta, softenings = new, beta / SOFTENING, softenings - 1
                continue
            point = self._report(new, y, beta, error)
            c = p.constraints(new).detach() / p.c_scale
            outside = largest(violation(c, p.equalities))
            if ending == "diverged":
                yield self._after_divergence(point, x, new, y, beta, outside)
                plan.beta, softenings = beta * GROWTH_DIVERGED, 0
                continue
            x, slack = new, with_slack(c, y, beta, p.equalities)
            met = largest(slack * p.c_scale.clamp(min=1)) <= MARGIN * self.tol
            sigma = plan.advance(norm(slack), hold=met or (ending == "cut short" and largest(slack) < error * p.length))
            y = ascend(c, y, sigma, p.equalities)
            idle = idle + 1 if point.error > IMPROVED * best and (ending == "stuck" or beta > STIFF_BETA) else 0
            best = min(best, point.error)
            if not met and point.infeasibility > self.tol and self._is_trapped(x, beta, outside):
                point.status = Status.INFEASIBLE if kicks == KICKS else None
                x, kicks, idle = p.into_domain(x + KICK * p.noise(x, self.source)), kicks + 1, 0
                y, plan.beta, plan.last = torch.zeros_like(y), self.penalty, math.inf
            point.status = point.status or (Status.STALLED if idle >= PATIENCE else None)
            yield point
            if self.scale and plan.k <= RESCALINGS and not warm:
                y = self._rescale(x, y)
