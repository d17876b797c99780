"""The k largest magnitudes of each group, without sorting. Ties go to the lowest index.

With the sign bit cleared, floats order as their bits do, so the kernels see only integers. A group that fits in a
program's registers is read once. A longer one takes a radix selection, with a histogram for each byte that matters.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels import TINY_GROUP
from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._tiles import anywhere, launch

SHORT = constexpr(TINY_GROUP)  # up to this length, comparing all pairs takes fewer steps than a search of the bits
REGISTERS = 1 << 15  # bytes of keys that one program can hold
BINS = constexpr(256)
DENSE_BYTES = constexpr(2)  # after so many, few keys are left, and each is added to its bin by itself
COPIES = constexpr(32)  # of a wide histogram, since additions to one place in memory wait for each other
INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}
INFINITIES = {
    dtype: int(torch.tensor(math.inf, dtype=dtype, device="cpu").view(INTEGERS[dtype.itemsize]))
    for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)
}


@triton.jit
def _keys(bits: tensor, mask: tensor, INFINITY: constexpr) -> tuple:
    """The magnitudes, with NaN as infinity and −1 beyond the ends, and where NaN is."""
    sizes = bits & ((1 << (bits.dtype.primitive_bitwidth - 1)) - 1)
    if bits.dtype == tl.int16:
        sizes = sizes.to(tl.int32)
    return tl.where(mask, tl.minimum(sizes, INFINITY), -1), mask & (sizes > INFINITY)


@triton.jit
def _nan(INFINITY: constexpr) -> constexpr:
    return INFINITY | INFINITY >> 1


@triton.jit
def _put(out: tensor, marks: tensor, at: tensor, offsets: tensor, bits: tensor, is_kept: tensor, mask: tensor) -> None:
    if out is not None:
        tl.store(out + at + offsets, bits, mask)
    if marks is not None:
        tl.store(marks + at + offsets, is_kept, mask)


@triton.jit
def _by_comparisons(keys: tensor, k: tensor) -> tensor:
    """An entry stays if fewer than k others are larger, or as large and earlier."""
    place, ahead = tl.arange(0, keys.shape[2])[None, None, :], tl.zeros(keys.shape, tl.int32)
    for j in tl.static_range(keys.shape[2]):
        other = tl.max(tl.where(place == j, keys, -1), 2, keep_dims=True)
        ahead += tl.where(place > j, other >= keys, other > keys).to(tl.int32)
    return ahead < k


@triton.jit
def _number(flags: tensor) -> tensor:
    return tl.sum(flags.to(tl.int32), 2, keep_dims=True)


@triton.jit
def _by_bits(keys: tensor, k: tensor, BITS: constexpr) -> tensor:
    """Find the k-th largest key bit by bit, until only k keys reach it. Then the last place among ties."""
    cut = tl.zeros((keys.shape[0], keys.shape[1], 1), keys.dtype)
    reached, bit = _number(keys >= 0), tl.full((), 1 << (BITS - 2), keys.dtype)
    while anywhere(reached > k) & (bit > 0):
        found = _number(keys >= cut + bit)
        cut, reached = tl.where(found >= k, cut + bit, cut), tl.where(found >= k, found, reached)
        bit >>= 1
    place, jump = tl.arange(0, keys.shape[2])[None, None, :], keys.shape[2] // 2
    end = tl.where(reached > k, 0, keys.shape[2])
    while anywhere(reached > k) & (jump > 0):
        end += tl.where(_number(keys >= cut + (place >= end + jump).to(keys.dtype)) <= k, jump, 0)
        jump >>= 1
    return keys >= cut + (place >= end).to(keys.dtype)


@triton.jit(do_not_specialize=["count", "k"])
def _select_short(
    x: tensor,
    out: tensor,
    marks: tensor,
    count: tensor,
    groups: tensor,
    length: tensor,
    k: tensor,
    INFINITY: constexpr,
    ROWS: constexpr,
    GROUPS: constexpr,
    BLOCK: constexpr,
    FULL: constexpr,
) -> None:
    """Rows of so many `groups`, each of this `length`. It is BLOCK if `FULL`, which lets loads be wide."""
    row, first = tl.arange(0, ROWS)[:, None, None], tl.program_id(0).to(tl.int64) * ROWS
    lane, place = tl.arange(0, GROUPS)[None, :, None], tl.arange(0, BLOCK)[None, None, :]
    size = BLOCK if FULL else length
    offsets, exists = (row * groups + lane) * size + place, (row < count - first) & (place < size)
    spoiled, start = tl.zeros((ROWS, 1, 1), tl.int32), 0
    while start < groups:
        at, mask = (first * groups + start) * size, exists & (lane < groups - start)
        bits = tl.load(x + at + offsets, mask)
        keys, is_nan = _keys(bits, mask, INFINITY)
        if out is not None:
            spoiled |= tl.max(_number(is_nan), 1, keep_dims=True)
        is_kept = _by_comparisons(keys, k) if BLOCK <= SHORT else _by_bits(keys, k, bits.dtype.primitive_bitwidth)
        _put(out, marks, at, offsets, tl.where(is_kept, bits, 0), is_kept, mask)
        start += GROUPS
    if anywhere(spoiled > 0):  # a NaN fills its whole row
        tl.debug_barrier()
        start = 0
        while start < groups:
            at, mask = (first * groups + start) * size, exists & (lane < groups - start) & (spoiled > 0)
            _put(out, marks, at, offsets, _nan(INFINITY), False, mask)
            start += GROUPS


@triton.jit
def _leading(totals: tensor, k: tensor, known: tensor) -> tuple:
    """The first `known` bytes of the cut, how many keys that begin with them stay, and whether that is all of them."""
    digits, prefix, room = tl.arange(0, BINS), tl.zeros((), tl.int64), k.to(tl.int64)
    is_settled, byte = False, 0
    while byte < known:
        counts = tl.load(totals + byte * BINS + digits)
        higher = tl.sum(counts) - tl.cumsum(counts, 0)
        digit = tl.sum((higher >= room).to(tl.int32))
        room -= tl.sum(tl.where(digits == digit, higher, 0))
        is_settled |= tl.sum(tl.where(digits == digit, counts, 0)) == room
        prefix, byte = prefix * BINS + digit, byte + 1
    return prefix, room, is_settled


@triton.jit(do_not_specialize=["k", "byte"])
def _count(
    x: tensor,
    totals: tensor,
    counts: tensor,
    spoiled: tensor,
    width: tensor,
    span: tensor,
    k: tensor,
    byte: tensor,
    INFINITY: constexpr,
    BYTES: constexpr,
    BLOCK: constexpr,
) -> None:
    """The histogram of one byte, over those keys of a part that begin as the cut does. Most parts soon have none."""
    row, part, lanes = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64), tl.arange(0, BLOCK)
    totals, counts = totals + row * BYTES * BINS, counts + ((row * tl.num_programs(1) + part) * BYTES + byte) * BINS
    prefix, _, is_settled = _leading(totals, k, byte)
    if ~is_settled & (tl.load(counts - BINS + prefix % BINS, byte > 0, 1) > 0):
        found, nans = tl.zeros((BINS,), tl.int32), tl.zeros((BLOCK,), tl.int1)
        start, stop = part * span, tl.minimum((part + 1) * span, width)
        while start < stop:
            mask = lanes < stop - start
            keys, is_nan = _keys(tl.load(x + row * width + start + lanes, mask), mask, INFINITY)
            leading = keys >> (8 * (BYTES - 1 - byte))
            is_candidate = leading >> 8 == prefix.to(keys.dtype)
            digits = (leading & (BINS - 1)).to(tl.int32)
            if byte < DENSE_BYTES:
                found += tl.histogram(digits, BINS, mask=is_candidate)
            else:
                tl.atomic_add(counts + digits, 1, is_candidate, sem="relaxed")
            nans |= is_nan
            start += BLOCK
        tl.debug_barrier()  # every thread has added its keys, which the next line reads back
        found += tl.atomic_add(counts + tl.arange(0, BINS), found)
        tl.atomic_add(totals + byte * BINS + tl.arange(0, BINS), found.to(tl.int64), found > 0)
        tl.store(spoiled + row, 1, anywhere(nans))


@triton.jit(do_not_specialize=["k"])
def _select_long(
    x: tensor,
    totals: tensor,
    counts: tensor,
    spoiled: tensor,
    width: tensor,
    span: tensor,
    k: tensor,
    out: tensor,
    marks: tensor,
    INFINITY: constexpr,
    BYTES: constexpr,
    BLOCK: constexpr,
    PARTS: constexpr,
) -> None:
    row, part, lanes = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64), tl.arange(0, BLOCK)
    cut, room, _ = _leading(totals + row * BYTES * BINS, k, BYTES)
    # The last histograms count each part's ties, and the earlier parts take theirs first.
    others = tl.arange(0, PARTS)
    ties = tl.load(counts + ((row * PARTS + others + 1) * BYTES - 1) * BINS + cut % BINS).to(tl.int64)
    room -= tl.sum(tl.where(others < part, ties, 0))
    takes_some = (room > 0) & (room < tl.sum(tl.where(others == part, ties, 0)))
    is_spoiled = (tl.load(spoiled + row) > 0) & (out is not None)
    start, stop = part * span, tl.minimum((part + 1) * span, width)
    while start < stop:
        at, mask = row * width + start, lanes < stop - start
        bits = tl.load(x + at + lanes, mask)
        keys = _keys(bits, mask, INFINITY)[0]
        is_tied = keys == cut.to(keys.dtype)
        takes_tie = is_tied & (room > 0)
        if takes_some:
            takes_tie &= tl.cumsum(is_tied.to(tl.int32), 0) <= room
            room -= tl.sum(is_tied.to(tl.int32))
        is_kept = ((keys > cut.to(keys.dtype)) | takes_tie) & ~is_spoiled
        _put(out, marks, at, lanes, tl.where(is_kept, bits, tl.where(is_spoiled, _nan(INFINITY), 0)), is_kept, mask)
        start += BLOCK


def _select(x: Tensor, k: int, length: int, out: Tensor | None, marks: Tensor | None) -> None:
    """For groups of this `length`. One that is too long for a tile has to be a whole row."""
    (count, width), infinity, size = x.shape, INFINITIES[x.dtype], x.element_size()
    x, out = x.view(INTEGERS[size]), None if out is None else out.view(INTEGERS[size])
    if length <= REGISTERS // max(size, 4):
        tile = _tiles.tiling(length)
        tile["num_warps"] = min(tile["num_warps"] * max(size // 4, 1), 16)  # a key of 8 bytes takes two registers
        groups = min(triton.next_power_of_2(width // length), tile["ROWS"])
        tile |= {"ROWS": tile["ROWS"] // groups, "GROUPS": groups, "FULL": length == tile["BLOCK"]}
        return launch(
            _select_short, _tiles.grid(count, tile), x, out, marks, count, width // length, length, k, infinity, **tile
        )
    parts, span = _tiles.parts_of(count, width)
    totals, counts = (
        x.new_zeros(count, size, 256, dtype=torch.long),
        x.new_zeros(count, parts, size, 256, dtype=torch.int),
    )
    shared = x, totals, counts, counts.new_zeros(count), width, span, k
    for byte in range(size):
        launch(_count, (count, parts), *shared, byte, infinity, size, _tiles.TILE, num_warps=8)
    launch(_select_long, (count, parts), *shared, out, marks, infinity, size, _tiles.TILE, parts, num_warps=8)


@triton.jit(do_not_specialize=["rest", "bits"])
def _count_widely(
    x: tensor, prefix: tensor, counts: tensor, size: tensor, rest: tensor, bits: tensor, BLOCK: constexpr
) -> None:
    """Zeros may be most of the entries, so they are counted together."""
    start, lanes = tl.program_id(0).to(tl.int64) * BLOCK, tl.arange(0, BLOCK)
    words = tl.load(x + start + lanes, lanes < size - start)
    leading = (words & ((1 << (words.dtype.primitive_bitwidth - 1)) - 1)) >> rest
    is_inside = (lanes < size - start) & (leading >> bits == tl.load(prefix))
    counts += (tl.program_id(0) % COPIES) << bits
    tl.atomic_add(counts + (leading & ((1 << bits) - 1)), 1, is_inside & (leading != 0), sem="relaxed")
    zeros = tl.sum((is_inside & (leading == 0)).to(tl.int32))
    tl.atomic_add(counts, zeros, zeros > 0, sem="relaxed")


def histogram(x: Tensor, prefix: Tensor, digit: tuple[int, int]) -> Tensor:
    """How many magnitudes that begin with `prefix` have each value of the next digit."""
    rest, bits = digit  # the bits after it, and its own
    counts, words = x.new_zeros(COPIES.value, 2**bits, dtype=torch.int), x.contiguous().view(prefix.dtype)
    launch(_count_widely, (triton.cdiv(len(x), _tiles.TILE),), words, prefix, counts, len(x), rest, bits, _tiles.TILE)
    return counts.sum(0)


def top_mask(x: Tensor, k: int) -> Tensor:
    """True at the k largest magnitudes of each row, for 0 < k < row length."""
    marks = x.new_empty(x.shape, dtype=torch.bool)
    _select(x.contiguous(), k, x.shape[1], None, marks)
    return marks


def keep_top(x: Tensor, k: int, length: int, marked: bool) -> tuple[Tensor, Tensor]:
    """The k largest magnitudes of every `length` entries, with NaN throughout a row that has one.

    If `marked`, the second result is true at the entries that are kept from x. Otherwise it is empty.
    """
    out, marks = x.new_empty(x.shape), x.new_empty(x.shape if marked else 0, dtype=torch.bool)
    _select(x.contiguous(), k, length, out, marks if marked else None)
    return out, marks
