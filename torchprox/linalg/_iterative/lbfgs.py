"""L-BFGS. Like the other inner methods, it yields a `Step` for as long as it makes progress."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchprox.linalg._reductions import product, read, unread_largest

ZERO_VALUE = 1e-2  # a value near zero is taken to be a difference of terms of this size
ARMIJO, WOLFE = 1e-4, 0.9  # the textbook conditions for quasi-Newton steps
LEVEL_SLOPE = 0.8  # where values are lost in rounding, a slope under this share of the first shows descent
SAFEGUARD = 0.1  # an interpolated step stays this share of the bracket away from its low end

S, Y, GRAD, DIRECTION, NEWEST = range(5)  # the newest vectors of a `Memory`, and their number

Oracle = Callable[[Tensor], tuple[Any, Tensor]]
"""x ↦ (f(x), ∇f(x)). The value may be `unread`."""


class Step(NamedTuple):
    """A point of an inner method, and a gradient or subgradient there. The norms come with the step's one read."""

    x: Tensor
    value: float
    grad: Tensor
    error: float  # the norm of `grad`: Euclidean, or its largest entry where the method says so
    length: float  # ‖x‖
    slope: float = math.nan  # ‖∇f‖, without the nonsmooth term


Steps = Iterator[Step]


class Memory:
    """The last few pairs (s, y), and after them some `newest` vectors, so that one product gives all that a step needs.

    The two-loop recursion runs on the host, on those inner products.
    """

    def __init__(self, like: Tensor, size: int, newest: int) -> None:
        self.rows, self.shape, self.size = like.new_zeros(2 * size + newest, like.numel()), like.shape, size
        self.pairs, self.latest = self.rows[: 2 * size], self.rows[2 * size :]
        self.newest = [self.latest[i].view(like.shape) for i in range(newest)]
        self._factors, self._slots = (self.latest[Y : GRAD + 1], self.rows.T), self.pairs.view(size, 2, -1)
        self.sy, self.yy = np.zeros((size, size)), np.zeros((size, size))
        self.order: list[int] = []

    def clear(self) -> None:
        """Forget every pair."""
        self.order = []

    def products(self) -> Tensor:
        """The products of the newest y and gradient, as two rows, with every vector."""
        return product(*self._factors)

    def keep(self, products: np.ndarray) -> np.ndarray:
        """Keep the newest pair if its curvature is positive. Returns the gradient's products with the pairs."""
        pairs, latest = products[:, : 2 * self.size], products[:, 2 * self.size :]
        if 0 < latest[0, S] < math.inf:
            slot = self.order.pop(0) if len(self.order) == self.size else len(self.order)
            self.order.append(slot)
            self._slots[slot] = self.latest[:2]
            pairs[:, 2 * slot : 2 * slot + 2] = latest[:, :2]
            self.sy[:, slot], self.yy[:, slot] = pairs[0, ::2], pairs[0, 1::2]
            self.yy[slot] = self.yy[:, slot]
        return pairs[1]

    def weights(self, products: np.ndarray) -> tuple[float, np.ndarray]:
        """γ and w with −H v = Σ wᵢ pairsᵢ − γ v, from the products of v with the pairs. Columns stand for several v."""
        sv, yv, found = products[::2], products[1::2], np.zeros_like(products)
        if not self.order:
            return 1.0, found
        last, a, b = self.order[-1], np.zeros_like(sv), np.zeros_like(sv)
        gamma = self.sy[last, last] / self.yy[last, last]
        for i in reversed(self.order):
            a[i] = (sv[i] - self.sy[i] @ a) / self.sy[i, i]
        yr = gamma * (yv - self.yy @ a)
        for i in self.order:
            b[i] = a[i] - (yr[i] + self.sy[:, i] @ b) / self.sy[i, i]
        found[::2], found[1::2] = -b, gamma * a
        return gamma, found


def noise(value: float, like: Tensor) -> float:
    """A change in `value` that rounding could explain."""
    return 100 * torch.finfo(like.dtype).eps * (abs(value) + ZERO_VALUE)


class _LinePoint(NamedTuple):
    step: Step
    products: np.ndarray


def _wolfe(attempt: Callable[[float], _LinePoint], start: Step, slope: float, t: float) -> _LinePoint | None:
    """A step that meets the Wolfe conditions. Where values drown in rounding, slopes decide alone."""
    low, low_value, low_slope, high, best, value = 0.0, start.value, slope, math.inf, 0.0, start.value
    for _ in range(40):
        trial = attempt(t)
        trial_value, trial_slope = trial.step.value, trial.products.item(1, DIRECTION - NEWEST)
        decreased = trial_value <= value + ARMIJO * t * slope
        level = trial_value <= value + noise(value, start.x) and trial_slope <= -LEVEL_SLOPE * slope
        if math.isfinite(trial_value + trial_slope) and (decreased or level):
            if trial_slope >= WOLFE * slope:
                return trial
            best = t if trial_value < value else best
            low, low_value, low_slope = t, trial_value, trial_slope
            t = 4 * t if high == math.inf else (low + high) / 2
        else:
            high, width = t, t - low
            bend = trial_value - low_value - low_slope * width
            share = -low_slope * width / (2 * bend) if 0 < bend < math.inf else 0.0
            t = low + width * min(0.5, max(SAFEGUARD, share))
    return attempt(best) if best else None


def lbfgs(oracle: Oracle, x: Tensor) -> Steps:
    """Minimize a smooth function of a vector, with one read for each point tried. The error is the largest entry."""
    memory = Memory(x, max(5, min(30, 1_000_000 // x.numel())), NEWEST)
    newest = memory.newest

    def measured(x: Tensor, before: Step | None) -> _LinePoint:
        value, grad = oracle(x)
        if before is not None:
            torch.sub(x, before.x, out=newest[S])
            torch.sub(grad, before.grad, out=newest[Y])
        newest[GRAD].copy_(grad)
        products, value, error, length = read(memory.products(), value, unread_largest(grad), vector_norm(x))
        return _LinePoint(Step(x, value, grad, error, length, math.sqrt(products[1, GRAD - NEWEST])), products)

    def attempt(t: float) -> _LinePoint:
        return measured(step.x.add(newest[DIRECTION], alpha=t), step)

    found: _LinePoint | None = measured(x, None)
    while found is not None:
        step, along = found.step, memory.keep(found.products)
        yield step
        for _ in range(2 if memory.order else 1):
            gamma, weights = memory.weights(along)
            slope, found = float(weights @ along) - gamma * step.slope * step.slope, None
            if slope < 0:
                pairs, placed = memory.pairs.T, torch.from_numpy(weights).to(x)
                torch.addmv(step.grad.reshape(-1), pairs, placed, beta=-gamma, out=memory.latest[DIRECTION])
                found = _wolfe(attempt, step, slope, 1.0 if memory.order else min(1.0, 1 / step.slope))
            # A step that moves nothing has no curvature, so only then are the points compared.
            if found is not None and (found.products[0, S - NEWEST] or not torch.equal(found.step.x, step.x)):
                break
            found = None
            memory.clear()
