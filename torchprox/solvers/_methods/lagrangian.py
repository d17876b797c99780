"""A user's objective and constraints, scaled to unit size, and their augmented Lagrangian."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.loop import normal
from torchprox._core.operator import Operator
from torchprox._core.points import TINY
from torchprox.calculus import Scaled
from torchprox.linalg._autograd import gradient_of, joint_gradient, recorded, traced, unread_gradient
from torchprox.linalg._lbfgs import Oracle
from torchprox.linalg._reductions import largest, norm, unread
from torchprox.solvers._methods.ialm_rule import augmentation, augmentation_oracle, violation
from torchprox.solvers._methods.proximal_gradient import finite_value
from torchprox.solvers._run.scales import PROBE_POWER
from torchprox.solvers._run.variables import Function, Variables

LEAST_LENGTH = 1e-2  # of the length before, so that a point that passes near zero does not collapse the scales
PROBES = 6  # random directions, enough for a scale within a factor of two


class Lagrangian:
    """min f + g subject to c = 0 and c ≤ 0, on the vector of `variables`.

    `length` is the size of an entry of x. `f_scale` and `c_scale` are how much f and each constraint change over that
    length, and the method works on f / f_scale and c / c_scale.
    """

    def __init__(self, variables: Variables, f: Function, eq: Any, ineq: Any, prox: Any) -> None:
        self.variables = variables
        self.g = None if prox is None else variables.operator(prox, "prox")
        self.start = self.into_domain(variables.start)
        self.f = variables.scalar_function(f, "f")
        self.eq, self.ineq = variables.vector_function(eq, "eq"), variables.vector_function(ineq, "ineq")
        self.equalities = len(self.eq(self.start))
        self.count = self.equalities + len(self.ineq(self.start))
        self.length, self.f_scale, self.c_scale = 1.0, 1.0, self.start.new_ones(self.count)

    def into_domain(self, x: Tensor) -> Tensor:
        """The nearest point at which g is finite."""
        return x if self.g is None else self.g.prox(x, TINY)

    def constraints(self, x: Tensor) -> Tensor:
        """All constraints, in the user's units."""
        if self.equalities in (0, self.count):
            return self.eq(x) if self.equalities else self.ineq(x)
        return torch.cat([self.eq(x), self.ineq(x)])

    def objective(self, x: Tensor) -> float:
        """f + g, in the user's units."""
        return float(self.f(x).detach()) + finite_value(self.g, x)

    def extras(self, multipliers: Tensor, beta: float) -> dict[str, Any]:
        """The fields of an `IalmResult`."""
        equalities, inequalities = multipliers[: self.equalities], multipliers[self.equalities :]
        return {
            "multipliers": multipliers,
            "eq_multipliers": equalities,
            "ineq_multipliers": inequalities,
            "penalty": beta,
        }

    def scaled_g(self) -> Operator | None:
        """g / f_scale."""
        return self.g if self.g is None or self.g.is_set else Scaled(self.g, 1 / self.f_scale)

    def augmented(self, y: Tensor, beta: float) -> Callable[[Tensor], Tensor]:
        """The smooth part of the scaled augmented Lagrangian."""
        if not self.count:
            return lambda x: self.f(x) / self.f_scale
        return lambda x: (
            self.f(x) / self.f_scale + augmentation(self.constraints(x) / self.c_scale, y, beta, self.equalities)
        )

    def oracle(self, y: Tensor, beta: float) -> Oracle:
        """The value and the gradient of `augmented`."""
        augment = augmentation_oracle(y, beta, self.equalities, self.c_scale)
        share = recorded(lambda: self.start.new_full((), 1 / self.f_scale))

        def oracle(x: Tensor) -> tuple[Scalar, Tensor]:
            leaf, (f, c) = traced(lambda x: (self.f(x), self.constraints(x)), x)
            added, weights = augment(c.detach())
            value = unread(added.addcmul(f.detach(), share))
            return value, joint_gradient([(f, share), (c, weights)], leaf)

        return oracle if self.count else unread_gradient(self.augmented(y, beta))

    def noise(self, x: Tensor, source: torch.Generator) -> Tensor:
        """A random move in which each entry has about the size `length`."""
        return self.length * normal(x, source)

    def rescale(self, x: Tensor, source: torch.Generator) -> None:
        """Estimate the scales at x from differences along random directions. Curvature covers for a zero slope."""

        def values(point: Tensor) -> Tensor:
            f = self.f(point) if self.g is None else self.f(point) + self.g.finite_total(point)
            return torch.cat([f[None], self.constraints(point)]).detach()

        self.length = max(norm(x) / math.sqrt(len(x)), LEAST_LENGTH * self.length) if largest(x) else self.length
        h, centre, changes = torch.finfo(x.dtype).eps ** PROBE_POWER / 2, values(x), []
        for _ in range(PROBES):
            move = h * self.noise(x, source)
            ahead, behind = (values(self.into_domain(x + sign * move)) - centre for sign in (1, -1))
            bend = (ahead + behind).abs() / (2 * h * h * len(x)) if self.g is None else 0 * centre
            changes.append(torch.maximum((ahead.abs() + behind.abs()) / (2 * h), bend).nan_to_num(math.nan, 0.0))
        scales = torch.stack(changes).square().nanmean(0).sqrt()
        before = torch.cat([x.new_full((1,), self.f_scale), self.c_scale])
        scales = torch.where((scales > 0) & scales.isfinite(), scales, before)
        self.f_scale, self.c_scale = float(scales[0]), scales[1:]

    def regularity(self, x: Tensor, beta: float, *, scaled: bool) -> float:
        """dist(−DAᵀA, ∂g/β) / ‖A‖, the ratio that condition (18) bounds from below. With g, by a short prox step."""
        scale = self.c_scale if scaled else 1.0
        leaf, c = traced(lambda x: violation(self.constraints(x) / scale, self.equalities), x)
        pull, size = gradient_of(c, leaf, c.detach()), norm(c.detach())
        if size == 0:
            return math.inf
        if self.g is not None and largest(pull):
            t = torch.finfo(x.dtype).eps ** 0.5 * self.length / largest(pull)
            pull = (x - self.g.prox(x - t * pull, t / (beta * self.f_scale))) / t
        return norm(pull) / size
