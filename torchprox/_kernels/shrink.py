"""The passes of `optim/_schemes/shrinkage.py` over a weight w, its dense copy z and its gradient g."""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels._runtime import REORDER, in_chunks, kernel
from torchprox._kernels.select import _bits, _kth

BLOCK = 64  # entries that one vectorized test clears of lying near the threshold
WINDOWS = (0.01, 0.1, np.inf)  # relative half-widths around the last threshold, in which the next is sought in turn


@kernel()
def _shrunk(z: float, threshold: float) -> float:
    """No fast math here: two kernels must get the same bits."""
    ratio = threshold / abs(z)
    square = ratio * ratio
    return z * np.sqrt(np.float32(1) - square * square) if not abs(z) <= threshold else np.float32(0)


@kernel()
def _show(w: Array, z: Array, threshold: float, factor: float) -> None:
    for i in range(w.size):
        value = w[i]
        scaled = value * factor
        pruned = np.float32(0) if abs(scaled) < np.float32(1e-30) else scaled  # subnormals would be slow
        z[i] = pruned if abs(value) <= threshold else value
        w[i] = _shrunk(value, threshold)


def show(w: Array, z: Array, threshold: float, factor: float) -> None:
    """z ← w, times `factor` up to the threshold, and w ← S(w)."""
    w, z, real = w.reshape(-1), z.reshape(-1), w.dtype.type
    in_chunks(lambda s: _show(w[s], z[s], real(threshold), real(factor)), w.size)


@kernel()
def _differs(w: Array, z: Array, threshold: float) -> bool:
    found = False
    for i in range(w.size):
        found |= w[i] != _shrunk(z[i], threshold)
    return found


def differs(w: Array, z: Array, threshold: float) -> bool:
    """Whether w is not S(z)."""
    w, z, cut = w.reshape(-1), z.reshape(-1), w.dtype.type(threshold)
    return any(in_chunks(lambda s: _differs(w[s], z[s], cut), w.size))


@kernel(REORDER)
def _sums(g: Array, z: Array, threshold: float) -> tuple[float, float, float, float]:
    kept = pruned = cross = copy = zero = g.dtype.type(0)
    for i in range(g.size):
        below = abs(z[i]) <= threshold
        inside, outside, small = zero if below else g[i], g[i] if below else zero, z[i] if below else zero
        kept += inside * inside
        pruned += outside * outside
        cross += outside * small
        copy += small * small
    return kept, pruned, cross, copy


def sums(g: Array, z: Array, threshold: float) -> Array:
    """‖g‖² over the kept entries, then ‖g‖², ⟨g, z⟩ and ‖z‖² over the pruned ones."""
    g, z, cut = g.reshape(-1), z.reshape(-1), z.dtype.type(threshold)
    return np.array(in_chunks(lambda s: _sums(g[s], z[s], cut), g.size), z.dtype).sum(0)


@kernel()
def _weigh(g: Array, z: Array, threshold: float, kept: float, pruned: float, out: Array) -> None:
    for i in range(g.size):
        out[i] = g[i] * (pruned if abs(z[i]) <= threshold else kept)


def weigh(g: Array, z: Array, threshold: float, kept: float, pruned: float) -> Array:
    """g times `kept` where |z| exceeds the threshold, and times `pruned` elsewhere."""
    out, real = np.empty_like(g), z.dtype.type
    g, z, flat = g.reshape(-1), z.reshape(-1), out.reshape(-1)
    in_chunks(lambda s: _weigh(g[s], z[s], real(threshold), real(kept), real(pruned), flat[s]), g.size)
    return out


@kernel()
def _near(z: Array, scale: float, low: float, high: float) -> tuple[int, Array]:
    """The number of scores scale |z| above `high`, which NaN is, and those in [low, high]."""
    inside = np.empty(z.size + 1, z.dtype)
    above, count = 0, np.uint64(0)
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
