"""The outer iterations of the inexact augmented Lagrangian method, on functions written in torch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox._core.loop import Iterate, Loop
from torchprox._core.result import Status
from torchprox.linalg._autograd import second_order, with_gradient
from torchprox.linalg._lbfgs import Steps, lbfgs
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.solvers._methods.ialm_rule import Schedule, ascend, violation, with_slack
from torchprox.solvers._methods.lagrangian import Lagrangian
from torchprox.solvers._methods.proximal_gradient import StepSize, apgm
from torchprox.solvers._methods.trust_region import least_curvature, trust_region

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
KICKS = 2  # random moves tried at a stationary point of the infeasibility, which may be a maximum


@dataclass
class Ialm:
    """One run of the method. `steps()` yields its outer iterates."""

    problem: Lagrangian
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
            return trust_region(self.problem.augmented(y, beta), x, tol, self._curvature_tol(), self.source)
        if self.inner == "lbfgs":
            return lbfgs(self.problem.oracle(y, beta), x)
        return apgm(self.problem.oracle(y, beta), x, self.problem.scaled_g(), self.step, by_entry=True)

    def _curvature_tol(self) -> float:
        return math.sqrt(self.tol) * min(1 / self.problem.length**2, 1 / self.problem.f_scale)

    def _minimize(self, x: Tensor, y: Tensor, beta: float, tol: float) -> tuple[Tensor, float, str]:
        """The point, its scaled stationarity, and how it ended: "solved", "stuck", "cut short" or "diverged"."""
        far, error, first = FAR * max(self.problem.length, 1.0) * math.sqrt(len(x)), math.inf, None
        for count, step in enumerate(self._inner_steps(x, y, beta, tol)):
            x, error, first = step.x, step.error, step.value if first is None else first
            if step.value < first - PLUNGE * (1 + abs(first)) or (count % 4 == 0 and step.length > far):
                return x, error, "diverged"
            if error <= tol and self.inner != "trust-region":
                break
            if count >= self.max_inner or self.loop.expired():
                return x, error, "cut short"
        return x, error, "solved" if error <= tol else "stuck"

    def _unit(self, x: Tensor) -> tuple[float, float]:
        """What turns a scaled gradient into the reported stationarity, and into the figure that must meet `tol`."""
        p = self.problem
        reported = p.f_scale / max(1.0, largest(with_gradient(p.f)(x)[1]) if p.count or p.g is not None else 1.0)
        return reported, max(reported, p.length)

    def _report(self, x: Tensor, y: Tensor, beta: float, error: float) -> Iterate:
        """The figures of x with the multipliers y + βc, for which the inner residual is the KKT residual."""
        p = self.problem
        c = p.constraints(x).detach()
        estimate = ascend(c / p.c_scale, y, beta, p.equalities)
        multipliers, objective = estimate * p.f_scale / p.c_scale, p.objective(x)
        reported, strict = self._unit(x)
        slack = with_slack(c / p.c_scale, y, beta, p.equalities) * p.c_scale.clamp(min=1)
        gap = abs(dot(multipliers, c)) / max(abs(objective), min(1.0, p.f_scale))
        point = Iterate(p.variables.unpack(x), objective, largest(violation(c, p.equalities)), error * reported)
        point.residual, point.log["penalty"] = max(error * strict, largest(slack), gap), beta
        point.extras, point.hidden = p.extras(multipliers, beta), x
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
        p = self.problem
        unscaled = y * p.f_scale / p.c_scale
        p.rescale(x, self.source)
        return unscaled * p.c_scale / p.f_scale

    def _after_divergence(
        self, point: Iterate, x: Tensor, far: Tensor, y: Tensor, beta: float, outside: float
    ) -> Iterate:
        """A solve from x has run off. That shows f unbounded if it stayed feasible, and otherwise a β too low."""
        point.residual, point.merit = math.inf, math.inf
        if outside <= min(ON_RAY * largest(far) / self.problem.length, RAY_VIOLATION):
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
        return self.problem.regularity(x, beta, scaled=True) * self.problem.length <= eps**FLAT_POWER

    def steps(self, y: Tensor | None = None) -> Iterator[Iterate]:
        """The start, then one iterate for each inner solve. `y` holds multipliers in the user's units."""
        p, x, warm = self.problem, self.problem.start, y is not None
        y = x.new_zeros(p.count) if y is None else y
        if self.scale:
            y = self._rescale(x, y)
            self.step.value = p.length**2
        value, grad = p.oracle(y, self.penalty)(x)
        start = self._report(x, y, self.penalty, largest(grad) if p.g is None else math.inf)
        start.status = None if math.isfinite(float(value) + norm(grad)) else Status.NONFINITE
        yield start
        first = norm(violation(p.constraints(x).detach() / p.c_scale, p.equalities))
        plan = Schedule(self.penalty, self.growth, first, self.dual_step, self.sigma or self.penalty)
        plan.accuracy = WARM_ACCURACY if warm else FIRST_ACCURACY / math.sqrt(len(x))
        kicks, idle, best = 0, 0, math.inf
        while True:
            beta, final = plan.beta, 0.5 * self.tol * p.length / self._unit(x)[1]
            new, error, ending = self._minimize(x, y, beta, plan.tolerance(final) / p.length)
            point = self._report(new, y, beta, error)
            c = p.constraints(new).detach() / p.c_scale
            outside = largest(violation(c, p.equalities))
            if ending == "diverged":
                yield self._after_divergence(point, x, new, y, beta, outside)
                plan.beta *= GROWTH_DIVERGED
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
