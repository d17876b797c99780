"""The proximal gradient method, with backtracking, and with momentum that restarts."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.operator import Operator, Set
from torchprox._core.points import TINY, TINY_DOUBLE
from torchprox.linalg._lbfgs import Oracle, Steps, noise
from torchprox.linalg._momentum import Momentum
from torchprox.linalg._reductions import dot, dots

BACKTRACKS = 100  # halvings of the step, which span 30 orders of magnitude
SLACK = 0.1  # a step that uses less than this share of the quadratic model's allowance is doubled
CREEP = 1.05  # any other accepted step grows by this factor, so that an early cut does not last


@dataclass
class StepSize:
    """A step size that carries over from one run to the next. It is left alone if `fixed`."""

    value: float = 1.0
    fixed: bool = False


def is_indicator(g: Operator) -> bool:
    """Whether g is a set, or sets on the parts of a vector."""
    return isinstance(g, Set) or getattr(g, "is_set", False)


def finite_value(g: Operator | None, x: Tensor) -> float:
    """g at an output of its prox. For a set that is zero, and nothing is read."""
    return 0.0 if g is None or is_indicator(g) else float(g.finite_total(x).detach())


def _backtrack(
    oracle: Oracle, g: Operator | None, y: Tensor, value: float, grad: Tensor, step: StepSize
) -> tuple[Tensor, float, Tensor, Tensor] | None:
    """A proximal gradient step from y that stays under the quadratic model: the point, f, ∇f and a subgradient of g."""
    for _ in range(BACKTRACKS):
        forward = y.add(grad, alpha=-step.value)
        x = forward if g is None else g.prox(forward, step.value)
        new_value, new_grad = oracle(x)
        found = x, new_value, new_grad, (forward - x) / step.value
        if step.fixed:
            return found
        move = x - y
        length, slope, size = dots((move, move), (grad, move), (new_grad, new_grad))
        allowed, excess = length / (2 * step.value), new_value - value - slope
        if abs(excess) <= noise(value, x):  # the values say nothing, so measure the curvature by the gradients
            excess = dot(new_grad - grad, move) / 2
        if excess <= allowed and math.isfinite(size):
            step.value = min(step.value * (2.0 if excess < SLACK * allowed and allowed > 0 else CREEP), 1 / TINY)
            return found
        step.value = max(step.value / 2, TINY_DOUBLE)
    return None


def apgm(oracle: Oracle, x: Tensor, g: Operator | None, step: StepSize, accelerate: bool = True) -> Steps:
    """Minimize f + g. The value yielded is that of f + g, and the vector is an element of ∇f(x) + ∂g(x)."""
    momentum, y, total = Momentum(), x, math.inf
    value, grad = oracle(y)
    while True:
        found = _backtrack(oracle, g, y, value, grad, step) if math.isfinite(value) else None
        if found is None and y is x:
            return
        if found is not None:
            new, new_value, new_grad, subgradient = found
            new_total = new_value + finite_value(g, new)
        if found is None or (y is not x and new_total > total + noise(total, x)):
            momentum.restart()
            y = x
            value, grad = oracle(y)
            continue
        yield new, new_total, new_grad + subgradient
        if y is x and torch.equal(new, x):
            return
        if not accelerate or (y is not x and dot(y - new, new - x) > 0):
            momentum.restart()
        total = new_total
        x, y = new, momentum.extrapolate(new, x)
        value, grad = (new_value, new_grad) if y is x else oracle(y)
