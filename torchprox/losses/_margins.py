"""Classification losses of scores. `calculus.Composed(loss, A)` makes one a loss of a linear model's coefficients."""

from typing import Any

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, promote
from torchprox.functional._margins import check_labels, signs_for
from torchprox.penalties._base import Penalty


class MarginLoss(Penalty):
    """A sum over the entries of a function of labelᵢ xᵢ. Labels are ±1, or 0 and 1."""

    separable = True

    def __init__(self, labels: Any, weight: Scalar = 1.0, dim: Dim = None) -> None:
        super().__init__(weight, dim)
        self.labels = check_labels(labels)

    def __call__(self, x: Tensor) -> Tensor:
        x = Points(x, self.dim).x
        return super().__call__(promote(x) * signs_for(self.labels, promote(x))).to(x.dtype)


class Logistic(MarginLoss):
    """weight Σ log(1 + exp(−labelsᵢ xᵢ)).

    Args:
        labels: ±1, or 0 and 1, for each entry.
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.losses.Logistic([1, 1, 0]), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(2.3359), tensor([ 3.0454, -0.4011, -0.0000]))
    """

    is_smooth = True

    def _value(self, rows: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(rows)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_logistic(x, step, self.labels)


class Hinge(MarginLoss):
    """weight Σ max(0, 1 − labelsᵢ xᵢ).

    Args:
        labels: ±1, or 0 and 1, for each entry.
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.losses.Hinge([1, 1, 0]), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(3.5000), tensor([ 3.0000,  0.0000, -0.5000]))
    """

    def _value(self, rows: Tensor) -> Tensor:
        return (1 - rows).clamp(min=0)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_hinge(x, step, self.labels)
