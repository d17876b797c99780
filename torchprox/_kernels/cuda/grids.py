"""Coordinate descent on grids, over one panel of columns. The outputs are independent, so each has its own thread."""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda._tiles import launch

OUTPUTS = 128


@triton.jit
def _at(source: tl.tuple, part: tensor, row: tensor, column: tensor) -> tensor:
    return source[0] + part * source[1] + row * tl.cast(source[2], tl.int64) + column * source[3]


@triton.jit(do_not_specialize=["width", "top"])
def _descend(
    out: tensor,
    moves: tl.tuple,
    values: tl.tuple,
    coupling: tl.tuple,
    spacings: tl.tuple,
    lowests: tl.tuple,
    width: tensor,
    outputs: tensor,
    top: tensor,
    HALVES: constexpr,
    PANEL: constexpr,
    OUTPUTS: constexpr,
) -> None:
    part, row = tl.program_id(0).to(tl.int64), tl.arange(0, PANEL)[:, None]
    output = tl.program_id(1).to(tl.int64) * OUTPUTS + tl.arange(0, OUTPUTS)[None, :]
    exists = output < outputs
    free, j = tl.load(_at(moves, part, row, output), exists & (row < width), 0.0), 0
    while j < width:
        old, spacing = tl.load(_at(values, part, j, output), exists), tl.load(_at(spacings, part, j, output), exists)
        lowest = tl.load(_at(lowests, part, j, output), exists)
        steps = (old + tl.sum(tl.where(row == j, free, 0.0), 0, keep_dims=True)) / spacing
        steps = tl.floor(steps) + 0.5 if HALVES else tl.floor(steps + 0.5)
        new = tl.where(spacing == 0, 0.0, tl.minimum(tl.maximum(steps, lowest), lowest + top) * spacing)
        tl.store(out + (part * width + j) * outputs + output, new, exists)
        free += tl.load(_at(coupling, part, row, j), row < width, 0.0) * (old - new)
        j += 1


def descend(
    moves: Tensor, values: Tensor, coupling: Tensor, spacing: Tensor, lowest: Tensor, top: int, halves: bool
) -> Tensor:
    """The new `values`, as (parts, columns, outputs)."""
    (parts, width, outputs), out = values.shape, torch.empty_like(values, memory_format=torch.contiguous_format)
    sources = ((t, *t.stride()) for t in (moves, values, coupling, spacing, lowest))
    grid = parts, triton.cdiv(outputs, OUTPUTS)
    launch(_descend, grid, out, *sources, width, outputs, top, halves, triton.next_power_of_2(width), OUTPUTS)
    return out
