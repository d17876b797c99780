"""Sparsity by a mask that is chosen anew every few steps until landing."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.branchless import only_if, select
from torchprox._core.fusion import Pass, fuses
from torchprox._core.points import TINY
from torchprox._parameters.batches import Lazy, entries, on_device_of
from torchprox._parameters.budgets import spend
from torchprox._parameters.operators import supports
from torchprox._parameters.rows import as_rows, rows_of
from torchprox._parameters.saliency import Memory, blank_moments, magnitudes, saliency
from torchprox._parameters.shards import constant_like, joined, local
from torchprox.functional._sparse import keep_marked, scale_unmarked_
from torchprox.optim._inner import is_entrywise
from torchprox.optim._proximal import gradient
from torchprox.optim._schemes.base import Gradients, Run, Scheme
from torchprox.sets._sparse import SupportSet

# An optimizer that mixes the entries of its gradient is steered by the dropped weights until landing, and needs the
# rest of the run to find the optimum on the support.
COUPLED_LAND = 0.6


def _any_unmarked(x: Tensor, mask: Tensor) -> bool:
    return bool(((x != 0) & ~mask).any())


def has_left_masks(weights: Sequence[Tensor], memory: Memory, run: Run) -> bool:
    """Whether a weight has a nonzero outside its mask. On a device, where looking would stall, any edit counts."""
    if run.schedule.clock is None and all(map(_kernels.on_host, weights)):
        return any(_kernels.dispatch("select.any_unmarked", _any_unmarked, w, memory[w, "mask"]) for w in weights)
    return any(w in run.edited for w in weights)


@Pass
def _scale_unmarked(w: Tensor, marks: Tensor, factor: Tensor) -> None:
    """The mask comes as bytes, which the compiler loads far faster on a CPU. A factor of zero also clears a NaN."""
    scaled = torch.where(factor == 0, 0.0, w * factor)
    w.copy_(torch.where(marks.to(factor.dtype) > 0, w, scaled))


def apply_masks(weights: Sequence[Tensor], memory: Memory, factor: Any) -> None:
    """Multiply the entries outside the masks by `factor`."""
    for w in weights:
        mask = memory.get((w, "mask"))
        if mask is None or not local(w).numel():
            continue
        if fuses(local(w)) or isinstance(factor, Tensor):
            with rows_of(w) as rows:
                _scale_unmarked(rows, as_rows(mask).view(torch.uint8), on_device_of(factor, rows))
        else:
            scale_unmarked_(local(w), local(mask), factor)


class Masking(Scheme):
    """Shrinks the weights outside the mask of those that matter most. The budget falls geometrically meanwhile.

    A dropped weight still gets its gradient, so one that the loss wants back can outgrow the pull and return. After
    the landing the mask is fixed, and every method for supports ends here.
    """

    name = "mask"
    space: SupportSet
    has_landed: Any = None  # a tensor that stands for `landed` while the steps are replayed

    @property
    def can_replay(self) -> bool:  # type: ignore[override]
        """Other sets take their tightness as a number, and in other runs the gradient changes at the landing."""
        is_known = self.space.only_nonzeros(entries(self.weights)) is not None or self.space.only_pattern is not None
        return is_known and not self.landed and not self.overlaps and is_entrywise(self.optimizer)

    @property
    def latest_land(self) -> float:
        return 1.0 if is_entrywise(self.optimizer) else COUPLED_LAND

    def blanks(self) -> Memory:
        found: Memory = {}
        for w in self.weights:
            found |= {(w, "mask"): constant_like(w, 1, torch.bool), **blank_moments(w)}
        return found

    def masks_for(self, scores: Sequence[Tensor], tightness: float) -> Iterator[Tensor]:
        """The masks of the largest scores. The paper's rule has no floors."""
        choose = supports if self.schedule.paper else spend
        return self.constraint.turned_back(choose(self.space, self.constraint.turned(scores), tightness))

    def choose(self, scores: Sequence[Tensor]) -> None:
        """Fix the masks until the next choice."""
        if self.schedule.clock is not None and (self.weights[0], "mask") in self.memory:
            return self.choose_if(True, scores, self.tightness)
        for w, mask in zip(self.weights, self.masks_for(scores, self.tightness), strict=True):
            self.memory[w, "mask"] = mask.contiguous()

    def prepare_replay(self) -> None:
        """Make the tensors that a replayed step changes in place."""
        self.has_landed = torch.zeros((), dtype=torch.bool, device=self.weights[0].device)
        for w in self.weights:
            self.memory.setdefault((w, "mask"), torch.ones_like(w, dtype=torch.bool).contiguous())

    def choose_if(self, is_due: Any, scores: Sequence[Tensor], tightness: Any) -> None:
        """`choose`, in the place of the present masks. They stay as they are unless the choice `is_due`."""
        for w, mask in zip(self.weights, self.masks_for(scores, tightness), strict=True):
            old = local(self.memory[w, "mask"])
            old.copy_(select(is_due, local(mask), old))

    def _scores(self) -> Sequence[Tensor]:
        by_loss = self.schedule.metric and not self.schedule.paper
        return saliency(self.weights, self.optimizer, self.memory) if by_loss else magnitudes(self.weights)

    def nearest(self, points: Sequence[Tensor]) -> list[Tensor]:
        masks = self.masks_for(magnitudes(points), self.tightness)
        return [joined(keep_marked(local(p), local(mask)), p) for p, mask in zip(points, masks, strict=True)]

    def pull(self, share: Any) -> None:
        apply_masks(self.weights, self.memory, 1 - share)

    def _has_left_masks(self) -> bool:
        return (self.weights[0], "mask") not in self.memory or has_left_masks(self.weights, self.memory, self.run)

    def restored(self) -> None:
        if not self.landed and (self.weights[0], "mask") in self.memory:
            self.choose(magnitudes(self.weights))  # the old choice may have been made among NaNs

    def open(self) -> None:
        if self.replays and self.has_landed is None:
            self.prepare_replay()
        if self.landed and self._has_left_masks():
            self.choose(magnitudes(self.weights))

    @property
    def changes_gradients(self) -> bool:
        """Other optimizers and sets would pass the gradients of dropped weights on to the kept ones."""
        return self.landed and (self.overlaps or not is_entrywise(self.optimizer))

    def change_gradients(self, gradients: Gradients) -> None:
        for w in self.weights:
            if w in gradients:
                gradients[w] = joined(keep_marked(local(gradients[w]), local(self.memory[w, "mask"])), w)

    def _replay_advance(self) -> None:
        is_due = ~self.has_landed & (self.should_land | (self.now % self.schedule.stride == 0))
        with only_if(is_due, self.memory):
            scores = self._scores()
        self.choose_if(is_due, scores, self.tightness)
        self.has_landed |= self.should_land
        self.pull(self.share())

    def advance(self) -> None:
        if self.replays:
            return self._replay_advance()
        if self.should_land and not self.landed:
            return self.land()
        if not self.landed and self.schedule.steps % self.schedule.stride == 0:
            self.choose(self._scores())
        self.pull(self.share())

    def land(self) -> None:
        if not self.landed:
            return self.land_by(self._scores())
        self.open()
        self.pull(1.0)

    def land_by(self, scores: Sequence[Tensor]) -> None:
        """Land on the support of the largest scores."""
        self.landed = True
        self.choose(scores)
        self.pull(1.0)

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        return figures | {"landed": self.landed or bool(self.has_landed)}, tensors

    def keep(self) -> None:
        """Where the budget has room beside the nonzeros, the zeros with the largest gradients get it."""

        def score(i: int) -> Tensor:
            size, slope = local(sizes[i]).abs(), local(gradient(self.weights[i])).abs().nan_to_num(0.0, 0.0)
            return joined(size.where(size != 0, TINY * slope / (1 + slope)), self.weights[i])

        sizes = magnitudes(self.weights)
        masks = self.constraint.turned_back(supports(self.space, self.constraint.turned(Lazy(score, sizes))))
        self.memory = {(w, "mask"): mask.contiguous() for w, mask in zip(self.weights, masks, strict=True)}
        self.landed = True
