"""The passes of `optim/_schemes/dense_copy.py` over weights w, their dense copies z and their gradients g."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy import ndarray as Array

from torchprox._kernels._runtime import GRAIN, REORDER, in_chunks, kernel
from torchprox._kernels.select import NEGLIGIBLE, _bits, _kth

BLOCK = 64  # entries that one vectorized test clears of lying near the threshold
WINDOWS = (0.01, 0.1)  # relative half-widths around the last threshold, in which the next is sought in turn


Threshold = float | Array  # one for all entries, or one for each


def _at(threshold: Threshold, i: int) -> float:
    """The threshold of entry i. Compiled code gets the branch below that fits the type."""
    return threshold[i] if isinstance(threshold, Array) else threshold


@overload(_at)
def _at_by_type(threshold, i):  # type: ignore[no-untyped-def]  # Numba compares the annotations with the lambdas'
    return (lambda threshold, i: threshold[i]) if isinstance(threshold, types.Array) else lambda threshold, i: threshold


def _over(work: Callable[..., Any], threshold: Threshold, arrays: tuple[Array, ...], *rest: Any) -> list[Any]:
    """work(threshold, *arrays, *rest) on chunks of the entries."""
    if arrays[0].size < 4 * GRAIN:  # too few chunks for two threads
        return [work(threshold, *arrays, *rest)]
    each = isinstance(threshold, Array)
    cuts: Any = threshold
    return in_chunks(lambda s: work(cuts[s] if each else cuts, *(a[s] for a in arrays), *rest), arrays[0].size)


@kernel()
def _shrunk(z: float, threshold: float) -> float:
    """No fast math here: two kernels must get the same bits."""
    ratio = threshold / abs(z)
    return z * np.sqrt(np.float32(1) - ratio * ratio * ratio) if not abs(z) <= threshold else np.float32(0)


@kernel()
def _show(threshold: Threshold, w: Array, z: Array, factor: float) -> None:
    for i in range(w.size):
        value, cut = w[i], _at(threshold, i)
        scaled = value * factor
        pruned = np.float32(0) if abs(scaled) < NEGLIGIBLE else scaled
        z[i] = pruned if abs(value) <= cut else value
        w[i] = _shrunk(value, cut)


@kernel()
def _differs(threshold: Threshold, w: Array, z: Array) -> bool:
    found = False
    for i in range(w.size):
        found |= w[i] != _shrunk(z[i], _at(threshold, i))
    return found


@kernel(REORDER)
def _sums(threshold: Threshold, g: Array, z: Array) -> tuple[float, float, float, float]:
    kept = pruned = cross = copy = zero = g.dtype.type(0)
    for i in range(g.size):
        slope, value = g[i], z[i]
        below = abs(value) <= _at(threshold, i)
        inside, outside, small = zero if below else slope, slope if below else zero, value if below else zero
        kept += inside * inside
        pruned += outside * outside
        cross += outside * small
        copy += small * small
    return kept, pruned, cross, copy


@kernel()
def _weigh(threshold: Threshold, g: Array, z: Array, out: Array, kept: float, pruned: float) -> None:
    for i in range(g.size):
        out[i] = g[i] * (pruned if abs(z[i]) <= _at(threshold, i) else kept)


@kernel()
def _thirds(z: Array, factor: float, out: Array) -> None:
    for i in range(z.size // 4):
        a, b, c, d = abs(z[4 * i]), abs(z[4 * i + 1]), abs(z[4 * i + 2]), abs(z[4 * i + 3])
        third = factor * min(max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))
        out[4 * i] = out[4 * i + 1] = out[4 * i + 2] = out[4 * i + 3] = third


@kernel()
def _near(scale: float, z: Array, low: float, high: float) -> tuple[int, Array]:
    """The number of scores scale |z| above `high`, which NaN is, and those in [low, high]."""
    inside = np.empty(z.size + 1, z.dtype)
    above, count = np.int64(0), np.uint64(0)
    for start in range(0, z.size, BLOCK):
        block, over, under = z[start : start + BLOCK], np.int32(0), np.int32(0)
        for i in range(block.size):
            score = abs(block[i]) * scale
            over = np.int32(over + np.int32(not score <= high))
            under = np.int32(under + np.int32(score < low))
        above += over
        if over + under < block.size:
            for i in range(block.size):
                inside[count] = score = abs(block[i]) * scale
                count += np.uint64((score >= low) & (score <= high))
    return above, inside[:count].copy()


class Copies:
    """Flat views of the weights and then their copies, all of one dtype. One call serves all, since calls cost most."""

    def __init__(self, *arrays: Array) -> None:
        flat = [array.reshape(-1) for array in arrays]
        self.weights, self.copies = flat[: len(flat) // 2], flat[len(flat) // 2 :]
        self.real = flat[0].dtype.type
        self.thresholds: list[Any] = []

    def _parts(self) -> Iterator[tuple[Threshold, Array, Array]]:
        return zip(self.thresholds, self.weights, self.copies, strict=True)

    def set_thresholds(self, thresholds: list[Any]) -> None:
        self.thresholds = [np.asarray(t).reshape(-1) if getattr(t, "ndim", 0) else self.real(t) for t in thresholds]

    def set_thirds(self, hidden: bool, factor: float) -> None:
        self.thresholds = [np.empty_like(z) for z in self.copies]
        for z, out in zip(self.weights if hidden else self.copies, self.thresholds, strict=True):
            _thirds(z, self.real(factor), out)

    def edited(self) -> bool:
        return any(any(_over(_differs, cut, (w, z))) for cut, w, z in self._parts())

    def show(self, factor: float) -> None:
        for cut, w, z in self._parts():
            _over(_show, cut, (w, z), self.real(factor))

    def sums(self, indices: list[int], *gradients: Array) -> list[float]:
        pairs = zip(indices, gradients, strict=True)
        parts = [part for i, g in pairs for part in _over(_sums, self.thresholds[i], (g.reshape(-1), self.copies[i]))]
        return list(map(sum, zip(*parts, strict=True)))

    def weigh(self, indices: list[int], kept: float, pruned: float, *gradients: Array) -> tuple[Array, ...]:
        results = tuple(map(np.empty_like, gradients))
        for i, g, out in zip(indices, gradients, results, strict=True):
            arrays = g.reshape(-1), self.copies[i], out.reshape(-1)
            _over(_weigh, self.thresholds[i], arrays, self.real(kept), self.real(pruned))
        return results

    def kth(self, scales: dict[int, float], k: int, guess: float) -> float | None:
        """It looks only near the guess, so that the selection sees few entries, and gives None if that fails."""
        for window in WINDOWS:
            low, high = self.real(guess * (1 - window)), self.real(guess * (1 + window))
            parts = [
                part for i, s in scales.items() for part in _over(_near, self.real(s), (self.weights[i],), low, high)
            ]
            above, inside = sum(part[0] for part in parts), np.concatenate([part[1] for part in parts])
            if above < k <= above + inside.size:
                bits = _bits(inside)
                return float(bits.dtype.type(_kth(bits, k - above, np.empty(2048, np.int64))[0]).view(inside.dtype))
        return None
