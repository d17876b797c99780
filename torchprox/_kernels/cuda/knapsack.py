"""The projection on a box and a hyperplane: clip(x + ta, lower, upper), by Newton's method on t within a bracket.

A program sweeps its rows once for each step, and finds them in its cache. t is the unevaluated sum high + low. The
steps move `low` alone, and once that has run out of digits it goes into `high`, so a large offset costs no accuracy.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._faces import along_face
from torchprox._kernels.cuda._tiles import INF, add_up, anywhere, launch, load, read, rows_of, store, total

ROUNDS = constexpr(3)  # of steps on `low`: one finds the offset, one the root, and one is for its rounding
MOST_STEPS = constexpr(1200)  # enough to cross the range of float32 and to halve it down again, in each round
NEWTON_STEPS = constexpr(12)  # after so many, every other step halves the bracket
UNREACHED = constexpr(1e-6)  # a relative miss at the end of the box that is no rounding: the set is empty


@triton.jit
def _line(x: tensor, normals: tl.tuple, lowers: tl.tuple, uppers: tl.tuple, place: tl.tuple, t: tl.tuple) -> tuple:
    """x + ta, a and the bounds. They are all zero beyond the ends of the rows. x points to each row's start."""
    row, column, mask = place
    high, low = t
    normal = tl.where(mask, read(normals, row, column, mask, high.dtype), 0.0)
    lower = tl.where(mask, read(lowers, row, column, mask, high.dtype), 0.0)
    upper = tl.where(mask, read(uppers, row, column, mask, high.dtype), 0.0)
    at = (load(x + column, mask, 0.0) + high * normal) + low * normal
    return at, normal, lower, upper


@triton.jit
def _clipped(at: tensor, lower: tensor, upper: tensor) -> tensor:
    return tl.where(at <= lower, lower, tl.where(at >= upper, upper, at))  # NaN stays


@triton.jit
def _sweep(
    x: tensor, normals: tl.tuple, lowers: tl.tuple, uppers: tl.tuple, rows: tl.tuple, t: tl.tuple, BLOCK: constexpr
) -> tuple:
    """⟨a, u⟩, the size of its terms, its slope in t, and the steepest that it can still rise and fall."""
    row, is_open, width = rows
    value = tl.zeros((row.shape[0], BLOCK), t[0].dtype)
    lost, size, slope, up, down, start = value, value, value, value, value, 0
    while start < width:
        column = start + tl.arange(0, BLOCK)[None, :]
        at, normal, lower, upper = _line(x, normals, lowers, uppers, (row, column, is_open & (column < width)), t)
        term, square = normal * _clipped(at, lower, upper), normal * normal
        can_rise, can_fall = (at < upper) & (at > -INF), (at > lower) & (at < INF)
        value, lost = add_up(value, lost, term)
        size += tl.abs(term)
        slope += tl.where(can_rise & can_fall, square, 0.0)
        up += tl.where(tl.where(normal > 0, can_rise, can_fall), square, 0.0)
        down += tl.where(tl.where(normal > 0, can_fall, can_rise), square, 0.0)
        start += BLOCK
    return total(value + lost), total(size), total(slope), total(up), total(down)


@triton.jit(do_not_specialize=["count"])
def _project(
    out: tensor,
    free: tensor,
    x: tensor,
    totals: tl.tuple,
    normals: tl.tuple,
    lowers: tl.tuple,
    uppers: tl.tuple,
    count: tensor,
    width: tensor,
    REAL: constexpr,
    EPS: constexpr,
    ROWS: constexpr,
    BLOCK: constexpr,
) -> None:
    row, exists = rows_of(count, ROWS)
    wanted, zero = read(totals, row, 0, exists, REAL), tl.zeros((ROWS, 1), REAL)
    high, low, below, above, reach, rounds = zero, zero, zero - INF, zero + INF, zero + 1, zero
    x, is_open, steps = x + row * width, exists, 0
    while anywhere(is_open):
        value, size, slope, up, down = _sweep(x, normals, lowers, uppers, (row, is_open, width), (high, low), BLOCK)
        miss = wanted - value
        steepest = tl.where(miss > 0, up, down)
        is_met = tl.abs(miss) <= tl.where(steepest == 0, UNREACHED, 2 * EPS) * size
        is_lost = ~(tl.abs(miss) < INF) | (~is_met & ((steepest == 0) | (steps >= MOST_STEPS)))
        high = tl.where(is_open & is_lost, float("nan"), high)
        low = tl.where(is_open & is_met & (slope > 0), low + miss / slope, low)  # a last step needs no sweep
        is_open &= ~(is_met | is_lost)

        # Where no entry is free the sum is flat, and the steps grow until they have crossed that stretch.
        below, above = tl.where(miss > 0, low, below), tl.where(miss > 0, above, low)
        reach = tl.where(slope > 0, reach, 4 * reach)
        new = low + tl.where(slope > 0, miss / slope, reach * miss / steepest)
        strays = ~((below < new) & (new < above)) | ((steps > NEWTON_STEPS) & (steps % 2 == 1))
        new = tl.where((above - below < INF) & (new != low) & strays, below / 2 + above / 2, new)

        is_spent = ((slope > 0) & (new == low)) | (above - below <= 2 * EPS * tl.abs(low))
        rounds += is_spent.to(REAL)
        is_open &= rounds < ROUNDS
        merged, rest = add_up(high, 0.0, low)
        high = tl.where(is_open & is_spent, merged, high)
        low = tl.where(is_open, tl.where(is_spent, rest, new), low)
        below, above = tl.where(is_spent, -INF, below), tl.where(is_spent, INF, above)
        reach = tl.where(is_spent, 1.0, reach)
        steps += 1

    start = 0
    while start < width:
        column = start + tl.arange(0, BLOCK)[None, :]
        mask = exists & (column < width)
        at, _, lower, upper = _line(x, normals, lowers, uppers, (row, column, mask), (high, low))
        store(out + row * width + column, _clipped(at, lower, upper), mask)
        tl.store(free + row * width + column, (at > lower) & (at < upper), mask)
        start += BLOCK


def project(
    x: Tensor, normal: float | Tensor, total: float | Tensor, lower: float | Tensor, upper: float | Tensor
) -> tuple[Tensor, Tensor]:
    """The nearest points, and which of their entries lie between the bounds. An empty set gives a row of NaN."""
    x, (count, width) = x.contiguous(), x.shape
    out, free = torch.empty_like(x), torch.empty_like(x, dtype=torch.bool)
    # Each entry has six sums, so one warp to a tile is quickest, unless there are too few tiles to fill the device.
    warps = 1 if count >= _tiles.PROGRAMS or width <= _tiles.TILE else 4
    tile = _tiles.TILE // 2 // _tiles.work_dtype(x).itemsize * warps
    block = min(triton.next_power_of_2(width), tile)
    rows = tile // max(block, 4)
    arguments = out, free, x, *(_tiles.operand(value, x) for value in (total, normal, lower, upper)), count, width
    constants = _tiles.precision(x) | {"ROWS": rows, "BLOCK": block, "num_warps": warps}
    launch(_project, (triton.cdiv(count, rows),), *arguments, **constants)
    return out, free


def backward(grad: Tensor, normal: float | Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the rows and of their totals."""
    return along_face(grad, normal, free.contiguous(), None)
