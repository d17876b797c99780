"""An operator on a list of parameters, sharded or not."""

import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator, holds_arrays
from torchprox._core.points import promote
from torchprox._core.set import Set
from torchprox._core.structure import structure_of
from torchprox._weights.batches import entries
from torchprox._weights.joint_maps import cut_rule, group_supports, prox_on_shards
from torchprox._weights.selection import is_small, top_masks
from torchprox._weights.shard_vector import Shards
from torchprox._weights.shards import gathered, is_sharded, joined, local, nonzeros, shard, total
from torchprox.calculus import Sum
from torchprox.calculus._transforms import Transform
from torchprox.sets._sparse import SupportSet, tightened


class _Ranks(Shards):
    def apply(self, op: Operator, tensors: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        return prox_parameters(op, tensors, step)


def supports(space: SupportSet, scores: Sequence[Tensor], tightness: float = 1.0) -> Iterable[Tensor]:
    """The masks that a support set keeps."""
    structure = structure_of(space, entries(scores))
    if structure.nonzeros is not None:
        return top_masks(scores, tightened(structure.nonzeros, entries(scores), tightness))
    scores = list(scores)
    if not any(map(is_sharded, scores)):
        return space.support_masks(scores, tightness)
    if structure.groups is not None:
        return group_supports(structure.groups, scores, tightness)
    return [shard(space.support_masks([gathered(s)], tightness)[0], s) for s in scores]


def _on_every_rank(op: Operator, points: Sequence[Tensor], step: Scalar) -> list[Tensor]:
    return list(map(shard, op.prox_parameters(list(map(gathered, points)), gathered(step)), points))


def is_uniform(op: Operator) -> bool:
    """Whether the operator does the same to every entry, however they are laid out."""
    if isinstance(op, Sum):
        return op.separable and all(map(is_uniform, op.terms))
    return op.separable and not (op.needs_data or holds_arrays(op) or isinstance(op, Transform))


def works_in_turn(op: Operator, points: Sequence[Tensor]) -> bool:
    """Whether the prox couples the points only by a cut, and they are large enough for that to save memory."""
    return cut_rule(op, entries(points)) is not None and not is_small(points)


def prox_in_turn(op: Operator, points: Sequence[Tensor], step: Scalar) -> Sequence[Tensor]:
    """`prox_parameters`, where a result may be computed only as it is read, from its own point as that is then."""
    rule = cut_rule(op, entries(points))
    if rule is None or is_small(points):
        return prox_parameters(op, list(points), step)
    return rule(op, points, step)


def prox_parameters(op: Operator, points: Sequence[Tensor], step: Scalar) -> list[Tensor]:
    """The prox. On sharded parameters it gathers one at a time at most, or warns."""
    if works_in_turn(op, points):
        return list(prox_in_turn(op, points, step))
    if not any(map(is_sharded, points)):
        return op.prox_parameters(points, step)
    ranks, several = _Ranks(points), op.joins_parameters and len(points) > 1
    if isinstance(op, Sum) or (isinstance(op, Transform) and several):
        return op._on(ranks, step)
    if is_uniform(op):
        return [joined(op.prox(local(p), local(step)), p) for p in points]
    x = promote(ranks.flatten(points)) if op.joins_parameters else None
    if x is not None:
        result = prox_on_shards(op, ranks, x, gathered(step))
        if result is not None:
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
    if (k := structure_of(space, entries(weights)).nonzeros) is not None:
        return bool(nonzeros(weights) <= k) and not total((local(w).isnan().sum() for w in weights), weights)
    if not any(map(is_sharded, weights)) and not isinstance(space, Transform):
        return space.contains_parameters(weights)
    ranks = Shards(weights)
    x, nearest = ranks.flatten(weights), ranks.flatten(prox_parameters(space, weights, 1.0))
    return bool(
        ranks.norm(x - nearest) <= (0.0 if space.keeps_members else 64 * torch.finfo(x.dtype).eps) * ranks.norm(x)
    )
