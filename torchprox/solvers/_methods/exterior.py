"""The exterior-point iterations of NExOS."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.linalg._reductions import Map
from torchprox.solvers._methods.distance_rule import penalized_step
from torchprox.solvers._methods.splitting import Prox, reflect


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
            z = z + (move := y - x)
            if count % 5 == 0 or count == self.max_inner or self.max_inner > 100:
                all_x[live], all_z[live] = x, z
                going = torch.linalg.vector_norm(move, dim=1) > self.inner_tol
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
