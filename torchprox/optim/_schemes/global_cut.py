"""The thresholds of a dense copy under one budget for all layers."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.branchless import at_most, rounded, select
from torchprox._core.foreach import foreach
from torchprox._core.fusion import Pass
from torchprox._core.points import as_tensor, widen
from torchprox._parameters.batches import Lazy, entries, on_device_of, stacked
from torchprox._parameters.budgets import floors
from torchprox._parameters.rows import row_total
from torchprox._parameters.saliency import Memory, magnitudes
from torchprox._parameters.shards import local, total
from torchprox.optim._schemes import tracking
from torchprox.optim._schemes.shrinkage import Shrinkage
from torchprox.sets._sparse import SupportSet

SIZE_POWER = -0.125  # scores are |z| size^power: a weight of a small layer carries more of the signal
MARGIN = 1 + 1e-6  # so that rounding cannot keep the entry that set the threshold
OUTWARD_POWER = 4  # so that the small cosines of noisy gradients pull next to nothing
TRACKED_FROM = 1 << 15  # entries; among fewer, an exact selection costs next to nothing


@Pass
def _find_thresholds(thresholds: Tensor, cut: Tensor, scales: Tensor, ceilings: Tensor) -> None:
    thresholds.copy_(torch.minimum(MARGIN * cut / scales, ceilings))


class GlobalShrinkage(Shrinkage):
    """One cut through the scores leaves as many entries as a cubic budget allows. It favours small layers.

    It empties none, since a layer's threshold stays under a ceiling: the entry that the layer's floor reaches down to.
    Where an exact selection would cost more than the rest of the step, the cut and the ceilings are tracked.

    Pruned entries are pulled to zero as far as the gradient keeps pushing them out. Without that, an exact gradient
    makes them cycle in and out of the support.
    """

    space: SupportSet
    can_replay = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._entries = entries(self.weights)
        self._final = self.space.only_nonzeros(self._entries) or 0
        self._scales = [max(w.numel(), 1) ** SIZE_POWER for w in self.weights]
        self._floors = floors(self.weights, self._final)
        self._floored = [i for i, w in enumerate(self.weights) if 0 < self._floors[i] < w.numel()]
        self._vectors: dict[str, Tensor] = {}  # small, on the first weight's device, and changed only in place

    def _vector(self, values: Sequence[Any]) -> Tensor:
        like = widen(local(self.weights[0]).new_empty(0))
        return torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device)

    def _prepare(self, thresholds: Sequence[float], ceilings: Sequence[float]) -> None:
        lists: dict[str, Sequence[float]] = {"thresholds": thresholds, "ceilings": ceilings, "scales": self._scales}
        lists |= {"cut": [0.0], "floors": [self._floors[i] for i in self._floored], "floored": self._floored}
        self._vectors = {name: self._vector(values) for name, values in lists.items()}
        self._vectors["floored"] = self._vectors["floored"].long()

    def _recall_thresholds(self) -> None:
        if not self._vectors:
            is_whole = [0 < floor == w.numel() for floor, w in zip(self._floors, self.weights, strict=True)]
            self._prepare([0.0] * len(self.weights), [0.0 if whole else math.inf for whole in is_whole])
        thresholds = self._vectors["thresholds"]
        self._copies.set_cuts(self._unless_landed(thresholds))

    def restored(self) -> None:
        for name in ("cut track", "ceiling track"):  # the scores may have jumped
            self._vectors.pop(name, None)

    def _select_cut(self, count: Any) -> None:
        """A NaN must not outlast the weights that it came from."""
        cut, is_bound = self._vectors["cut"], count < self._entries
        found = self._copies.kth(dict(enumerate(self._scales)), at_most(count + 1, self._entries), cut)
        cut.fill_(select(is_bound & (found < math.inf), on_device_of(found, cut), 0.0))

    def _exact_ceilings(self) -> Tensor:
        ceilings = self._vectors["ceilings"]
        found = [self._copies.kth({i: 1.0}, self._floors[i] + 1, ceilings[i]) for i in self._floored]
        return torch.stack([as_tensor(value, ceilings) for value in found]).nan_to_num(math.inf, math.inf)

    def _set_ceilings(self, values: Tensor, is_due: Any) -> None:
        ceilings, floored = self._vectors["ceilings"], self._vectors["floored"]
        ceilings.copy_(select(is_due, ceilings.index_copy(0, floored, values), ceilings))

    def _select(self, count: Any, is_due: Any) -> None:
        self._select_cut(count)
        if self._floored and is_due is not False:
            self._set_ceilings(self._exact_ceilings(), is_due)

    def _start_tracking(self, count: Any, is_due: Any) -> None:
        vectors = self._vectors
        self._select_cut(count)
        norms = foreach("norm", [local(w) for w in self._copies.moved()])
        squares = stacked(total([widen(norm) ** 2], [w]) for norm, w in zip(norms, self.weights, strict=True))
        sizes = (squares / self._vector([max(w.numel(), 1) for w in self.weights])).sqrt()
        spacing = 1 / (1 + self.schedule.steps)  # the cut rises about in proportion to the time
        typical = (sizes * vectors["scales"]).mean()
        vectors["cut track"] = tracking.started(vectors["cut"], typical, spacing)
        if self._floored:
            ceilings = self._exact_ceilings()
            self._set_ceilings(ceilings, is_due)
            vectors["ceiling track"] = tracking.started(ceilings.nan_to_num(0.0, 0.0), sizes.mean(), spacing)

    def _track_cut(self, count: Any) -> None:
        state = self._vectors["cut track"]
        probes = tracking.probes_of(state)
        counts = [self._copies.counts(i, probes[0], scale) for i, scale in enumerate(self._scales)]
        wanted = count.to(state) if isinstance(count, Tensor) else float(count)
        self._vectors["cut"].copy_(tracking.correct(state, probes, row_total(counts, self.weights)[None], wanted))

    def _counts_by_layer(self, probes: Tensor) -> Tensor:
        counts = [self._copies.counts(i, probes[j], 1.0) for j, i in enumerate(self._floored)]
        totals = stacked(row_total([own], [self.weights[i]]) for i, own in zip(self._floored, counts, strict=True))
        return on_device_of(totals, probes)

    def _track_ceilings(self, is_due: Any) -> None:
        """A ceiling moves far between two updates, and one that is too high empties its layer. So each looks twice."""
        state, floors = self._vectors["ceiling track"], self._vectors["floors"]
        probes = tracking.probes_of(state)
        probes = tracking.closer(probes, self._counts_by_layer(probes), floors)
        corrected, counts = state.clone(), self._counts_by_layer(probes)
        ceilings = tracking.correct(corrected, probes, counts, floors)
        self._set_ceilings(tracking.under_the_largest(ceilings, probes, counts, floors), is_due)
        state.copy_(select(is_due, corrected, state))

    def _shrink(self) -> None:
        count = rounded(self._final + (self._entries - self._final) * (1 - self.tightness) ** 3)
        is_due, vectors = self.now % self.schedule.stride == 0, self._vectors
        if self._copies.is_exact or self._entries < TRACKED_FROM:
            self.restored()
            self._select(count, is_due)
        elif "cut track" in vectors:
            self._track_cut(count)
            if self._floored and is_due is not False:
                self._track_ceilings(is_due)
        else:
            self._start_tracking(count, is_due)
        _find_thresholds.with_numbers(vectors["thresholds"], vectors["cut"], vectors["scales"], vectors["ceilings"])
        self._recall_thresholds()
        self._copies.show(1 - self._outward**OUTWARD_POWER)

    def _final_scores(self) -> Sequence[Tensor]:
        sizes = magnitudes(self.weights)
        return Lazy(lambda i: sizes[i] * self._scales[i], sizes)

    def _figures(self) -> dict[str, Any]:
        if not self._vectors:
            return {"thresholds": None, "ceilings": None}
        lists = {name: vector.tolist() for name, vector in self._vectors.items()}
        tracks = {name: lists[name] for name in ("cut track", "ceiling track") if name in lists}
        ceilings = [None if top == math.inf else top for top in lists["ceilings"]]
        return {"thresholds": lists["thresholds"], "ceilings": ceilings, "tracks": tracks}

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        if figures["thresholds"] is None:
            return
        self._prepare(figures["thresholds"], [math.inf if top is None else top for top in figures["ceilings"]])
        for name, rows in figures.get("tracks", {}).items():
            self._vectors[name] = self._vector(rows)
