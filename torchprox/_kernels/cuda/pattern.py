"""Products of a sparse pattern with tall factors, and the row sweep of the max-cut relaxation.

A program takes a few rows of the factor whole, and goes through their neighbours side by side.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._tiles import launch, rows_of, total

NO_FIELD = constexpr(1e-15)  # a row whose neighbours cancel to this has no best direction, and stays
PER_PROGRAM = _tiles.TILE // 4  # each entry is gathered anew for each neighbour, so more programs hide more latency


def _tiling(width: int) -> dict[str, int]:
    block = triton.next_power_of_2(width)
    return {"ROWS": max(PER_PROGRAM // max(block, 4), 1), "BLOCK": block}


@triton.jit(do_not_specialize=["count"])
def _sampled(
    u: tensor,
    v: tensor,
    rows: tensor,
    columns: tensor,
    out: tensor,
    count: tensor,
    width: tensor,
    ROWS: constexpr,
    BLOCK: constexpr,
) -> None:
    place, exists = rows_of(count, ROWS)
    lane = tl.arange(0, BLOCK)[None, :]
    mask = exists & (lane < width)
    i = tl.load(rows + place, exists, 0).to(tl.int64) * width + lane
    j = tl.load(columns + place, exists, 0).to(tl.int64) * width + lane
    v_i, v_j = tl.load(v + i, mask, 0.0), tl.load(v + j, mask, 0.0)
    across = tl.load(u + i, mask, 0.0) * v_j + v_i * tl.load(u + j, mask, 0.0)
    tl.store(out + place, total(across) / 2, exists)
    tl.store(out + count + place, total(v_i * v_j), exists)


def sampled(u: Tensor, v: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The entries of (UVᵀ + VUᵀ) / 2 and of VVᵀ at these places, as two rows."""
    out, tile = u.new_empty(2, len(rows)), _tiling(u.shape[1])
    sizes = len(rows), u.shape[1]
    launch(_sampled, _tiles.grid(len(rows), tile), u.contiguous(), v.contiguous(), rows, columns, out, *sizes, **tile)
    return out


@triton.jit
def _row_products(
    v: tensor,
    indptr: tensor,
    indices: tensor,
    values: tensor,
    places: tensor,
    row: tensor,
    exists: tensor,
    width: tensor,
    ROWS: constexpr,
    BLOCK: constexpr,
) -> tensor:
    """These rows of a CSR matrix, times V. With `places`, an entry's value is found through them."""
    lane = tl.arange(0, BLOCK)[None, :]
    entry, stop = tl.load(indptr + row, exists, 0), tl.load(indptr + row + 1, exists, 0)
    sums = tl.zeros((ROWS, BLOCK), v.dtype.element_ty)
    left = tl.max(stop - entry)
    while left > 0:
        is_open = entry < stop
        neighbour = tl.load(indices + entry, is_open, 0).to(tl.int64)
        value = tl.load(values + (entry if places is None else tl.load(places + entry, is_open, 0)), is_open, 0.0)
        sums += value * tl.load(v + neighbour * width + lane, is_open & (lane < width), 0.0)
        entry += 1
        left -= 1
    return sums


@triton.jit(do_not_specialize=["count"])
def _product(
    v: tensor,
    indptr: tensor,
    indices: tensor,
    values: tensor,
    places: tensor,
    out: tensor,
    count: tensor,
    width: tensor,
    ROWS: constexpr,
    BLOCK: constexpr,
) -> None:
    row, exists = rows_of(count, ROWS)
    lane = tl.arange(0, BLOCK)[None, :]
    sums = _row_products(v, indptr, indices, values, places, row, exists, width, ROWS, BLOCK)
    tl.store(out + row * width + lane, sums, exists & (lane < width))


def product(v: Tensor, indptr: Tensor, indices: Tensor, values: Tensor, places: Tensor) -> Tensor:
    """The square CSR matrix with the entries values[places], times V."""
    out, tile = v.new_empty(v.shape), _tiling(v.shape[1])
    launch(_product, _tiles.grid(len(v), tile), v.contiguous(), indptr, indices, values, places, out, *v.shape, **tile)
    return out


@triton.jit(do_not_specialize=["count"])
def _sweep(
    rows: tensor,
    v: tensor,
    indptr: tensor,
    indices: tensor,
    values: tensor,
    omega: tensor,
    gains: tensor,
    count: tensor,
    width: tensor,
    ROWS: constexpr,
    BLOCK: constexpr,
) -> None:
    row, exists = rows_of(count, ROWS)
    lane = tl.arange(0, BLOCK)[None, :]
    at, mask = row * width + lane, exists & (lane < width)
    field = _row_products(v, indptr, indices, values, None, row, exists, width, ROWS, BLOCK)
    size = tl.sqrt(total(field * field))
    own = tl.load(rows + at, mask, 0.0)
    move = tl.where(size > NO_FIELD, -field / size - own, 0.0)
    moved = own + tl.load(omega) * move
    tl.store(rows + at, moved / tl.sqrt(total(moved * moved)), mask)
    tl.store(gains + row, size * total(move * move), exists)


def sweep(
    rows: Tensor, v: Tensor, indptr: Tensor, indices: Tensor, values: Tensor, omega: Tensor, gains: Tensor
) -> Tensor:
    """`cpu.mixing.sweep`, in place, for some rows of V that share no edge, with their rows of the matrix."""
    tile = _tiling(v.shape[1])
    launch(_sweep, _tiles.grid(len(rows), tile), rows, v, indptr, indices, values, omega, gains, *rows.shape, **tile)
    return rows
