"""The dual active-set method of `cpu/active_set.py`, for min ‖u‖²/2 subject to low ≤ Bu ≤ high with unit rows.

It only guesses the active sets, so float32 serves. In place of a factorization it keeps the dual basis of the active
rows, in registers: each change of the active set is then one update of rank one, with no triangular solve.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad
from triton.language import constexpr, tensor

from torchprox._kernels.cuda._tiles import INF, INTERPRETED, anywhere, launch

DEPENDENT = constexpr(1e-7)  # the squared distance of a unit row from the span of the active ones that is rounding
MET = constexpr(5e-7)  # likewise a violation, over the length of u
LEAST = constexpr(1e-30)  # a multiplier that only marks its row as active
KEPT_ENTRIES = constexpr(1 << 13)
CHANGES = constexpr(4)  # of the active set, for each row and column; more would mean that rounding makes it cycle


@triton.jit
def _across(values: tensor) -> tensor:
    """The sum over the columns of B."""
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def _down(values: tensor) -> tensor:
    """The sum over its rows."""
    return tl.sum(values, 2, keep_dims=True)


@triton.jit
def _rows(entries: tensor, exists: tensor) -> tensor:
    """The largest tile reads B anew at each use, since it has no registers left beside the dual basis."""
    return tl.load(entries, exists, 0.0, volatile=entries.numel > KEPT_ENTRIES)


@triton.jit
def _first_largest(values: tensor, row: tensor) -> tuple:
    largest = tl.max(values, 2, keep_dims=True)
    return largest, tl.min(tl.where(values == largest, row, row.shape[2]), 2, keep_dims=True)


@triton.jit(do_not_specialize=["count"])
def _solve(
    lows: tensor,
    highs: tensor,
    matrices: tensor,
    out: tensor,
    count: tensor,
    stride: tensor,
    SAMPLES: constexpr,
    HEIGHT: constexpr,
    WIDTH: constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64) * SAMPLES + tl.arange(0, SAMPLES)[:, None, None]
    row, column = tl.arange(0, HEIGHT)[None, None, :], tl.arange(0, WIDTH)[None, :, None]
    is_open = sample < count
    exists, matrices = is_open, matrices + sample * stride
    low, high = tl.load(lows + sample * HEIGHT + row, exists, -INF), tl.load(highs + sample * HEIGHT + row, exists, INF)
    entries = matrices + column * HEIGHT + row
    duals, u = tl.zeros((SAMPLES, WIDTH, HEIGHT), tl.float32), tl.zeros((SAMPLES, WIDTH, 1), tl.float32)
    y = tl.zeros((SAMPLES, 1, HEIGHT), tl.float32)  # its sign is the side on which a row is active
    new, turns = tl.full((SAMPLES, 1, 1), -1, tl.int32), 0
    while anywhere(is_open) & (turns < (HEIGHT + WIDTH) * CHANGES):
        # Unless a row is on its way in, take the one that is furthest outside its limits.
        values = _across(_rows(entries, exists) * u)
        outside = tl.maximum(values - high, low - values)
        distance, worst = _first_largest(tl.where(tl.where(new < 0, y == 0, row == new), outside, -INF), row)
        is_open &= (new >= 0) | (distance > tl.sqrt(_across(u * u)) * MET)
        new = worst
        side = _down(tl.where(row == new, tl.where(values > high, 1.0, -1.0), 0.0))

        # That row is Bᵀ pulls + rest. The second round removes the rounding of the first.
        rest = tl.load(matrices + column * HEIGHT + new, is_open & (new < HEIGHT), 0.0)
        pulls = tl.zeros_like(y)
        for _ in range(2):
            more = _across(duals * rest)
            pulls, rest = pulls + more, rest - _down(_rows(entries, exists) * more)
        square = _across(rest * rest)

        # Raise its multiplier until the row is met, or until another multiplier falls to zero.
        is_falling = tl.where(y > 0, side * pulls > 0, side * pulls < 0) & (low < high)
        room, blocking = _first_largest(tl.where(is_falling, -tl.abs(y / pulls), -INF), row)
        needed = tl.where(square > DEPENDENT, distance / square, INF)
        is_open &= tl.minimum(needed, -room) < INF
        step = tl.where(is_open, side * tl.minimum(needed, -room), 0.0)
        u -= step * rest
        adds = needed <= -room
        changed = is_open & (row == tl.where(adds, new, blocking))
        moved = y + step * ((row == new).to(tl.float32) - pulls)
        has_crossed = tl.where(y > 0, moved <= 0, moved >= 0) & is_falling  # by rounding, in a tie
        y = tl.where(changed & ~adds, 0.0, tl.where(has_crossed, tl.where(y > 0, LEAST, -LEAST), moved))

        # The dual basis gains the new row's vector, or loses that of the blocking one.
        direction = tl.where(adds, rest, _down(tl.where(changed, duals, 0.0)))
        shares = tl.where(adds, pulls, _across(duals * direction))
        direction = tl.where(is_open, direction / _across(direction * direction), 0.0)
        duals = tl.where(changed, tl.where(adds, direction, 0.0), duals - shares * direction)
        new = tl.where(adds, -1, new)
        turns += 1
    tl.store(out + sample * HEIGHT + row, y, exists)


def multipliers(low: Tensor, high: Tensor, rows: Tensor) -> Tensor:
    """Those of each sample. Where the method gives up, as on an empty set, they are the last that it had."""
    height, width = rows.shape[-2:]
    tile = max(triton.next_power_of_2(height), 16), max(triton.next_power_of_2(width), 16)
    # Whole tiles need no masks, and transposed they give a thread few rows. Both spare registers.
    low, high = (
        pad(v, (0, tile[0] - height), value=end).contiguous() for v, end in ((low, -math.inf), (high, math.inf))
    )
    rows, out = pad(rows, (0, tile[1] - width, 0, tile[0] - height)).mT.contiguous(), torch.empty_like(low)
    entries, count = math.prod(tile), len(low)
    samples = min((1 << 20) // entries, triton.next_power_of_2(count)) if INTERPRETED else 1
    arguments = low, high, rows, out, count, (rows.ndim > 2) * entries, samples, *tile
    launch(_solve, (triton.cdiv(count, samples),), *arguments, num_warps=min(max(entries // 512, 1), 8))
    return out[:, :height]
