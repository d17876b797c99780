"""Sparsity in whole layers, by shrinking a dense copy.

It builds on Glentis Georgoulakis, Retsinas and Maragos, "Feather: an elegant solution to effective DNN
sparsification", which has the dense copy, the halved gradient and the cubic budget.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.branchless import at_most, select
from torchprox._core.fusion import Pass
from torchprox._core.points import TINY
from torchprox._parameters.saliency import Memory, magnitudes
from torchprox._parameters.shards import constant_like, local
from torchprox.optim._inner import is_entrywise
from torchprox.optim._schemes.base import Gradients, Scheme
from torchprox.optim._schemes.dense_copy import copies_of
from torchprox.optim._schemes.masking import Masking

PRUNED_GRADIENT = 0.5  # damps the traffic of weights across the threshold
LARGEST_GAIN = 2.0  # of the gradient and of the step; twice as long a step lost accuracy on the sparsest networks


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


class Shrinkage(Scheme, ABC):
    """The model has S(z) for latent weights z, and its gradient goes straight through to z. `shrink_passes` has S.

    Beyond Feather, the steps grow as the network thins out, by the norm of the whole gradient over that of its kept
    part. Half of that gain goes on the gradient and half on the step, so that Adam, which ignores the gradient's size,
    gets the one half and SGD both. Subclasses find the thresholds. At the landing, `Masking` takes over.

    A replayed step cannot change its scheme. There the thresholds go to zero at the landing, and a mask applies on top.
    """

    name = "latent"
    # The latent weights need a long time at the final budget, and the support little time once it is fixed.
    default_anneal, default_land = 0.5, 0.85
    strides: Sequence[int] | None = None  # as `Copies` takes them

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._indices = {w: i for i, w in enumerate(self.weights)}
        self._checksums: list[float] = []  # of the weights as they were shown
        self._landing: Masking | None = None
        self._copies: Any = None
        # These last for one step.
        self._sums: dict[int, Any] = {}
        self._gain: Any = 1.0
        self._pruned_gain: Any = PRUNED_GRADIENT
        self._outward: Any = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_copies": None}

    def blanks(self) -> Memory:
        return {(w, "latent"): constant_like(w, 1) for w in self.weights}

    def _latents(self) -> list[Tensor]:
        return [self.memory[w, "latent"] for w in self.weights]

    def _read_checksums(self) -> list[float]:
        """They also show changes through `.data`."""
        return [0.0] * len(self.weights) if self.replays else self._copies.checksums()

    def _suspects(self) -> list[int]:
        """The weights that the user may have changed since they were shown."""
        if not self._checksums:
            return list(self._indices.values())
        now = self._read_checksums()
        return [i for w, i in self._indices.items() if w in self.run.edited or now[i] != self._checksums[i]]

    def open(self) -> None:
        is_new = not self.memory
        if is_new:
            self.memory = {(w, "latent"): w.detach().clone(memory_format=torch.contiguous_format) for w in self.weights}
        if self.replays and self._landing is None:
            self._landing = Masking(self.constraint, self.run, self.overlaps)
            self._landing.prepare_replay()
        self._copies = copies_of(self.weights, self._latents(), self.strides, not self.replays, self._copies)
        self._recall_thresholds()
        suspects = [] if is_new else self._suspects()
        if suspects:
            self._copies.adopt_edits(suspects)

    def hide(self, batch: Sequence[Tensor]) -> None:
        self._copies.hide([self._indices[w] for w in batch])

    def show(self) -> None:
        self._copies.show()

    @property
    def changes_gradients(self) -> bool:
        return True

    @property
    def surveys(self) -> bool:
        return True

    @property
    def _wants_outward(self) -> bool:
        """Whether the step under way needs the cosine of `_gains`."""
        return True

    def survey(self, gradients: Gradients) -> None:
        for w, gradient in gradients.items():
            if (i := self._indices.get(w)) is not None:
                self._sums[i] = self._copies.sums(i, gradient, self._wants_outward)

    def _find_gains(self) -> None:
        sums, self._sums = self._copies.total(self._sums), {}
        self._gain, self._pruned_gain, self._outward = _gains.with_numbers(sums)
        if self._landing is not None:  # from the landing on, the gradient is what `Masking` would hand
            has_landed = self._landing.has_landed
            self._gain = select(has_landed, 1.0, self._gain)
            self._pruned_gain = select(has_landed, float(is_entrywise(self.optimizer)), self._pruned_gain)

    def change_gradients(self, gradients: Gradients) -> None:
        if self._sums:
            self._find_gains()
        for w in gradients:
            if (i := self._indices.get(w)) is not None:
                gradients[w] = self._copies.weigh(i, gradients[w], self._gain, self._pruned_gain)

    @abstractmethod
    def _recall_thresholds(self) -> None:
        """Give the copies the thresholds with which the weights were last shown."""

    @abstractmethod
    def _shrink(self) -> None:
        """Find the thresholds of the hidden weights, and show them."""

    def _unless_landed(self, threshold: Any) -> Any:
        return threshold if self._landing is None else select(self._landing.has_landed, 0.0, threshold)

    def _final_scores(self) -> Sequence[Tensor]:
        return magnitudes(self.weights)

    def advance(self) -> None:
        self._copies.lengthen(self._gain)
        self._shrink()
        if self._landing is not None:
            self._replay_landing(self._landing)
        self._checksums = self._read_checksums()
        self._gain, self._outward = 1.0, 0.0
        if self._landing is None and self.should_land:
            self.land()

    def _replay_landing(self, masking: Masking) -> None:
        masking.choose_if(~masking.has_landed & self.should_land, self._final_scores(), 1.0)
        masking.has_landed |= self.should_land
        masking.pull(1.0)
        for w, latent in zip(self.weights, self._latents(), strict=True):
            local(latent).copy_(select(masking.has_landed, local(w), local(latent)))

    def settle(self) -> None:
        self._shrink()
        if self._landing is not None:
            self._landing.pull(1.0)
        self._checksums = self._read_checksums()

    def land(self) -> None:
        self.successor = masking = Masking(self.constraint, self.run, self.overlaps)
        masking.land_by(self._final_scores())

    @abstractmethod
    def _figures(self) -> dict[str, Any]:
        """What the thresholds follow from, as JSON data."""

    def save(self) -> tuple[dict[str, Any], Memory]:
        if self._landing is not None and self._landing.has_landed:
            figures, tensors = self._landing.save()
            return figures | {"kind": self._landing.name}, tensors
        figures, tensors = super().save()
        return figures | self._figures(), tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self.memory = {key: latent.contiguous() for key, latent in self.memory.items()}
