"""A second opinion on f + g that a large problem can afford: a few vectors, and fewer steps than the solve took.

A bounded box gives a duality gap for nothing. Otherwise each variable is put in units of its own curvature, and
gradient steps go on from the point. If they cut the residual a good deal further and the objective stays where it was,
no stiff variable has hidden a soft one. Whatever this cannot confirm is left to Newton's method.
"""

import itertools
import math

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.loop import generator, normal
from torchprox._core.operator import Operator, PureTorch
from torchprox._core.points import TINY
from torchprox.linalg._autograd import unread_gradient
from torchprox.linalg._iterative.lbfgs import Oracle
from torchprox.linalg._reductions import dot, norm
from torchprox.solvers._methods.primal_dual_gap import bounded_box
from torchprox.solvers._methods.proximal_gradient import StepSize, apgm
from torchprox.solvers._problem import Problem, finite_value
from torchprox.solvers._run.scales import PROBE_POWER

PROBES = 3  # of the curvature
EVEN = 100.0  # the ratio of two curvatures up to which their variables share one unit
CUT = 30.0  # the factor by which the residual has to fall
LEAST_STEPS, SHARE = 8, 0.6  # the steps that may be taken: this many, and this share of the solve's
RESIDUAL_ULPS = 10  # in units of eps, the relative residual that rounding leaves


class _Rescaled(PureTorch):
    """g(units × w), for a separable g."""

    def __init__(self, g: Operator, units: Tensor) -> None:
        self.g, self.units = g, units

    def __call__(self, x: Tensor) -> Tensor:
        return self.g.finite_total(self.units * x)

    def prox(self, x: Tensor, step: float | Tensor = 1.0) -> Tensor:
        return self.g.prox(self.units * x, step * self.units.square()) / self.units


def _curvatures(oracle: Oracle, x: Tensor, gradient: Tensor) -> Tensor:
    """About the size of each row of the Hessian, from short moves with random signs."""
    length = torch.finfo(x.dtype).eps ** PROBE_POWER * (norm(x) / math.sqrt(len(x)) or 1.0)
    sizes, source = torch.zeros_like(x), generator(0)
    for _ in range(PROBES):
        moved = normal(x, source).sign_().mul_(length).add_(x)
        torch.maximum(sizes, (oracle(moved)[1] - gradient).abs_(), out=sizes)
    return sizes.div_(length)


def confirms(problem: Problem, x: Tensor, tol: float, iterations: int) -> bool:
    """Whether x is within `tol` of the optimum, as far as this can show after a solve of so many iterations."""
    if not problem.smooth or len(problem.terms) > 1 or any(term.c for term in problem.terms):
        return False
    oracle, g = unread_gradient(problem.f), problem.terms[0].g if problem.terms else None
    value, gradient = oracle(x)
    objective = float(value) + finite_value(g, x)
    allowed = tol * abs(objective)
    box = bounded_box(g, x)
    if box is not None and dot(gradient, x - box[0].where(gradient > 0, box[1])) <= allowed:
        return True
    del box

    sizes = _curvatures(oracle, x, gradient)
    steepest = float(sizes.max())
    if not 0 < steepest < math.inf:
        return False
    # A row's size is a random sum, so a few are small by chance. They count as soft, which only costs steps.
    soft = (sizes * EVEN < steepest) & (sizes > 0)
    if bool(soft.any()) and (g is None or g.separable):
        units = (steepest / EVEN / sizes).sqrt_().where(soft, 1.0)
        oracle, g, x = unread_gradient(lambda w: problem.f(units * w)), g and _Rescaled(g, units), x / units
    elif float(sizes.median()) * EVEN < steepest or float(soft.float().mean()) > 1 / EVEN:
        return False
    del sizes, soft, gradient

    first, eps = 0.0, torch.finfo(x.dtype).eps
    steps = apgm(oracle, x, g, StepSize(1 / steepest))
    for step in itertools.islice(steps, LEAST_STEPS + int(SHARE * iterations)):
        check_deadline()
        if objective - step.value > allowed / 2 + RESIDUAL_ULPS * eps * abs(objective):
            return False
        first = first or step.error + TINY
        if step.error <= max(first / CUT, RESIDUAL_ULPS * eps * step.length * steepest / EVEN):
            return True
    return False
