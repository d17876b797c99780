"""Sparsity in whole layers, by shrinking a dense copy.

It builds on Glentis Georgoulakis, Retsinas and Maragos, "Feather: an elegant solution to effective DNN
sparsification", which has the dense copy, the halved gradient and the cubic budget.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import has_values
from torchprox._core.points import TINY, as_tensor, work_dtype
from torchprox._parameters.batches import beside
from torchprox._parameters.saliency import Memory, magnitudes
from torchprox._parameters.shards import local, total
from torchprox.optim._inner import groups_of, rate
from torchprox.optim._schemes.base import Gradients
from torchprox.optim._schemes.dense_copy import copies_of
from torchprox.optim._schemes.masking import Masking

ANNEAL, LAND = 0.5, 0.85  # the copy needs a long time at the final budget, and the support little time once fixed
PRUNED_GRADIENT = 0.5  # damps the traffic of weights across the threshold
LARGEST_GAIN = 2.0  # of the gradient and of the step; twice as long a step lost accuracy on the sparsest networks
PROBE_STEP = 5  # by then momentum has built up, and the budget has hardly begun to fall
LEAST_REACH = 5.0  # from scratch a run reaches over 20 times the size of its weights, and fine-tuning 1 or less
FEWEST_STEPS = 100  # fewer leave the copy no time to sort itself


class Shrinkage(Masking, ABC):
    """The model has S(z) for a dense copy z, and its gradient goes straight through to z. See `dense_copy` for S.

    Beyond Feather, the steps grow as the network thins out, by the norm of the whole gradient over that of its kept
    part. Half of that gain goes on the gradient and half on the step, so that Adam, which ignores the gradient's size,
    gets the one half and SGD both. Subclasses find the thresholds.

    The copy only sorts itself if steps are long against the weights. One early step measures that, and a run that
    cannot reach far, as in fine-tuning, goes on as `Masking`. So does every run after landing. The copy is stored in
    the mask's place.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.undecided, self.shrinking = True, False
        self._gain: Any = 1.0
        self._outward: Any = 0.0  # the cosine between the pruned entries and their descent, if it is positive
        self._sums: list[Any] = []  # those of `Copies.sums`, over the gradients surveyed so far
        self._before: dict[Tensor, Tensor] = {}
        self._probes: list[Tensor] = []  # for each weight, the squares of its step at the peak rate, and of itself
        self._copies: Any = None  # a `Copies`, within a step

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_copies": None}

    @property
    def default_anneal(self) -> float:  # type: ignore[override]
        return ANNEAL if self.shrinking else Masking.default_anneal

    @property
    def default_land(self) -> float:  # type: ignore[override]
        return LAND if self.shrinking else Masking.default_land

    def blanks(self) -> Memory:
        return super().blanks() | {(w, "mask"): torch.ones_like(w) for w in self.weights}

    def _open_copies(self) -> None:
        self._copies = copies_of(self.weights, [self.memory[w, "mask"] for w in self.weights])

    def open(self) -> None:
        if self.shrinking:
            self._open_copies()
            self._recall_thresholds()
            self._copies.adopt_edits()
        self._probes = []
        super().open()

    def hide(self) -> None:
        if self.shrinking:
            self._copies.hide()
            self._sums = []

    def show(self) -> None:
        if self.shrinking:
            self._copies.show()

    @property
    def hands(self) -> bool:
        return self.shrinking or super().hands

    @property
    def surveys(self) -> bool:
        return self.shrinking

    @property
    def marks(self) -> bool:
        return self.undecided and not self.landed and self.schedule.steps + 1 >= PROBE_STEP

    def _own(self, gradients: Gradients) -> dict[int, Tensor]:
        return {i: gradients[w] for i, w in enumerate(self.weights) if w in gradients}

    def survey(self, gradients: Gradients) -> None:
        if not (own := self._own(gradients)):
            return
        sums = [beside(value, self.weights[0]) for value in self._copies.sums(own)]
        self._sums = [a + b for a, b in zip(self._sums, sums, strict=True)] if self._sums else sums
        kept, pruned, cross, copy = self._sums
        self._gain = at_most(((kept + pruned + TINY) / (kept + TINY)) ** 0.25, LARGEST_GAIN)
        self._outward = -at_most(cross, 0.0) / (pruned**0.5 * copy**0.5 + TINY)

    def mark(self, batch: Sequence[Tensor]) -> None:
        if self.marks:
            self.undecided = self.schedule.total_steps - self.schedule.steps - 1 + PROBE_STEP >= FEWEST_STEPS
            self._before = {w: local(w).to(work_dtype(w.dtype), copy=True) for w in batch if self.undecided}

    def hand(self, gradients: Gradients) -> None:
        if not self.shrinking:
            return super().hand(gradients)
        if own := self._own(gradients):
            for i, weighed in zip(own, self._copies.weigh(own, self._gain, PRUNED_GRADIENT * self._gain), strict=True):
                gradients[self.weights[i]] = weighed

    def measure(self, batch: Sequence[Tensor], gradients: Gradients) -> None:
        before, self._before = self._before, {}
        groups = groups_of(self.optimizer) if before else {}
        for w, old in before.items():
            rates = rate(groups[w]), *(groups[w].get(key, 0.0) for key in ("max_lr", "initial_lr"))
            lr = torch.stack([as_tensor(value, old).reshape(()) for value in rates])
            step = (local(w) - old).square().sum() * (lr.amax() / lr[0]).square()
            self._probes.append(torch.stack([step, old.square().sum()]))

    def _decide(self) -> None:
        """Decide for the copy if the steps left, at the peak rate, add up to several times the weights' size."""
        sums, self._probes = total(self._probes, self.weights).sqrt(), []
        step, size = sums.tolist() if has_values(sums) else (0.0, 0.0)
        self.undecided = not math.isfinite(step)  # as after a step at a rate of zero
        if not self.undecided and (self.schedule.total_steps - self.schedule.steps) * step > LEAST_REACH * size:
            self.shrinking = True
            self.memory = {(w, "mask"): w.detach().clone(memory_format=torch.contiguous_format) for w in self.weights}
            self._open_copies()

    @abstractmethod
    def _recall_thresholds(self) -> None:
        """Give the copies the thresholds with which the weights were last shown."""

    @abstractmethod
    def _shrink(self) -> None:
        """Find the thresholds of the hidden weights, and show them."""

    def _final_scores(self) -> Sequence[Tensor]:
        return magnitudes(self.weights)

    def advance(self) -> None:
        if self._probes:
            self._decide()
        if not self.shrinking:
            return super().advance()
        self._copies.lengthen(self._gain)
        self._shrink()
        self._gain, self._outward, self._copies = 1.0, 0.0, None
        if self.should_land:
            self.land()

    def settle(self) -> None:
        if self.shrinking:
            self._shrink()
            self._copies = None
        super().settle()

    def land(self) -> None:
        if self.shrinking:
            self.shrinking, self.landed = False, True
            self.choose(self._final_scores())
            self.pull(1.0)
        super().land()

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        return figures | {"undecided": self.undecided, "shrinking": self.shrinking}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self.undecided = figures.get("undecided", self.schedule.steps == 0)
        self.shrinking = figures.get("shrinking", False)
        for key in [key for key in self.memory if key[1] == "mask"]:
            self.memory[key] = (self.memory[key] if self.shrinking else self.memory[key].bool()).contiguous()


def at_most(value: Any, limit: Any) -> Any:
    """The smaller of two numbers or tensors, without reading a tensor back. None is no limit."""
    if limit is None:
        return value
    if isinstance(value, Tensor):
        return value.clamp(max=beside(limit, value))
    return limit.clamp(max=value) if isinstance(limit, Tensor) else min(value, limit)
