"""Proxes of the classification losses, entry by entry."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import iterate, outside_graphs
from torchprox._kernels import on_host
from torchprox.functional._shrinkage import entrywise

MARGIN_SHARE = 1e-3  # a root below zero is a difference with the margin, and carries some of that one's rounding


def check_labels(labels: Any) -> Tensor:
    """Labels ±1, or 0 and 1, as ±1."""
    labels = checks.array(labels, "labels")
    if on_host(labels) and not ((labels.abs() == 1) | (labels == 0)).all():
        raise ValueError(f"labels must be ±1, or 0 and 1, got the values {labels.unique()[:5].tolist()}")
    return (labels > 0).to(labels.dtype) * 2 - 1


def signs_for(labels: Any, x: Tensor) -> Scalar:
    """The labels as ±1, to go with `x`."""
    return checks.broadcast(check_labels(labels), "labels", x, signed=True)


def prox_hinge(x: Tensor, step: Scalar, labels: Any) -> Tensor:
    """The prox of Σ max(0, 1 − labelsᵢ uᵢ).

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        labels: ±1, or 0 and 1, for each entry.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_hinge(torch.tensor([3.0, -1.0, 0.5]), 1.0, [1, 1, 0])
        tensor([ 3.0000,  0.0000, -0.5000])
    """

    def rule(x: Tensor, s: Tensor) -> Tensor:
        signs = signs_for(labels, x)
        margin = x * signs
        return signs * torch.maximum(margin, (margin + s).clamp(max=1))

    return entrywise(x, step, rule, complex_ok=False)


def _newton(u: Tensor, margin: Tensor, step: Tensor) -> Tensor:
    pull = (-u).sigmoid()
    return u - (u - margin - step * pull) / (1 + step * pull * u.sigmoid()).detach()


def _logistic_steps(margin: Tensor, step: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """From zero, where the equation's curvature changes sign, Newton's method approaches the root from one side."""
    u = torch.zeros_like(margin)
    while True:
        u, before = _newton(u, margin, step), u
        yield u, (u - before).abs() / (1 + u.abs() + MARGIN_SHARE * margin.abs() * (u < 0))


@outside_graphs
def prox_logistic(x: Tensor, step: Scalar, labels: Any) -> Tensor:
    """The prox of Σ log(1 + exp(−labelsᵢ uᵢ)), by Newton's method.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        labels: ±1, or 0 and 1, for each entry.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_logistic(torch.tensor([3.0, -1.0, 0.5]), 1.0, [1, 1, 0])
        tensor([ 3.0454, -0.4011, -0.0000])
    """

    def rule(x: Tensor, s: Tensor) -> Tensor:
        signs = signs_for(labels, x)
        margin = x * signs
        tol = torch.finfo(x.dtype).eps ** 0.5
        return signs * _newton(
            iterate(_logistic_steps(margin.detach(), s.detach()), "prox_logistic", tol, 100), margin, s
        )

    return entrywise(x, step, rule, complex_ok=False)
