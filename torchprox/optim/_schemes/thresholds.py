"""The thresholds of a dense copy, for one budget over layers and for 2:4."""

from typing import Any

from torch import Tensor

from torchprox import _kernels, sets
from torchprox._parameters.budgets import floors, kth_largest
from torchprox._parameters.constraint import Constraint
from torchprox._parameters.layers import swap_axes
from torchprox._parameters.saliency import Memory, magnitudes
from torchprox._parameters.shards import is_sharded, local
from torchprox._points import promote
from torchprox.optim._schemes import dense_copy
from torchprox.optim._schemes.shrinkage import Shrinkage, at_most

SIZE_POWER = -0.2  # scores are |z| size^power: a weight of a small layer carries more of the signal
MARGIN = 1 + 1e-6  # so that rounding cannot keep the entry that set the threshold
OUTWARD_POWER = 4  # so that the small cosines of noisy gradients pull next to nothing


class GlobalShrinkage(Shrinkage):
    """One threshold leaves as many entries as a cubic budget allows. It favours small layers, and empties none.

    Pruned entries are pulled to zero as far as the gradient keeps pushing them out. Without that, an exact gradient
    makes them cycle in and out of the support.
    """

    space: sets.Sparse

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._scales = [max(w.numel(), 1) ** SIZE_POWER for w in self.weights]
        self._cut: Any = 0.0  # on the scores
        self._ceilings: list[Any] = [None] * len(self.weights)

    def _kth(self, weights: list[Tensor], scales: list[float], k: int, guess: Any) -> Any:
        if all(_kernels.accepts(w) and w.dtype == weights[0].dtype for w in weights):
            return _kernels.run("shrink.kth_score", k, float(guess or 0), scales, *weights)
        return kth_largest([promote(w.detach()) * scale for w, scale in zip(weights, scales, strict=True)], k)

    def _shrink(self) -> None:
        """A layer's own threshold stays under the entry that its floor reaches down to."""
        entries = sum(w.numel() for w in self.weights)
        final = self.space._count(entries)
        count = round(final + (entries - final) * (1 - self.tightness) ** 3)
        self._cut = self._kth(self.weights, self._scales, count + 1, self._cut) if count < entries else 0.0
        if self.schedule.steps % self.schedule.stride == 0:
            for i, (w, floor) in enumerate(zip(self.weights, floors(self.weights, final), strict=True)):
                if floor:
                    self._ceilings[i] = (
                        self._kth([w], [1.0], floor + 1, self._ceilings[i]) if floor < w.numel() else 0.0
                    )
        self._thresholds = [
            at_most(MARGIN * self._cut / s, top) for s, top in zip(self._scales, self._ceilings, strict=True)
        ]
        for part in self._parts():
            dense_copy.show(*part, 1 - self._outward**OUTWARD_POWER)

    def _final_scores(self) -> list[Tensor]:
        return [size * scale for size, scale in zip(magnitudes(self.weights), self._scales, strict=True)]

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        ceilings = [None if top is None else float(top) for top in self._ceilings]
        return figures | {"thresholds": list(map(float, self._thresholds)), "ceilings": ceilings}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._thresholds = list(figures.get("thresholds", []))
        self._ceilings = list(figures.get("ceilings", [None] * len(self.weights)))


class PatternShrinkage(Shrinkage):
    """Each four entries have a threshold, which rises as a cubic to their third largest magnitude.

    The thresholds follow from the copy, so they are not kept between steps.
    """

    space: sets.NM
    _level = 0.0  # the share of that magnitude in the weights as they are shown

    @staticmethod
    def serves(constraint: Constraint) -> bool:
        """Whether the set is 2:4, and each rank holds whole groups of four."""
        space = constraint.space
        if not isinstance(space, sets.NM) or (space.n, space.m) != (2, 4):
            return False
        for w, swap in zip(constraint.weights, constraint.swaps, strict=True):
            cuts = [p for p in w.placements if not p.is_replicate()] if is_sharded(w) else []  # type: ignore[attr-defined]
            if cuts and (swap or space.dim % w.ndim == 0 or not all(p.is_shard(0) for p in cuts)):
                return False
        return True

    def _find(self, copies: list[Tensor]) -> None:
        self._thresholds = []
        for z, swap in zip(copies, self.constraint.swaps, strict=True):
            turned = swap_axes(local(z).detach(), swap)
            cuts = dense_copy.thirds(self.space._view(turned), self.space.dim, self._level)
            self._thresholds.append(swap_axes(cuts.reshape(turned.shape), swap).contiguous())

    def open(self) -> None:
        if self.shrinking:
            self._find([self.memory[w, "mask"] for w in self.weights])
        super().open()

    def _shrink(self) -> None:
        self._level = 1 - (1 - self.tightness) ** 3
        self._find(self.weights)
        self.show()
        self._thresholds = []

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        return figures | {"level": self._level}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._level = figures.get("level", 0.0)
