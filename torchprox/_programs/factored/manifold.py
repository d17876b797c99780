"""A factor that keeps some constraints exactly, so that the augmented Lagrangian has only the others to enforce."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchprox._core.points import TINY_DOUBLE
from torchprox._programs.factored.factor import Factor, Line
from torchprox._programs.factored.line_search import exact_step
from torchprox._programs.factored.model import QuadraticModel, in_single
from torchprox.linalg._decompositions import thin_svd
from torchprox.solvers._methods.lagrangian import with_slack

HALVINGS = 20  # of a step that the way back to the manifold has turned uphill
LEVEL = {torch.float64: 1e-13, torch.float32: 1e-6}  # a relative rise of the Lagrangian that is rounding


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
        self.manifold, self._free = manifold, manifold.slopes.isinf()
        super().__init__(model, u, beta, expired)

    def move_to(self, u: Tensor) -> None:
        super().move_to(self.manifold.retract(u))
        self.c = self.c.where(self._free, 0.0)

    def on_model(self, single: QuadraticModel) -> Factor:
        twin: Any = super().on_model(single)
        twin.manifold = in_single(self.manifold)
        twin.move_to(twin.u)  # its values are computed afresh at each step, and have to be rounded alike
        return twin

    def weights(self) -> Tensor:
        gradient, shares = self.manifold.tangent(self.u, super().gradient(super().weights()))
        self.y = self.y - shares
        self._last = super().weights(), gradient
        return self._last[0]

    def gradient(self, weights: Tensor) -> Tensor:
        return self._last[1] if weights is self._last[0] else super().gradient(weights)

    def _value(self) -> Tensor:
        slack = with_slack(self.c, self.y, self.beta, self.model.equalities)
        value = self.values[0] + torch.dot(self.y.add(slack, alpha=self.beta / 2), slack)
        return value - self.tilt * self.u.square().sum() if self.tilt else value

    def _priced(self, rows: Tensor) -> Tensor:
        """A kept constraint counts through its multiplier alone, and has no penalty."""
        rows[1:, 0] += rows[1:, 1:] @ self.y.masked_fill(self._free, 0.0)
        rows[1:, 1:] *= self._free
        return rows

    def _line(self, direction: Tensor) -> Line:
        line = super()._line(self.manifold.tangent(self.u, direction)[0])
        line.figures.extend([self._value(), vector_norm(self.u), vector_norm(line.direction)])
        return line

    def _follow(self, line: Line, figures: list[Any]) -> float:
        """The straight line's minimum is that of the manifold to second order, and so is tried first."""
        *figures, before, size, length = figures
        t, start = exact_step(line.rows, figures, self.beta, self.model.equalities), self.u
        t = min(t, size / max(length, TINY_DOUBLE))  # beyond it the line says nothing of the manifold
        self.steps += t > 0
        for _ in range(HALVINGS if t > 0 else 0):
            self.move_to(start.add(line.direction, alpha=t))
            if self._value() <= before + LEVEL[start.dtype] * abs(before):
                return t
            t /= 2
        self.move_to(start)
        return 0.0
