"""A factor that keeps some constraints exactly, so that the augmented Lagrangian has only the others to enforce."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.points import TINY_DOUBLE
from torchprox.linalg._decompositions import thin_svd
from torchprox.linalg._reductions import dot, norm
from torchprox.solvers._factored.factor import Factor
from torchprox.solvers._factored.model import QuadraticModel
from torchprox.solvers._methods.ialm_rule import with_slack

HALVINGS = 20  # of a step that the way back to the manifold has turned uphill
LEVEL = 1e-13  # a relative rise of the Lagrangian that is rounding


@dataclass
class Manifold:
    """Row i of U belongs to `groups[i]`, whose squared norm is in `totals`. The last group is free.

    Each tensor of `blocks` has sets of rows, as (sets, rows), that are orthogonal too. `slopes` holds ‖AᵢU‖² for the
    constraints that all this keeps, and inf for the others. Their gradients AᵢU are orthogonal to each other.
    """

    groups: Tensor
    totals: Tensor
    blocks: list[Tensor]
    slopes: Tensor
    entries: list[Tensor]  # the nonzeros of those constraints: their owners, rows, columns and values

    def tangent(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """V less its share of each gradient AᵢU, and those shares."""
        owner, row, column, value = self.entries
        images = value[:, None] * u.index_select(0, column)
        products = torch.linalg.vecdot(images, v.index_select(0, row))
        shares = torch.zeros_like(self.slopes).index_add_(0, owner, products) / self.slopes
        return v.index_add(0, row, images * shares[owner, None], alpha=-1), shares

    def retract(self, u: Tensor) -> Tensor:
        """A point of the manifold near U: the nearest, if the rows of a block are equally long."""
        for rows in self.blocks:
            left, _, right = thin_svd(u[rows])
            u = u.index_copy(0, rows.view(-1), (left @ right.mT).flatten(0, 1))
        squares = u.new_zeros(len(self.totals) + 1).index_add_(0, self.groups, torch.linalg.vecdot(u, u))
        factors = torch.cat([(self.totals / squares[:-1].clamp(min=TINY_DOUBLE)).sqrt(), u.new_ones(1)])
        return u * factors[self.groups, None]


class OnManifold(Factor):
    """The multipliers of the kept constraints are those that make the gradient tangent."""

    def __init__(
        self, model: QuadraticModel, u: Tensor, beta: float, expired: Callable[[], bool], manifold: Manifold
    ) -> None:
        self.manifold = manifold
        super().__init__(model, u, beta, expired)

    def move_to(self, u: Tensor) -> None:
        super().move_to(self.manifold.retract(u))
        self.c = self.c.where(self.manifold.slopes.isinf(), 0.0)

    def weights(self) -> Tensor:
        gradient, shares = self.manifold.tangent(self.u, super().gradient(super().weights()))
        self.y = self.y - shares
        self._last = super().weights(), gradient
        return self._last[0]

    def gradient(self, weights: Tensor) -> Tensor:
        return self._last[1] if weights is self._last[0] else super().gradient(weights)

    def _value(self) -> float:
        slack = with_slack(self.c, self.y, self.beta, self.model.equalities)
        return float(self.values[0]) + dot(self.y + self.beta / 2 * slack, slack) - self.tilt * dot(self.u, self.u)

    def _line_minimum(self, slope: Tensor, bend: Tensor) -> float:
        """A kept constraint counts through its multiplier alone, and has no penalty."""
        free = torch.cat([self.y.new_ones(1, dtype=torch.bool), self.manifold.slopes.isinf()])
        both = torch.stack([slope, bend])
        priced = both[:, 1:] @ self.y.where(~free[1:], 0.0)
        both = both * free
        both[:, 0] += priced
        return min(super()._line_minimum(both[0], both[1]), self._longest)

    def search(self, direction: Tensor) -> float:
        """The straight line's minimum is that of the manifold to second order, and so is tried first."""
        direction = self.manifold.tangent(self.u, direction)[0]
        self._longest = norm(self.u) / max(
            norm(direction), TINY_DOUBLE
        )  # beyond it the line says nothing of the manifold
        start, before, t = self.u, self._value(), super().search(direction)
        for _ in range(HALVINGS if t else 0):
            self.move_to(start.add(direction, alpha=t))
            if self._value() <= before + LEVEL * abs(before):
                return t
            t /= 2
        self.move_to(start)
        return 0.0
