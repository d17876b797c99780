"""L-BFGS. Like the other inner methods, it yields (x, value, gradient) for as long as it makes progress."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchprox.linalg._reductions import dot, norm

ZERO_VALUE = 1e-2  # a value near zero is taken to be a difference of terms of this size
ARMIJO, WOLFE = 1e-4, 0.9  # the textbook conditions for quasi-Newton steps
LEVEL_SLOPE = 0.8  # where values are lost in rounding, a slope under this share of the first shows descent
SAFEGUARD = 0.1  # an interpolated step stays this share of the bracket away from its low end

Oracle = Callable[[Tensor], tuple[float, Tensor]]
Steps = Iterator[tuple[Tensor, float, Tensor]]


class Memory:
    """The last few pairs (s, y). The two-loop recursion runs on their inner products, so it costs three products."""

    def __init__(self, like: Tensor, size: int) -> None:
        self.pairs = like.new_zeros(2 * size, like.numel())
        self.sy, self.yy = np.zeros((size, size)), np.zeros((size, size))
        self.order: list[int] = []
        self.size = size

    def clear(self) -> None:
        """Forget every pair."""
        self.order = []

    def _products(self, vector: Tensor) -> tuple[np.ndarray, np.ndarray]:
        products = torch.mv(self.pairs, vector.reshape(-1)).cpu().double().numpy()
        return products[: self.size], products[self.size :]

    def add(self, s: Tensor, y: Tensor) -> None:
        """Keep a step and its change in the gradient, if their curvature is positive."""
        if not 0 < dot(s, y) < math.inf:
            return
        slot = self.order.pop(0) if len(self.order) == self.size else len(self.order)
        self.order.append(slot)
        self.pairs[slot], self.pairs[self.size + slot] = s.reshape(-1), y.reshape(-1)
        self.sy[:, slot], self.yy[:, slot] = self._products(y)
        self.yy[slot] = self.yy[:, slot]

    def direction(self, grad: Tensor) -> Tensor:
        """−H grad."""
        if not self.order:
            return -grad
        sg, yg = self._products(grad)
        last, a, b = self.order[-1], np.zeros(self.size), np.zeros(self.size)
        gamma = self.sy[last, last] / self.yy[last, last]
        for i in reversed(self.order):
            a[i] = (sg[i] - self.sy[i] @ a) / self.sy[i, i]
        yr = gamma * (yg - self.yy @ a)
        for i in self.order:
            b[i] = a[i] - (yr[i] + b @ self.sy[:, i]) / self.sy[i, i]
        weights = torch.from_numpy(np.concatenate([-b, gamma * a])).to(grad)
        return torch.addmv(grad.reshape(-1), self.pairs.T, weights, beta=-gamma).view(grad.shape)


def noise(value: float, like: Tensor) -> float:
    """A change in `value` that rounding could explain."""
    return 100 * torch.finfo(like.dtype).eps * (abs(value) + ZERO_VALUE)


def _wolfe(
    oracle: Oracle, x: Tensor, value: float, slope: float, direction: Tensor, t: float
) -> tuple[Tensor, float, Tensor] | None:
    """A step that meets the Wolfe conditions. Where values drown in rounding, slopes decide alone."""
    low, low_value, low_slope, high, best = 0.0, value, slope, math.inf, None
    for _ in range(40):
        trial = x.add(direction, alpha=t)
        trial_value, grad = oracle(trial)
        trial_slope = dot(grad, direction)
        decreased = trial_value <= value + ARMIJO * t * slope
        level = trial_value <= value + noise(value, x) and trial_slope <= -LEVEL_SLOPE * slope
        if math.isfinite(trial_value + trial_slope) and (decreased or level):
            if trial_slope >= WOLFE * slope:
                return trial, trial_value, grad
            best = (trial, trial_value, grad) if trial_value < value else best
            low, low_value, low_slope = t, trial_value, trial_slope
            t = 4 * t if high == math.inf else (low + high) / 2
        else:
            high, width = t, t - low
            bend = trial_value - low_value - low_slope * width
            share = -low_slope * width / (2 * bend) if 0 < bend < math.inf else 0.0
            t = low + width * min(0.5, max(SAFEGUARD, share))
    return best


def lbfgs(oracle: Oracle, x: Tensor) -> Steps:
    """Minimize a smooth function of a vector."""
    memory = Memory(x, max(5, min(30, 1_000_000 // x.numel())))
    value, grad = oracle(x)
    while True:
        yield x, value, grad
        found = None
        while found is None:
            direction, fresh = memory.direction(grad), not memory.order
            slope = dot(grad, direction)
            if slope < 0:
                found = _wolfe(oracle, x, value, slope, direction, min(1.0, 1 / norm(grad)) if fresh else 1.0)
            if found is None or torch.equal(found[0], x):
                if fresh:
                    return
                found = None
                memory.clear()
        memory.add(found[0] - x, found[2] - grad)
        x, value, grad = found
