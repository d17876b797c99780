"""An operator on a list of parameters, sharded or not."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox import sets
from torchprox._checks import Scalar
from torchprox._operator import Operator, Set, holds_arrays
from torchprox._parameters.joint_maps import group_supports, rule_for
from torchprox._parameters.shards import Shards, is_sharded, joined, local, shard, top_masks, whole
from torchprox._points import promote
from torchprox._transforms import Transform
from torchprox.calculus import Sum
from torchprox.sets._sparse import SupportSet


class _Ranks(Shards):
    def apply(self, op: Operator, tensors: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        return prox_parameters(op, tensors, step)


def supports(space: SupportSet, scores: Sequence[Tensor], tightness: float = 1.0) -> list[Tensor]:
    """The masks that a support set keeps."""
    if not any(map(is_sharded, scores)):
        return space._supports(scores, tightness)
    if isinstance(space, sets.Sparse) and space.dim is None:
        return top_masks(scores, space._count(sum(s.numel() for s in scores), tightness))
    if isinstance(space, sets.GroupSparse):
        return group_supports(space, scores, tightness)
    return [shard(space._supports([whole(s)], tightness)[0], s) for s in scores]


def _gathered(op: Operator, points: Sequence[Tensor], step: Scalar) -> list[Tensor]:
    return list(map(shard, op._prox_parameters(list(map(whole, points)), whole(step)), points))


def prox_parameters(op: Operator, points: Sequence[Tensor], step: Scalar) -> list[Tensor]:
    """The prox. On sharded parameters it gathers one at a time at most, or warns."""
    if not any(map(is_sharded, points)):
        return op._prox_parameters(points, step)
    ranks, several = _Ranks(points), op._shared and len(points) > 1
    if isinstance(op, Sum) or (isinstance(op, Transform) and several):
        return op._on(ranks, step)
    if op.separable and not holds_arrays(op) and type(op).__module__.startswith(("torchprox.sets", "torchprox.pen")):
        return [joined(op.prox(local(p), local(step)), p) for p in points]
    if (rule := rule_for(op)) is not None:
        x = promote(ranks.flatten(points))
        result = rule(op, ranks, x, whole(step)).to(x.dtype)
        return ranks.unflatten(result.masked_fill(ranks.total(torch.sum, x.isnan()) > 0, torch.nan))
    if not several:
        return [_gathered(op, [p], step)[0] for p in points]
    message = f"{op!r} needs its {len(points)} sharded tensors as one, so every rank gathers all of them"
    warnings.warn(f"{message}; give each tensor an operator of its own to avoid that", stacklevel=2)
    return _gathered(op, points, step)


def contains(space: Set, weights: Sequence[Tensor]) -> bool:
    """Whether the parameters lie in a set."""
    if not space._shared:
        return all([space._contains_parameters([whole(w)]) for w in weights])  # noqa: C419  every rank must gather each
    if not any(map(is_sharded, weights)) and not isinstance(space, Transform):
        return space._contains_parameters(weights)
    ranks = Shards(weights)
    x, nearest = ranks.flatten(weights), ranks.flatten(prox_parameters(space, weights, 1.0))
    return bool(ranks.norm(x - nearest) <= (0.0 if space._exact else 64 * torch.finfo(x.dtype).eps) * ranks.norm(x))
