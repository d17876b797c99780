"""The thresholds of a dense copy under 2:4, and under any other support that is not one budget."""

import math
from typing import Any

from torch import Tensor

from torchprox._core.branchless import overwritten
from torchprox._parameters.budgets import spend
from torchprox._parameters.constraint import Constraint, Site
from torchprox._parameters.saliency import Memory, magnitudes
from torchprox._parameters.shards import is_sharded, local
from torchprox.optim._schemes.masking import Masking
from torchprox.optim._schemes.shrinkage import Shrinkage
from torchprox.sets._sparse import SupportSet

RACE_COSINE = 0.3  # between the pruned entries and their descent; minibatch noise in a network stays far below it
RACE_LEVEL = 0.9  # under this threshold too few entries are pruned to judge by, and a race has hardly begun
RACE_CHECKS = 40  # in a run; each reads that cosine back from the device


class _RisingShrinkage(Shrinkage):
    """Thresholds that rise with a level from 0 to 1.

    Where the loss steadily wants more entries than the set allows, as an exact gradient can, the pruned ones race
    upward and keep displacing the kept ones. The run then goes on as `Masking`, unless "latent" was forced or the
    steps are replayed.
    """

    _level: Any = 0.0  # as the weights are shown

    def _looks_for_race(self, step: int) -> bool:
        if self.replays or self.schedule.method == "latent":
            return False
        return step % max(1, self.schedule.total_steps // RACE_CHECKS) == 0 and self._level > RACE_LEVEL

    @property
    def _wants_outward(self) -> bool:
        return self._looks_for_race(self.schedule.steps + 1)

    def advance(self) -> None:
        is_racing = self._looks_for_race(self.schedule.steps) and bool(self._outward > RACE_COSINE)
        super().advance()
        if is_racing and self.successor is None:
            self.successor = Masking(self.constraint, self.run, self.overlaps)


def _dim_of_fours(w: Tensor, view: Site, dim: int) -> int | None:
    """The dim of the weight, as it is stored, along which the fours lie. None if they cross its channel groups."""
    if view.stacked:
        return 1 + (dim + view.swap) % 2
    dim %= w.ndim
    if not view.swap or dim > 1:
        return dim
    return 1 - dim if w.shape[1 - dim] % 4 == 0 else None


class PatternShrinkage(_RisingShrinkage):
    """Each four entries have a threshold, which rises as a cubic to their third largest magnitude.

    The thresholds follow from the latent weights, so a checkpoint does not hold them.
    """

    can_replay = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        dims: list[Any] = self._dims(self.constraint)
        self.strides = [math.prod(w.shape[dim + 1 :]) for w, dim in zip(self.weights, dims, strict=True)]
        self._thresholds: list[Tensor] = []

    @staticmethod
    def _dims(constraint: Constraint) -> list[int | None]:
        dim: Any = constraint.space.dim
        return [_dim_of_fours(w, view, dim) for w, view in zip(constraint.weights, constraint.views, strict=True)]

    @classmethod
    def serves(cls, constraint: Constraint) -> bool:
        """Whether the set is 2:4, and each rank holds whole groups of four."""
        if not isinstance(constraint.space, SupportSet) or constraint.space.only_pattern != (2, 4):
            return False
        for w, dim in zip(constraint.weights, cls._dims(constraint), strict=True):
            cuts = [p for p in w.placements if not p.is_replicate()] if is_sharded(w) else []  # type: ignore[attr-defined]
            if dim is None or (cuts and (dim == 0 or not all(p.is_shard(0) for p in cuts))):
                return False
        return True

    def _recall_thresholds(self) -> None:
        is_known = bool(self._thresholds)
        self._thresholds = self._thresholds or self._copies.blank_thirds()
        self._copies.cuts = self._thresholds
        if not is_known:
            self._copies.find_thirds(self._copies.latents, self._level)
        for cut in self._thresholds if self._landing is not None else ():
            cut.copy_(self._unless_landed(cut))

    def _shrink(self) -> None:
        self._level = overwritten(self._level, 1 - (1 - self.tightness) ** 3)
        self._copies.find_thirds(self.weights, self._unless_landed(self._level))
        self._copies.show()

    def _figures(self) -> dict[str, Any]:
        return {"level": float(self._level)}

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._level = figures.get("level", 0.0)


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
        self._copies.cuts = [cut.contiguous().view(-1) for cut in cuts]

    def _recall_thresholds(self) -> None:
        self._set_thresholds(self._latents())

    def _shrink(self) -> None:
        self._tightness = self.tightness
        self._set_thresholds(self._copies.moved())
        self._copies.show()

    def _figures(self) -> dict[str, Any]:
        return {"tightness": self._tightness}

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._tightness = figures.get("tightness", self.tightness)
