"""The passes of `optim/_schemes/shrink_passes.py` over weights w, their dense copies z and their gradients g."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import GRAIN, REORDER, in_chunks, kernel
from torchprox._kernels.cpu.select import NEGLIGIBLE, _bits, _kth

CHUNK = 2048  # entries whose scores stay in the nearest cache
BLOCK = 64  # entries that one vectorized test clears of lying near the threshold
WINDOWS = (0.01, 0.1)  # relative half-widths around the last threshold, in which the next is sought in turn


Threshold = float | Array  # one for all entries, one for each, or one for each four


def _at(threshold: Threshold, i: int) -> float:
    """The threshold of entry i. Compiled code gets the branch below that fits the type."""
    return threshold[i] if isinstance(threshold, Array) else threshold


@overload(_at)
def _at_by_type(threshold, i):  # type: ignore[no-untyped-def]  # Numba compares the annotations with the lambdas'
    return (lambda threshold, i: threshold[i]) if isinstance(threshold, types.Array) else lambda threshold, i: threshold


def _over(work: Callable[..., Any], arrays: tuple[Any, ...], *rest: Any) -> list[Any]:
    """work(*arrays, *rest) on chunks of the entries. A number among the arrays goes to every chunk."""
    if arrays[0].size < 4 * GRAIN:  # too few chunks for two threads
        return [work(*arrays, *rest)]
    return in_chunks(lambda s: work(*(a[s] if isinstance(a, Array) else a for a in arrays), *rest), arrays[0].size)


@kernel()
def _shrunk(z: float, threshold: float) -> float:
    ratio = threshold / abs(z)
    return z * np.sqrt(np.float32(1) - ratio * ratio * ratio) if not abs(z) <= threshold else np.float32(0)


@kernel()
def _moved(w: float, z: float, back: float) -> float:
    """No fast math here: several kernels must get the same bits."""
    return w + back * (z - w)


@kernel()
def _show(w: Array, z: Array, threshold: Threshold, back: float, factor: float) -> None:
    for i in range(w.size):
        value, cut = _moved(w[i], z[i], back), _at(threshold, i)
        scaled = value * factor
        pruned = np.float32(0) if abs(scaled) < NEGLIGIBLE else scaled
        z[i] = pruned if abs(value) <= cut else value
        w[i] = _shrunk(value, cut)


@kernel(REORDER)
def _sums(g: Array, w: Array, z: Array) -> tuple[float, float, float, float]:
    whole = pruned = cross = copy = zero = g.dtype.type(0)
    for i in range(g.size):
        slope, value = g[i], z[i]
        outside = slope if w[i] == 0 else zero
        small = value if w[i] == 0 else zero
        whole += slope * slope
        pruned += outside * outside
        cross += outside * small
        copy += small * small
    return whole, pruned, cross, copy


@kernel()
def _weigh_and_hide(g: Array, w: Array, z: Array, out: Array, kept: float, pruned: float) -> None:
    for i in range(g.size):
        out[i] = g[i] * (pruned if w[i] == 0 else kept)
        w[i] = z[i]


@kernel(REORDER)
def _total(w: Array) -> float:
    total = w.dtype.type(0)
    for i in range(w.size):
        total += w[i]
    return total


@kernel()
def _lengthen(w: Array, z: Array, back: float) -> None:
    for i in range(w.size):
        w[i] = _moved(w[i], z[i], back)


@kernel()
def _thirds(w: Array, z: Array, back: float, factor: float, out: Array) -> None:
    for i in range(out.size):
        j = 4 * i
        a, b = abs(_moved(w[j], z[j], back)), abs(_moved(w[j + 1], z[j + 1], back))
        c, d = abs(_moved(w[j + 2], z[j + 2], back)), abs(_moved(w[j + 3], z[j + 3], back))
        out[i] = factor * min(max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))


@kernel()
def _spread(thirds: Array) -> Array:
    out = np.empty(4 * thirds.size, thirds.dtype)
    for i in range(thirds.size):
        out[4 * i] = out[4 * i + 1] = out[4 * i + 2] = out[4 * i + 3] = thirds[i]
    return out


@kernel()
def _near(w: Array, z: Array, back: float, scale: float, low: float, high: float) -> tuple[int, Array]:
    """The number of scores scale |w| after the step above `high`, which NaN is, and those in [low, high]."""
    inside, scores = np.empty(z.size + 1, z.dtype), np.empty(CHUNK, z.dtype)
    above, count = np.int64(0), np.uint64(0)
    for start in range(0, z.size, CHUNK):
        moved, before = w[start : start + CHUNK], z[start : start + CHUNK]
        over = np.int32(0)
        for i in range(moved.size):
            score = abs(_moved(moved[i], before[i], back)) * scale
            over = np.int32(over + np.int32(not score <= high))
            scores[i] = score if (score >= low) & (score <= high) else np.float32(-1)
        above += over
        scores[moved.size :] = -1
        for first in range(0, moved.size, BLOCK):
            hits = np.int32(0)
            for i in range(BLOCK):
                hits = np.int32(hits + np.int32(scores[np.uint64(first + i)] >= 0))
            for i in range(first, first + BLOCK if hits else first):
                inside[count] = scores[np.uint64(i)]
                count += np.uint64(scores[np.uint64(i)] >= 0)
    return above, inside[:count].copy()


class FlatCopies:
    """Flat views of the weights and then their copies, all of one dtype. One call serves all, since calls cost most."""

    def __init__(self, *arrays: Array) -> None:
        flat = [array.reshape(-1) for array in arrays]
        self.weights, self.copies = flat[: len(flat) // 2], flat[len(flat) // 2 :]
        self.real = flat[0].dtype.type

    def find_thirds(self, hidden: bool, back: float, level: float, *cuts: Array) -> None:
        for w, z, out in zip(self.weights if hidden else self.copies, self.copies, cuts, strict=True):
            _thirds(w, z, self.real(back), self.real(level), out)

    def checksums(self) -> list[float]:
        return [sum(_over(_total, (w,))) for w in self.weights]

    def lengthen(self, back: float) -> None:
        for w, z in zip(self.weights, self.copies, strict=True):
            _over(_lengthen, (w, z), self.real(back))

    def show(self, back: float, factor: float, *cuts: Threshold) -> None:
        for w, z, cut in zip(self.weights, self.copies, cuts, strict=True):
            if not isinstance(cut, Array):
                cut = self.real(cut)
            elif cut.size < w.size:
                cut = _spread(cut)
            _over(_show, (w, z, cut), self.real(back), self.real(factor))

    def sums(self, i: int, gradient: Array) -> list[float]:
        parts = _over(_sums, (gradient.reshape(-1), self.weights[i], self.copies[i]))
        return list(map(sum, zip(*parts, strict=True)))

    def weigh_and_hide(self, i: int, gradient: Array, kept: float, pruned: float) -> Array:
        out = np.empty_like(gradient)
        arrays = gradient.reshape(-1), self.weights[i], self.copies[i], out.reshape(-1)
        _over(_weigh_and_hide, arrays, self.real(kept), self.real(pruned))
        return out

    def kth(self, scales: dict[int, float], k: int, back: float, guess: float) -> float | None:
        """It looks only near the guess, so that the selection sees few entries, and gives None if that fails."""
        for window in WINDOWS:
            low, high = self.real(guess * (1 - window)), self.real(guess * (1 + window))
            parts = []
            for i, scale in scales.items():
                parts += _over(_near, (self.weights[i], self.copies[i]), self.real(back), self.real(scale), low, high)
            above, inside = sum(part[0] for part in parts), np.concatenate([part[1] for part in parts])
            if above < k <= above + inside.size:
                bits = _bits(inside)
                return float(bits.dtype.type(_kth(bits, k - above, np.empty(2048, np.int64))[0]).view(inside.dtype))
        return None
