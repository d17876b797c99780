"""Sparsity by a mask that is chosen anew every few steps until landing."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._parameters.budgets import spend
from torchprox._parameters.layers import swap_axes
from torchprox._parameters.operators import supports
from torchprox._parameters.saliency import Memory, blank_moments, magnitudes, saliency
from torchprox._parameters.shards import joined, local
from torchprox.functional._sparse import keep_marked, scale_unmarked_
from torchprox.optim._inner import is_entrywise
from torchprox.optim._schemes.base import Gradients, Scheme
from torchprox.sets._sparse import SupportSet

# An optimizer that mixes the entries of its gradient is steered by the dropped weights until landing, and needs the
# rest of the run to find the optimum on the support.
COUPLED_LAND = 0.6


def _any_unmarked(x: Tensor, mask: Tensor) -> bool:
    return bool(((x != 0) & ~mask).any())


class Masking(Scheme):
    """Shrinks the weights outside the mask of those that matter most. The budget falls geometrically meanwhile.

    A dropped weight still gets its gradient, so one that the loss wants back can outgrow the pull and return.
    """

    space: SupportSet
    _versions: list[int] | None = None  # torch's counts of changes to the weights, when we last set them

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_versions": None}

    @property
    def latest_land(self) -> float:
        return 1.0 if is_entrywise(self.optimizer) else COUPLED_LAND

    def blanks(self) -> Memory:
        found: Memory = {}
        for w in self.weights:
            found |= {(w, "mask"): torch.ones_like(w, dtype=torch.bool), **blank_moments(w)}
        return found

    def masks_for(self, scores: Sequence[Tensor], tightness: float) -> Iterator[Tensor]:
        """The masks of the largest scores. The paper's rule has no floors."""
        choose = supports if self.schedule.paper else spend
        return map(swap_axes, choose(self.space, self.constraint.turned(scores), tightness), self.constraint.swaps)

    def choose(self, scores: Sequence[Tensor]) -> None:
        """Fix the masks until the next choice."""
        for w, mask in zip(self.weights, self.masks_for(scores, self.tightness), strict=True):
            self.memory[w, "mask"] = mask.contiguous()

    def _scores(self) -> Sequence[Tensor]:
        by_loss = self.schedule.metric and not self.schedule.paper
        return saliency(self.weights, self.optimizer, self.memory) if by_loss else magnitudes(self.weights)

    def nearest(self, points: Sequence[Tensor]) -> list[Tensor]:
        masks = self.masks_for(magnitudes(points), self.tightness)
        return [joined(keep_marked(local(p), local(mask)), p) for p, mask in zip(points, masks, strict=True)]

    def pull(self, share: float) -> None:
        for w in self.weights:
            if (mask := self.memory.get((w, "mask"))) is not None:
                scale_unmarked_(local(w), local(mask), 1 - share)
        self._versions = [w._version for w in self.weights]

    def _has_left_masks(self) -> bool:
        """On a device, where looking would stall the step, any change in place since ours counts."""
        if (self.weights[0], "mask") not in self.memory:
            return True
        if all(map(_kernels.on_host, self.weights)):
            pairs = ((w, self.memory[w, "mask"]) for w in self.weights)
            return any(_kernels.dispatch("select.any_unmarked", _any_unmarked, *pair) for pair in pairs)
        return self._versions is not None and self._versions != [w._version for w in self.weights]

    def open(self) -> None:
        if self.landed and self._has_left_masks():
            self.choose(magnitudes(self.weights))

    @property
    def hands(self) -> bool:
        """Other optimizers and sets would pass the gradients of dropped weights on to the kept ones."""
        return self.landed and (self.overlaps or not is_entrywise(self.optimizer))

    def hand(self, gradients: Gradients) -> None:
        for w in self.weights:
            if w in gradients:
                gradients[w] = joined(keep_marked(local(gradients[w]), local(self.memory[w, "mask"])), w)

    def advance(self) -> None:
        if self.should_land and not self.landed:
            return self.land()
        if not self.landed and self.schedule.steps % self.schedule.stride == 0:
            self.choose(self._scores())
        self.pull(self.share())

    def land(self) -> None:
        first, self.landed = not self.landed, True
        if first or self._has_left_masks():
            self.choose(self._scores() if first else magnitudes(self.weights))
        self.pull(1.0)

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._versions = None
        if figures.get("shrinking") and type(self) is Masking:  # a dense copy, saved under other keywords
            self.memory = {}
