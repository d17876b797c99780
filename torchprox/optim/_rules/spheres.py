"""Gradients along a sphere. Its normal at w is w, so its multiplier is known and needs no state."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprox._core.points import TINY, promote
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.shards import gathered, joined, local, shard, total
from torchprox.sets import Sphere


def is_sphere(constraint: WeightConstraint) -> bool:
    """Whether it is `Sphere` itself on real weights. A subclass may be any set."""
    return type(constraint.space) is Sphere and not any(w.is_complex() for w in constraint.weights)


def normal_share(weights: list[Tensor], gradient_of: Callable[[Tensor], Tensor]) -> Tensor:
    """⟨g, w⟩ / ⟨w, w⟩, over weights that form one point."""
    points = [promote(local(w)).flatten() for w in weights]
    slopes = [promote(local(gradient_of(w))).flatten() for w in weights]
    sums = total((torch.stack([g @ x, x @ x]) for g, x in zip(slopes, points, strict=True)), weights)
    return sums[0] / (sums[1] + TINY)


def tangent(part: WeightConstraint, gradient: Tensor, share: Tensor | None) -> Tensor:
    """g − ⟨g, w⟩ w / ⟨w, w⟩ for one weight. Without the `share` of a whole point, for each point along `dim`."""
    (w,), space = part.weights, part.space
    if share is not None:
        return joined(promote(local(gradient)).addcmul(local(w), share.to(local(w).device), value=-1), w)
    found = []
    for x, g in zip(*(part.turned([promote(gathered(v))]) for v in (w, gradient)), strict=True):
        rows, slopes = space.parameter_view(x), space.parameter_view(g)
        dot, square = ((rows * v).sum(space.dim, keepdim=True) for v in (slopes, rows))  # type: ignore[attr-defined]
        found.append(slopes.addcmul(rows, dot / (square + TINY), value=-1).reshape(g.shape))
    return shard(next(part.turned_back(found)), w)
