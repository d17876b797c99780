"""An operator on a list of parameters, sharded or not."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator, Set, holds_arrays
from torchprox._core.points import promote
from torchprox._parameters.joint_maps import group_supports, prox_on_shards
from torchprox._parameters.shards import Shards, gathered, is_sharded, joined, local, shard, top_masks
from torchprox.calculus import Sum
from torchprox.calculus._transforms import Transform
from torchprox.sets._sparse import SupportSet


class _Ranks(Shards):
    def apply(self, op: Operator, tensors: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        return prox_parameters(op, tensors, step)


def supports(space: SupportSet, scores: Sequence[Tensor], tightness: float = 1.0) -> list[Tensor]:
    """The masks that a support set keeps."""
    if not any(map(is_sharded, scores)):
        return space.support_masks(scores, tightness)
    if isinstance(space, sets.Sparse) and space.dim is None:
        return top_masks(scores, space._count(sum(s.numel() for s in scores), tightness))
    if isinstance(space, sets.GroupSparse):
        return group_supports(space, scores, tightness)
    return [shard(space.support_masks([gathered(s)], tightness)[0], s) for s in scores]


def _on_every_rank(op: Operator, points: Sequence[Tensor], step: Scalar) -> list[Tensor]:
    return list(map(shard, op.prox_parameters(list(map(gathered, points)), gathered(step)), points))


def prox_parameters(op: Operator, points: Sequence[Tensor], step: Scalar) -> list[Tensor]:
    """The prox. On sharded parameters it gathers one at a time at most, or warns."""
    if not any(map(is_sharded, points)):
        return op.prox_parameters(points, step)
    ranks, several = _Ranks(points), op.joins_parameters and len(points) > 1
    if isinstance(op, Sum) or (isinstance(op, Transform) and several):
        return op._on(ranks, step)
    if op.separable and not (op.needs_data or holds_arrays(op) or isinstance(op, Transform)):  # alike on every entry
        return [joined(op.prox(local(p), local(step)), p) for p in points]
    x = promote(ranks.flatten(points)) if op.joins_parameters else None
    if x is not None and (result := prox_on_shards(op, ranks, x, gathered(step))) is not None:
        return ranks.unflatten(result.to(x.dtype).masked_fill(ranks.total(torch.sum, x.isnan()) > 0, torch.nan))
    if not several:
        return [_on_every_rank(op, [p], step)[0] for p in points]
    message = f"{op!r} needs its {len(points)} sharded tensors as one, so every rank gathers all of them"
    warnings.warn(f"{message}; give each tensor an operator of its own to avoid that", stacklevel=2)
    return _on_every_rank(op, points, step)


def contains(space: Set, weights: Sequence[Tensor]) -> bool:
    """Whether the parameters lie in a set."""
    if not space.joins_parameters:
        return all([space.contains_parameters([gathered(w)]) for w in weights])  # noqa: C419  every rank must gather each
    if not any(map(is_sharded, weights)) and not isinstance(space, Transform):
        return space.contains_parameters(weights)
    ranks = Shards(weights)
    x, nearest = ranks.flatten(weights), ranks.flatten(prox_parameters(space, weights, 1.0))
    return bool(
        ranks.norm(x - nearest) <= (0.0 if space.keeps_members else 64 * torch.finfo(x.dtype).eps) * ranks.norm(x)
    )
