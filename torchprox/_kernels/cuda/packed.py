"""Products with a weight that is stored as codes: W = scale × (code − zero point), with the codes in words of 32 bits.

Words, scales and zero points have a column for each output. A row of words holds 4 or 8 inputs, and a row of scales or
zero points serves one group of inputs.
"""

import math

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda._tiles import launch, load, store

MOST_ROWS = 4  # for more, it is quicker to unpack the weight and take a plain product
WORDS, OUTPUTS = 128, 32  # of a tile


@triton.jit
def _read(layer: tl.tuple, word: tensor, output: tensor, BITS: constexpr) -> tuple:
    """These words, with the scale and the zero point of each. A scale is zero beyond the ends."""
    words, scales, zero_points, inputs, outputs, group = layer
    first = word * (32 // BITS)
    mask, of_group = (first < inputs) & (output < outputs), (first // group).to(tl.int64) * outputs + output
    packed = tl.load(words + word.to(tl.int64) * outputs + output, mask, 0)
    zero = tl.load(zero_points + of_group, mask, 0).to(tl.int32)
    return packed, load(scales + of_group, mask, 0.0), _as_float(zero)


@triton.jit
def _as_float(code: tensor) -> tensor:
    """2²³ + code, several times sooner than a conversion. The last bits of that float count in ones."""
    return (code | 0x4B000000).to(tl.float32, bitcast=True)


@triton.jit
def _level(packed: tensor, place: tensor, zero: tensor, BITS: constexpr) -> tensor:
    """code − zero point."""
    return _as_float((packed >> BITS * place) & (2**BITS - 1)) - zero


@triton.jit
def _unpack(out: tensor, layer: tl.tuple, BITS: constexpr, WORDS: constexpr, OUTPUTS: constexpr) -> None:
    inputs, outputs = layer[3], layer[4]
    word = tl.program_id(1) * WORDS + tl.arange(0, WORDS)[:, None]
    output = tl.program_id(0) * OUTPUTS + tl.arange(0, OUTPUTS)[None, :]
    packed, scale, zero = _read(layer, word, output, BITS)
    for place in tl.static_range(32 // BITS):
        row = word.to(tl.int64) * (32 // BITS) + place
        mask = (row < inputs) & (output < outputs)
        store(out + row * outputs + output, scale * _level(packed, place, zero, BITS), mask)


@triton.jit
def _unpack_from_torch(out: tensor, layer: tl.tuple, TILES: constexpr, RUNS: constexpr, OUTPUTS: constexpr) -> None:
    """torch lays 4-bit codes out for the matrix units, as (outputs / 8, inputs / (16 TILES), 32 threads, TILES / 2).

    Four threads share a run of 32 inputs of one output. Each has two neighbours of every eight, 16 bits apart.
    """
    words, scales, zero_points, inputs, outputs, group = layer
    output = tl.program_id(0).to(tl.int64) * OUTPUTS + tl.arange(0, OUTPUTS)[:, None, None]
    run, place = tl.program_id(1) * RUNS + tl.arange(0, RUNS)[None, :, None], tl.arange(0, 32)[None, None, :]
    mask, of_group = (32 * run < inputs) & (output < outputs), (32 * run // group).to(tl.int64) * outputs + output
    thread = output % 8 * 4 + place % 8 // 2
    word = output // 8 * inputs + (run // (TILES // 2) * 32 + thread) * (TILES // 2) + run % (TILES // 2)
    zero = _as_float(tl.load(zero_points + of_group, mask, 0).to(tl.int32))
    levels = _level(tl.load(words + word, mask, 0), place // 8 + place % 2 * 4, zero, 4)
    store(out + output * inputs + 32 * run + place, load(scales + of_group, mask, 0.0) * levels, mask)


@triton.jit
def _multiply(
    x: tensor, out: tensor, layer: tl.tuple, BITS: constexpr, STEPS: constexpr, WORDS: constexpr, OUTPUTS: constexpr
) -> None:
    """One row. The programs for the others find the codes in the cache."""
    inputs, outputs = layer[3], layer[4]
    row, output = tl.program_id(0), tl.program_id(1) * OUTPUTS + tl.arange(0, OUTPUTS)[None, :]
    sums = tl.zeros((WORDS, OUTPUTS), tl.float32)
    for step in range(STEPS):
        word = step * WORDS + tl.arange(0, WORDS)[:, None]
        packed, scale, zero = _read(layer, word, output, BITS)
        of_word = tl.zeros((WORDS, OUTPUTS), tl.float32)
        for place in tl.static_range(32 // BITS):
            column = word * (32 // BITS) + place
            of_word += _level(packed, place, zero, BITS) * load(x + row * inputs + column, column < inputs, 0.0)
        sums += scale * of_word
    store(out + row * outputs + output, tl.sum(sums, 0, keep_dims=True), output < outputs)


def product(x: Tensor, codes: tuple[Tensor, Tensor, Tensor, int, int]) -> Tensor:
    """x Wᵀ, from the words, the scales, the zero points, the bits of a code and the length of a group.

    The words may also be in the layout of torch's int4 product.
    """
    words, scales, zero_points, bits, group = codes
    (count, inputs), outputs = x.shape, scales.shape[1]
    layer = words, scales, zero_points, inputs, outputs, group
    if words.ndim == 4:
        weight, grid = x.new_empty(outputs, inputs), (triton.cdiv(outputs, 8), triton.cdiv(inputs, 512))
        launch(_unpack_from_torch, grid, weight, layer, 2 * words.shape[3], 16, 8)
        return x @ weight.T
    if count > MOST_ROWS:
        weight = x.new_empty(inputs, outputs)
        launch(_unpack, (triton.cdiv(outputs, 256), triton.cdiv(len(words), 4)), weight, layer, bits, 4, 256)
        return x @ weight
    out, tile = x.new_empty(count, outputs), (math.ceil(len(words) / WORDS), WORDS, OUTPUTS)
    launch(_multiply, (count, math.ceil(outputs / OUTPUTS)), x.contiguous(), out, layer, bits, *tile, num_warps=8)
    return out
