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

from torchprox._core.points import TINY
from torchprox._parameters.batches import beside
from torchprox._parameters.saliency import Memory, magnitudes
from torchprox.optim._schemes.base import Gradients, Scheme
from torchprox.optim._schemes.dense_copy import copies_of
from torchprox.optim._schemes.masking import Masking

PRUNED_GRADIENT = 0.5  # damps the traffic of weights across the threshold
LARGEST_GAIN = 2.0  # of the gradient and of the step; twice as long a step lost accuracy on the sparsest networks


class Shrinkage(Scheme, ABC):
    """The model has S(z) for latent weights z, and its gradient goes straight through to z. See `dense_copy` for S.

    Beyond Feather, the steps grow as the network thins out, by the norm of the whole gradient over that of its kept
    part. Half of that gain goes on the gradient and half on the step, so that Adam, which ignores the gradient's size,
    gets the one half and SGD both. Subclasses find the thresholds. At the landing, `Masking` takes over.
    """

    name = "latent"
    # The latent weights need a long time at the final budget, and the support little time once it is fixed.
    default_anneal, default_land = 0.5, 0.85

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._gain: Any = 1.0
        self._outward: Any = 0.0  # the cosine between the pruned entries and their descent, if it is positive
        self._sums: list[Any] = []  # those of `Copies.sums`, over the gradients surveyed so far
        self._copies: Any = None  # a `Copies`, within a step

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_copies": None}

    def blanks(self) -> Memory:
        return {(w, "latent"): torch.ones_like(w) for w in self.weights}

    def open(self) -> None:
        if not self.memory:
            self.memory = {(w, "latent"): w.detach().clone(memory_format=torch.contiguous_format) for w in self.weights}
        self._copies = copies_of(self.weights, [self.memory[w, "latent"] for w in self.weights])
        self._recall_thresholds()
        self._copies.adopt_edits()

    def hide(self) -> None:
        self._copies.hide()
        self._sums = []

    def show(self) -> None:
        self._copies.show()

    @property
    def hands(self) -> bool:
        return True

    @property
    def surveys(self) -> bool:
        return True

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

    def hand(self, gradients: Gradients) -> None:
        if own := self._own(gradients):
            for i, weighed in zip(own, self._copies.weigh(own, self._gain, PRUNED_GRADIENT * self._gain), strict=True):
                gradients[self.weights[i]] = weighed

    @abstractmethod
    def _recall_thresholds(self) -> None:
        """Give the copies the thresholds with which the weights were last shown."""

    @abstractmethod
    def _shrink(self) -> None:
        """Find the thresholds of the hidden weights, and show them."""

    def _final_scores(self) -> Sequence[Tensor]:
        return magnitudes(self.weights)

    def advance(self) -> None:
        self._copies.lengthen(self._gain)
        self.settle()
        self._gain, self._outward = 1.0, 0.0
        if self.should_land:
            self.land()

    def settle(self) -> None:
        self._shrink()
        self._copies = None

    def land(self) -> None:
        self.successor = masking = Masking(self.constraint, self.run, self.overlaps)
        masking.land_by(self._final_scores())

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self.memory = {key: latent.contiguous() for key, latent in self.memory.items()}


def finite_or(value: Any, fallback: Any) -> Any:
    """A number or a tensor, unless it is not finite."""
    if isinstance(value, Tensor):
        return torch.where(value.isfinite(), value, fallback)
    return value if math.isfinite(value) else fallback


def at_most(value: Any, limit: Any) -> Any:
    """The smaller of two numbers or tensors, without reading a tensor back. None is no limit."""
    if limit is None:
        return value
    if isinstance(value, Tensor):
        return value.clamp(max=beside(limit, value))
    return limit.clamp(max=value) if isinstance(limit, Tensor) else min(value, limit)
