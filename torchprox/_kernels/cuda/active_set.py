"""The dual active-set method of `cpu/active_set.py`, for min ‖u‖²/2 subject to low ≤ Bu ≤ high with unit rows.

It only guesses the active sets, so float32 serves. In place of a factorization it keeps the dual basis of the active
rows, in registers: each change of the active set is then one update of rank one, with no triangular solve.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda._tiles import INF, INTERPRETED, anywhere, launch

DEPENDENT = constexpr(1e-7)  # the squared distance of a unit row from the span of the active ones that is rounding
MET = constexpr(5e-7)  # likewise a violation, over the length of u
CHANGES = constexpr(4)  # of the active set, for each row and column; more would mean that rounding makes it cycle


@triton.jit
def _across(values: tensor) -> tensor:
    return tl.sum(values, 2, keep_dims=True)


@triton.jit
def _down(values: tensor) -> tensor:
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def _first_largest(values: tensor, row: tensor) -> tuple:
    largest = tl.max(values, 1, keep_dims=True)
    return largest, tl.min(tl.where(values == largest, row, row.shape[1]), 1, keep_dims=True)


@triton.jit(do_not_specialize=["count"])
def _solve(
    lows: tensor,
    highs: tensor,
    matrices: tensor,
    out: tensor,
    count: tensor,
    stride: tensor,
    height: tensor,
    width: tensor,
    SAMPLES: constexpr,
    HEIGHT: constexpr,
    WIDTH: constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64) * SAMPLES + tl.arange(0, SAMPLES)[:, None, None]
    row, column = tl.arange(0, HEIGHT)[None, :, None], tl.arange(0, WIDTH)[None, None, :]
    is_open = sample < count
    exists, matrices = is_open & (row < height), matrices + sample * stride
    low, high = tl.load(lows + sample * height + row, exists, -INF), tl.load(highs + sample * height + row, exists, INF)
    rows = tl.load(matrices + row * width + column, exists & (column < width), 0.0)
    duals, u = tl.zeros((SAMPLES, HEIGHT, WIDTH), tl.float32), tl.zeros((SAMPLES, 1, WIDTH), tl.float32)
    y, sides = tl.zeros((SAMPLES, HEIGHT, 1), tl.float32), tl.zeros((SAMPLES, HEIGHT, 1), tl.float32)
    new, turns = tl.full((SAMPLES, 1, 1), -1, tl.int32), 0
    while anywhere(is_open) & (turns < (height + width) * CHANGES):
        # Unless a row is on its way in, take the one that is furthest outside its limits.
        values = _across(rows * u)
        outside = tl.maximum(values - high, low - values)
        distance, worst = _first_largest(tl.where((sides == 0) & ((new < 0) | (row == new)), outside, -INF), row)
        is_open &= (new >= 0) | (distance > tl.sqrt(_across(u * u)) * MET)
        new = worst
        side = _down(tl.where(row == new, tl.where(values > high, 1.0, -1.0), 0.0))

        # That row is Bᵀ pulls + rest. The second round removes the rounding of the first.
        rest = tl.load(matrices + new * width + column, is_open & (new < height) & (column < width), 0.0)
        pulls = tl.zeros_like(y)
        for _ in tl.static_range(2):
            more = _across(duals * rest)
            pulls, rest = pulls + more, rest - _down(rows * more)
        square = _across(rest * rest)

        # Raise its multiplier until the row is met, or until another multiplier falls to zero.
        rates = side * sides * pulls
        room, blocking = _first_largest(tl.where((rates > 0) & (low < high), -tl.abs(y) / rates, -INF), row)
        needed = tl.where(square > DEPENDENT, distance / square, INF)
        is_open &= tl.minimum(needed, -room) < INF
        step = tl.where(is_open, side * tl.minimum(needed, -room), 0.0)
        u -= step * rest
        y += step * ((row == new).to(tl.float32) - pulls)

        adds = needed <= -room
        changed = is_open & (row == tl.where(adds, new, blocking))
        direction = tl.where(adds, rest, _down(tl.where(changed, duals, 0.0)))
        shares = tl.where(adds, pulls - changed.to(tl.float32), _across(duals * direction))
        duals -= shares * tl.where(is_open, direction / _across(direction * direction), 0.0)
        duals, y = tl.where(changed & ~adds, 0.0, duals), tl.where(changed & ~adds, 0.0, y)
        sides = tl.where(changed, tl.where(adds, side, 0.0), sides)
        new = tl.where(adds, -1, new)
        turns += 1
    tl.store(out + sample * height + row, y, exists)


def multipliers(low: Tensor, high: Tensor, rows: Tensor) -> Tensor:
    """Those of each sample. Where the method gives up, as on an empty set, they are the last that it had."""
    (height, width), out = rows.shape[-2:], low.new_empty(low.shape)
    tile = max(triton.next_power_of_2(height), 16), max(triton.next_power_of_2(width), 16)
    samples = min((1 << 20) // (tile[0] * tile[1]), triton.next_power_of_2(len(low))) if INTERPRETED else 1
    arguments = low.contiguous(), high.contiguous(), rows.contiguous(), out, len(low), (rows.ndim > 2) * height * width
    warps = min(max(tile[0] * tile[1] // 512, 1), 16)
    launch(_solve, (triton.cdiv(len(low), samples),), *arguments, height, width, samples, *tile, num_warps=warps)
    return out
