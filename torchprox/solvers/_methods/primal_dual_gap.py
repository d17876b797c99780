"""How far a point of the primal-dual method is from the optimum: the duality gap, from proxes alone.

A prox returns a point u together with a subgradient y there, so h ≥ h(u) + ⟨y, · − u⟩. With such a plane under f and
under each hₖ, the objective is at least g plus a linear function. On a bounded box that has an exact minimum, which is
a lower bound. Elsewhere the optimum is taken to be no further from x than the origin is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core.loop import Iterate
from torchprox._core.operator import Operator
from torchprox._core.points import TINY, TINY_DOUBLE
from torchprox.linalg._functions import probe_like
from torchprox.linalg._reductions import norm, read
from torchprox.solvers._problem import FAR, Problem, is_box, is_indicator
from torchprox.solvers._run.scales import ZERO_SIZE


class Plane(NamedTuple):
    """A point, and a subgradient of one hₖ there."""

    point: Tensor
    subgradient: Tensor


class Saddle(NamedTuple):
    """x with a subgradient of g there, a pair for each term, and the point z with f(z) and ∇f(z)."""

    x: Tensor
    subgradient: Tensor
    pairs: list[Plane]
    z: Tensor
    value: float
    gradient: Tensor
    step: float


def bounded_box(g: Operator | None, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """The bounds of g, if it is a box that has them all."""
    if g is None or not is_box(g):
        return None
    lower, upper = (g.prox(torch.full_like(x, end)) for end in (-FAR, FAR))
    return (lower, upper) if float((upper - lower).max()) < FAR / 2 else None


def _has_a_domain(h: Operator, like: Tensor) -> bool:
    """Whether h is a set or holds one, which shows in its value far away."""
    far = math.sqrt(FAR) * probe_like(like)
    return is_indicator(h) or not math.isfinite(float(h(far).detach() + h(-far).detach()))


class Gap:
    """The figures of a point."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.g, self.terms, x = problem, problem.g, problem.others, problem.variables.start
        self.box = bounded_box(self.g, x)
        self.constraints = [_has_a_domain(term.g, term.forward(x)) for term in self.terms]
        self.first_objective = self.first_length = 0.0

    def _linear_part(self, saddle: Saddle, slope: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """How far g plus the linear function can fall from x, and the same without what rounding explains."""
        x = saddle.x
        if self.box is not None:
            room = torch.where(slope > 0, x - self.box[0], self.box[1] - x)
            return slope.abs() @ room, (slope.abs() - noise).clamp(min=0) @ room
        self.first_length = self.first_length or norm(x)
        reach = torch.linalg.vector_norm(x).clamp(min=ZERO_SIZE * self.first_length + TINY)
        residual = (slope + saddle.subgradient).abs()
        return residual.norm() * reach, (residual - noise).clamp(min=0).norm() * reach

    def figures(self, saddle: Saddle, curvature: float) -> Iterate:
        """`stationarity` is the gap over the objective. `infeasibility` is the largest relative ‖Kₖx − uₖ‖ of a set."""
        x, eps = saddle.x, torch.finfo(saddle.x.dtype).eps
        objective = x.new_zeros(()) if self.g is None else self.g.finite_total(x)
        slope, pull = saddle.gradient, saddle.gradient.abs()
        above, misses = x.new_zeros(()), [x.new_zeros(())]
        if self.problem.smooth:
            value = self.problem.f(x).detach()
            objective = objective + value
            above = above + (value - saddle.value - saddle.gradient @ (x - saddle.z)).abs()
        for term, is_constraint, (output, subgradient) in zip(self.terms, self.constraints, saddle.pairs, strict=True):
            image, pulled = term.forward(x), term.backward(subgradient)
            value = term.g.finite_total(image)
            objective, slope, pull = objective + value, slope + pulled, pull + pulled.abs()
            above = above + (value - term.g.finite_total(output) - subgradient @ (image - output)).abs()
            if is_constraint:
                size = torch.maximum(image.norm(), output.norm()).maximum(ZERO_SIZE * term.norm * x.norm())
                miss = ((image - output).norm() - eps * term.norm * x.norm()).clamp(min=0)
                misses.append(miss / size.clamp(min=TINY))
        # An x that is off by its own rounding has a slope that is off by this much.
        noise = eps * (pull + (curvature + 1 / saddle.step) * (x.abs() + x.abs().mean()))
        linear, visible = self._linear_part(saddle, slope, noise)
        objective, above, linear, visible, miss = read(objective, above, linear, visible, torch.stack(misses).max())

        self.first_objective = self.first_objective or abs(objective)
        scale = max(abs(objective), eps * self.first_objective, TINY_DOUBLE)
        point = Iterate(x, objective, miss, (above + visible) / scale, log={"step": saddle.step})
        duals, home = [pair.subgradient for pair in saddle.pairs], self.problem.home
        point.multipliers = duals if home is None else [*duals[:home], saddle.subgradient, *duals[home:]]
        point.merit, point.method = None if miss else objective, "primal_dual"
        if self.box is not None and self.problem.f_is_convex and math.isfinite(above + linear):
            point.bound = objective - above - linear - len(self.terms) * eps * abs(objective)
        return point
