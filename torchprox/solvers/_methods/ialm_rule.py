"""The update rule of Sahin et al., "An inexact augmented Lagrangian framework for nonconvex optimization with
nonlinear constraints".

Signs: L = f + ⟨y, c⟩ + β|c|²/2, with the equalities c = 0 first and the inequalities c ≤ 0 after them. The multipliers
of the inequalities are nonnegative.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.checks import Scalar

ACCURACY_SHARE = 0.1  # the next inner solve aims at this share of the infeasibility
STEEPEST = 0.01  # but not below this share of the last aim, since one lucky iterate says little
DUAL_STEPS = ("classical", "paper")


def with_slack(c: Tensor, y: Tensor, beta: Scalar, equalities: int) -> Tensor:
    """The constraints once each inequality has its best slack: max(c, −y/β). Zero means feasible and complementary."""
    if equalities == c.shape[-1]:
        return c
    return torch.cat([c[..., :equalities], torch.maximum(c, -y / beta)[..., equalities:]], -1)


def augmentation(c: Tensor, y: Tensor, beta: Scalar, equalities: int) -> Tensor:
    """What the augmented Lagrangian adds to the objective, summed over the last dim."""
    c = with_slack(c, y, beta, equalities)
    return (c * (y + beta / 2 * c)).sum(-1)


def augmentation_oracle(
    y: Tensor, beta: float, equalities: int, scales: Tensor
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """c ↦ the `augmentation` of c / scales and its gradient, in fewer calls than autograd makes."""
    lowest, prices, rates = with_slack(torch.full_like(y, -math.inf), y, beta, equalities), y / scales, beta / scales

    def oracle(c: Tensor) -> tuple[Tensor, Tensor]:
        slack = c / scales if equalities == len(y) else (c / scales).maximum(lowest)
        return torch.dot(slack, y.add(slack, alpha=beta / 2)), prices.addcmul(rates, slack)

    return oracle


def ascend(c: Tensor, y: Tensor, sigma: Scalar, equalities: int) -> Tensor:
    """y + σc, kept nonnegative for the inequalities. With σ = β, these are the multipliers in the gradient of L."""
    y = y + sigma * c
    if equalities < y.shape[-1]:
        y[..., equalities:].clamp_(min=0)
    return y


def violation(c: Tensor, equalities: int) -> Tensor:
    """The constraints, with zeros for the inequalities that hold."""
    return c if equalities == c.shape[-1] else torch.cat([c[..., :equalities], c[..., equalities:].clamp(min=0)], -1)


def exact_penalty(objective: float, violations: Tensor, y: Tensor) -> float:
    """The objective with twice what the violations gain it, which near a solution is least at that solution."""
    return objective + 2 * float((y * violations).abs().sum())


def paper_step(sigma: float, first: Scalar, current: Scalar, k: int) -> Scalar:
    """Step 3 of Algorithm 1: σ₁ min(‖c₁‖ log²2 / (‖c‖ (k + 1) log²(k + 2)), 1), for the norms `first` and `current`."""
    allowed = first * math.log(2) ** 2 / ((k + 1) * math.log(k + 2) ** 2)
    if isinstance(current, Tensor):
        return sigma * (allowed / current.clamp(min=torch.finfo(current.dtype).tiny)).clamp(max=1)
    return sigma * (allowed / current if current > allowed else 1.0)


@dataclass
class Schedule:
    """The penalty β, the dual step and the inner tolerance, from one outer iteration to the next.

    "paper": β grows at every iteration, the inner tolerance is 1/β and the dual step is `paper_step`. Its ‖c₁‖ is held
    above `floor`, since from a feasible start the multipliers would never move.
    "classical": the dual step is β, which grows only when the infeasibility has not fallen by the factor `progress`.
    """

    beta: float
    growth: float
    first: float
    rule: str = "classical"
    sigma: float = 1.0
    floor: float = 1.0
    progress: float = 0.25
    k: int = 1
    last: float = math.inf
    accuracy: float = 0.1

    def tolerance(self, final: float) -> float:
        """The stationarity that the next inner solve should reach, given the one that the last should."""
        return 1 / self.beta if self.rule == "paper" else max(final, self.accuracy)

    def advance(self, infeasibility: float, *, hold: bool = False) -> float:
        """The dual step for this iteration; β moves on to the next. `hold` keeps the classical β as it is."""
        if self.rule == "paper":
            sigma = float(paper_step(self.sigma, max(self.first, self.floor), infeasibility, self.k))
            self.beta *= self.growth
        else:
            sigma = self.beta
            if infeasibility > self.progress * self.last and not hold:
                self.beta *= self.growth
            self.accuracy = min(0.5 * self.accuracy, max(ACCURACY_SHARE * infeasibility, STEEPEST * self.accuracy))
        self.k, self.last = self.k + 1, infeasibility
        return sigma
