"""Products with a weight that is stored as codes: W = scale × (code − zero point), with the codes in words of 32 bits.

All three have a column for each output. The words have a row for each few inputs, and the others one for each group.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda._tiles import INTERPRETED, launch, load, store

MOST_ROWS = 64  # for more, it is quicker to unpack the weight and take a plain product
INPUTS, OUTPUTS = 128, 32  # of a tile of the weight
STAGES = constexpr(3)  # tiles that are on their way from memory at once
WHOLE = constexpr(2.0**23)  # the last bits of this float count in ones, so a code can be put into them
WHOLE_BITS = constexpr(0x4B000000)


@triton.jit
def _tile(layer: tl.tuple, first: tensor, output: tensor, BITS: constexpr, INPUTS: constexpr) -> tensor:
    """The weights from the input `first` on, in float32, with a row for each input. They are zero beyond the ends."""
    words, scales, zero_points, inputs, outputs, group = layer
    CODES: constexpr = 32 // BITS
    word = first // CODES + tl.arange(0, INPUTS // CODES)[:, None]
    mask, of_group = (word * CODES < inputs) & (output < outputs), (word * CODES // group).to(tl.int64) * outputs
    packed = tl.load(words + word.to(tl.int64) * outputs + output, mask, 0)
    scale = load(scales + of_group + output, mask, 0.0)
    zero = tl.load(zero_points + of_group + output, mask, 0).to(tl.float32) + WHOLE
    codes = (packed[:, None] >> BITS * tl.arange(0, CODES)[None, :, None]) & (2**BITS - 1)
    weights = ((codes | WHOLE_BITS).to(tl.float32, bitcast=True) - zero[:, None]) * scale[:, None]
    return weights.reshape(INPUTS, output.shape[1])


@triton.jit
def _unpack(out: tensor, layer: tl.tuple, BITS: constexpr, INPUTS: constexpr, OUTPUTS: constexpr) -> None:
    inputs, outputs = layer[3], layer[4]
    first, output = tl.program_id(1) * INPUTS, tl.program_id(0) * OUTPUTS + tl.arange(0, OUTPUTS)[None, :]
    row = first + tl.arange(0, INPUTS)[:, None]
    mask = (row < inputs) & (output < outputs)
    store(out + row.to(tl.int64) * outputs + output, _tile(layer, first, output, BITS, INPUTS), mask)


@triton.jit(do_not_specialize=["count"])
def _multiply(
    x: tensor,
    out: tensor,
    count: tensor,
    layer: tl.tuple,
    BITS: constexpr,
    STEPS: constexpr,
    ROWS: constexpr,
    INPUTS: constexpr,
    OUTPUTS: constexpr,
) -> None:
    inputs, outputs = layer[3], layer[4]
    row, output = tl.arange(0, ROWS)[:, None], tl.program_id(0) * OUTPUTS + tl.arange(0, OUTPUTS)[None, :]
    sums = tl.zeros((ROWS, OUTPUTS), tl.float32)
    for step in tl.range(STEPS, num_stages=STAGES):
        column = step * INPUTS + tl.arange(0, INPUTS)[None, :]
        values = tl.load(x + row * inputs + column, (row < count) & (column < inputs), 0)
        weights = _tile(layer, step * INPUTS, output, BITS, INPUTS)
        real: constexpr = tl.float32 if INTERPRETED else values.dtype  # the interpreter cannot multiply in bfloat16
        sums = tl.dot(values.to(real), weights.to(real), sums)
    store(out + row * outputs + output, sums, (row < count) & (output < outputs))


def product(x: Tensor, codes: tuple[Tensor, Tensor, Tensor, int, int]) -> Tensor:
    """x Wᵀ, from the words, the scales, the zero points, the bits of a code and the length of a group."""
    words, scales, zero_points, bits, group = codes
    (count, inputs), outputs = x.shape, words.shape[1]
    layer = words, scales, zero_points, inputs, outputs, group
    if count > MOST_ROWS or x.dtype == torch.float32:
        weight = x.new_empty(inputs, outputs)
        launch(_unpack, (triton.cdiv(outputs, 256), triton.cdiv(inputs, 32)), weight, layer, bits, 32, 256)
        return x @ weight
    out, rows = x.new_empty(count, outputs), max(triton.next_power_of_2(count), 16)
    tile = triton.cdiv(inputs, INPUTS), rows, INPUTS, OUTPUTS
    launch(_multiply, (triton.cdiv(outputs, OUTPUTS),), x.contiguous(), out, count, layer, bits, *tile)
    return out
