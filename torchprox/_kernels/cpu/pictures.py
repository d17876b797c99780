"""The passes of ADMM over pictures of the shape (images, colours, slices, rows, columns). See `fourier_admm.py`."""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, in_chunks, kernel

TINY = 1e-30


@kernel(REORDER)
def _pulls(state: Array, d: int, i: int, counts: Array, threshold: float, out: Array) -> None:
    """For one row, the share of the state that the prox takes off."""
    out[:] = TINY
    for k in range(len(state)):
        for c in range(state.shape[1]):
            own, counted = state[k, c, d, i], counts[k]
            for j in range(len(out)):
                out[j] += counted[j] * own[j] * own[j]
    for j in range(len(out)):
        out[j] = min(threshold / np.sqrt(out[j]), out.dtype.type(1))


@kernel(REORDER)
def _move(x: Array, state: Array, threshold: float, relaxation: float, pulls: Array, first: int, stop: int) -> Array:
    colours, depth, height, width = x.shape
    counts, slopes = np.ones((len(state), width), x.dtype), np.empty((len(state), colours, width), x.dtype)
    squares, products, totals = np.empty(width, x.dtype), np.empty(width, x.dtype), np.zeros(2)
    counts[0, -1] = 0
    for at in range(first, stop):
        d, i = divmod(at, height)
        counts[1], counts[2:], squares[:], products[:] = i < height - 1, d < depth - 1, 0, 0
        pull = pulls[d, i]
        _pulls(state, d, i, counts, threshold, pull)
        for c in range(colours):
            row, across, later = x[c, d, i], slopes[0, c], x[c, d, i, 1:]
            for j in range(width - 1):
                across[j] = later[j] - row[j]
            across[-1] = row[0] - row[-1]
            for k in range(1, len(state)):
                other, slope = x[c, d, (i + 1) % height] if k == 1 else x[c, (d + 1) % depth, i], slopes[k, c]
                for j in range(width):
                    slope[j] = other[j] - row[j]
            for k in range(len(state)):
                own, slope, counted = state[k, c, d, i], slopes[k, c], counts[k]
                for j in range(width):
                    own[j] += relaxation * (slope[j] - own[j] + counted[j] * pull[j] * own[j])
                    squares[j] += counted[j] * slope[j] * slope[j]
                    products[j] += counted[j] * slope[j] * own[j]
        _pulls(state, d, i, counts, threshold, pull)
        length = along = x.dtype.type(0)
        for j in range(width):
            length += np.sqrt(squares[j])
            along += pull[j] * products[j]
        totals[0] += length
        totals[1] += along
    return totals


@kernel(REORDER)
def _gather(state: Array, pulls: Array, out: Array, first: int, stop: int) -> None:
    colours, depth, height, width = out.shape
    across, two, zero = np.empty(width + 1, out.dtype), out.dtype.type(2), out.dtype.type(0)
    for at in range(first, stop):
        d, i = divmod(at, height)
        pull = pulls[d, i]
        for c in range(colours):
            row, own, shifted = out[c, d, i], state[0, c, d, i], across[1:]
            for j in range(width):
                shifted[j] = own[j] - two * pull[j] * own[j]
            across[0] = across[-1] = own[-1]
            for j in range(width):
                row[j] = across[j] - shifted[j]
            for k in range(1, len(state)):
                e, h = (d, i - 1) if k == 1 else (d - 1, i)
                is_first, is_last = (i == 0, i == height - 1) if k == 1 else (d == 0, d == depth - 1)
                own, earlier, its_pull = state[k, c, d, i], state[k, c, e, h], pulls[e, h]
                here, there = zero if is_last else two, zero if is_first else two
                for j in range(width):
                    row[j] += earlier[j] - there * its_pull[j] * earlier[j] - own[j] + here * pull[j] * own[j]


def variation_pass(x: Array, state: Array, thresholds: Array, relaxation: float) -> tuple[Array, Array]:
    """Move the state of the differences. Returns ∇ᵀ(2w − s), and for each image Σ ‖∇x‖ and ⟨s − w, ∇x⟩."""
    out, pulls, totals = np.empty_like(x), np.empty(x.shape[2:], x.dtype), np.empty((2, len(x)), x.dtype)
    rows, cost, rate = x.shape[2] * x.shape[3], x.shape[1] * x.shape[4], x.dtype.type(relaxation)

    def one(b: int) -> None:
        totals[:, b] = sum(
            in_chunks(lambda s: _move(x[b], state[b], thresholds[b], rate, pulls, s.start, s.stop), rows, cost)
        )
        in_chunks(lambda s: _gather(state[b], pulls, out[b], s.start, s.stop), rows, cost)

    for b in range(len(x)):
        one(b)
    return out, totals


@kernel(REORDER)
def _linear(image: Array, state: Array, target: Array, share: Array, numbers: Array, out: Array) -> None:
    low, high, relaxation = numbers
    for j in range(len(out)):
        s = state[j]
        s += relaxation * (image[j] - min(max(s + share[j] * (target[j] - s), low), high))
        w = min(max(s + share[j] * (target[j] - s), low), high)
        state[j], out[j] = s, w + w - s


def linear_pass(
    image: Array, state: Array, target: Array, share: Array, low: float, high: float, relaxation: float
) -> Array:
    """Move a state whose prox goes a `share` of the way to a target, within bounds. Returns 2w − s."""
    out, numbers = np.empty_like(image), np.array([low, high, relaxation], image.dtype)
    shares = np.broadcast_to(
        np.ascontiguousarray(np.broadcast_to(share, share.shape[:2] + image.shape[2:])), image.shape
    )

    def one(*planes: Array) -> None:
        *rows, last = (plane.reshape(-1) for plane in planes)
        in_chunks(lambda s: _linear(*(row[s] for row in rows), numbers, last[s]), len(last))

    for at in np.ndindex(image.shape[:2]):
        one(image[at], state[at], target[at], shares[at], out[at])
    return out


@kernel(REORDER)
def _mix(matrices: Array, x: Array, out: Array, first: int, stop: int) -> None:
    for b in range(len(x)):
        for start in range(first, stop, 1024):
            end = min(start + 1024, stop)
            for c in range(x.shape[1]):
                row = out[b, c, start:end]
                row[:] = 0
                for k in range(x.shape[1]):
                    factor, other = matrices[b, c, k], x[b, k, start:end]
                    for j in range(len(row)):
                        row[j] += factor * other[j]


def mixed(matrices: Array, x: Array) -> Array:
    """`bmm` for tiny square matrices, on which BLAS spends its time packing."""
    out = np.empty_like(x)
    in_chunks(lambda s: _mix(matrices, x, out, s.start, s.stop), x.shape[2], len(x) * x.shape[1])
    return out
