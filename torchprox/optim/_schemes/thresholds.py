"""The thresholds of a dense copy, for one budget over layers, for 2:4, and for any other support."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchprox._parameters.batches import Lazy
from torchprox._parameters.budgets import floors, spend
from torchprox._parameters.constraint import Constraint
from torchprox._parameters.saliency import Memory, magnitudes
from torchprox._parameters.shards import is_sharded, local
from torchprox.optim._schemes.masking import Masking
from torchprox.optim._schemes.shrinkage import Shrinkage, at_most, finite_or
from torchprox.sets._sparse import SupportSet

SIZE_POWER = -0.125  # scores are |z| size^power: a weight of a small layer carries more of the signal
MARGIN = 1 + 1e-6  # so that rounding cannot keep the entry that set the threshold
RACE_COSINE = 0.3  # between the pruned entries and their descent; minibatch noise in a network stays far below it
RACE_LEVEL = 0.9  # under this threshold too few entries are pruned to judge by, and a race has hardly begun
RACE_CHECKS = 40  # in a run; each reads that cosine back from the device
OUTWARD_POWER = 4  # so that the small cosines of noisy gradients pull next to nothing


class GlobalShrinkage(Shrinkage):
    """One threshold leaves as many entries as a cubic budget allows. It favours small layers, and empties none.

    Pruned entries are pulled to zero as far as the gradient keeps pushing them out. Without that, an exact gradient
    makes them cycle in and out of the support.
    """

    space: SupportSet

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._scales = [max(w.numel(), 1) ** SIZE_POWER for w in self.weights]
        self._cut: Any = 0.0  # on the scores
        # Like the cut, these are numbers on the host or tensors on a device.
        self._thresholds: list[Any] = [0.0] * len(self.weights)
        self._ceilings: list[Any] = [None] * len(self.weights)

    def _recall_thresholds(self) -> None:
        self._copies.set_thresholds(self._thresholds)

    def _shrink(self) -> None:
        """A layer's own threshold stays under the entry that its floor reaches down to."""
        entries = sum(w.numel() for w in self.weights)
        final = self.space.only_nonzeros(entries) or 0
        count = round(final + (entries - final) * (1 - self.tightness) ** 3)
        cut = self._copies.kth(dict(enumerate(self._scales)), count + 1, self._cut) if count < entries else 0.0
        self._cut = finite_or(cut, 0.0)  # a NaN must not outlast the weights that it came from
        if self.schedule.steps % self.schedule.stride == 0:
            for i, floor in enumerate(floors(self.weights, final)):
                if floor == self.weights[i].numel():
                    self._ceilings[i] = 0.0
                elif floor:
                    self._ceilings[i] = finite_or(self._copies.kth({i: 1.0}, floor + 1, self._ceilings[i]), math.inf)
        pairs = zip(self._scales, self._ceilings, strict=True)
        self._thresholds = [at_most(MARGIN * self._cut / scale, ceiling) for scale, ceiling in pairs]
        self._copies.set_thresholds(self._thresholds)
        self._copies.show(1 - self._outward**OUTWARD_POWER)

    def _final_scores(self) -> Sequence[Tensor]:
        sizes = magnitudes(self.weights)
        return Lazy(lambda i: sizes[i] * self._scales[i], sizes)

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        ceilings = [None if top is None else float(top) for top in self._ceilings]
        return figures | {"thresholds": list(map(float, self._thresholds)), "ceilings": ceilings}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._thresholds = list(figures["thresholds"])
        self._ceilings = list(figures["ceilings"])


def _axes(constraint: Constraint) -> list[tuple[int, int]]:
    """For each weight, the argument of `swap_axes`, and then the dim of its fours. Experts have one dim in front."""
    dim: Any = constraint.space.dim
    return [(0, 1 + (dim + view.swap) % 2) if view.stacked else (view.swap, dim) for view in constraint.views]


class _RisingShrinkage(Shrinkage):
    """Thresholds that rise with a level from 0 to 1.

    Where the loss steadily wants more entries than the set allows, as an exact gradient can, the pruned ones race
    upward and keep displacing the kept ones. The run then goes on as `Masking`, unless "latent" was forced.
    """

    _level = 0.0  # as the weights are shown

    def advance(self) -> None:
        due = self.schedule.steps % max(1, self.schedule.total_steps // RACE_CHECKS) == 0
        may_change = self.schedule.method != "latent"
        racing = due and may_change and self._level > RACE_LEVEL and bool(self._outward > RACE_COSINE)
        super().advance()
        if racing and self.successor is None:
            self.successor = Masking(self.constraint, self.run, self.overlaps)


class PatternShrinkage(_RisingShrinkage):
    """Each four entries have a threshold, which rises as a cubic to their third largest magnitude.

    The thresholds follow from the copy, so they are not kept between steps.
    """

    @staticmethod
    def serves(constraint: Constraint) -> bool:
        """Whether the set is 2:4, and each rank holds whole groups of four."""
        if not isinstance(constraint.space, SupportSet) or constraint.space.only_pattern != (2, 4):
            return False
        for w, (swap, dim) in zip(constraint.weights, _axes(constraint), strict=True):
            cuts = [p for p in w.placements if not p.is_replicate()] if is_sharded(w) else []  # type: ignore[attr-defined]
            if cuts and (swap or dim % w.ndim == 0 or not all(p.is_shard(0) for p in cuts)):
                return False
        return True

    def _set_thirds(self, hidden: bool) -> None:
        self._copies.set_thirds(hidden, _axes(self.constraint), self._level)

    def _recall_thresholds(self) -> None:
        self._set_thirds(hidden=False)

    def _shrink(self) -> None:
        self._level = 1 - (1 - self.tightness) ** 3
        self._set_thirds(hidden=True)
        self._copies.show()

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        return figures | {"level": self._level}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._level = figures["level"]


class SupportShrinkage(_RisingShrinkage):
    """Any other support. An entry outside it has a threshold that rises as a cubic to the entry's own magnitude."""

    space: SupportSet
    _tightness = 0.0  # as the weights are shown

    def _set_thresholds(self, latents: list[Tensor]) -> None:
        sizes = magnitudes(latents)
        self._level = level = 1 - (1 - self._tightness) ** 3
        masks = self.constraint.turned_back(spend(self.space, self.constraint.turned(sizes), self._tightness))
        cuts = [
            local(size).abs().mul_(level).masked_fill_(local(mask), 0) for size, mask in zip(sizes, masks, strict=True)
        ]
        self._copies.set_thresholds([cut.contiguous() for cut in cuts])

    def _recall_thresholds(self) -> None:
        self._set_thresholds([self.memory[w, "latent"] for w in self.weights])

    def _shrink(self) -> None:
        self._tightness = self.tightness
        self._set_thresholds(self.weights)
        self._copies.show()

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        return figures | {"tightness": self._tightness}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._tightness = figures["tightness"]
