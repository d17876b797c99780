"""Simplex and ℓ1-ball projection without sorting: Newton's method on θ ↦ Σ max(x − θ, 0) − radius.

θ is the unevaluated sum high + low, so that a large offset in x costs no accuracy. With `SIGNED`, magnitudes are
thresholded. A row that fits in a program's registers is read once. So is a longer one with a sparse result.
Any other is swept once for each step, from a start so near that few are needed. Programs share a few very long rows.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._faces import along_face
from torchprox._kernels.cuda._tiles import INF, add_up, anywhere, launch, load, read, rows_of, store, total

REGISTERS = 1 << 16  # bytes of a row, in the type that it is computed in, that one program can hold
SHARED_SWEEPS = 6  # of a shared row. One program takes any further ones, since the host cannot know how many are needed
PATIENCE = constexpr(2)  # steps on an unchanged support: one is exact, and the next removes its rounding
MOST_STEPS = constexpr(100)  # each step halves the support or the miss, so float64 needs fewer
FOLD, SWEEP, WRITE, START, STEP, FINISH = map(constexpr, range(6))


@triton.jit
def _sizes(x: tensor, SIGNED: constexpr) -> tensor:
    return tl.abs(x) if SIGNED else x


@triton.jit
def _excess(x: tensor, high: tensor, low: tensor, SIGNED: constexpr) -> tensor:
    excess = (_sizes(x, SIGNED) - high) - low
    return tl.where(excess <= 0, 0.0, excess)  # NaN stays


@triton.jit
def _shrunk(x: tensor, high: tensor, low: tensor, SIGNED: constexpr) -> tensor:
    excess = _excess(x, high, low, SIGNED)
    return tl.where(x < 0, -excess, excess) if SIGNED else excess


@triton.jit
def _moved(high: tensor, move: tensor, SIGNED: constexpr) -> tuple:
    high, low = add_up(high, 0.0, move)
    if SIGNED:  # the ball leaves a point inside it alone
        high, low = tl.where(high <= 0, 0.0, high), tl.where(high <= 0, 0.0, low)
    return high, low


@triton.jit
def _first_state(high: tensor, low: tensor) -> tuple:
    """θ, the size of the last support, and the steps that are left on it. None are left once θ is found."""
    return high, low, tl.full(high.shape, -1, high.dtype), tl.full(high.shape, PATIENCE, high.dtype)


@triton.jit
def _step(state: tl.tuple, mass: tensor, support: tensor, radius: tensor, SIGNED: constexpr, EPS: constexpr) -> tuple:
    high, low, before, left = state
    miss = mass - radius
    is_finite = tl.abs(miss) < INF
    is_found = (left == 0) | (tl.abs(miss) <= 2 * EPS * radius) | (support == 0)
    if SIGNED:
        is_inside = (high == 0) & (miss <= 0)
        is_found, is_finite = is_found | is_inside, is_finite | is_inside
    new_high, new_low = _moved(high, low + miss / support, SIGNED)
    high = tl.where(is_finite, tl.where(is_found, high, new_high), float("nan"))
    left = tl.where(is_found | ~is_finite, 0.0, tl.where(support == before, left - 1, PATIENCE))
    return high, tl.where(is_found, low, new_low), support, left


@triton.jit
def _threshold(x: tensor, radius: tensor, SIGNED: constexpr, EPS: constexpr) -> tuple:
    """θ for each row of a tile."""
    high, low = _moved(tl.max(_sizes(x, SIGNED), 1, keep_dims=True), -radius, SIGNED)
    state, steps = _first_state(high, low), 0
    while anywhere(state[3] > 0) & (steps < MOST_STEPS):
        excess = _excess(x, state[0], state[1], SIGNED)
        state = _step(state, total(excess), total((excess > 0).to(tl.int32)).to(x.dtype), radius, SIGNED, EPS)
        steps += 1
    return state[0], state[1]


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
) -> None:
    row, exists = rows_of(count, ROWS)
    column = tl.arange(0, BLOCK)[None, :]
    mask = exists & (column < width)
    values = load(x + row * width + column, mask, 0.0 if SIGNED else -INF)
    radius = read(radii, row, 0, exists, REAL)
    high, low = _threshold(values, radius, SIGNED, EPS)
    store(out + row * width + column, _shrunk(values, high, low, SIGNED), mask)
    tl.store(inside + row, (high == 0) & (radius > 0) & SIGNED, exists)


@triton.jit
def _tile(x: tensor, start: tensor, stop: tensor, SIGNED: constexpr, BLOCK: constexpr) -> tensor:
    column = tl.arange(0, BLOCK)[None, :]
    return load(x + start + column, column < stop - start, 0.0 if SIGNED else -INF)


@triton.jit
def _fold(x: tensor, start: tensor, stop: tensor, SIGNED: constexpr, BLOCK: constexpr) -> tensor:
    """The maxima of BLOCK disjoint shares of the entries."""
    tops = _sizes(_tile(x, start, stop, SIGNED, BLOCK), SIGNED)
    start += BLOCK
    while start < stop:
        tops = tl.maximum(tops, _sizes(_tile(x, start, stop, SIGNED, BLOCK), SIGNED))
        start += BLOCK
    return tops


@triton.jit
def _start(
    x: tensor, width: tensor, bound: tl.tuple, radius: tensor, SIGNED: constexpr, EPS: constexpr, BLOCK: constexpr
) -> tuple:
    """The threshold of some maxima is a lower `bound`, and near if few entries stay. If many do, a sample's is."""
    high, low = bound
    picks = tl.arange(0, BLOCK)[None, :].to(tl.int64) * width // BLOCK
    guess_high, guess_low = _threshold(load(x + picks, picks < width, 0.0), radius * BLOCK / width, SIGNED, EPS)
    is_higher = (guess_high - high) + (guess_low - low) > 0
    return _first_state(tl.where(is_higher, guess_high, high), tl.where(is_higher, guess_low, low))


@triton.jit
def _sweep(x: tensor, start: tensor, stop: tensor, state: tl.tuple, SIGNED: constexpr, BLOCK: constexpr) -> tuple:
    """The mass above θ, and the number of entries there."""
    mass = tl.zeros((1, BLOCK), state[0].dtype)
    lost, support = mass, mass
    while start < stop:
        excess = _excess(_tile(x, start, stop, SIGNED, BLOCK), state[0], state[1], SIGNED)
        mass, lost = add_up(mass, lost, excess)
        support += (excess > 0).to(mass.dtype)
        start += BLOCK
    return total(mass + lost), total(support)


@triton.jit
def _finish(
    x: tensor, width: tensor, state: tl.tuple, radius: tensor, SIGNED: constexpr, EPS: constexpr, BLOCK: constexpr
) -> tuple:
    steps = 0
    while anywhere(state[3] > 0) & (steps < MOST_STEPS):
        mass, support = _sweep(x, tl.zeros((), tl.int64), width, state, SIGNED, BLOCK)
        state = _step(state, mass, support, radius, SIGNED, EPS)
        steps += 1
    return state


@triton.jit
def _write(
    x: tensor, out: tensor, start: tensor, stop: tensor, state: tl.tuple, SIGNED: constexpr, BLOCK: constexpr
) -> None:
    column = tl.arange(0, BLOCK)[None, :]
    while start < stop:
        shrunk = _shrunk(_tile(x, start, stop, SIGNED, BLOCK), state[0], state[1], SIGNED)
        store(out + start + column, shrunk, column < stop - start)
        start += BLOCK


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
        values = _tile(x, start, width, SIGNED, BLOCK)
        sizes, tops = _sizes(values, SIGNED), _sizes(firsts, SIGNED)
        seconds = tl.where(values == values, tl.maximum(seconds, tl.minimum(sizes, tops)), INF)
        firsts, places = tl.where(sizes > tops, values, firsts), tl.where(sizes > tops, start + lanes, places)
        store(out + start + lanes, tl.zeros((1, BLOCK), REAL), lanes < width - start)
        start += BLOCK
    tl.debug_barrier()  # the zeros come first
    high, low = _threshold(firsts, radius, SIGNED, EPS)
    if anywhere(_excess(seconds, high, low, SIGNED) != 0):
        state = _finish(x, width, _start(x, width, (high, low), radius, SIGNED, EPS, BLOCK), radius, SIGNED, EPS, BLOCK)
        _write(x, out, tl.zeros((), tl.int64), width, state, SIGNED, BLOCK)
        high = state[0]
    else:
        shrunk = _shrunk(firsts, high, low, SIGNED)
        store(out + places, shrunk, shrunk != 0)
    tl.store(inside + row, (high == 0) & (radius > 0) & SIGNED)


@triton.jit
def _saved(states: tensor) -> tuple:
    return tl.load(states), tl.load(states + 1), tl.load(states + 2), tl.load(states + 3)


@triton.jit
def _on_parts(
    x: tensor,
    out: tensor,
    states: tensor,
    found: tensor,
    width: tensor,
    span: tensor,
    STAGE: constexpr,
    SIGNED: constexpr,
    PARTS: constexpr,
    BLOCK: constexpr,
) -> None:
    """A pass over one part of a shared row. Its maxima or its two sums go in the row's BLOCK slots of `found`."""
    row, part = rows_of(tl.num_programs(0), 1)[0], tl.program_id(1)
    x, found = x + row * width, found + row * BLOCK
    start = part.to(tl.int64) * span
    stop = tl.minimum(start + span, width)
    if STAGE == FOLD:
        tops = tl.reshape(_fold(x, start, stop, SIGNED, BLOCK), (PARTS, BLOCK // PARTS))
        slots = part * (BLOCK // PARTS) + tl.arange(0, BLOCK // PARTS)[None, :]
        tl.store(found + slots, tl.max(tops, 0, keep_dims=True))
    else:
        state = _saved(states + 4 * row)
        if STAGE == WRITE:
            _write(x, out + row * width, start, stop, state, SIGNED, BLOCK)
        elif anywhere(state[3] > 0):
            mass, support = _sweep(x, start, stop, state, SIGNED, BLOCK)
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
        bound = _threshold(tl.load(found + tl.arange(0, BLOCK)[None, :]), radius, SIGNED, EPS)
        state = _start(x, width, bound, radius, SIGNED, EPS, BLOCK)
    else:
        sums = found + tl.arange(0, PARTS)[None, :]
        state = _step(_saved(states), total(tl.load(sums)), total(tl.load(sums + PARTS)), radius, SIGNED, EPS)
    if STAGE == FINISH:
        state = _finish(x, width, state, radius, SIGNED, EPS, BLOCK)
        tl.store(inside + row, (state[0] == 0) & (radius > 0) & SIGNED)
    tl.debug_barrier()  # every thread has read the old state
    for i in tl.static_range(4):
        tl.store(states + i, state[i])


def _project_shared(x: Tensor, radii: tuple, out: Tensor, inside: Tensor, signed: bool) -> None:
    (count, width), (parts, span) = x.shape, _tiles.parts_of(*x.shape)
    states, found = (x.new_empty(count, size, dtype=_tiles.work_dtype(x)) for size in (4, _tiles.TILE))
    constants = {"SIGNED": signed, "PARTS": parts, "BLOCK": _tiles.TILE, "num_warps": 8}
    for on_parts, between in [(FOLD, START), *[(SWEEP, STEP)] * (SHARED_SWEEPS - 1), (SWEEP, FINISH), (WRITE, None)]:
        launch(_on_parts, (count, parts), x, out, states, found, width, span, on_parts.value, **constants)
        if between is not None:
            arguments = x, radii, inside, states, found, width, between.value
            launch(_between_passes, (count,), *arguments, **constants, **_tiles.precision(x))


def project(x: Tensor, radius: float | Tensor, signed: bool) -> tuple[Tensor, Tensor]:
    """Project each row on the simplex, or if `signed` on the ℓ1 ball. A column marks the rows inside the ball."""
    x, (count, width) = x.contiguous(), x.shape
    out, inside = torch.empty_like(x), x.new_empty(count, 1, dtype=torch.bool)
    radii, longest = _tiles.operand(radius, x), REGISTERS // _tiles.work_dtype(x).itemsize
    if width <= longest:
        tile = _tiles.tiling(width)
        launch(
            _project_short,
            _tiles.grid(count, tile),
            x,
            radii,
            out,
            inside,
            count,
            width,
            signed,
            **_tiles.precision(x),
            **tile,
        )
    elif _tiles.parts_of(count, width)[0] == 1:
        tile = {"BLOCK": 4 * _tiles.TILE // _tiles.work_dtype(x).itemsize, "num_warps": 8}
        launch(_project_long, (count,), x, radii, out, inside, width, signed, **_tiles.precision(x), **tile)
    else:
        _project_shared(x, radii, out, inside, signed)
    return out, inside


def backward(grad: Tensor, output: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the rows and of their radii."""
    return along_face(grad, output, None, inside)
