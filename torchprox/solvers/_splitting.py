"""The Douglas-Rachford iteration: X = prox₁(Z), Y = prox₂(2X − Z), Z ← Z + relaxation (Y − X)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._result import Status
from torchprox.linalg._anderson import Anderson
from torchprox.linalg._cg import norm, norms
from torchprox.solvers._scales import Reach

Prox = Callable[[Tensor, float], Tensor]
WINDOW = 50  # iterations between looks at γ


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
    def slope(self) -> Tensor:
        """A subgradient of the second term at Y."""
        return (2 * self.x - self.z - self.y) / self.gamma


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

    def _diagnosis(self, z: Tensor, x: Tensor, move: Tensor) -> Status | None:
        """A move that is the same very far along its own direction goes on for ever."""
        reach = torch.finfo(z.dtype).eps ** -0.5 * max(norm(z), norm(move))
        far_x, far_y = reflect(self.first, self.second, z + reach / norm(move) * move, self.gamma)
        if not norm(far_y - far_x - move) <= 0.1 * norm(move):
            return None
        return Status.UNBOUNDED if norm(far_x - x) > 0.9 * reach else Status.INFEASIBLE

    def _balanced(self, x: Tensor, dual: Tensor, mark: tuple[Tensor, Tensor]) -> float:
        primal_move, dual_move = norm(x - mark[0]), norm(dual - mark[1])
        if primal_move + self.gamma * dual_move <= 1e3 * torch.finfo(x.dtype).eps * norm(x):
            return 1.0
        factor = min(max(math.sqrt(primal_move / max(self.gamma * dual_move, 1e-300)), 0.1), 10.0)
        return 1.0 if 0.7 < factor < 1.4 else factor

    def steps(self, z: Tensor) -> Iterator[Split]:
        """Every iteration, for ever."""
        reach = Reach()
        mixer = Anderson(z) if self.convex and self.adaptive else None
        plain, last, count, due, natural = z, math.inf, 0, 10 if self.convex else WINDOW, self.gamma
        mark, path, least, least_before, floor = None, 0.0, math.inf, math.inf, 0.0
        while True:
            x, y = reflect(self.first, self.second, z, self.gamma)
            move, count = y - x, count + 1
            gap, size, pull = norms(move, x, z - x)
            if z is not plain and mixer is not None and not gap <= 1.5 * last:
                z = plain
                mixer.clear()
                continue
            floor = floor or 1e-6 * (size + gap)  # stands for the size of an answer that is zero
            scale, slope_scale = (
                max(size, floor, 1e-300),
                max(pull, reach(max(size, floor)) * min(1, self.gamma / natural)),
            )
            state = Split(x, y, z, self.gamma, gap / scale, gap / max(slope_scale, 1e-300))
            last, factor, path, least = (
                min(gap, 1.1 * last) if z is not plain else gap,
                1.0,
                path + gap,
                min(least, gap),
            )
            if mark is None:
                mark = x, (z - x) / self.gamma
            elif count >= due:
                dual = (z - x) / self.gamma
                if self.convex and least > 0.9 * least_before and state.gap > 100 * torch.finfo(z.dtype).eps:
                    state.status = self._diagnosis(z, x, move)
                if self.convex and self.adaptive:
                    factor = self._balanced(x, dual, mark)
                elif self.adaptive and least > 0.7 * least_before:
                    factor = 0.5 if norm(z - mark[0] - self.gamma * mark[1]) < 0.3 * path else 1.0
                if not 1e-12 < factor * self.gamma / natural < 1e12:
                    factor, state.status = 1.0, state.status or (None if self.convex else Status.STALLED)
                mark, path, least, least_before = (x, dual), 0.0, math.inf, least if factor == 1 else math.inf
                due = count + (max(10, count // 3) if self.convex else WINDOW)
            yield state
            if factor != 1:
                self.gamma *= factor
                z = plain = torch.lerp(x, z, factor)
                natural = self.gamma if self.convex and factor > 1 and self.gamma < natural else natural
                if mixer is not None:
                    mixer.clear()
            else:
                plain = z.add(move, alpha=self.relaxation)
                z = plain if mixer is None else mixer.mix(plain, move)
