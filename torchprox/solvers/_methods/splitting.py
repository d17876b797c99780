"""The Douglas-Rachford iteration: X = prox₁(Z), Y = prox₂(2X − Z), Z ← Z + relaxation (Y − X)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.points import TINY_DOUBLE
from torchprox._core.result import Status
from torchprox.linalg._iterative.anderson import Anderson
from torchprox.linalg._reductions import norm, norms
from torchprox.solvers._run.scales import ZERO_SIZE, HeldLength

Prox = Callable[[Tensor, float], Tensor]
WINDOW, SHORT_WINDOW = 50, 10  # iterations between looks at γ; a convex run starts with short ones, which lengthen
SAME_MOVE, CARRIED = 0.1, 0.9  # far out, a move within a tenth is the same one; X that follows it there is unbounded
STILL, AUDIBLE = 1e3, 100  # in units of eps: moves too short to balance by, and a gap too small to diagnose by
BOLDEST = 10.0  # the largest change of γ at one look
BALANCED = 0.7, 1.4  # a factor in this range is not worth losing Anderson's memory
STAGNANT, SETTLING = 0.9, 0.7  # the least gap has to fall by these factors in a window, convex and nonconvex
CIRCLING = 0.3  # a window that ends within this share of its path's length has gone round in circles
GAMMA_RANGE = 1e12  # γ stays within this factor of its natural size
MIXED_RISE, MIXED_DRIFT = 1.5, 1.1  # a mixed point may raise the gap by half, and the bar itself only by a tenth


def reflect(first: Prox, second: Prox, z: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """X and Y."""
    x = first(z, gamma)
    return x, second(torch.lerp(z, x, 2.0), gamma)


@dataclass
class Split:
    """One iteration. `gap` is ‖X − Y‖ relative to the points, and `stationarity` relative to the subgradients."""

    x: Tensor
    y: Tensor
    z: Tensor
    gamma: float
    gap: float
    stationarity: float
    status: Status | None = None

    @property
    def dual(self) -> Tensor:
        """A subgradient of the first term at X."""
        return (self.z - self.x) / self.gamma

    @property
    def slope(self) -> Tensor:
        """A subgradient of the second term at Y."""
        return (2 * self.x - self.z - self.y) / self.gamma


@dataclass
class _Window:
    """The iterations between two looks at γ: X and the dual point at their start, and what the gaps have done."""

    mark: tuple[Tensor, Tensor]
    end: int
    least_before: float = math.inf
    least: float = math.inf
    path: float = 0.0


@dataclass
class Splitting:
    """One run. With `adaptive`, a convex problem gets Anderson acceleration and a γ that balances the primal and the
    dual moves, and a nonconvex one a γ that falls whenever the iteration circles without settling."""

    first: Prox
    second: Prox
    gamma: float
    convex: bool
    adaptive: bool = True
    relaxation: float = 1.0
    diagnoses: bool = True  # whether a convex run that stagnates is tested for having no solution

    def _diagnosis(self, z: Tensor, x: Tensor, move: Tensor) -> Status | None:
        """A move that is the same very far along its own direction goes on for ever."""
        reach = torch.finfo(z.dtype).eps ** -0.5 * max(norm(z), norm(move))
        far_x, far_y = reflect(self.first, self.second, z + reach / norm(move) * move, self.gamma)
        if not norm(far_y - far_x - move) <= SAME_MOVE * norm(move):
            return None
        return Status.UNBOUNDED if norm(far_x - x) > CARRIED * reach else Status.INFEASIBLE

    def _balanced(self, x: Tensor, dual: Tensor, mark: tuple[Tensor, Tensor]) -> float:
        """The factor on γ that makes the primal and the dual moves since the mark equally long."""
        primal_move, dual_move = norm(x - mark[0]), norm(dual - mark[1])
        if primal_move + self.gamma * dual_move <= STILL * torch.finfo(x.dtype).eps * norm(x):
            return 1.0
        factor = min(max(math.sqrt(primal_move / max(self.gamma * dual_move, TINY_DOUBLE)), 1 / BOLDEST), BOLDEST)
        return 1.0 if BALANCED[0] < factor < BALANCED[1] else factor

    def _review(self, state: Split, move: Tensor, window: _Window, natural: float) -> float:
        """At the end of a window: the factor on γ. It sets the state's status if there is no going on."""
        factor = 1.0
        stagnant = window.least > STAGNANT * window.least_before and state.gap > AUDIBLE * torch.finfo(move.dtype).eps
        if self.convex and stagnant and self.diagnoses:
            state.status = self._diagnosis(state.z, state.x, move)
        if self.convex and self.adaptive:
            factor = self._balanced(state.x, state.dual, window.mark)
        elif self.adaptive and window.least > SETTLING * window.least_before:
            displacement = norm(state.z - window.mark[0] - self.gamma * window.mark[1])
            factor = 0.5 if displacement < CIRCLING * window.path else 1.0
        if 1 / GAMMA_RANGE < factor * self.gamma / natural < GAMMA_RANGE:
            return factor
        state.status = state.status or (None if self.convex else Status.STALLED)
        return 1.0

    def steps(self, z: Tensor) -> Iterator[Split]:
        """Every iteration, for ever."""
        reach, mixer = HeldLength(), Anderson(z) if self.convex and self.adaptive else None
        plain, last_gap, count, natural, floor, window = z, math.inf, 0, self.gamma, 0.0, None
        while True:
            x, y = reflect(self.first, self.second, z, self.gamma)
            move, count = y - x, count + 1
            gap, size, pull = norms(move, x, z - x)
            if z is not plain and mixer is not None and not gap <= MIXED_RISE * last_gap:
                z = plain  # the mixed point was worse, so go on from the plain step
                mixer.clear()
                continue
            last_gap = gap if z is plain else min(gap, MIXED_DRIFT * last_gap)
            floor = floor or ZERO_SIZE * (size + gap)
            slope = max(pull, reach(max(size, floor)) * min(1, self.gamma / natural), TINY_DOUBLE)
            state, factor = Split(x, y, z, self.gamma, gap / max(size, floor, TINY_DOUBLE), gap / slope), 1.0
            window = window or _Window((x, state.dual), SHORT_WINDOW if self.convex else WINDOW)
            window.path, window.least = window.path + gap, min(window.least, gap)
            if count >= window.end:
                factor = self._review(state, move, window, natural)
                end = count + (max(SHORT_WINDOW, count // 3) if self.convex else WINDOW)
                window = _Window((x, state.dual), end, window.least if factor == 1 else math.inf)
            yield state
            if factor == 1:
                plain = z.add(move, alpha=self.relaxation)
                z = plain if mixer is None else mixer.mix(plain, move)
                continue
            self.gamma *= factor
            z = plain = torch.lerp(x, z, factor)  # the same x and the same dual point under the new γ
            natural = self.gamma if self.convex and factor > 1 and self.gamma < natural else natural
            if mixer is not None:
                mixer.clear()
