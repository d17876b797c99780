"""The thresholds of a dense copy under a support that is not one budget. They rise with a cubic level.

Under 2:4 each four entries have a threshold, which rises to their third largest magnitude. Under any other support an
entry outside it has a threshold that rises to the entry's own magnitude. All follow from the latent weights and the
"tightness" in the rule's state, so a checkpoint does not hold them.
"""

import math
from typing import Any

from torch import Tensor

from torchprox._core.branchless import overwritten, select
from torchprox._weights.constraint import Site
from torchprox._weights.saliency import magnitudes
from torchprox._weights.shards import is_sharded, local
from torchprox.optim._rules.base import Rule
from torchprox.optim._rules.dense_copy import Copies
from torchprox.optim._rules.masks import masks_for


def _dim_of_fours(w: Tensor, view: Site, dim: int) -> int | None:
    """The dim of the weight, as it is stored, along which the fours lie. None if they cross its channel groups."""
    if view.stacked:
        return 1 + (dim + view.swap) % 2
    dim %= w.ndim
    if not view.swap or dim > 1:
        return dim
    return 1 - dim if w.shape[1 - dim] % 4 == 0 else None


def strides_of_fours(rule: Rule) -> list[int] | None:
    """The distance between two entries of a four in each weight, if the set is 2:4 and each rank holds whole fours."""
    if rule.structure.pattern != (2, 4):
        return None
    strides = []
    for w, view in zip(rule.weights, rule.constraint.views, strict=True):
        dim = _dim_of_fours(w, view, rule.space.dim)  # type: ignore[arg-type]
        cuts = [p for p in w.placements if not p.is_replicate()] if is_sharded(w) else []  # type: ignore[attr-defined]
        if dim is None or (cuts and (dim == 0 or not all(p.is_shard(0) for p in cuts))):
            return None
        strides.append(math.prod(w.shape[dim + 1 :]))
    return strides


def level_of(rule: Rule) -> Any:
    """That with which the weights are shown."""
    return 1 - (1 - rule.state.get("tightness", 0.0)) ** 3


def _cuts_by_entry(rule: Rule, latents: list[Tensor]) -> list[Tensor]:
    sizes = magnitudes(latents)
    pairs = zip(sizes, masks_for(rule, sizes, rule.state.get("tightness", 0.0)), strict=True)
    cuts = [local(size).abs().mul_(level_of(rule)).masked_fill_(local(mask), 0) for size, mask in pairs]
    return [cut.contiguous().view(-1) for cut in cuts]


def recall_cuts(rule: Rule, copies: Copies, cache: dict[str, Any]) -> None:
    """Give the copies the thresholds with which the weights were last shown."""
    if not copies.has_fours:
        copies.cuts = _cuts_by_entry(rule, copies.latents)
    elif cache:
        copies.cuts = cache["thirds"]
    else:
        copies.cuts = copies.blank_thirds()
        copies.find_thirds(copies.latents, level_of(rule))
        cache["thirds"] = copies.cuts  # only once they hold values, in case of Ctrl-C
    for cut in copies.cuts if rule.replays else ():
        cut.copy_(select(rule.has_landed, 0.0, cut))


def find_cuts(rule: Rule, copies: Copies, cache: dict[str, Any]) -> None:
    """Give the copies the thresholds of the hidden weights."""
    rule.state["tightness"] = overwritten(rule.state.get("tightness"), rule.tightness)
    if copies.has_fours:
        copies.find_thirds(rule.weights, select(rule.has_landed, 0.0, level_of(rule)))
    else:
        copies.cuts = _cuts_by_entry(rule, copies.moved())
