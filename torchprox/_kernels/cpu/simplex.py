"""Simplex and ℓ1-ball projection without sorting: Newton's method on θ ↦ Σ max(x − θ, 0) − radius.

The threshold of any subset of x bounds θ from below, and the maxima of strided slices give a tight start. θ is held as
an unevaluated sum of two numbers of the input's type, so that passes run at that type's vector width and a large offset
in x costs no accuracy. With `signed`, magnitudes are thresholded and signs restored.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._passes import fold_tops, shrink
from torchprox._kernels.cpu._runtime import GRAIN, REORDER, in_chunks, kernel
from torchprox._kernels.cpu._vectors import LANES

MARGIN = 1.0001  # puts a bound on the threshold safely beyond its own rounding
BLOCK = 512  # entries summed in the input's type before the sum moves to float64
SLICES = 64, 512  # of a row, and of one above 4096 entries


@kernel()
def _mass(x: Array, start: int, stop: int, theta: tuple[float, float], signed: bool, out: Array, ahead: int) -> Any:
    """Shrink by θ = top + shift. Returns the mass and the number of nonzeros."""
    high = x.dtype.type(theta[0] + theta[1])
    low, total, count = x.dtype.type((theta[0] - high) + theta[1]), 0.0, 0.0
    for first in range(start, stop, BLOCK):
        part: Any = shrink(x, first, min(first + BLOCK, stop), signed, high, low, out, ahead)
        total, count = total + part[0], count + part[1]
    return total, count


@kernel()
def _newton(
    x: Array, start: int, stop: int, top: float, shift: float, radius: float, signed: bool, out: Array
) -> float:
    """θ − top, from a lower bound `shift` on it, with the projection left in `out`. NaN if x has a NaN or +inf."""
    before, last, ahead = -1.0, False, stop - start if stop < x.size else 0
    for _ in range(200):
        shift = max(shift, -top) if signed else shift
        total, count = _mass(x, start, stop, (top, shift), signed, out, ahead)
        if not np.isfinite(total):
            _mass(x, start, stop, (np.nan, np.nan), signed, out, 0)
            return np.nan
        inside = signed and shift == -top and total <= radius
        if last or inside or count == 0 or abs(total - radius) <= 2 * np.finfo(x.dtype).eps * radius:
            break
        shift = min(shift + (total - radius) / count, -radius / (stop - start))
        before, last, ahead = count, count == before, 0
    return shift


@kernel()
def _fold(x: Array, start: int, stop: int, signed: bool, tops: Array) -> Array:
    """The maxima of disjoint shares of x[start:stop]."""
    length = LANES * -((start - stop) // tops.size)
    for k in range(tops.size // LANES):
        fold_tops(x, min(start + k * length, stop), min(start + (k + 1) * length, stop), signed, tops, k * LANES)
    for j in range(tops.size if signed else 0):
        tops[j] = max(tops[j], 0)
    return tops


@kernel()
def _top(tops: Array, scratch: Array) -> float:
    """The largest of them. `scratch` has LANES entries."""
    _fold(tops, 0, tops.size, False, scratch)
    top = scratch[0]
    for j in range(1, LANES):
        top = scratch[j] if scratch[j] > top else top
    return np.float64(top)


@kernel()
def _project_rows(x: Array, size: int, radius: Array, signed: bool, out: Array, inside: Array) -> None:
    tops, lanes = np.empty(SLICES[1] if size > 4096 else SLICES[0], x.dtype), np.empty(LANES, x.dtype)
    spare = np.empty_like(tops)
    for i in range(radius.size):
        start, stop, limit = i * size, (i + 1) * size, np.float64(radius[i])
        top = _top(_fold(x, start, stop, signed, tops), lanes)
        shift = _newton(tops, 0, tops.size, top, -limit, limit, signed, spare) if size > 4 * tops.size else -limit
        inside[i] = _newton(x, start, stop, top, shift, limit, signed, out) == -top


def _padded(x: Array, signed: bool) -> Array:
    """Rows of at least LANES entries, of which the new ones stay zero."""
    missing = LANES - x.shape[-1]
    filling = np.full((*x.shape[:-1], max(missing, 0)), 0 if signed else -np.inf, x.dtype)
    return np.concatenate([x, filling], -1) if missing > 0 else x


@kernel()
def _gather(x: Array, floor: float, signed: bool, scratch: Array) -> Array:
    """The entries that are not below `floor`, NaN included."""
    count = np.uint64(0)
    for i in range(x.size):
        if not (abs(x[i]) if signed else x[i]) < floor:
            scratch[count] = x[i]
            count += np.uint64(1)
    return scratch[:count]


def _project_long(x: Array, radius: float, signed: bool, out: Array) -> bool:
    """One long point, its three passes shared among the threads. Returns whether θ is zero."""
    tops = np.concatenate(in_chunks(lambda s: _fold(x, s.start, s.stop, signed, np.empty(BLOCK, x.dtype)), x.size))
    top = _top(tops, np.empty(LANES, x.dtype))
    shift = _newton(tops, 0, tops.size, top, -radius, radius, signed, np.empty_like(tops))
    floor = np.nextafter(x.dtype.type(top + MARGIN * shift), x.dtype.type(-np.inf))
    found = _padded(np.concatenate(in_chunks(lambda s: _gather(x[s], floor, signed, out[s]), x.size)), signed)
    shift = _newton(found, 0, found.size, top, shift, radius, signed, out)
    in_chunks(lambda s: _mass(x, s.start, s.stop, (top, shift), signed, out, 0), x.size)
    return shift == -top


def project(x: Array, radius: Array, signed: bool) -> tuple[Array, Array]:
    """Project each row on the simplex, or if `signed` on the ℓ1 ball. A column marks the rows inside the ball."""
    rows, radii = _padded(x, signed), np.full(len(x), radius[:, 0])
    out, inside, size = np.empty(rows.shape, x.dtype), np.empty(len(x), np.bool_), rows.shape[1]

    def work(s: slice) -> None:
        _project_rows(rows[s].ravel(), size, radii[s], signed, out[s].ravel(), inside[s])

    if size > GRAIN:
        for i in range(len(x)):
            inside[i] = _project_long(rows[i], float(radii[i]), signed, out[i])
    else:
        in_chunks(work, len(x), size)
    return np.ascontiguousarray(out[:, : x.shape[1]]), (inside & (radii > 0) & signed)[:, None]


@kernel(REORDER)
def _backward_rows(grad: Array, output: Array, inside: Array, out: Array, means: Array) -> None:
    zero = grad.dtype.type(0)
    for i in range(len(output)):
        if inside[i, 0]:
            out[i], means[i, 0] = grad[i], 0
            continue
        total, count = 0.0, 0
        for j in range(output.shape[1]):
            total += (grad[i, j] if output[i, j] > 0 else zero) - (grad[i, j] if output[i, j] < 0 else zero)
            count += output[i, j] != 0
        means[i, 0] = np.nan if np.isnan(output[i, 0]) else total / max(count, 1)
        mean = means[i, 0]
        for j in range(output.shape[1]):
            pull = -mean if output[i, j] < 0 else mean
            out[i, j] = grad[i, j] - pull if output[i, j] != 0 else zero


def backward(grad: Array, output: Array, inside: Array) -> tuple[Array, Array]:
    """The gradients of the rows and of their radii."""
    out, means = np.empty_like(grad), np.empty((len(grad), 1), grad.dtype)
    in_chunks(lambda s: _backward_rows(grad[s], output[s], inside[s], out[s], means[s]), len(grad), grad.shape[1])
    return out, means
