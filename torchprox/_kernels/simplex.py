"""Simplex and ℓ1-ball projection without sorting: Newton's method on θ ↦ Σ max(x − θ, 0) − radius.

The threshold of any subset of x bounds θ from below, and the maxima of strided slices give a tight start. θ is held as
an unevaluated sum of two numbers of the input's type, so that passes run at that type's vector width and a large offset
in x costs no accuracy. With `signed`, magnitudes are thresholded and signs restored.
"""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels._runtime import GRAIN, REORDER, in_chunks, kernel

MARGIN = 1.0001  # puts a bound on the threshold safely beyond its own rounding
BLOCK = 1024  # entries summed in the input's type before the sum moves to float64


@kernel()
def _excess(value: float, high: float, low: float, signed: bool) -> float:
    """max(value − θ, 0), with NaN kept. It is compiled apart so that its two subtractions are not reordered."""
    excess = ((abs(value) if signed else value) - high) - low
    return np.float32(0) if excess <= 0 else excess


@kernel()
def _fold_tops(x: Array, signed: bool, tops: Array) -> Array:
    """tops[j] = max x[j::len(tops)]."""
    tops[:] = -np.inf
    for start in range(0, x.size, tops.size):
        part = x[start : start + tops.size]
        for j in range(part.size):
            value = abs(part[j]) if signed else part[j]
            tops[j] = value if value > tops[j] else tops[j]
    return tops


@kernel(REORDER)
def _block_mass(x: Array, high: float, low: float, signed: bool) -> tuple[float, int]:
    total, count = x.dtype.type(0), np.int32(0)
    for i in range(x.size):
        excess = _excess(x[i], high, low, signed)
        total += excess
        count = np.int32(count + (excess != 0))
    return total, count


@kernel()
def _split(x: Array, top: float, shift: float) -> tuple[float, float]:
    high = x.dtype.type(top + shift)
    return high, x.dtype.type((top - high) + shift)


@kernel()
def _newton(x: Array, top: float, shift: float, radius: float, signed: bool) -> float:
    """θ − top, from a lower bound `shift` on it. NaN if x has a NaN or +inf."""
    before = -1
    for _ in range(200):
        shift = max(shift, -top) if signed else shift
        high, low = _split(x, top, shift)
        total, count = 0.0, 0
        for start in range(0, x.size, BLOCK):
            part, active = _block_mass(x[start : start + BLOCK], high, low, signed)
            total, count = total + part, count + active
        if not np.isfinite(total):
            return np.nan
        if count == 0 or (signed and shift == -top and total <= radius):
            break
        shift = min(shift + (total - radius) / count, -radius / x.size)
        if count == before or abs(total - radius) <= 2 * np.finfo(x.dtype).eps * radius:
            break
        before = count
    return max(shift, -top) if signed else shift


@kernel()
def _start(tops: Array, radius: float, signed: bool) -> tuple[float, float]:
    top = tops[0]
    for i in range(tops.size):
        top = tops[i] if tops[i] > top else top
    return np.float64(top), _newton(tops, np.float64(top), -radius, radius, signed)


@kernel()
def _shrink(x: Array, top: float, shift: float, signed: bool, out: Array) -> None:
    high, low = _split(x, top, shift)
    for i in range(x.size):
        excess = _excess(x[i], high, low, signed)
        out[i] = np.copysign(excess, x[i]) if signed else excess


@kernel()
def _project_rows(x: Array, radius: Array, signed: bool, out: Array) -> None:
    tops = np.empty(min(x.shape[1], 64 if x.shape[1] <= 4096 else 512), x.dtype)
    for i in range(x.shape[0]):
        row, size = x[i], np.float64(radius[i])
        top, shift = _start(_fold_tops(row, signed, tops), size, signed)
        _shrink(row, top, _newton(row, top, shift, size, signed), signed, out[i])


@kernel()
def _gather(x: Array, floor: float, signed: bool, scratch: Array) -> Array:
    """The entries that are not below `floor`, NaN included."""
    count = np.uint64(0)
    for i in range(x.size):
        if not (abs(x[i]) if signed else x[i]) < floor:
            scratch[count] = x[i]
            count += np.uint64(1)
    return scratch[:count]


def _project_long(x: Array, radius: float, signed: bool, out: Array) -> None:
    """One long point, its three passes shared among the threads."""
    tops = np.concatenate(in_chunks(lambda s: _fold_tops(x[s], signed, np.empty(BLOCK, x.dtype)), x.size))
    top, shift = _start(tops, radius, signed)
    floor = np.nextafter(x.dtype.type(top + MARGIN * shift), -np.inf)
    candidates = np.concatenate(in_chunks(lambda s: _gather(x[s], floor, signed, out[s]), x.size))
    shift = _newton(candidates, top, shift, radius, signed)
    in_chunks(lambda s: _shrink(x[s], top, shift, signed, out[s]), x.size)


def project(x: Array, radius: Array, signed: bool) -> Array:
    """Project each row on the simplex, or if `signed` on the ℓ1 ball, of its own radius."""
    out = np.empty_like(x)
    if x.shape[1] > GRAIN:
        for i in range(len(x)):
            _project_long(x[i], float(radius[i]), signed, out[i])
    else:
        in_chunks(lambda s: _project_rows(x[s], radius[s], signed, out[s]), len(x), x.shape[1])
    return out


@kernel(REORDER)
def _backward_rows(output: Array, grad: Array, out: Array, means: Array) -> None:
    zero = grad.dtype.type(0)
    for i in range(len(output)):
        total, count = 0.0, 0
        for j in range(output.shape[1]):
            total += grad[i, j] if output[i, j] != 0 else zero
            count += output[i, j] != 0
        means[i, 0] = np.nan if np.isnan(output[i, 0]) else total / max(count, 1)
        mean = means[i, 0]
        for j in range(output.shape[1]):
            out[i, j] = grad[i, j] - mean if output[i, j] != 0 else zero


def backward(output: Array, grad: Array) -> tuple[Array, Array]:
    """The gradients of the simplex projection in its rows and in their radii."""
    out, means = np.empty_like(grad), np.empty((len(grad), 1), grad.dtype)
    in_chunks(lambda s: _backward_rows(output[s], grad[s], out[s], means[s]), len(grad), grad.shape[1])
    return out, means
