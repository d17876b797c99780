"""The product with a matrix of packed codes, for `compress.QuantizedLinear`.

The innermost loop runs over the outputs, so it has no sum across the lanes of a vector. A code is masked and not
shifted, and its input is divided by the power of two that this leaves.
"""

import numpy as np
import torch
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, in_chunks, kernel

BLOCK = 2048  # outputs whose sums stay in the nearest cache
SHARE = 512  # the fewest outputs that a thread takes
CODES_IN_AN_ENTRY = 32  # which take about as long as one entry of work in other kernels


@kernel(REORDER)
def _add_words(sums: Array, words: Array, f: Array) -> None:
    """Eight half bytes of each word, times their factors."""
    f0, f1, f2, f3, f4, f5, f6, f7 = f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7]
    for n in range(len(sums)):
        word = words[n]
        low = np.float32(np.int32(word & 0xF)) * f0 + np.float32(np.int32(word & 0xF0)) * f1
        low += np.float32(np.int32(word & 0xF00)) * f2 + np.float32(np.int32(word & 0xF000)) * f3
        high = np.float32(np.int32(word & 0xF0000)) * f4 + np.float32(np.int32(word & 0xF00000)) * f5
        high += np.float32(np.int32(word & 0xF000000)) * f6 + np.float32(np.int32(np.uint32(word) >> 28)) * f7
        sums[n] += low + high


@kernel(REORDER)
def _add_group(y: Array, sums: Array, scales: Array, zeros: Array, total: float) -> None:
    """Scales of two bytes are the upper halves of float32, as in bfloat16."""
    shift = 32 - 8 * scales.itemsize
    for n in range(len(y)):
        scale = np.int32(scales[n] << shift).view(np.float32)
        y[n] += scale * (sums[n] - np.float32(np.int32(zeros[n])) * total)
        sums[n] = 0


@kernel(REORDER)
def _outputs(
    y: Array, x: Array, words: Array, scales: Array, zeros: Array, bits: int, group: int, start: int, stop: int
) -> None:
    each = 32 // bits
    factors, weights = np.empty(8, np.float32), np.empty(8, np.float32)
    for half in range(8):
        weights[half] = 2.0 ** (28 * (half == 7) - bits * (4 * half // bits))
    sums = np.zeros(BLOCK, np.float32)
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        own = sums[: last - first]
        for g in range(len(scales)):
            for row in range(len(x)):
                inputs = x[row, g * group : (g + 1) * group]
                for k in range(len(inputs) // each):
                    for half in range(8):
                        factors[half] = inputs[k * each + (half * each >> 3)] * weights[half]
                    _add_words(own, words[g * group // each + k, first:last], factors)
                _add_group(y[row, first:last], own, scales[g, first:last], zeros[g, first:last], inputs.sum())


def product(x: Array, words: Array, scales: Array, zeros: Array, bits: int, group: int) -> Array:
    """x Wᵀ. The scales come as the integers that have their bits."""
    count = words.shape[1]
    y = np.zeros((len(x), count), np.float32)
    shares = range(0, count, SHARE)

    def work(part: slice) -> None:
        _outputs(y, x, words, scales, zeros, bits, group, part.start * SHARE, min(part.stop * SHARE, count))

    if torch.get_num_threads() == 1:  # long runs of outputs read the memory best
        work(slice(0, len(shares)))
    else:
        in_chunks(work, len(shares), SHARE * x.size // CODES_IN_AN_ENTRY)
    return y
