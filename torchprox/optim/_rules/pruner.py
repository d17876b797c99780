"""A support in training: the masks that `Hold` shrinks toward, and the dense copy that `Latent` shows shrunk.

The dense copy builds on Glentis Georgoulakis, Retsinas and Maragos, "Feather: an elegant solution to effective DNN
sparsification", which has the copy, the halved gradient and the cubic budget. Beyond that, the steps grow as the
network thins out, by the norm of the whole gradient over that of its kept part. Half of that gain goes on the gradient
and half on the step, so that Adam, which ignores the gradient's size, gets the one half and SGD both.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core.branchless import at_most, negated, only_if, select
from torchprox._core.fusion import Pass
from torchprox._core.points import TINY
from torchprox._weights.batches import Lazy
from torchprox._weights.operators import supports
from torchprox._weights.saliency import Memory, blank_moments, magnitudes, saliency
from torchprox._weights.shards import joined, local
from torchprox.functional._sparse import keep_marked
from torchprox.optim._inner import is_entrywise
from torchprox.optim._proximal import gradient
from torchprox.optim._rules import global_cut, rising_cuts
from torchprox.optim._rules.base import Gradients, Rule
from torchprox.optim._rules.dense_copy import copies_of
from torchprox.optim._rules.masks import apply_masks, blank_masks, choose_masks, has_left_masks, has_masks, masks_for

# An optimizer that mixes the entries of its gradient is steered by the dropped weights until landing, and needs the
# rest of the run to find the optimum on the support.
COUPLED_LAND = 0.6
PRUNED_GRADIENT = 0.5  # damps the traffic of weights across the threshold
LARGEST_GAIN = 2.0  # of the gradient and of the step; twice as long a step lost accuracy on the sparsest networks
OUTWARD_POWER = 4  # so that the small cosines of noisy gradients pull next to nothing


def latest_land(optimizer: Optimizer) -> float:
    """The largest share of the run at which a mask should land by default."""
    return 1.0 if is_entrywise(optimizer) else COUPLED_LAND


@Pass
def _gains(sums: Any) -> tuple[Any, Any, Any]:
    """The factors on the kept and the pruned gradient, and the cosine between pruned entries and their descent.

    The sums are those of `Copies.total`. A negative cosine counts as zero.
    """
    whole, pruned = sums[0], sums[1]
    kept = whole - at_most(pruned, whole)
    gain = at_most(((whole + TINY) / (kept + TINY)) ** 0.25, LARGEST_GAIN)
    if len(sums) == 2:
        return gain, PRUNED_GRADIENT * gain, 0 * gain
    outward = -at_most(sums[2], 0.0) / (pruned**0.5 * sums[3] ** 0.5 + TINY)
    return gain, PRUNED_GRADIENT * gain, outward


class Pruner:
    """Works on the `memory` and the `state` of its rule. All else in it can be made again."""

    stride = 1  # steps between two pulls

    def __init__(self, rule: Rule) -> None:
        self.rule, self.weights, self.schedule = rule, rule.weights, rule.schedule
        self._indices = {w: i for i, w in enumerate(self.weights)}
        self._is_global = rule.structure.nonzeros is not None
        self._strides = rising_cuts.strides_of_fours(rule)
        self._copies: Any = None
        self._cache: dict[str, Any] = {}  # for the functions that find thresholds
        self._gain: Any = 1.0
        self._pruned_gain: Any = PRUNED_GRADIENT
        self.outward: Any = 0.0  # the cosine of `_gains`

    # For `Hold`.

    def blanks(self) -> Memory:
        """A mask for each weight, and the means from which its scores come."""
        return blank_masks(self.weights) | {key: zero for w in self.weights for key, zero in blank_moments(w).items()}

    @property
    def needs_gradients(self) -> bool:
        """Other optimizers and sets would pass the gradients of dropped weights on to the kept ones."""
        return self.rule.landed and (self.rule.overlaps or not is_entrywise(self.rule.optimizer))

    def tangents(self, gradients: Gradients) -> Gradients:
        """The gradients within the masks."""
        masks = self.rule.memory
        return {w: joined(keep_marked(local(g), local(masks[w, "mask"])), w) for w, g in gradients.items()}

    def nearest(self, points: Sequence[Tensor]) -> list[Tensor]:
        """The projection on the budget as it stands now."""
        masks = masks_for(self.rule, magnitudes(points), self.rule.tightness)
        return [joined(keep_marked(local(p), local(mask)), p) for p, mask in zip(points, masks, strict=True)]

    def _make_masks_for_replays(self) -> None:
        if self.rule.replays and not has_masks(self.rule):
            self.rule.memory |= {
                key: torch.ones_like(mask).contiguous() for key, mask in blank_masks(self.weights).items()
            }

    def follow_edits(self) -> None:
        """After the landing, take the masks of the weights that the user has put in place."""
        self._make_masks_for_replays()
        if self.rule.landed and (not has_masks(self.rule) or has_left_masks(self.rule)):
            choose_masks(self.rule, magnitudes(self.weights), 1.0)

    def restored(self) -> None:
        """Forget the choices that may have been made among NaNs."""
        global_cut.stop_tracking(self.rule)
        if self._copies is None and not self.rule.landed and has_masks(self.rule):
            choose_masks(self.rule, magnitudes(self.weights), self.rule.tightness)

    def _scores(self) -> Sequence[Tensor]:
        by_loss = self.schedule.metric and not self.schedule.paper
        return saliency(self.weights, self.rule.optimizer, self.rule.memory) if by_loss else magnitudes(self.weights)

    def choose(self) -> None:
        """Choose the masks anew every few steps, under a budget that falls geometrically, and last at the landing."""
        rule = self.rule
        is_due = negated(rule.has_landed) & (rule.should_land | (rule.now % self.schedule.stride == 0))
        if rule.replays:
            with only_if(is_due, rule.memory):
                scores = self._scores()
            choose_masks(rule, scores, rule.tightness, is_due)
        elif is_due:
            choose_masks(rule, self._scores(), rule.tightness)

    def choose_finally(self) -> None:
        """Choose the masks of the final budget."""
        if self.rule.landed:
            return self.follow_edits()
        choose_masks(self.rule, self._scores(), 1.0)

    def pull(self, share: Any) -> None:
        """Shrink the entries outside the masks."""
        apply_masks(self.rule, 1 - share)

    def keep(self) -> None:
        """Take the masks of the nonzeros. Where the budget has room, the zeros with the largest gradients get it."""

        def score(i: int) -> Tensor:
            size, slope = local(sizes[i]).abs(), local(gradient(self.weights[i])).abs().nan_to_num(0.0, 0.0)
            return joined(size.where(size != 0, TINY * slope / (1 + slope)), self.weights[i])

        sizes, constraint = magnitudes(self.weights), self.rule.constraint
        masks = constraint.turned_back(supports(constraint.space, constraint.turned(Lazy(score, sizes))))  # type: ignore[arg-type]
        self.rule.memory = {(w, "mask"): mask.contiguous() for w, mask in zip(self.weights, masks, strict=True)}

    # For `Latent`. The model has S(z) for latent weights z, where `shrink_passes` has S.

    @property
    def has_quick_cuts(self) -> bool:
        """Whether its thresholds come from passes alone, as they do for one budget and for 2:4."""
        return self._is_global or self._strides is not None

    def open(self) -> bool:
        """Get ready for a step. Returns whether there were latent weights before."""
        rule, is_new = self.rule, (self.weights[-1], "latent") not in self.rule.memory
        for w in self.weights:
            latent = w.detach().clone(memory_format=torch.contiguous_format) if is_new else rule.memory[w, "latent"]
            rule.memory[w, "latent"] = latent.contiguous()
        self._make_masks_for_replays()
        latents = [rule.memory[w, "latent"] for w in self.weights]
        self._copies = copies_of(self.weights, latents, self._strides, not rule.replays, self._copies)
        (global_cut if self._is_global else rising_cuts).recall_cuts(rule, self._copies, self._cache)
        return not is_new

    def checksums(self) -> list[float]:
        """A sum of each weight on the host."""
        return self._copies.checksums()

    def adopt_edits(self, weights: Sequence[Tensor]) -> None:
        """Where the user has changed these weights, change the latent ones to match."""
        self._copies.adopt_edits([self._indices[w] for w in weights])

    def survey(self, gradient_of: Callable[[Tensor], Tensor], wants_outward: bool) -> None:
        """Find the gains of this step."""
        rule, stepping = self.rule, [(i, w) for w, i in self._indices.items() if w.grad is not None]
        sums = {i: self._copies.sums(i, gradient_of(w), self._is_global or wants_outward) for i, w in stepping}
        if not sums:
            return
        self._gain, self._pruned_gain, self.outward = _gains.with_numbers(self._copies.total(sums))
        if rule.replays:  # from the landing on, the gradient is what `Hold` would hand
            self._gain = select(rule.has_landed, 1.0, self._gain)
            self._pruned_gain = select(rule.has_landed, float(is_entrywise(rule.optimizer)), self._pruned_gain)

    def latent_gradient(self, w: Tensor, gradient: Tensor) -> Tensor:
        """The gradient goes straight through to z, times the gains."""
        return self._copies.weigh(self._indices[w], gradient, self._gain, self._pruned_gain)

    def hide(self, batch: Sequence[Tensor]) -> None:
        """w ← z."""
        self._copies.hide([self._indices[w] for w in batch])

    def show(self) -> None:
        """z ← w, and w ← S(z)."""
        self._copies.show()

    def _shrink(self) -> None:
        """Find the thresholds of the hidden weights, and show them."""
        if not self._is_global:
            rising_cuts.find_cuts(self.rule, self._copies, self._cache)
            return self._copies.show()
        global_cut.find_cuts(self.rule, self._copies, self._cache)
        # An exact gradient makes pruned entries cycle in and out, unless they decay as far as it pushes them out.
        self._copies.show(1 - self.outward**OUTWARD_POWER)

    def final_scores(self) -> Sequence[Tensor]:
        """Those by which the shown weights land."""
        sizes = magnitudes(self.weights)
        return Lazy(lambda i: sizes[i] * global_cut.favour(self.weights[i]), sizes) if self._is_global else sizes

    def advance(self) -> None:
        """Lengthen the step, and show the weights under the new thresholds.

        A replayed step cannot change its rule. There the thresholds go to zero at the landing, and masks apply on top.
        """
        rule = self.rule
        self._copies.lengthen(self._gain)
        self._shrink()
        self._gain, self.outward = 1.0, 0.0
        if not rule.replays:
            return
        choose_masks(rule, self.final_scores(), 1.0, ~rule.has_landed & rule.should_land)
        apply_masks(rule, 0.0)
        for w in self.weights:
            latent = local(rule.memory[w, "latent"])
            latent.copy_(select(rule.should_land, local(w), latent))

    def settle(self) -> None:
        """Show hidden weights that have changed without a step."""
        self._shrink()
        apply_masks(self.rule, 0.0)
