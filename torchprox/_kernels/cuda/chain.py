"""Total variation, monotone fits and the sorted ℓ1 prox, by the dynamic program of `cpu/chain.py`, one row to a thread.

Each piece of the cost's derivative stands for a last run that starts at some entry, after a jump of one kind. A piece
keeps the running sum before that entry, as high + low, so each run's mean has all its digits in float32 too.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._tiles import INF, INTERPRETED, add_up, anywhere, launch, load, read, rows_of, store

# One warp, whose threads wait for each other at every entry. The interpreter is as quick on many rows as on few.
ROWS = 1024 if INTERPRETED else 32


@triton.jit
def _places(pieces: tensor, slot: tensor) -> tensor:
    """The addresses of a slot's four numbers. The threads' slots lie far apart, so one wide access beats four."""
    return pieces + 4 * slot + tl.arange(0, 4)[None, :]


@triton.jit
def _piece(pieces: tensor, slot: tensor, mask: tensor, old: tensor) -> tensor:
    return tl.where(mask, tl.load(_places(pieces, slot), mask), old)


@triton.jit
def _fields(piece: tensor) -> tuple:
    """The knot at the left end, the start, and the running sum."""
    even, odd = piece.reshape(piece.shape[0], 1, 2, 2).split()
    knot, high = even.split()
    start, low = odd.split()
    return knot, start, high, low


@triton.jit
def _packed(knot: tensor, start: tensor, high: tensor, low: tensor) -> tensor:
    return tl.join(tl.join(knot, high), tl.join(start, low)).reshape(knot.shape[0], 4)


@triton.jit
def _root(piece: tensor, sums: tl.tuple, level: tensor, floor: tensor, cap: tensor) -> tensor:
    """Where a piece has the value `level`. Its start is negative if it rests on `floor`, and positive on `cap`."""
    count, high, low = sums
    _, start, high_before, low_before = _fields(piece)
    base = tl.where(start < 0.0, floor, tl.where(start > 0.0, cap, 0.0))
    run = (high - high_before) + (low - low_before)
    return (run + tl.where(level == base, 0.0, level - base)) / (count - tl.abs(start))


@triton.jit(do_not_specialize=["count", "width"])
def _fuse(
    x: tensor,
    out: tensor,
    lows: tl.tuple,
    highs: tl.tuple,
    sorting: tl.tuple,
    steps: tl.tuple,
    weights: tl.tuple,
    pieces: tensor,
    limits: tensor,
    count: tensor,
    width: tensor,
    REAL: constexpr,
    ROWS: constexpr,
) -> None:
    """`pieces` is a deque for each row. A slot holds the knot at a piece's left end, its start, and its running sum.

    `sorting` is a point and its order. x then holds its sorted magnitudes, and the chain is x − step × weights.
    """
    row, exists = rows_of(count, ROWS)
    row = tl.minimum(row, count - 1)  # the spare threads of the last warp read the last row, and write nothing
    count, width, zero = count.to(tl.int64), width.to(tl.int64), tl.zeros((ROWS, 1), REAL)
    floor, cap = -read(highs, row, 0, exists, REAL), -read(lows, row, 0, exists, REAL)
    first = (2 * row + 1) * width - 1
    last, high, low, left, i = first, zero, zero, zero, tl.zeros((), tl.int64)
    head = tl.zeros((ROWS, 4), REAL)  # the first piece, the second and the last are also kept in registers
    second, tail = head, head
    tl.store(_places(pieces, first), head, exists)
    while i < width:
        value = load(x + row * width + i, exists, 0.0)
        if sorting is not None:
            value -= read(steps, row, 0, exists, REAL) * read(weights, row, i, exists, REAL)
        high, low = add_up(high, low, value)
        high, low = add_up(high, 0.0, low)
        i += 1
        entries, is_inner = zero + i, i < width
        bottom, top = tl.where(is_inner, floor, 0.0), tl.where(is_inner, cap, 0.0)

        # Drop the pieces that lie wholly under the floor or over the cap.
        right, goes_on = zero, True
        while goes_on:
            left = _root(head, (entries, high, low), bottom, floor, cap)
            right = _root(tail, (entries, high, low), top, floor, cap)
            is_under = exists & (first < last) & (left > _fields(second)[0])
            first, head = first + is_under.to(tl.int64), tl.where(is_under, second, head)
            second = _piece(pieces, first + 1, is_under & (first < last), second)
            is_over = exists & (first < last) & (right < _fields(tail)[0])
            last -= is_over.to(tl.int64)
            tail = _piece(pieces, last, is_over, tail)
            goes_on = anywhere(is_under | is_over)

        slot = limits + (2 * i - 2) * count + row
        tl.store(slot, left, exists)
        tl.store(slot + count, right, exists)
        has_floor, has_cap = exists & is_inner & (floor > -INF), exists & is_inner & (cap < INF)
        _, start, high_before, low_before = _fields(head)
        cut_head, new_tail = _packed(left, start, high_before, low_before), _packed(right, entries, high, low)
        is_single = first == last
        second = tl.where(has_floor, cut_head, tl.where(is_single, new_tail, second))
        tail = tl.where(has_cap, new_tail, tl.where(has_floor & is_single, cut_head, tail))
        head = tl.where(has_floor, _packed(zero, -entries, high, low), head)
        tl.store(_places(pieces, first), cut_head, has_floor)
        first, last = first - has_floor.to(tl.int64), last + has_cap.to(tl.int64)
        tl.store(_places(pieces, first), head, has_floor)
        tl.store(_places(pieces, last), tail, has_cap)

    value, is_sound = left, (tl.abs(high) < INF) & (floor <= cap)
    while i > 0:
        i -= 1
        slot = limits + 2 * i * count + row
        value = tl.minimum(tl.maximum(value, tl.load(slot)), tl.load(slot + count))
        fit, place = tl.where(is_sound, value, float("nan")), row * width + i
        if sorting is not None:
            place = row * width + tl.load(sorting[1] + place)
            entry = load(sorting[0] + place, exists, 0.0)
            fit = tl.where(fit < 0, 0.0, fit) * tl.where(entry > 0, 1.0, tl.where(entry < 0, -1.0, 0.0))
        store(out + place, fit, exists)


def _fit(x: Tensor, low: float | Tensor, high: float | Tensor, *sorting: tuple | None) -> Tensor:
    (count, width), out = x.shape, torch.empty_like(x)
    pieces, limits = (x.new_empty(count * width * size, dtype=_tiles.work_dtype(x)) for size in (8, 2))
    arguments = x, out, _tiles.operand(low, x), _tiles.operand(high, x), *sorting, pieces, limits, count, width
    rows = min(ROWS, max(triton.next_power_of_2(count), 32))
    launch(_fuse, (triton.cdiv(count, rows),), *arguments, _tiles.precision(x)["REAL"], rows, num_warps=1)
    return out


def fuse(x: Tensor, low: float | Tensor, high: float | Tensor) -> Tensor:
    """The fit y of each row whose running sums of x − y lie in [low, high], and at an end of that where y jumps."""
    return _fit(x.contiguous(), low, high, None, None, None)


def sorted_l1(x: Tensor, step: float | Tensor, weights: Tensor) -> Tensor:
    """The prox of each row."""
    x = x.contiguous()
    sizes, order = x.abs().sort(descending=True, stable=True)
    return _fit(sizes, -torch.inf, 0.0, (x, order), _tiles.operand(step, x), _tiles.operand(weights, x))
