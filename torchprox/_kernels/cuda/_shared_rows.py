"""The threshold of a few very long rows, each of which several programs share. Each sweep is a launch."""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._thresholds import (
    excess_over,
    finish,
    is_inside_ball,
    newton_step,
    sizes_of,
    start_state,
    sweep,
    threshold,
    tile_at,
    write,
)
from torchprox._kernels.cuda._tiles import INF, anywhere, launch, read, rows_of, store, total

SHARED_SWEEPS = 6  # of a shared row. One program takes any further ones, since the host cannot know how many are needed
FOLD, SWEEP, WRITE, START, STEP, FINISH = map(constexpr, range(6))


@triton.jit
def _fold(x: tensor, start: tensor, stop: tensor, SIGNED: constexpr, REAL: constexpr, BLOCK: constexpr) -> tensor:
    """The maxima of BLOCK disjoint shares of the entries. NaN counts as infinite."""
    tops = tl.full((1, BLOCK), -INF, REAL)
    while start < stop:
        sizes = sizes_of(tile_at(x, start, stop, SIGNED, BLOCK), SIGNED)
        tops = tl.where(sizes == sizes, tl.maximum(tops, sizes), INF)
        start += BLOCK
    return tops


@triton.jit
def _clear(out: tensor, start: tensor, stop: tensor, REAL: constexpr, BLOCK: constexpr) -> None:
    lanes = tl.arange(0, BLOCK)
    while start < stop:
        store(out + start + lanes, tl.zeros((BLOCK,), REAL), lanes < stop - start)
        start += BLOCK


@triton.jit
def _saved(states: tensor) -> tuple:
    return tl.load(states), tl.load(states + 1), tl.load(states + 2), tl.load(states + 3)


@triton.jit
def _on_parts(
    x: tensor,
    out: tensor,
    states: tensor,
    found: tensor,
    largest: tensor,
    width: tensor,
    span: tensor,
    STAGE: constexpr,
    SIGNED: constexpr,
    PARTS: constexpr,
    BLOCK: constexpr,
) -> None:
    """A pass over one part of a shared row. Its maxima or its two sums go in the row's BLOCK slots of `found`.

    Where the result is sparse, most parts have their `largest` entry under θ, and are read only once.
    """
    row, part = rows_of(tl.num_programs(0), 1)[0], tl.program_id(1)
    x, found, largest = x + row * width, found + row * BLOCK, largest + row * PARTS + part
    REAL: constexpr = states.dtype.element_ty
    start = part.to(tl.int64) * span
    stop = tl.minimum(start + span, width)
    if STAGE == FOLD:
        tops = _fold(x, start, stop, SIGNED, REAL, BLOCK)
        slots = part * (BLOCK // PARTS) + tl.arange(0, BLOCK // PARTS)[None, :]
        tl.store(found + slots, tl.max(tops.reshape(PARTS, BLOCK // PARTS), 0, keep_dims=True))
        tl.store(largest, tl.max(tops, 1, keep_dims=True))
    else:
        state = _saved(states + 4 * row)
        is_reached = anywhere(excess_over(tl.load(largest), state[0], state[1], False) != 0)
        if STAGE == WRITE:
            if is_reached:
                write(x, out + row * width, start, stop, state, SIGNED, BLOCK)
            else:
                _clear(out + row * width, start, stop, REAL, BLOCK)
        elif anywhere(state[3] > 0):
            mass, support = sweep(x, start, tl.where(is_reached, stop, start), state, SIGNED, BLOCK)
            tl.store(found + part, mass)
            tl.store(found + PARTS + part, support)


@triton.jit
def _between_passes(
    x: tensor,
    radii: tl.tuple,
    inside: tensor,
    states: tensor,
    found: tensor,
    width: tensor,
    STAGE: constexpr,
    SIGNED: constexpr,
    REAL: constexpr,
    EPS: constexpr,
    PARTS: constexpr,
    BLOCK: constexpr,
) -> None:
    """Move the θ of a shared row on, by what its parts have `found`."""
    row, exists = rows_of(tl.num_programs(0), 1)
    radius = read(radii, row, 0, exists, REAL)
    x, found, states = x + row * width, found + row * BLOCK, states + 4 * row
    if STAGE == START:
        bound = threshold(tl.load(found + tl.arange(0, BLOCK)[None, :]), radius, SIGNED, EPS)
        state = start_state(x, width, bound, radius, SIGNED, EPS, BLOCK)
    else:
        sums = found + tl.arange(0, PARTS)[None, :]
        state = newton_step(_saved(states), total(tl.load(sums)), total(tl.load(sums + PARTS)), radius, SIGNED, EPS)
    if STAGE == FINISH:
        state = finish(x, width, state, radius, SIGNED, EPS, BLOCK)
        tl.store(inside + row, is_inside_ball(state[0], radius, SIGNED))
    tl.debug_barrier()  # every thread has read the old state
    for i in tl.static_range(4):
        tl.store(states + i, state[i])


def project_shared(x: Tensor, radii: tuple, out: Tensor, inside: Tensor, signed: bool) -> None:
    """Fills `out` and `inside`."""
    (count, width), (parts, span) = x.shape, _tiles.parts_of(*x.shape)
    states, found, largest = (x.new_empty(count, size, dtype=_tiles.work_dtype(x)) for size in (4, _tiles.TILE, parts))
    constants = {"SIGNED": signed, "PARTS": parts, "BLOCK": _tiles.TILE, "num_warps": 8}
    for on_parts, between in [(FOLD, START), *[(SWEEP, STEP)] * (SHARED_SWEEPS - 1), (SWEEP, FINISH), (WRITE, None)]:
        launch(_on_parts, (count, parts), x, out, states, found, largest, width, span, on_parts.value, **constants)
        if between is not None:
            arguments = x, radii, inside, states, found, width, between.value
            launch(_between_passes, (count,), *arguments, **constants, **_tiles.precision(x))
