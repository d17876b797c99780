"""A sparsity budget that several layers share, spent so that none of them is left empty."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core.operator import flatten
from torchprox._parameters.joint_maps import group_supports
from torchprox._parameters.operators import supports
from torchprox._parameters.shards import is_sharded, joined, local, sharded_kth, top_masks
from torchprox.functional._sparse import top_mask
from torchprox.sets._sparse import SupportSet

RESERVED = 0.25  # the share of a budget that is set aside for the layers' floors; the scores spend the rest


def is_global(space: SupportSet) -> bool:
    """Whether the set counts single entries over all of its tensors."""
    return isinstance(space, sets.Sparse) and space.dim is None


def floors(tensors: Sequence[Tensor], k: int) -> list[int]:
    """How many of k nonzeros each matrix or kernel is sure of.

    The reserve is split by the square root of size, which is about a layer's width. No floor is above the layer's
    share at uniform density, and none is below 1 if the budget has one for each.
    """
    sizes = [t.numel() if t.ndim > 1 else 0 for t in tensors]
    layers, entries = sum(map(bool, sizes)), sum(t.numel() for t in tensors)
    if len(tensors) < 2 or not 0 < layers <= k:
        return [0] * len(tensors)
    widths = sum(map(math.sqrt, sizes))
    found = [max(int(min(k * n / entries, RESERVED * k * math.sqrt(n) / widths)), min(n, 1)) for n in sizes]
    return found if sum(found) <= k else [min(n, 1) for n in sizes]


def kth_largest(scores: Sequence[Tensor], k: int) -> Tensor:
    """The k-th largest magnitude in all of the tensors, sharded or not, without reading it back."""
    if any(map(is_sharded, scores)):
        return sharded_kth(scores, k)
    return flatten(scores).abs().topk(k, sorted=False).values.amin()


def _top(score: Tensor, k: int) -> Tensor:
    return local(top_masks([score], k)[0]) if is_sharded(score) else top_mask(score.reshape(1, -1), k).view(score.shape)


def spend(space: SupportSet, scores: Sequence[Tensor], tightness: float) -> list[Tensor]:
    """The masks of the largest scores within the budget, once each layer has its floor."""
    if isinstance(space, sets.GroupSparse):
        return group_supports(space, scores, tightness, spare=True)
    if not (isinstance(space, sets.Sparse) and is_global(space)):
        return supports(space, scores, tightness)
    raised = []
    for score, floor in zip(scores, floors(scores, space._count(sum(s.numel() for s in scores))), strict=True):
        part = local(score)
        raised.append(joined(part.masked_fill(_top(score, floor) & (part != 0), torch.inf), score) if floor else score)
    return supports(space, raised, tightness)
