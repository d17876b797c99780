"""What the Triton kernels share: how rows are cut into tiles, how those are read and written, and the launch.

A program finds its first entry by a 64-bit offset. Only the offsets within one tile have 32 bits.
"""

import struct
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

INTERPRETED = constexpr(triton.knobs.runtime.interpret)
INF = constexpr(float("inf"))
GPU_TILE = 2048  # entries that a program works on at once, unless a row that it keeps whole is longer
TILE = 8 * GPU_TILE if INTERPRETED else GPU_TILE  # the interpreter takes as long over a small tile as over a large one
PER_THREAD = 16  # entries of a tile. With fewer, a search spends its time on adding up across threads
PROGRAMS = 1024  # enough to fill a large GPU several times over
SHORTEST_PART = 1 << 16
REGISTER_FILE = 1 << 16


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    """Run on the device of the first argument. The interpreter's NumPy would warn of each masked lane."""
    if torch.version.cuda:  # left to itself, the assembler spills a few registers to fit one more program on a core
        constants["maxnreg"] = min(REGISTER_FILE // (32 * constants.get("num_warps", 4)), 255)
    with torch.cuda.device_of(arguments[0]), np.errstate(all="ignore"):
        kernel[grid](*arguments, **constants)


def tiling(width: int) -> dict[str, int]:
    """A tile that holds whole rows."""
    block = triton.next_power_of_2(width)
    rows = max(TILE // max(block, 4), 1)  # each row also has numbers of its own
    return {"ROWS": rows, "BLOCK": block, "num_warps": min(max(rows * block // (32 * PER_THREAD), 4), 16)}


def grid(count: int, tile: dict[str, int]) -> tuple[int]:
    """The programs for so many rows."""
    return (triton.cdiv(count, tile["ROWS"]),)


def parts_of(count: int, width: int) -> tuple[int, int]:
    """Among how many programs each long row is shared, a power of two, and the entries of each."""
    parts = 1 << max(min(PROGRAMS // count, width // SHORTEST_PART), 1).bit_length() - 1
    return parts, TILE * triton.cdiv(width, parts * TILE)


def work_dtype(x: Tensor) -> torch.dtype:
    """The type that kernels compute in."""
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def precision(x: Tensor) -> dict[str, Any]:
    """That type and its rounding unit, as constants of a kernel."""
    return {"REAL": tl.float64 if x.dtype == torch.float64 else tl.float32, "EPS": torch.finfo(work_dtype(x)).eps}


def operand(value: float | Tensor, x: Tensor) -> tuple[Any, ...]:
    """A number, or a tensor that broadcasts to the rows x, for `read`.

    A number travels as its bits, since Triton would round a float to single precision, and a tensor costs a launch.
    It has to be an argument by itself: Triton 3.6 cannot compile a tuple within a tuple.
    """
    if isinstance(value, Tensor):
        return value, *value.expand(x.shape).stride()
    if x.dtype == torch.float64:
        return struct.unpack("q", struct.pack("d", value))
    with np.errstate(over="ignore"):
        return (int(np.float32(value).view(np.int32)),)


@triton.jit
def read(source: tl.tuple, row: tensor, column: tensor, mask: tensor, REAL: constexpr) -> tensor:
    """The entries of an `operand`."""
    if len(source) > 1:
        values = load(source[0] + row * source[1] + tl.cast(column, tl.int64) * source[2], mask, 0.0)
    elif tl.float64 == REAL:
        values = tl.full(mask.shape, source[0], tl.int64).to(REAL, bitcast=True)
    else:
        values = tl.full(mask.shape, source[0], tl.int32).to(REAL, bitcast=True)
    return values


@triton.jit
def rows_of(count: tensor, ROWS: constexpr) -> tuple:
    """The rows of this program's tile, as a column, and which of them exist."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    return row, row < count


@triton.jit
def load(pointers: tensor, mask: tensor, other: constexpr) -> tensor:
    """Half types come as float32."""
    values = tl.load(pointers, mask)
    if values.dtype != tl.float64:
        values = values.to(tl.float32)
    return tl.where(mask, values, other)


@triton.jit
def store(pointers: tensor, values: tensor, mask: tensor) -> None:
    """Rounds to the nearest number of the stored type. The interpreter alone would cut bfloat16 off."""
    if INTERPRETED and pointers.dtype.element_ty == tl.bfloat16:
        bits = values.to(tl.uint32, bitcast=True)
        rounded = (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16
        values = rounded.to(tl.uint16).to(tl.bfloat16, bitcast=True)
    tl.store(pointers, values, mask)


@triton.jit
def total(values: tensor) -> tensor:
    """The sum of each row, as a column."""
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def anywhere(flags: tensor) -> tensor:
    """Whether any of them holds."""
    return tl.max(flags.to(tl.int32)) > 0


@triton.jit
def add_up(high: tensor, low: tensor, term: tensor) -> tuple:
    """Add to the unevaluated sum high + low, whose second part takes what the first rounds away (Knuth's two-sum)."""
    rounded = high + term
    taken = rounded - high
    return rounded, low + ((high - (rounded - taken)) + (term - taken))
