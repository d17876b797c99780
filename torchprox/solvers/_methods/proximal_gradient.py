"""The proximal gradient method, with backtracking, and with momentum that restarts."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._core.foreach import foreach
from torchprox._core.operator import Operator
from torchprox._core.points import TINY, TINY_DOUBLE
from torchprox.linalg._iterative.lbfgs import Oracle, Step, Steps, noise
from torchprox.linalg._iterative.momentum import Momentum
from torchprox.linalg._reductions import read_products, unread_largest
from torchprox.solvers._problem import unread_value

BACKTRACKS = 100  # halvings of the step, which span 30 orders of magnitude
SLACK = 0.1  # a step that uses less than this share of the quadratic model's allowance is doubled
CREEP = 1.05  # any other accepted step grows by this factor, so that an early cut does not last


@dataclass
class StepSize:
    """A step size that carries over from one run to the next. It is left alone if `fixed`."""

    value: float = 1.0
    fixed: bool = False


class _Accepted(NamedTuple):
    step: Step
    smooth: tuple[float, Tensor]  # f and ∇f there
    moved: float  # the squared distance from where the step began
    onward: float  # the product of that move with the one from the last iterate


def _backtrack(
    oracle: Oracle, g: Operator | None, y: Tensor, at: tuple[Any, Tensor], last: Tensor, size: StepSize, by_entry: bool
) -> _Accepted | None:
    """A proximal gradient step from y, where f and ∇f are `at`, that stays under the quadratic model."""
    value, grad = at
    for _ in range(BACKTRACKS):
        if not isinstance(value, Tensor) and not math.isfinite(value):
            return None
        forward = y.add(grad, alpha=-size.value)
        x = forward if g is None else g.prox(forward, size.value)
        new_value, new_grad = oracle(x)
        move, stride, pushed = foreach("sub", [x, x, forward], [y, last, x])
        residual = new_grad if g is None else new_grad.add(pushed, alpha=min(1 / size.value, torch.finfo(x.dtype).max))
        vectors = move, grad, new_grad, residual, x, stride
        pairs = (0, 0), (0, 1), (0, 2), (0, 5), (2, 2), (3, 3), (4, 4)
        values = value, new_value, unread_value(g, x), unread_largest(residual) if by_entry else 0.0
        moved, slope, new_slope, onward, *squares, value, new_value, rest, entry = read_products(
            vectors, pairs, *values
        )
        steepness, error, length = map(math.sqrt, squares)
        step = Step(x, new_value + rest, residual, entry if by_entry else error, length, steepness)
        allowed, excess = moved / (2 * size.value), new_value - value - slope
        if abs(excess) <= noise(value, x):  # the values say nothing, so measure the curvature by the gradients
            excess = (new_slope - slope) / 2
        if math.isfinite(value) and (size.fixed or (excess <= allowed and math.isfinite(steepness))):
            if not size.fixed:
                size.value = min(size.value * (2.0 if excess < SLACK * allowed and allowed > 0 else CREEP), 1 / TINY)
            return _Accepted(step, (new_value, new_grad), moved, onward)
        size.value = max(size.value / 2, TINY_DOUBLE) if math.isfinite(value) else size.value
    return None


def apgm(
    oracle: Oracle, x: Tensor, g: Operator | None, step: StepSize, accelerate: bool = True, by_entry: bool = False
) -> Steps:
    """Minimize f + g, with one read for each point tried.

    The value yielded is that of f + g, and the vector is an element of ∇f(x) + ∂g(x). Its error is its largest entry if
    `by_entry`.
    """
    momentum, y, total = Momentum(), x, math.inf
    at = own = oracle(x)
    while True:
        found = _backtrack(oracle, g, y, at, x, step, by_entry)
        if found is None and y is x:
            return
        if found is None or (y is not x and found.step.value > total + noise(total, x)):
            momentum.restart()
            y, at = x, own
            continue
        yield found.step
        if y is x and not found.moved and torch.equal(found.step.x, x):
            return
        if not accelerate or (y is not x and found.onward < 0):
            momentum.restart()
        total, own = found.step.value, found.smooth
        x, y = found.step.x, momentum.extrapolate(found.step.x, x)
        at = own if y is x else oracle(y)
