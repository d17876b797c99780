"""The passes over weights w = S(z) and their dense copies z.

S(z) = z √(1 − (T/|z|)³) above the threshold T, and 0 below. It is continuous, so a weight enters and leaves the model
without a jolt, and it soon meets z, so large weights are not biased as by soft thresholding.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.checks import Scalar
from torchprox._core.foreach import foreach
from torchprox._core.points import as_tensor, promote, work_dtype
from torchprox._parameters.batches import Lazy, assign, beside
from torchprox._parameters.layers import swap_axes
from torchprox._parameters.selection import kth_largest
from torchprox._parameters.shards import joined, local, total

NEWTON_STEPS = 4  # for the inverse of S, whose start is within 7% of the root

Axes = Sequence[tuple[int, int]]  # for each weight, the argument of `swap_axes` and then the dim of its fours


def _shrunk(z: Tensor, threshold: Scalar) -> Tensor:
    size = promote(z).abs()
    ratio = threshold / size
    return torch.where(size <= threshold, 0.0, z * (1 - ratio * ratio * ratio).sqrt()).to(z.dtype)


def _unshrunk(w: Tensor, threshold: Scalar) -> Tensor:
    """The z with S(z) = w, and 0 for 0. With r = √(w² + T²), u = |z| / r solves u³ − (w/r)² u − (T/r)³ = 0."""
    radius = promote(w).hypot(torch.zeros_like(promote(w)) + threshold)
    linear, constant, u = (w / radius) ** 2, (threshold / radius) ** 3, torch.ones_like(radius)
    for _ in range(NEWTON_STEPS):
        u = (2 * u**3 + constant) / (3 * u**2 - linear)
    return torch.where(w == 0, 0.0, w.sign() * radius * u).to(w.dtype)


def _thirds(z: Tensor, swap: int, dim: int) -> Tensor:
    """For each entry, the third largest magnitude of its four. The dim −1 of a kernel is that of its matrix."""
    turned = swap_axes(promote(z.detach()).abs(), swap)
    sizes = turned.flatten(1) if dim == -1 and z.ndim > 2 else turned
    dim %= sizes.ndim
    fours = sizes.unflatten(dim, (-1, 4))
    a, b, c, d = (fours.narrow(dim + 1, i, 1) for i in range(4))
    third = torch.minimum(a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d)))
    return swap_axes(third.expand(fours.shape).reshape(turned.shape), swap).contiguous()


class Copies:
    """Weights, their copies and their thresholds for the length of one step, in plain torch on any device."""

    def __init__(self, weights: list[Tensor], copies: list[Tensor]) -> None:
        self.weights, self.copies = weights, list(map(local, copies))
        self.thresholds: list[Any] = []

    def _parts(self) -> Iterator[tuple[Tensor, Tensor, Any]]:
        return zip(map(local, self.weights), self.copies, self.thresholds, strict=True)

    def set_thresholds(self, thresholds: list[Any]) -> None:
        """One for each weight: a number, or a tensor that broadcasts."""
        # torch divides a number by a tensor in another way than two tensors, and a checkpoint holds numbers.
        pairs = zip(thresholds, self.copies, strict=True)
        self.thresholds = [as_tensor(cut, z.new_empty(0, dtype=work_dtype(z.dtype))) for cut, z in pairs]

    def set_thirds(self, hidden: bool, axes: Axes, factor: float) -> None:
        """Make each threshold `factor` times the third largest of four entries of z, which may be in w's place."""
        sources = map(local, self.weights) if hidden else self.copies
        self.set_thresholds([factor * _thirds(z, *pair) for z, pair in zip(sources, axes, strict=True)])

    def adopt_edits(self) -> None:
        """Where the user has changed w, change z to match."""
        for w, z, cut in self._parts():
            edited = _unshrunk(w, cut)
            edited = edited.where(edited.isfinite(), w)  # the threshold may stem from a copy that a NaN has spoiled
            z.copy_(torch.where(w == _shrunk(z, cut), z, edited))

    def hide(self) -> None:
        """w ← z."""
        assign(list(map(local, self.weights)), self.copies)

    def lengthen(self, factor: Scalar) -> None:
        """Make the step from z to the hidden w `factor` times as long."""
        weights, back = list(map(local, self.weights)), 1 - factor
        shares: Any = [back.to(w) for w in weights] if isinstance(back, Tensor) else back
        foreach("lerp_", weights, self.copies, shares)

    def show(self, factor: Scalar = 1.0) -> None:
        """z ← w, times `factor` where it is pruned, and w ← S(w)."""
        for w, z, cut in self._parts():
            z.copy_(torch.where(promote(w).abs() <= cut, w * beside(factor, w), w))
            w.copy_(_shrunk(w, cut))

    def _pruned(self, i: int) -> Tensor:
        return promote(self.copies[i]).abs() <= self.thresholds[i]

    def sums(self, gradients: dict[int, Tensor]) -> Sequence[Any]:
        """‖g‖² over the kept entries, then ‖g‖², ⟨g, z⟩ and ‖z‖² over the pruned ones."""
        found = []
        for i, g in gradients.items():
            pruned = self._pruned(i)
            outside, small = local(g) * pruned, promote(self.copies[i]) * pruned
            terms = (local(g) - outside).square(), outside.square(), outside * small, small.square()
            found.append(torch.stack([term.sum() for term in terms]))
        return total(found, list(gradients.values())).unbind()

    def weigh(self, gradients: dict[int, Tensor], kept: Any, pruned: Any) -> Sequence[Tensor]:
        """Each gradient, times `kept` or `pruned` entry by entry."""
        return [
            joined(local(g) * torch.where(self._pruned(i), beside(pruned, g), beside(kept, g)), g)
            for i, g in gradients.items()
        ]

    def kth(self, scales: dict[int, float], k: int, guess: Any) -> Any:
        """The k-th largest scale |w| in the weights with these indices."""
        weights, factors = [self.weights[i] for i in scales], list(scales.values())
        return kth_largest(Lazy(lambda i: promote(weights[i].detach()) * factors[i], weights), k)


class _Fused(Copies):
    """The same by kernels, with numbers in place of small tensors."""

    def __init__(self, weights: list[Tensor], copies: list[Tensor]) -> None:
        super().__init__(weights, copies)
        self._arrays = _kernels.run("shrink.Copies", *weights, *copies)

    def set_thresholds(self, thresholds: list[Any]) -> None:
        self._arrays.set_thresholds(thresholds)

    def set_thirds(self, hidden: bool, axes: Axes, factor: float) -> None:
        if all(not swap and dim in (-1, w.ndim - 1) for w, (swap, dim) in zip(self.weights, axes, strict=True)):
            self._arrays.set_thirds(hidden, factor)
        else:
            super().set_thirds(hidden, axes, factor)

    def adopt_edits(self) -> None:
        if self._arrays.edited():
            pairs = zip(self._arrays.thresholds, self.weights, strict=True)
            self.thresholds = [torch.as_tensor(t, device="cpu").view(w.shape if t.ndim else ()) for t, w in pairs]
            super().adopt_edits()

    def show(self, factor: Scalar = 1.0) -> None:
        self._arrays.show(factor)
        torch.autograd.graph.increment_version(self.weights)

    def sums(self, gradients: dict[int, Tensor]) -> Sequence[Any]:
        return _kernels.call(self._arrays.sums, list(gradients), *gradients.values())

    def weigh(self, gradients: dict[int, Tensor], kept: Any, pruned: Any) -> Sequence[Tensor]:
        return _kernels.call(self._arrays.weigh, list(gradients), kept, pruned, *gradients.values())

    def kth(self, scales: dict[int, float], k: int, guess: Any) -> Any:
        near = self._arrays.kth(scales, k, float(guess or 0.0))
        return float(super().kth(scales, k, guess)) if near is None else near


def copies_of(weights: list[Tensor], copies: list[Tensor]) -> Copies:
    """By kernels if they apply to all of the weights."""
    fused = all(_kernels.accepts(w) and w.is_contiguous() and w.dtype == weights[0].dtype for w in weights)
    return (_Fused if fused else Copies)(weights, copies)
