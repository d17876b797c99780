"""Simplex and ℓ1-ball projection without sorting.

A row that fits in a program's registers is read once. So is a longer one with a sparse result. Any other is swept once
for each step of Newton's method, from a start so near that few are needed.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._faces import along_face
from torchprox._kernels.cuda._shared_rows import project_shared
from torchprox._kernels.cuda._thresholds import (
    excess_over,
    finish,
    is_inside_ball,
    shrink,
    sizes_of,
    start_state,
    threshold,
    tile_at,
    write,
)
from torchprox._kernels.cuda._tiles import INF, anywhere, launch, load, read, rows_of, store

REGISTERS = 1 << 15  # bytes of a row, in the type that it is computed in, of which a core can hold two
SECTOR = 8  # entries in the least that memory delivers


@triton.jit(do_not_specialize=["count"])
def _project_short(
    x: tensor,
    radii: tl.tuple,
    out: tensor,
    inside: tensor,
    count: tensor,
    width: tensor,
    SIGNED: constexpr,
    REAL: constexpr,
    EPS: constexpr,
    ROWS: constexpr,
    BLOCK: constexpr,
    PIECE: constexpr,
    ALIGNMENT: constexpr,
) -> None:
    """A row is read in pieces. That gives each thread entries of only one row, and each row few threads."""
    row, exists = rows_of(count, ROWS)
    width = width // ALIGNMENT * ALIGNMENT  # the same number, which the compiler now knows to be aligned
    column = tl.arange(0, BLOCK // PIECE)[None, :, None] * PIECE + tl.arange(0, PIECE)[None, None, :]
    at, mask = row[:, None] * width + column, exists[:, None] & (column < width)
    values = load(x + at, mask, 0.0 if SIGNED else -INF).reshape(ROWS, BLOCK)
    radius = read(radii, row, 0, exists, REAL)
    high, low = threshold(values, radius, SIGNED, EPS)
    store(out + at, shrink(values, high, low, SIGNED).reshape(at.shape), mask)
    tl.store(inside + row, is_inside_ball(high, radius, SIGNED), exists)


@triton.jit
def _project_long(
    x: tensor,
    radii: tl.tuple,
    out: tensor,
    inside: tensor,
    width: tensor,
    SIGNED: constexpr,
    REAL: constexpr,
    EPS: constexpr,
    BLOCK: constexpr,
) -> None:
    """One program for each row. It writes zeros while it finds the two largest entries of BLOCK shares of the row.

    If no share's second entry is over the threshold of the first ones, then only some of those are left to write.
    """
    row, exists = rows_of(tl.num_programs(0), 1)
    radius, lanes = read(radii, row, 0, exists, REAL), tl.arange(0, BLOCK)[None, :]
    x, out, start = x + row * width, out + row * width, tl.zeros((), tl.int64)
    firsts = tl.full((1, BLOCK), 0.0 if SIGNED else -INF, REAL)
    seconds, places = firsts, lanes.to(tl.int64)
    while start < width:
        values = tile_at(x, start, width, SIGNED, BLOCK)
        sizes, tops = sizes_of(values, SIGNED), sizes_of(firsts, SIGNED)
        seconds = tl.where(values == values, tl.maximum(seconds, tl.minimum(sizes, tops)), INF)
        firsts, places = tl.where(sizes > tops, values, firsts), tl.where(sizes > tops, start + lanes, places)
        store(out + start + lanes, tl.zeros((1, BLOCK), REAL), lanes < width - start)
        start += BLOCK
    tl.debug_barrier()  # the zeros come first
    high, low = threshold(firsts, radius, SIGNED, EPS)
    if anywhere(excess_over(seconds, high, low, SIGNED) != 0):
        state = finish(
            x, width, start_state(x, width, (high, low), radius, SIGNED, EPS, BLOCK), radius, SIGNED, EPS, BLOCK
        )
        write(x, out, tl.zeros((), tl.int64), width, state, SIGNED, BLOCK)
        high = state[0]
    else:
        shrunk = shrink(firsts, high, low, SIGNED)
        store(out + places, shrunk, shrunk != 0)
    tl.store(inside + row, is_inside_ball(high, radius, SIGNED))


def _short_tile(width: int) -> dict[str, int]:
    """A thread reads four entries of a piece if the rows are aligned, and otherwise one."""
    tile, alignment = _tiles.tiling(width), math.gcd(width, 16)
    block = tile["BLOCK"]
    if alignment < 4:
        return tile | {"ALIGNMENT": 1, "PIECE": max(block // _tiles.PER_THREAD, min(block // 4, SECTOR), 1)}
    return tile | {"ALIGNMENT": alignment, "PIECE": max(4 * block // _tiles.PER_THREAD, min(block, SECTOR))}


def project(x: Tensor, radius: float | Tensor, signed: bool) -> tuple[Tensor, Tensor]:
    """Project each row on the simplex, or if `signed` on the ℓ1 ball. A column marks the rows inside the ball."""
    x, (count, width) = x.contiguous(), x.shape
    out, inside = torch.empty_like(x), x.new_empty(count, 1, dtype=torch.bool)
    radii, longest = _tiles.operand(radius, x), REGISTERS // _tiles.work_dtype(x).itemsize
    if width <= longest:
        tile = _short_tile(width)
        arguments = x, radii, out, inside, count, width, signed
        launch(_project_short, _tiles.grid(count, tile), *arguments, **_tiles.precision(x), **tile)
    elif _tiles.parts_of(count, width)[0] == 1:
        tile = {"BLOCK": 4 * _tiles.TILE // _tiles.work_dtype(x).itemsize, "num_warps": 8}
        launch(_project_long, (count,), x, radii, out, inside, width, signed, **_tiles.precision(x), **tile)
    else:
        project_shared(x, radii, out, inside, signed)
    return out, inside


def backward(grad: Tensor, output: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the rows and of their radii."""
    return along_face(grad, output, None, inside)
