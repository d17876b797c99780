"""A budget of nonzeros or of rank that several layers share, spent so that none of them is left empty."""

import math
from collections.abc import Iterable, Sequence

from torch import Tensor

from torchprox._core.fusion import Pass, fuses
from torchprox._core.structure import structure_of
from torchprox._weights.batches import Lazy, entries, templates
from torchprox._weights.joint_maps import group_supports
from torchprox._weights.operators import supports
from torchprox._weights.selection import top_masks
from torchprox._weights.shards import joined, local
from torchprox.functional._sparse import keep_marked
from torchprox.linalg._allocation import allocate
from torchprox.sets._sparse import SupportSet

RESERVED = 0.25  # the share of a budget that is set aside for the layers' floors; the scores spend the rest


def floors(tensors: Sequence[Tensor], k: int) -> list[int]:
    """How many of k nonzeros each matrix or kernel is sure of.

    The reserve is split by the square root of size, which is about a layer's width. No floor is above the layer's
    share at uniform density, and none is below 1 if the budget has one for each.
    """
    sizes = [t.numel() if t.ndim > 1 else 0 for t in tensors]
    layers, size = sum(map(bool, sizes)), entries(tensors)
    if len(tensors) < 2 or not 0 < layers <= k:
        return [0] * len(tensors)
    widths = sum(map(math.sqrt, sizes))
    found = [max(int(min(k * n / size, RESERVED * k * math.sqrt(n) / widths)), min(n, 1)) for n in sizes]
    return found if sum(found) <= k else [min(n, 1) for n in sizes]


@Pass
def _raised(score: Tensor, unsure: Tensor) -> Tensor:
    return score.where(unsure, math.inf)


def spend(space: SupportSet, scores: Sequence[Tensor], tightness: float) -> Iterable[Tensor]:
    """The masks of the largest scores within the budget, once each layer has its floor."""
    structure = structure_of(space, entries(scores))
    if structure.groups is not None:
        return group_supports(structure.groups, list(scores), tightness, spare=True)
    if structure.nonzeros is None:
        return supports(space, scores, tightness)
    unsure = {}
    for i, floor in enumerate(floors(templates(scores), structure.nonzeros)):
        if floor:
            score = scores[i]
            unsure[i] = ~(local(next(top_masks([score], floor))) & local(score).bool())

    def raised(i: int) -> Tensor:
        score = scores[i]
        if i not in unsure:
            return score
        part = local(score)
        if not fuses(part):
            return joined(keep_marked(part, unsure[i], math.inf), score)
        return joined(_raised(part.reshape(-1), unsure[i].reshape(-1)).view(part.shape), score)

    return supports(space, Lazy(raised, scores), tightness)


def share_ranks(gains: Sequence[Tensor], costs: Sequence[int], budget: int) -> list[int]:
    """The rank of each layer, from the descending gains of its ranks and the parameters that one rank costs.

    Fused experts come as a batch of gains, and all get one rank. No layer is left empty if the budget allows that.
    """
    batches = [gain.reshape(-1, gain.shape[-1]) for gain in gains]
    costs = [len(batch) * cost for batch, cost in zip(batches, costs, strict=True)]
    first = int(budget >= sum(costs))
    extras = allocate([batch.sum(0)[first:] for batch in batches], costs, budget - first * sum(costs))
    return [first + extra for extra in extras]
