"""One budget of nonzeros for whole layers, by shrinking a dense copy.

It builds on Glentis Georgoulakis, Retsinas and Maragos, "Feather: an elegant solution to effective DNN
sparsification", which has the dense copy, the halved gradient and the cubic budget.
"""

from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels, sets
from torchprox._parameters.budgets import floors, kth_largest
from torchprox._parameters.saliency import TINY, Memory, magnitudes
from torchprox._parameters.shards import local, total
from torchprox._points import promote
from torchprox.optim._inner import groups_of, rate
from torchprox.optim._schemes import dense_copy
from torchprox.optim._schemes.base import Gradients
from torchprox.optim._schemes.masking import Masking

SIZE_POWER = -0.2  # scores are |z| size^power: a weight of a small layer carries more of the signal
PRUNED_GRADIENT = 0.5  # damps the traffic of weights across the threshold
LARGEST_GAIN = 4.0  # SGD diverged on the sparsest networks with more
PROBE_STEP = 5  # by then momentum has built up, and the budget has hardly begun to fall
LEAST_REACH = 5.0  # from scratch a run reaches over 20 times the size of its weights, and fine-tuning 1 or less
FEWEST_STEPS = 100  # fewer leave the copy no time to sort itself


class Shrinkage(Masking):
    """The model has S(z) for a dense copy z, and its gradient goes straight through to z. See `dense_copy` for S.

    The threshold leaves as many entries as a cubic budget allows. Beyond Feather, small layers are favoured and no
    layer is emptied; the gradient is scaled so that its kept part has the norm of the whole; and pruned entries are
    pulled to zero as far as the gradient keeps pushing them out, without which an exact gradient makes them cycle.

    The copy only sorts itself if steps are long against the weights. One early step measures that, and a run that
    cannot reach far, as in fine-tuning, goes on as `Masking`. So does every run after landing. The copy is stored in
    the mask's place.
    """

    space: sets.Sparse

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.undecided, self.shrinking = True, False
        self._scales = [max(w.numel(), 1) ** SIZE_POWER for w in self.weights]
        self._cut: Any = 0.0  # the threshold on the scores; like the rest, a number on the host or a device's tensor
        self._thresholds: list[Any] = [0.0] * len(self.weights)
        self._ceilings: list[Any] = [torch.inf] * len(self.weights)
        self._factor: Any = 1.0
        self._before: list[Tensor] = []

    @property
    def default_anneal(self) -> float:  # type: ignore[override]
        return 0.5 if self.shrinking else Masking.default_anneal

    @property
    def default_land(self) -> float:  # type: ignore[override]
        return 0.85 if self.shrinking else Masking.default_land

    def blanks(self) -> Memory:
        return super().blanks() | {(w, "mask"): torch.ones_like(w) for w in self.weights}

    def _parts(self) -> list[tuple[Tensor, Tensor, Any]]:
        """This rank's part of each weight and of its copy, and their threshold."""
        pairs = zip(self.weights, self._thresholds, strict=True)
        return [(local(w), local(self.memory[w, "mask"]), threshold) for w, threshold in pairs]

    def open(self) -> None:
        if self.shrinking:
            for part in self._parts():
                dense_copy.adopt_edits(*part)
        elif self.undecided and not self.landed and self.schedule.steps + 1 >= PROBE_STEP:
            self._before = [local(point).clone() for point in self.points()]
        super().open()

    def hide(self) -> None:
        for w, z, _ in self._parts() if self.shrinking else ():
            w.copy_(z)

    def show(self, factor: Any = 1.0) -> None:
        for part in self._parts() if self.shrinking else ():
            dense_copy.show(*part, factor)

    @property
    def hands(self) -> bool:
        return self.shrinking or super().hands

    def hand(self, gradients: Gradients) -> None:
        if not self.shrinking:
            return super().hand(gradients)
        parts = {w: (z, cut) for w, (_, z, cut) in zip(self.weights, self._parts(), strict=True) if w in gradients}
        if not parts:
            return
        sums = total([dense_copy.sums(local(gradients[w]), *part) for w, part in parts.items()], list(parts))
        kept, pruned, cross, copy = sums.tolist() if _kernels.accepts(sums) else sums.unbind()
        gain = _at_most(((kept + pruned + TINY) / (kept + TINY)) ** 0.5, LARGEST_GAIN)
        outward = _at_most(cross, 0.0) / (pruned**0.5 * copy**0.5 + TINY)  # the cosine, if the gradient pushes out
        self._factor = 1 - outward**4
        for w, part in parts.items():
            gradients[w] = dense_copy.weigh(gradients[w], *part, gain, PRUNED_GRADIENT * gain)

    def measure(self, gradients: Gradients) -> None:
        """Decide for the copy if the steps left, at the peak rate, add up to several times the weights' size."""
        before, self._before = self._before, []
        groups, schedule = groups_of(self.optimizer), self.schedule
        if not before or not all(rate(groups[w]) > 0 for w in self.weights):
            return
        squares = []
        for w, old, new in zip(self.weights, before, self.points(), strict=True):
            lr = rate(groups[w])
            peak = max(lr, *(groups[w].get(key) or 0.0 for key in ("max_lr", "initial_lr")))
            squares.append(torch.stack([((local(new) - old) * (peak / lr)).square().sum(), old.square().sum()]))
        step, size = total(squares, self.weights).sqrt()
        left, self.undecided = schedule.total_steps - schedule.steps, False
        if left + PROBE_STEP >= FEWEST_STEPS and not step.is_meta and left * step > LEAST_REACH * size:
            self.shrinking = True
            self.memory = {(w, "mask"): w.detach().clone(memory_format=torch.contiguous_format) for w in self.weights}

    def _kth(self, weights: list[Tensor], scales: list[float], k: int, guess: Any) -> Any:
        if all(_kernels.accepts(w) and w.dtype == weights[0].dtype for w in weights):
            return _kernels.run("shrink.kth_score", k, float(guess), scales, *weights)
        return kth_largest([promote(w.detach()) * scale for w, scale in zip(weights, scales, strict=True)], k)

    def _find_thresholds(self) -> None:
        """From the hidden weights. A layer's own threshold stays under the entry that its floor reaches down to."""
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
        self._thresholds = [_at_most(self._cut / s, top) for s, top in zip(self._scales, self._ceilings, strict=True)]

    def advance(self) -> None:
        if not self.shrinking:
            return super().advance()
        self._find_thresholds()
        self.show(self._factor)
        self._factor = 1.0
        if self.should_land:
            self.land()

    def settle(self) -> None:
        if self.shrinking:
            self._find_thresholds()
            self.show()
        super().settle()

    def land(self) -> None:
        if self.shrinking:
            self.shrinking, self.landed = False, True
            self.choose([size * scale for size, scale in zip(magnitudes(self.weights), self._scales, strict=True)])
            self.pull(1.0)
        super().land()

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        # JSON has no infinity.
        ceilings = [None if top == torch.inf else float(top) for top in self._ceilings]
        copy = {"thresholds": list(map(float, self._thresholds)), "ceilings": ceilings} if self.shrinking else None
        return figures | {"undecided": self.undecided, "copy": copy}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        copy = figures.get("copy")
        self.undecided, self.shrinking = figures.get("undecided", self.schedule.steps == 0), copy is not None
        for key in [key for key in self.memory if key[1] == "mask"]:
            self.memory[key] = (self.memory[key] if self.shrinking else self.memory[key].bool()).contiguous()
        self._ceilings = [torch.inf] * len(self.weights)
        if copy is not None:
            self._thresholds = list(copy["thresholds"])
            self._ceilings = [torch.inf if top is None else top for top in copy["ceilings"]]


def _at_most(value: Any, limit: Any) -> Any:
    """The smaller of two numbers or tensors, without reading a tensor back."""
    if isinstance(value, Tensor):
        return value.clamp(max=limit)
    return limit.clamp(max=value) if isinstance(limit, Tensor) else min(value, limit)
