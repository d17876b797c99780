"""The outer iterations of iALM on a factored SDP: dual steps, rank growth, the bound, and the diagnoses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._result import Status
from torchprox.linalg._cg import dot, largest, norm
from torchprox.solvers._burer_monteiro import Factor
from torchprox.solvers._ialm_rule import Schedule, ascend, violation, with_slack
from torchprox.solvers._loop import Iterate, Loop, normal
from torchprox.solvers._quadratic_model import QuadraticModel


def random_factor(model: QuadraticModel, rank: int | None, source: torch.Generator) -> Tensor:
    """A random start with tr X = 1, by default of a rank near 2 log n."""
    rank = rank or min(model.max_rank, max(2, math.ceil(2 * math.log(model.size))))
    u = torch.randn(model.size, rank, generator=source, dtype=model.b.dtype, device="cpu").to(model.b.device)
    return u / norm(u)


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

    def _yardstick(self, factor: Factor) -> float:
        """What errors in the objective are relative to. An optimum near zero is judged by the size of the data."""
        least = 1e-3 * min(dot(factor.u, factor.u) + 1e-3, 1.0) / self.model.size
        return max(abs(float(factor.values[0])), self.floor or least)

    def _report(self, factor: Factor, accuracy: float) -> tuple[Iterate, Tensor | None]:
        """The figures, and directions to widen U along if negative curvature is what keeps the gap open."""
        model, weights, tol = self.model, factor.weights(), self.loop.tol
        cost, yardstick, y = float(factor.values[0]), self._yardstick(factor), weights[1:]
        trace, dual = dot(factor.u, factor.u), -dot(model.b, y)
        reach = trace if model.trace is None else model.trace
        slack = max(0.2 * tol * yardstick, 0.3 * abs(cost - dual)) / max(reach, 1e-30)
        least = model.least(weights, self.source, lambda low, at: self.loop.expired() or at - low <= max(slack, -at))
        certified = dual + reach * min(least.lower, 0.0)
        if (model.trace is not None or least.lower >= 0) and certified > self.bound:
            self.bound = certified
        gap = abs(cost - max(certified, self.bound)) + abs(dot(y, factor.c))
        infeasibility = largest(violation(factor.c, model.equalities) * self.row_units)
        point = Iterate(factor.u, cost, infeasibility, gap / yardstick, self.bound if self.bound > -math.inf else None)
        point.extras, point.log = {"multipliers": y}, {"rank": factor.u.shape[1], "penalty": factor.beta}
        point.log["inner_steps"] = factor.steps
        descent = factor.tilt - least.estimate
        wanted = descent * reach > 0.1 * tol * yardstick and descent * math.sqrt(reach) > accuracy
        return point, least.vector() if wanted else None

    def _infeasible(self, factor: Factor) -> bool:
        """Whether r, the violation, is a Farkas certificate: Σ rᵢAᵢ ⪰ 0 and bᵀr < 0, up to a huge trace."""
        model, r = self.model, violation(factor.c, self.model.equalities)
        reach = 1e7 * max(1.0, dot(factor.u, factor.u)) if model.trace is None else model.trace
        floor = (dot(model.b, r) + 1e-9 * norm(r)) / max(reach, 1e-30)
        if floor >= 0:
            return False
        least = model.least(torch.cat([r.new_zeros(1), r]), self.source, lambda low, at: low > floor or at < floor)
        return least.lower > floor

    def steps(self, u: Tensor) -> Iterator[Iterate]:
        """The start, then one iterate for each inner solve."""
        model, tol = self.model, self.loop.tol
        factor, plan = Factor(model, u, self.beta, self.loop.expired), Schedule(self.beta, 3.0, 0.0, progress=0.5)
        yield self._report(factor, math.inf)[0]
        newton, accuracy, idle, best = False, 0.03, 0, math.inf
        while True:
            factor.beta, steps = plan.beta, factor.steps
            solved = not newton and factor.lbfgs(accuracy, self.lbfgs_steps)
            if not solved and self.newton_steps:
                newton, solved = True, factor.newton(accuracy, self.newton_steps)
            factor.move_to(factor.u)
            point, directions = self._report(factor, accuracy)
            slack = with_slack(factor.c, factor.y, factor.beta, model.equalities)
            if factor.on_ray():
                point.status = Status.UNBOUNDED
            elif point.infeasibility > tol and norm(slack) > 0.9 * plan.last and self._infeasible(factor):
                point.status = Status.INFEASIBLE
            idle, best = (0, point.error) if point.error < 0.99 * best else (idle + 1, best)
            if idle > 100 or (idle > 30 and factor.steps == steps):
                point.status = point.status or Status.STALLED
            yardstick, size = self._yardstick(factor), max(norm(factor.u), 1e-8)
            drift = abs(dot(point.extras["multipliers"], slack)) / yardstick
            yield point
            if directions is not None:
                factor.widen(directions)
                spare = min(factor.u.shape[1] // self.thrift, model.max_rank - factor.u.shape[1])
                if directions.shape[1] == 1 and spare > 0:  # Lanczos finds one direction, and noise stands in for more
                    noise = normal(factor.u[:, :spare], self.source)
                    factor.move_to(torch.cat([factor.u, noise * (0.01 * norm(factor.u) / norm(noise))], 1))
            feasible = max(point.infeasibility, drift) <= 0.1 * tol
            plan.growth = 10.0 if norm(slack) > 0.9 * plan.last and point.infeasibility > 1e-2 else 3.0
            sigma = plan.advance(norm(slack), hold=feasible or not solved or plan.beta > 1e12)
            factor.y = ascend(slack, factor.y, sigma, model.equalities)
            if solved:
                target = min(0.1 * sigma * norm(slack) * size, 0.03 * point.error * yardstick / size)
                accuracy = max(min(target, 0.7 * accuracy), 0.1 * accuracy, 1e-14)
            if model.trace is None:
                factor.tilt = 0.2 * tol * yardstick / size**2 if idle < 10 and point.error < 1 else 0.0
