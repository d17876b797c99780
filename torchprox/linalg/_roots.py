"""Roots of increasing functions, one for each row, with the gradients of the implicit function theorem."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.checks import Scalar
from torchprox._core.iterate import has_values, outside_graphs
from torchprox._core.points import as_tensor


@outside_graphs
def positive_root(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, differentiable: bool) -> Tensor:
    """The least t in [low, high] with function(t) ≥ 0, or `high`, by bisection of its logarithm."""
    low, high = low.detach(), high.detach()
    with torch.no_grad():
        for _ in range(62 if has_values(low) else 1):
            middle = low * (high / low).sqrt()
            below = function(middle) < 0
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    if not differentiable:
        return high
    value, pull = torch.func.vjp(function, high)[:2]
    slope = pull(torch.ones_like(value))[0].detach()
    return high - torch.where(slope > 0, value - value.detach(), 0.0) / torch.where(slope > 0, slope, 1.0)


@_kernels.twin("knapsack.root", lambda *arguments: _kernels.like_rows(arguments[-1]), triton=False)
def _piece(offset: Tensor, slope: Tensor, weight: Tensor, lower: Tensor, upper: Tensor, total: Tensor) -> Tensor:
    """A t on the linear piece that holds the root, by a binary search over the sorted knots."""
    knots = torch.cat([(lower - offset) / slope, (upper - offset) / slope], -1).nan_to_num(0.0, 0.0, 0.0).sort().values
    last = knots.shape[-1]
    knots = torch.cat([knots[:, :1] - 1 - knots[:, :1].abs(), knots, knots[:, -1:] + 1 + knots[:, -1:].abs()], -1)
    at = torch.zeros_like(total, dtype=torch.long)
    for bit in reversed(range(last.bit_length())):
        trial = (at + 2**bit).clamp(max=last)
        value = (weight * (offset + knots.gather(-1, trial) * slope).clamp(lower, upper)).sum(-1, keepdim=True)
        at = torch.where(value <= total, trial, at)
    return (knots.gather(-1, at) + knots.gather(-1, at + 1)) / 2


def onto_sum(
    at: Tensor, sides: tuple[Tensor, Tensor], slope: Tensor, weight: Tensor, lower: Tensor, upper: Tensor, total: Tensor
) -> Tensor:
    """`clipped_line` from any point `at` of the line, given which entries end below and above their bounds."""
    below, above = sides
    u, free = torch.where(below, lower, torch.where(above, upper, at)), torch.where(below | above, 0.0, slope)
    rise = (weight * free).sum(-1, keepdim=True)
    for _ in range(2):  # the second step removes what a large offset in the rows has rounded away
        u = u + free * ((total - (weight * u).sum(-1, keepdim=True)) / torch.where(rise > 0, rise, torch.inf))
    return torch.where(u < lower, lower, torch.where(u > upper, upper, u))


def clipped_line(rows: Tensor, slope: Scalar, weight: Scalar, lower: Scalar, upper: Scalar, total: Scalar) -> Tensor:
    """u = clip(rows + t slope, lower, upper), with the t that gives Σ weight u = total. slope × weight must be ≥ 0."""
    slope, weight, lower, upper = (as_tensor(v, rows) for v in (slope, weight, lower, upper))
    total = as_tensor(total, rows).expand(len(rows), 1)
    plain = [*(v.detach().expand_as(rows) for v in (rows, slope, weight, lower, upper)), total.detach()]
    at = rows + _piece(*plain) * slope
    return onto_sum(at, (at <= lower, at >= upper), slope, weight, lower, upper, total)
