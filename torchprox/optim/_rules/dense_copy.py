"""Weights, their latent weights and their thresholds, as the passes take them. `shrink_passes` has the formulas."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.checks import Scalar
from torchprox._core.fusion import fuses
from torchprox._core.points import as_tensor, promote, work_dtype
from torchprox._kernels import on_host
from torchprox._weights.batches import Lazy, assign, on_device_of
from torchprox._weights.rows import as_rows, row_length, row_total, rows_of
from torchprox._weights.selection import kth_largest
from torchprox._weights.shards import joined, local
from torchprox.optim._rules import shrink_passes as passes


def _placed(value: Any, x: Tensor) -> Any:
    return on_device_of(value, x) if value is None or isinstance(value, Tensor) else float(value)


class Copies:
    """By torch, on any device. Weights go by their index, and `cuts` has the threshold of each.

    Under 2:4, `strides` has the distance between two entries of a four in each weight.
    """

    is_exact = False  # whether `kth` is cheap enough for every step of a large model

    def __init__(self, weights: list[Tensor], latents: list[Tensor], strides: Sequence[int] | None) -> None:
        self.weights, self.latents, self.has_fours = weights, latents, strides is not None
        self.cuts: list[Any] = []
        self._filled = [i for i, w in enumerate(weights) if local(w).numel()]  # a rank's shard may be empty
        self._lengths = list(map(row_length, weights))
        self._fours: list[str | None] = [None] * len(weights)
        for i, stride in enumerate(strides or ()):
            self._fours[i] = "adjacent" if stride == 1 else "apart"
            self._lengths[i] = self._lengths[i] if stride == 1 else 4 * stride
        self._hidden: set[int] = set()
        self._back: Any = None  # of a lengthening that the next passes still have to apply

    def _rows(self, i: int, x: Tensor) -> Tensor:
        return as_rows(x, self._lengths[i])

    def _state(self, i: int) -> tuple[Tensor, Tensor, str | None]:
        """z, cut and fours, as a pass takes them."""
        z, cut = self._rows(i, self.latents[i]), self.cuts[i]
        cut = on_device_of(cut, z) if cut.ndim == 0 else cut.view(len(z), -1)
        return z, cut, self._fours[i]

    def set_cuts(self, cuts: Tensor) -> None:
        """One threshold for each weight."""
        # A compiled kernel first copies any input that does not start on a multiple of 16 bytes.
        self.cuts = list(cuts[:, None].repeat(1, 4)[:, 0].unbind())

    def blank_thirds(self) -> list[Tensor]:
        """Places for one threshold for each four."""
        return [z.new_empty(z.numel() // 4, dtype=work_dtype(z.dtype)) for z in map(local, self.latents)]

    def find_thirds(self, sources: list[Tensor], level: Scalar) -> None:
        """Overwrite `cuts` with `level` times the third largest of each four in the latent or the hidden weights."""
        for i in self._filled:
            z, cut, fours = self._state(i)
            passes.find_thirds(self._rows(i, sources[i]), z, _placed(self._back, z), cut, fours, _placed(level, z))

    def checksums(self) -> list[float]:
        """The sum of each weight that can be read for free, and 0 for the others."""
        parts = map(local, self.weights)
        return [float(w.sum(dtype=work_dtype(w.dtype))) if on_host(w) else 0.0 for w in parts]

    def adopt_edits(self, indices: Iterable[int]) -> None:
        """Where the user has changed these weights, change the latent ones to match."""
        for i in set(indices).intersection(self._filled):
            passes.adopt(self._rows(i, self.weights[i]), *self._state(i))

    @staticmethod
    def _adopts(w: Tensor) -> bool:
        """On a device a look for a change through `.data` would wait, so every step adopts the weights as they are."""
        return not on_host(w)

    def sums(self, i: int, gradient: Tensor, with_latent: bool) -> Any:
        """The part that this weight has in `total`."""
        if i not in self._filled:
            return local(gradient).new_zeros(4 if with_latent else 2, 0, dtype=work_dtype(gradient.dtype))
        return passes.survey(self._rows(i, self.weights[i]), *self._state(i), self._rows(i, gradient), with_latent)

    def total(self, sums: dict[int, Any]) -> Any:
        """‖g‖², then ‖g‖² over the pruned entries, and perhaps ⟨g, z⟩ and ‖z‖² over those."""
        return row_total(list(sums.values()), [self.weights[i] for i in sums])

    def weigh(self, i: int, gradient: Tensor, kept: Scalar, pruned: Scalar) -> Tensor:
        """The gradient times `kept` or `pruned`, entry by entry. It hides the weight in the same pass."""
        if i not in self._filled:
            return gradient
        g = self._rows(i, gradient)
        with rows_of(self.weights[i], self._lengths[i]) as w:
            adopts = self._adopts(w)
            weighed = passes.weigh(w, *self._state(i), g, _placed(kept, w), _placed(pruned, w), adopts)
        self._hidden.add(i)
        return joined(weighed.view(local(gradient).shape), gradient)

    def hide(self, indices: Iterable[int]) -> None:
        """w ← z."""
        shown = [i for i in indices if i not in self._hidden and local(self.weights[i]).numel()]
        if not shown:
            return
        for i in (i for i in shown if self._adopts(local(self.weights[i]))):
            passes.adopt(self._rows(i, self.weights[i]), *self._state(i))
        assign([local(self.weights[i]) for i in shown], [local(self.latents[i]) for i in shown])
        self._hidden.update(shown)

    def lengthen(self, factor: Scalar) -> None:
        """Make the step from z to the hidden w `factor` times as long. The passes that follow do so on their way."""
        self._back = 1 - factor

    def moved(self) -> list[Tensor]:
        """The hidden weights, with their steps lengthened."""
        for i in self._filled if self._back is not None else ():
            w, z = local(self.weights[i]), local(self.latents[i])
            w.copy_(passes.lengthened(w, z, as_tensor(self._back, promote(w.new_empty(0)))))
        self._back = None
        return self.weights

    def counts(self, i: int, probes: Tensor, scale: float) -> Tensor:
        """For each row, how many scores `scale` |w| of a hidden weight exceed each of four probes."""
        if i not in self._filled:
            return local(self.weights[i]).new_zeros(4, 0, dtype=work_dtype(self.weights[i].dtype))
        w, z = self._rows(i, self.weights[i]), self._rows(i, self.latents[i])
        return passes.count_above(w, z, _placed(self._back, w), on_device_of(probes, w), scale)

    def kth(self, scales: dict[int, float], k: Any, guess: Tensor) -> Any:
        """The k-th largest score scale |w| in the hidden weights with these indices."""
        moved, factors = self.moved(), list(scales.values())
        weights = [moved[i] for i in scales]
        return kth_largest(Lazy(lambda i: promote(weights[i].detach()) * factors[i], weights), k)

    def show(self, decay: Scalar | None = None) -> None:
        """z ← w, times `decay` where it is pruned, and w ← S(w)."""
        if decay is None and self._back is None:
            decay = 1.0  # the compiler would take a plain z ← w for later, when w has changed
        for i in self._filled:
            with rows_of(self.weights[i], self._lengths[i]) as w:
                passes.show(w, *self._state(i), _placed(self._back, w), _placed(decay, w))
        self._hidden, self._back = set(), None


def _layout(tensors: list[Tensor]) -> list[Any]:
    return [(x.data_ptr(), x.stride(), x.dtype) for x in tensors]


class _KernelCopies(Copies):
    """The same by Numba kernels, with numbers in place of small tensors."""

    is_exact = True

    def __init__(self, weights: list[Tensor], latents: list[Tensor], strides: Sequence[int] | None) -> None:
        super().__init__(weights, latents, strides)
        self._arrays = _kernels.run("shrink.FlatCopies", *weights, *latents)
        self._layout = _layout([*weights, *latents])

    def serves(self, weights: list[Tensor], latents: list[Tensor]) -> bool:
        """Whether its arrays are still views of these tensors, and kernels may still run."""
        return _layout([*weights, *latents]) == self._layout and _kernels.accepts(weights[0]) and not self._hidden

    def set_cuts(self, cuts: Tensor) -> None:
        self.cuts = cuts.tolist()

    def checksums(self) -> list[float]:
        return self._arrays.checksums()

    def find_thirds(self, sources: list[Tensor], level: Scalar) -> None:
        _kernels.call(self._arrays.find_thirds, sources is self.weights, self._back or 0.0, level, *self.cuts)

    def adopt_edits(self, indices: Iterable[int]) -> None:
        cuts = self.cuts
        self.cuts = [torch.as_tensor(cut, dtype=self.weights[0].dtype, device="cpu") for cut in cuts]
        super().adopt_edits(indices)
        self.cuts = cuts

    def sums(self, i: int, gradient: Tensor, with_latent: bool) -> Any:
        return _kernels.call(self._arrays.sums, i, gradient)

    def total(self, sums: dict[int, Any]) -> Any:
        return list(map(sum, zip(*sums.values(), strict=True)))

    def weigh(self, i: int, gradient: Tensor, kept: Scalar, pruned: Scalar) -> Tensor:
        self._hidden.add(i)
        return _kernels.call(self._arrays.weigh_and_hide, i, gradient, kept, pruned)

    def moved(self) -> list[Tensor]:
        if self._back is not None:
            self._arrays.lengthen(self._back)
        self._back = None
        return self.weights

    def kth(self, scales: dict[int, float], k: Any, guess: Tensor) -> Any:
        near = self._arrays.kth(scales, k, self._back or 0.0, float(guess))
        return float(super().kth(scales, k, guess)) if near is None else near

    def show(self, decay: Scalar | None = None) -> None:
        _kernels.call(self._arrays.show, self._back or 0.0, 1.0 if decay is None else decay, *self.cuts)
        torch.autograd.graph.increment_version(self.weights)
        self._hidden, self._back = set(), None


def copies_of(
    weights: list[Tensor], latents: list[Tensor], strides: Sequence[int] | None, reads: bool, last: Copies | None
) -> Copies:
    """By kernels if the step `reads` values back, they apply to all of the weights, and nobody has asked for fusion.

    The `last` step's are used again where they can be, since a small model's step is mostly Python.
    """
    if reads and isinstance(last, _KernelCopies) and last.serves(weights, latents) and not fuses(weights[0]):
        return last
    is_alike = all(w.is_contiguous() and w.dtype == weights[0].dtype for w in weights)
    is_adjacent = all(stride == 1 for stride in strides or ())
    by_kernels = reads and is_alike and is_adjacent and all(map(_kernels.accepts, weights)) and not fuses(weights[0])
    return (_KernelCopies if by_kernels else Copies)(weights, latents, strides)
