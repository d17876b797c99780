"""The exterior-point iterations of NExOS."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.points import TINY
from torchprox.linalg._autograd import gradient_of, traced
from torchprox.linalg._reductions import Map
from torchprox.solvers._methods.distance import penalized_step
from torchprox.solvers._methods.splitting import Prox, reflect

OVERSHOOT = 1.5  # a step that meets this much more curvature than it allowed for is taken back
FORGET = 0.9  # the least share of the curvature that carries over to the next step


@dataclass
class Exterior:
    """Algorithms 1 and 2 on a batch of starts, a row each. `value` gives f of each row."""

    prox: Prox
    project: Map
    value: Map
    gamma: float
    mu: float
    mu_min: float
    inner_tol: float
    delta: float = 0.0
    shrink: float = 0.5
    beta: float = 0.0
    max_inner: int = 50

    def _penalty_prox(self, v: Tensor, gamma: float) -> Tensor:
        """The prox of dist² / (2μ) + β‖·‖²/2 (Lemma 1)."""
        kappa = 1 / (self.beta * gamma + 1)
        v = kappa * v if self.beta else v
        return penalized_step(v, self.project(v), gamma * kappa, 1 / self.mu)

    def _inner(self, z: Tensor, expired: Callable[[], bool]) -> tuple[Tensor, Tensor]:
        """Algorithm 2: x and z of each row. A row whose gap is within the tolerance leaves the batch."""
        live = torch.arange(len(z), device=z.device)
        all_x, all_z = torch.empty_like(z), torch.empty_like(z)
        for count in range(1, self.max_inner + 1):
            x, y = reflect(self.prox, self._penalty_prox, z, self.gamma)
            move = y - x
            z = z + move
            if count % 5 == 0 or count == self.max_inner or self.max_inner > 100:
                all_x[live], all_z[live] = x, z
                going = torch.linalg.vector_norm(move, dim=1) > self.inner_tol
                if going.any() and isinstance(self.prox, TrackedProx):  # which keeps a state for each row
                    going = torch.ones_like(going)
                live, z = live[going], z[going]
                if len(z) == 0 or expired():
                    break
        return all_x, all_z

    def stages(self, z: Tensor, expired: Callable[[], bool]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Algorithm 1. After each μ: every start's point in the set, its objective, and its z."""
        z, live = z.clone(), torch.arange(len(z), device=z.device)
        points, values = torch.empty_like(z), z.new_empty(len(z))
        while len(live) and self.mu >= self.mu_min:
            x, z[live] = self._inner(z[live], expired)
            nearest = self.project(x)
            inside, outside = (self.value(v) + self.beta / 2 * v.square().sum(1) for v in (nearest, x))
            points[live], values[live] = nearest, inside.nan_to_num(math.inf, math.inf)
            live = live[(inside - outside - (x - nearest).square().sum(1) / (2 * self.mu)).abs() > self.delta]
            self.mu *= self.shrink
            yield points.clone(), values.clone(), z


class TrackedProx:
    """Stands for the prox of a smooth f that has no formula, on rows that move little from one call to the next.

    Each call takes one gradient step on u + γ∇f(u) = z from the last answer, with the curvature that the steps have
    shown. So a fixed point of the splitting is the same, and costs one gradient for each iteration in place of a solve.
    """

    def __init__(self, value: Map, curvature: float) -> None:
        self.value, self.first_curvature = value, curvature
        self.state: tuple[Tensor, Tensor, Tensor] | None = None

    def _at(self, u: Tensor) -> Tensor:
        leaf, values = traced(self.value, u)
        return gradient_of(values, leaf, torch.ones_like(values))

    def __call__(self, z: Tensor, gamma: float) -> Tensor:
        if self.state is None or self.state[0].shape != z.shape:
            self.state = z, self._at(z), torch.full_like(z[:, :1], self.first_curvature)
        u, grad, curvature = self.state
        move = (z - u - gamma * grad) / (1 + gamma * curvature)
        new_grad = self._at(u + move)
        seen = (new_grad - grad).norm(dim=1, keepdim=True) / move.norm(dim=1, keepdim=True).clamp(min=TINY)
        good = 1 + gamma * seen <= OVERSHOOT * (1 + gamma * curvature)  # false also where f is not finite
        curvature = torch.maximum(seen, FORGET * curvature).where(good, 2 * curvature + 1 / gamma)
        self.state = (u + move).where(good, u), new_grad.where(good, grad), curvature
        return self.state[0]
