"""A mask for each weight, as every rule for supports keeps them."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.branchless import select
from torchprox._core.fusion import Pass, fuses
from torchprox._weights.batches import on_device_of
from torchprox._weights.budgets import spend
from torchprox._weights.operators import supports
from torchprox._weights.rows import as_rows, rows_of
from torchprox._weights.saliency import Memory
from torchprox._weights.shards import constant_like, local
from torchprox.functional._sparse import scale_unmarked_
from torchprox.optim._rules.base import Rule


def blank_masks(weights: Sequence[Tensor]) -> Memory:
    """Masks that keep everything."""
    return {(w, "mask"): constant_like(w, 1, torch.bool) for w in weights}


def has_masks(rule: Rule) -> bool:
    """Whether the rule has chosen any."""
    return (rule.weights[-1], "mask") in rule.memory


def masks_for(rule: Rule, scores: Sequence[Tensor], tightness: Any) -> Iterator[Tensor]:
    """The masks of the largest scores. The paper's rule has no floors."""
    choose: Any = supports if rule.schedule.paper else spend
    return rule.constraint.turned_back(choose(rule.space, rule.constraint.turned(scores), tightness))


def choose_masks(rule: Rule, scores: Sequence[Tensor], tightness: Any, is_due: Any = True) -> None:
    """Fix the masks until the next choice. For replays they change in place, and only if the choice `is_due`."""
    is_in_place = rule.schedule.clock is not None and has_masks(rule)
    for w, mask in zip(rule.weights, masks_for(rule, scores, tightness), strict=True):
        if is_in_place:
            old = local(rule.memory[w, "mask"])
            old.copy_(select(is_due, local(mask), old))
        else:
            rule.memory[w, "mask"] = mask.contiguous()


def _any_unmarked(x: Tensor, mask: Tensor) -> bool:
    return bool(((x != 0) & ~mask).any())


def has_left_masks(rule: Rule) -> bool:
    """Whether a weight has a nonzero outside its mask. On a device, where looking would stall, any edit counts."""
    weights, memory = rule.weights, rule.memory
    if rule.schedule.clock is None and all(map(_kernels.on_host, weights)):
        return any(_kernels.dispatch("select.any_unmarked", _any_unmarked, w, memory[w, "mask"]) for w in weights)
    return any(w in rule.run.edited for w in weights)


@Pass
def _scale_unmarked(w: Tensor, marks: Tensor, factor: Tensor) -> None:
    """The mask comes as bytes, which the compiler loads far faster on a CPU. A factor of zero also clears a NaN."""
    scaled = torch.where(factor == 0, 0.0, w * factor)
    w.copy_(torch.where(marks.to(factor.dtype) > 0, w, scaled))


def apply_masks(rule: Rule, factor: Any) -> None:
    """Multiply the entries outside the masks by `factor`."""
    for w in rule.weights:
        mask = rule.memory.get((w, "mask"))
        if mask is None or not local(w).numel():
            continue
        if fuses(local(w)) or isinstance(factor, Tensor):
            with rows_of(w) as rows:
                _scale_unmarked(rows, as_rows(mask).view(torch.uint8), on_device_of(factor, rows))
        else:
            scale_unmarked_(local(w), local(mask), factor)
