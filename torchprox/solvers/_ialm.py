"""The inexact augmented Lagrangian method for functions written in torch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchprox import _checks
from torchprox._result import Result, Status
from torchprox.linalg._autograd import second_order, with_gradient
from torchprox.linalg._cg import dot, largest, norm
from torchprox.linalg._lbfgs import Steps, lbfgs
from torchprox.solvers._apgm import StepSize, apgm
from torchprox.solvers._ialm_rule import DUAL_STEPS, Schedule, ascend, violation, with_slack
from torchprox.solvers._lagrangian import Lagrangian
from torchprox.solvers._loop import Callback, Iterate, Loop, default_tol, generator
from torchprox.solvers._trust_region import least_curvature, trust_region
from torchprox.solvers._variables import Function, Point, Variables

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
        return apgm(self.problem.oracle(y, beta), x, self.problem.scaled_g(), self.step)

    def _curvature_tol(self) -> float:
        return math.sqrt(self.tol) * min(1 / self.problem.length**2, 1 / self.problem.f_scale)

    def _minimize(self, x: Tensor, y: Tensor, beta: float, tol: float) -> tuple[Tensor, float, str]:
        """The point, its scaled stationarity, and how it ended: "solved", "stuck", "cut short" or "diverged"."""
        far, error, first = 1e10 * max(self.problem.length, 1.0), math.inf, None
        for count, (point, value, grad) in enumerate(self._inner_steps(x, y, beta, tol)):
            x, error, first = point, largest(grad), value if first is None else first
            if value < first - 1e15 * (1 + abs(first)) or (count % 4 == 0 and largest(x) > far):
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
        point.extras = {
            "multipliers": multipliers,
            "eq_multipliers": multipliers[: p.equalities],
            "ineq_multipliers": multipliers[p.equalities :],
            "penalty": beta,
        }
        if self.inner == "trust-region" and math.isfinite(error):
            hessian = second_order(p.augmented(y, beta), x)[2]
            least = least_curvature(hessian, x, self.source, 1e-3 * self._curvature_tol()).estimate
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

    def steps(self, y: Tensor | None = None) -> Iterator[Iterate]:
        """The start, then one iterate for each inner solve. `y` holds multipliers in the user's units."""
        p, x, warm = self.problem, self.problem.start, y is not None
        y = x.new_zeros(p.count) if y is None else y
        if self.scale:
            y = self._rescale(x, y)
            self.step.value = p.length**2
        value, grad = p.oracle(y, self.penalty)(x)
        start = self._report(x, y, self.penalty, largest(grad) if p.g is None else math.inf)
        start.status = None if math.isfinite(value + norm(grad)) else Status.NONFINITE
        yield start
        first = norm(violation(p.constraints(x).detach() / p.c_scale, p.equalities))
        plan = Schedule(self.penalty, self.growth, first, self.dual_step, self.sigma or self.penalty)
        plan.accuracy = 1e-4 if warm else 0.03 / math.sqrt(len(x))
        kicks, idle, best = 0, 0, math.inf
        while True:
            beta, final = plan.beta, 0.5 * self.tol * p.length / self._unit(x)[1]
            new, error, ending = self._minimize(x, y, beta, plan.tolerance(final) / p.length)
            point = self._report(new, y, beta, error)
            c = p.constraints(new).detach() / p.c_scale
            outside = largest(violation(c, p.equalities))
            if ending == "diverged":
                point.residual, point.merit = math.inf, math.inf
                if outside <= 1e-6 * largest(new) / p.length and outside <= 1e3:
                    point.status = Status.UNBOUNDED
                elif not outside < math.inf or beta > 1e16:
                    point = self._report(x, y, beta, math.inf)
                    point.status = Status.STALLED if beta > 1e16 else None
                plan.beta *= 10
                yield point
                continue
            x, slack = new, with_slack(c, y, beta, p.equalities)
            met = largest(slack * p.c_scale.clamp(min=1)) <= 0.1 * self.tol
            sigma = plan.advance(norm(slack), hold=met or (ending == "cut short" and largest(slack) < error * p.length))
            y = ascend(c, y, sigma, p.equalities)
            idle = idle + 1 if point.error > 0.99 * best and (ending == "stuck" or beta > 1e12) else 0
            best = min(best, point.error)
            if not met and outside > 1e3 * torch.finfo(x.dtype).eps and beta > 100 * self.penalty:
                flat = p.regularity(x, beta, scaled=True) * p.length <= torch.finfo(x.dtype).eps ** 0.4
                if flat and point.infeasibility > self.tol and outside > 1e-4:
                    point.status = Status.INFEASIBLE if kicks == KICKS else None
                    x, kicks, idle = p.into_domain(x + 0.1 * p.noise(x, self.source)), kicks + 1, 0
                    y, plan.beta, plan.last = torch.zeros_like(y), self.penalty, math.inf
            point.status = point.status or (Status.STALLED if idle >= 8 else None)
            yield point
            if self.scale and plan.k <= RESCALINGS and not warm:
                y = self._rescale(x, y)


def ialm(
    f: Function,
    x0: Point,
    eq: Any = None,
    ineq: Any = None,
    prox: Any = None,
    inner: str = "auto",
    *,
    multipliers: Tensor | None = None,
    penalty: float = 10.0,
    growth: float = 4.0,
    dual_step: str = "classical",
    sigma: float | None = None,
    scale: bool = True,
    regularity: bool = False,
    max_inner: int = 2000,
    tol: float | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> Result:
    """Minimize f(x) + g(x) subject to eq(x) = 0 and ineq(x) ≤ 0, by the inexact augmented Lagrangian method.

    `infeasibility` is the largest violation. `stationarity` is the largest entry of ∇f + ∂g + Jᵀy, over
    max(1, ‖∇f‖∞), where y is the result's `multipliers`: those of `eq`, then those of `ineq`.

    Args:
        eq, ineq: A function of x that returns tensors, or a list of such functions.
        prox: The operator g. For a tuple or dict x0, also one operator for each tensor.
        inner: "lbfgs", "apgm" (the only one that takes `prox`), or "trust-region", which stops only at second-order
            points and reports the `least_eigenvalue` of the augmented Lagrangian's Hessian.
        multipliers, penalty: Start from those of an earlier result, with its x as x0.
        growth: The factor by which the penalty β rises.
        dual_step: "classical" is σ = β. "paper" is Algorithm 1 with σ₁ = `sigma`, by default `penalty`; with
            `scale=False` it runs on the functions as given.
        scale: Bring f and each constraint to unit size first.
        regularity: Add the ratio of the paper's condition (18) to the history.
        max_inner: The most steps in one inner solve. `max_iter` counts inner solves.
        tol: By default 1e-7 in float64 and 1e-4 otherwise.
    """
    variables = Variables(x0)
    loop = Loop("ialm", default_tol(tol, variables.dtype, 1e-7), max_iter, time_limit, callback, progress)
    if _checks.choice(inner, "inner", ("auto", "lbfgs", "apgm", "trust-region")) == "auto":
        inner = "lbfgs" if prox is None else "apgm"
    if prox is not None and inner != "apgm":
        raise ValueError(f"inner must be 'apgm' or 'auto' when prox is given, got {inner!r}")
    method = Ialm(
        Lagrangian(variables, f, eq, ineq, prox),
        loop,
        generator(seed),
        inner,
        loop.tol,
        _checks.choice(dual_step, "dual_step", DUAL_STEPS),
        _checks.number(penalty, "penalty", strict=True),
        _checks.number(growth, "growth", 1.0),
        None if sigma is None else _checks.number(sigma, "sigma", strict=True),
        scale,
        regularity,
        _checks.integer(max_inner, "max_inner", 1),
    )
    if multipliers is not None:
        multipliers = _checks.tensor(multipliers, "multipliers").detach().to(variables.start).reshape(-1)
        if len(multipliers) != method.problem.count:
            raise ValueError(f"multipliers must hold {method.problem.count} values, got {len(multipliers)}")
    return loop.run(method.steps(multipliers))
