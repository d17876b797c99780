"""The passes of `optim/_schemes/shrinkage.py` over a weight w, its dense copy z and its gradient g."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy import ndarray as Array

from torchprox._kernels._runtime import REORDER, in_chunks, kernel
from torchprox._kernels.select import _bits, _kth

BLOCK = 64  # entries that one vectorized test clears of lying near the threshold
WINDOWS = (0.01, 0.1, np.inf)  # relative half-widths around the last threshold, in which the next is sought in turn


Threshold = float | Array  # one for all entries, or one for each


def _at(threshold: Threshold, i: int) -> float:
    raise NotImplementedError("only for compiled code")


@overload(_at)
def _at_by_type(threshold, i):  # type: ignore[no-untyped-def]  # Numba compares the annotations with the lambdas'
    return (lambda threshold, i: threshold[i]) if isinstance(threshold, types.Array) else lambda threshold, i: threshold


def _over(work: Callable[..., Any], threshold: Threshold, *arrays: Array) -> list[Any]:
    """work(threshold, *arrays) on chunks of the entries."""
    flat = [array.reshape(-1) for array in arrays]
    cuts = np.asarray(threshold, flat[0].dtype).reshape(-1)
    return in_chunks(lambda s: work(cuts[s] if cuts.size > 1 else cuts[0], *(a[s] for a in flat)), flat[0].size)


@kernel()
def _shrunk(z: float, threshold: float) -> float:
    """No fast math here: two kernels must get the same bits."""
    ratio = threshold / abs(z)
    square = ratio * ratio
    return z * np.sqrt(np.float32(1) - square * square) if not abs(z) <= threshold else np.float32(0)


@kernel()
def _show(threshold: Threshold, w: Array, z: Array, factor: float) -> None:
    for i in range(w.size):
        value, cut = w[i], _at(threshold, i)
        scaled = value * factor
        pruned = np.float32(0) if abs(scaled) < np.float32(1e-30) else scaled  # subnormals would be slow
        z[i] = pruned if abs(value) <= cut else value
        w[i] = _shrunk(value, cut)


def show(w: Array, z: Array, threshold: Threshold, factor: float) -> None:
    """z ← w, times `factor` up to the threshold, and w ← S(w)."""
    _over(lambda *chunk: _show(*chunk, w.dtype.type(factor)), threshold, w, z)


@kernel()
def _differs(threshold: Threshold, w: Array, z: Array) -> bool:
    found = False
    for i in range(w.size):
        found |= w[i] != _shrunk(z[i], _at(threshold, i))
    return found


def differs(w: Array, z: Array, threshold: Threshold) -> bool:
    """Whether w is not S(z)."""
    return any(_over(_differs, threshold, w, z))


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


def sums(g: Array, z: Array, threshold: Threshold) -> Array:
    """‖g‖² over the kept entries, then ‖g‖², ⟨g, z⟩ and ‖z‖² over the pruned ones."""
    return np.array(_over(_sums, threshold, g, z), z.dtype).sum(0)


@kernel()
def _weigh(threshold: Threshold, g: Array, z: Array, out: Array, kept: float, pruned: float) -> None:
    for i in range(g.size):
        out[i] = g[i] * (pruned if abs(z[i]) <= _at(threshold, i) else kept)


def weigh(g: Array, z: Array, threshold: Threshold, kept: float, pruned: float) -> Array:
    """g times `kept` where |z| exceeds the threshold, and times `pruned` elsewhere."""
    out, real = np.empty_like(g), z.dtype.type
    _over(lambda *chunk: _weigh(*chunk, real(kept), real(pruned)), threshold, g, z, out)
    return out


@kernel()
def _thirds(z: Array, factor: float, out: Array) -> None:
    for i in range(z.size // 4):
        a, b, c, d = abs(z[4 * i]), abs(z[4 * i + 1]), abs(z[4 * i + 2]), abs(z[4 * i + 3])
        third = factor * min(max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))
        out[4 * i] = out[4 * i + 1] = out[4 * i + 2] = out[4 * i + 3] = third


def thirds(z: Array, factor: float) -> Array:
    """For each entry, `factor` times the third largest magnitude of its four."""
    out = np.empty_like(z)
    _thirds(z.reshape(-1), z.dtype.type(factor), out.reshape(-1))
    return out


@kernel()
def _near(z: Array, scale: float, low: float, high: float) -> tuple[int, Array]:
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


def _near_all(z: Array, scale: float, low: float, high: float) -> list[tuple[int, Array]]:
    z, real = z.reshape(-1), z.dtype.type
    return in_chunks(lambda s: _near(z[s], real(scale), real(low), real(high)), z.size)


def kth_score(k: int, guess: float, scales: list[float], *copies: Array) -> float:
    """The k-th largest scale |z| in all of the copies. It is quick if that is near `guess`."""
    for window in WINDOWS:
        low, high = (guess * (1 - window), guess * (1 + window)) if window < 1 else (0.0, np.inf)
        parts = [part for z, scale in zip(copies, scales, strict=True) for part in _near_all(z, scale, low, high)]
        above, inside = sum(part[0] for part in parts), np.concatenate([part[1] for part in parts])
        if above < k <= above + inside.size:
            bits = _bits(inside)
            return float(bits.dtype.type(_kth(bits, k - above, np.empty(2048, np.int64))[0]).view(inside.dtype))
    return np.nan
