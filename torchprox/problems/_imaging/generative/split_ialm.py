"""iALM for a batch of problems min ‖r(v)‖ + g(v), with one step on v for each evaluation of r.

The split is x = r(v). Minimizing the augmented Lagrangian over x is the prox of the norm, and by Moreau's identity that
leaves the multipliers w = P(y + βr) in its gradient Jᵀw, with P the projection on the dual norm's unit ball. β starts
where βr just fills that ball, so that the first steps are those of least squares, which finds the better valleys.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core.operator import Operator
from torchprox._core.points import TINY
from torchprox.solvers._methods.lagrangian import ascend

EXPLORE, LAST_RATE = 0.3, 0.01  # the share of the run at the full step length, and the share of it left at the end
NORMS = {
    "linf": (math.inf, 1.0, lambda w: P.project_l1_ball(w, dim=1)),
    "l2": (2.0, 2.0, lambda w: P.project_l2_ball(w, dim=1)),
    "l1": (1.0, math.inf, P.project_linf_ball),
}
"""Each norm's order, its dual's order, and the projection on the dual's unit ball."""

HOLD = 0.15  # the share of the run in which β stays as it starts, and y at zero
RISE = 3000.0  # the factor by which β then grows
DAMPING = 0.05  # the dual step over β, since one step on v stands for a whole inner solve
CORNER, EDGE = 0.1, 0.25  # in units of the noise: how far the corner of |r| and the edge of a bound are rounded off
BOWL = 0.25  # the share of a quadratic that keeps a residual near the middle of its bound
MEMORY = 0.03  # the share of a new gradient in the average that shows whether steps cancel
BETAS = 0.85, 0.9  # shorter memories than Adam's own, since the multipliers keep changing the function


def norms(rows: Tensor, order: float) -> Tensor:
    """The ℓ1, ℓ2 or ℓ∞ norm of each row, as a column."""
    if order == 2:
        return torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    return rows.abs().sum(1, keepdim=True) if order == 1 else rows.abs().amax(1, keepdim=True)


def multipliers(r: Tensor, y: Tensor, norm: str, progress: float) -> tuple[Tensor, Tensor, Tensor]:
    """w, ‖r‖ and ‖r‖ − ⟨w, r⟩, which is zero when w is a subgradient of the norm. `y` takes its dual step in place."""
    order, dual, project = NORMS[norm]
    rise = RISE ** max(0.0, (progress - HOLD) / (1 - HOLD))
    beta = rise / norms(r, dual).clamp(min=TINY)
    w = project(ascend(r, y, beta, r.shape[1]))
    if progress > HOLD:
        y.lerp_(w, DAMPING)  # w − y is β times the constraint r − x
    size = norms(r, order)[:, 0]
    return w, size, size - torch.linalg.vecdot(w, r).real


def surprise(r: Tensor, noise: Tensor, slack: Tensor, norm: str) -> Tensor:
    """−log of the likelihood of each row, for the noise that a norm stands for, blurred by a Gaussian of width `slack`.

    That noise is Gaussian, Laplace's, or uniform. `noise` is its standard deviation.
    """
    squares, variance = (r * r.conj()).real, noise**2 + slack**2
    if norm == "l2":
        return (squares / variance).sum(1) / 2
    if norm == "l1":
        return (2 * (squares + slack**2 + (CORNER * noise) ** 2) / variance).sqrt().sum(1)
    size, width = (squares + TINY).sqrt(), (slack**2 + (EDGE * noise) ** 2).sqrt()
    return -torch.special.log_ndtr((math.sqrt(3) * noise - size) / width).sum(1) + (squares / variance).sum(1) * BOWL


def rate(progress: float) -> float:
    """The share of the first step length to take: all of it while valleys are chosen, and then ever less."""
    return LAST_RATE ** max(0.0, (progress - EXPLORE) / (1 - EXPLORE))


@dataclass
class AdamVariable:
    """A variable with a row for each problem. It takes Adam's steps with one second moment a row, so any prox fits.

    Beside g it has the penalty `ridge` ‖·‖²/2.
    """

    value: Tensor
    length: float | Tensor
    g: Operator | None = None
    ridge: float = 0.0
    betas: tuple[float, float] = BETAS

    def __post_init__(self) -> None:
        self.value = self._prox(self.value, self.value.new_full((len(self.value),), TINY))
        self.first, self.second, self.count = torch.zeros_like(self.value), self.value.new_zeros(len(self.value)), 0
        self.drift, self.path = torch.zeros_like(self.value), torch.zeros_like(self.second)

    def _prox(self, value: Tensor, steps: Tensor) -> Tensor:
        return value if self.g is None else torch.vmap(self.g.prox)(value, steps)

    def keep(self, rows: Tensor) -> None:
        """Go on with these rows only."""
        for name in ("value", "first", "second", "drift", "path"):
            setattr(self, name, getattr(self, name)[rows])

    def penalty(self) -> Tensor | float:
        """That of each row."""
        ridge = self.ridge / 2 * self.value.flatten(1).square().sum(1) if self.ridge else 0.0
        return ridge if self.g is None else ridge + torch.vmap(self.g.finite_total)(self.value)

    def heading(self) -> Tensor:
        """The length of each row's mean gradient over the mean of its lengths: near 0 where steps cross a kink."""
        return norms(self.drift.flatten(1), 2)[:, 0] / self.path.clamp(min=TINY)

    def step(self, grad: Tensor, share: float) -> Tensor:
        """Move on. Returns, for the point left behind, what a move of five first steps in one entry could gain."""
        self.count, grad = self.count + 1, grad.add(self.value, alpha=self.ridge) if self.ridge else grad
        self.first.lerp_(grad, 1 - self.betas[0])
        self.second.lerp_(grad.flatten(1).square().mean(1), 1 - self.betas[1])
        typical = (self.second / (1 - self.betas[1] ** self.count)).sqrt().clamp(min=TINY)
        steps, before = (share * self.length / typical).nan_to_num(1.0), self.value
        wide = steps.view(-1, *[1] * (grad.ndim - 1))
        self.value = self._prox(before - wide / (1 - self.betas[0] ** self.count) * self.first, steps)
        if self.g is not None:
            grad = (before - self._prox(before - wide * grad, steps)) / wide
        size = norms(grad.flatten(1), 2)[:, 0]
        self.drift.lerp_(grad, MEMORY)
        self.path.lerp_(size, MEMORY)
        return size * (5 * self.length)
