"""The k largest magnitudes of each row, without sorting: a radix selection on the bits of the floats.

With the sign bit cleared, floats order as their bits do, and NaN comes last. Ties go to the lowest index.
"""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import GRAIN, in_chunks, kernel

NEGLIGIBLE = np.float32(1e-30)  # smaller values become zero, since subnormals would slow every later product
SHORT = 16  # up to this length, comparing all pairs is quicker
SAMPLE = 8192


@kernel()
def _key(bits: Array, i: int) -> int:
    return bits.dtype.type(bits[i] & np.iinfo(bits.dtype).max)


@kernel()
def _kth(keys: Array, k: int, counts: Array) -> tuple[int, int]:
    """The k-th largest key, and how many of the top k equal it. Overwrites `keys`."""
    while True:
        low, high = keys[0], keys[0]
        for i in range(keys.size):
            low, high = min(low, keys[i]), max(high, keys[i])
        if low == high:
            return low, k
        shift = 0
        while (high - low) >> shift >= min(counts.size, max(keys.size, 16)):
            shift += 1
        bucket = (high - low) >> shift
        counts[: bucket + 1] = 0
        for i in range(keys.size):
            counts[np.uint64((keys[i] - low) >> shift)] += 1
        while counts[bucket] < k:
            k -= counts[bucket]
            bucket -= 1
        kept = 0
        for i in range(keys.size):
            if (keys[i] - low) >> shift == bucket:
                keys[kept] = keys[i]
                kept += 1
        keys = keys[:kept]


@kernel()
def _mark(bits: Array, cut: int, mask: Array) -> int:
    """Mark the keys from `cut` up, and count them."""
    count = 0
    for i in range(bits.size):
        keep = _key(bits, i) >= cut
        mask[i] = keep
        count += keep
    return count


@kernel()
def _drop_ties(bits: Array, cut: int, surplus: int, mask: Array) -> None:
    i = bits.size - 1
    while surplus > 0:
        if _key(bits, i) == cut:
            mask[i] = False
            surplus -= 1
        i -= 1


@kernel()
def _mask_rows(bits: Array, k: int, mask: Array) -> None:
    n = bits.shape[1]
    keys, counts = np.empty(n, bits.dtype), np.empty(2048, np.int64)
    for r in range(bits.shape[0]):
        for i in range(n):
            keys[i] = bits[r, i] & np.iinfo(bits.dtype).max
        if n <= SHORT:
            for i in range(n):
                ahead = 0
                for j in range(n):
                    ahead += (keys[j] > keys[i]) | ((keys[j] == keys[i]) & (j < i))
                mask[r, i] = ahead < k
        else:
            cut = _kth(keys, k, counts)[0]
            _drop_ties(bits[r], cut, _mark(bits[r], cut, mask[r]) - k, mask[r])


@kernel()
def _bracket(bits: Array, low: int, high: int) -> tuple[int, Array]:
    """The number of keys above `high`, and the keys in [low, high]."""
    inside = np.empty(bits.size + 1, bits.dtype)
    above, count = 0, np.uint64(0)
    for i in range(bits.size):
        key = _key(bits, i)
        inside[count] = key
        above += key > high
        count += np.uint64((key >= low) & (key <= high))
    return above, inside[:count].copy()


def _mask_long(bits: Array, k: int, mask: Array) -> None:
    """One long row. A sample brackets the cut, so that the selection sees a few percent of the keys."""
    n, top, counts = bits.size, int(np.iinfo(bits.dtype).max), np.empty(2048, np.int64)
    sample = bits[:: n // SAMPLE | 1] & top
    expected = k / n * sample.size
    margin = 5 * np.sqrt(expected * (1 - k / n)) + 5
    high = _kth(sample.copy(), int(expected - margin), counts)[0] if expected - margin >= 1 else top
    low = _kth(sample, int(expected + margin), counts)[0] if expected + margin <= sample.size else 0
    parts = in_chunks(lambda s: _bracket(bits[s], low, high), n)
    above, inside = sum(part[0] for part in parts), np.concatenate([part[1] for part in parts])
    if not above < k <= above + inside.size:  # the sample misled
        above, inside = 0, bits & top
    cut = _kth(inside, k - above, counts)[0]
    _drop_ties(bits, cut, sum(in_chunks(lambda s: _mark(bits[s], cut, mask[s]), n)) - k, mask)


def _bits(x: Array) -> Array:
    return x.view(np.int32 if x.dtype == np.float32 else np.int64)


def top_mask(x: Array, k: int) -> Array:
    """True at the k largest magnitudes of each row, for 0 < k < row length."""
    bits, mask = _bits(x), np.empty(x.shape, np.bool_)
    if x.shape[1] > GRAIN // 2:
        for i in range(len(x)):
            _mask_long(bits[i], k, mask[i])
    else:
        in_chunks(lambda s: _mask_rows(bits[s], k, mask[s]), len(x), x.shape[1])
    return mask


@kernel()
def _scaled(value: float, marked: bool, factor: float) -> float:
    scaled = value * factor
    vanishes = (abs(scaled) < NEGLIGIBLE) | (factor == 0)
    unmarked = np.float32(0) if vanishes else scaled
    return value if marked else unmarked


@kernel()
def _scale_unmarked(x: Array, mask: Array, factor: float, out: Array, in_place: bool) -> None:
    if in_place:  # one array in the loop, or the compiler's test for overlap would pick the scalar version
        for i in range(out.size):
            out[i] = _scaled(out[i], mask[i], factor)
    else:
        for i in range(out.size):
            out[i] = _scaled(x[i], mask[i], factor)


def scale_unmarked(x: Array, mask: Array, factor: float, in_place: bool) -> Array | None:
    """`x` where `mask` holds, and `factor` times it elsewhere."""
    out = x if in_place else np.empty_like(x)
    source, marks, target, real = x.reshape(-1), mask.reshape(-1), out.reshape(-1), x.dtype.type(factor)
    in_chunks(lambda s: _scale_unmarked(source[s], marks[s], real, target[s], in_place), x.size)
    return None if in_place else out


@kernel()
def _any_unmarked(x: Array, mask: Array) -> bool:
    found = False
    for i in range(x.size):
        found |= (x[i] != 0) & ~mask[i]
    return found


def any_unmarked(x: Array, mask: Array) -> bool:
    """Whether `x` has a nonzero where `mask` does not hold."""
    flat, marks = x.reshape(-1), mask.reshape(-1)
    return any(in_chunks(lambda s: _any_unmarked(flat[s], marks[s]), x.size))


@kernel()
def _histogram(x: Array, bits: Array, prefix: int, rest: int, width: int, counts: Array, excess: Array) -> None:
    edge = np.empty(1, bits.dtype)
    value = edge.view(x.dtype)
    for i in range(bits.size):
        leading = _key(bits, i) >> rest
        if leading >> width == prefix:
            digit = np.uint64(leading - (prefix << width))
            counts[digit] += 1
            if excess.size:
                edge[0] = leading << rest
                excess[digit] += abs(x[i]) - value[0]


def histogram(x: Array, prefix: Array, rest: int, width: int, with_excess: bool) -> Array:
    """The twin of `_histogram` in `_parameters/selection.py`."""

    def part(s: slice) -> Array:
        counts, excess = np.zeros(2**width, np.int64), np.zeros(2**width * with_excess)
        _histogram(x[s], _bits(x)[s], int(prefix), rest, width, counts, excess)
        return np.stack([counts, excess]) if with_excess else counts

    chunked = x.size > 2**width * 256  # or else adding the chunks' histograms would cost as much as filling them
    return np.sum(in_chunks(part, x.size), 0) if chunked else part(slice(None))


@kernel()
def _count_ties(bits: Array, cut: int) -> int:
    count = 0
    for i in range(bits.size):
        count += _key(bits, i) == cut
    return count


def marked(x: Array, cut: Array, wanted: Array) -> tuple[Array, int]:
    """True above the key `cut` and at its first `wanted` ties, and the number of ties."""
    bits, mask, key = _bits(x), np.empty(x.shape, np.bool_), cut[()]
    in_chunks(lambda s: _mark(bits[s], key, mask[s]), x.size)
    ties = _count_ties(bits, key)
    _drop_ties(bits, key, ties - max(int(wanted), 0), mask)
    return mask, ties
