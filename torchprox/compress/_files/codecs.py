"""A tensor as the few smaller ones that give it back exactly, but for the sign of a zero.

- `sparse`: the nonzeros, and a deflated bitmap of their positions.
- `grids`, `levels`, `floats`: deflated codes, with scales and zero points, up to 256 values, or a `FloatGrid`'s scales.
- `sum`: the two factors that `one_shot` made the weight from, and the entries that differ from their product.
- `product`: two factors of a weight of rank up to 256, and the last digits by which it differs from their product.
- `plain`, `deflated`: the tensor itself, or its integers deflated.
"""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.points import work_dtype
from torchprox._migrations.files import product_of_format_1
from torchprox._weights.layers import swap_axes
from torchprox._weights.record import Record
from torchprox.compress._codes import Codes, find_grid, recorded_codes
from torchprox.compress._float_codes import FloatCodes
from torchprox.functional._low_bits.floats import FORMATS
from torchprox.linalg._exact_product import exact_product
from torchprox.linalg._spectral import rank_up_to
from torchprox.sets._sparse_low_rank import Factors

Parts = dict[str, Tensor]
Codings = Iterator[tuple[dict[str, Any], Parts]]

SMALL = 64  # entries below which a tensor is stored as it is
LEVELS, PROBE = 256, 4096  # the most values of a code, and the entries or groups on which a coding is tried first
HIGHEST_RANK = 256  # that is looked for in a weight without a record, so that the time follows the number of weights
FLOATS = {
    torch.float16: torch.int16,
    torch.bfloat16: torch.int16,
    torch.float32: torch.int32,
    torch.float64: torch.int64,
}


def _deflate(whole: Tensor) -> Tensor:
    """Integers, as zlib's stream of all their first bytes, then all their second bytes, and so on."""
    planes = whole.contiguous().view(-1, 1).view(torch.uint8).T.contiguous()
    return torch.from_numpy(np.frombuffer(zlib.compress(planes.numpy().tobytes(), 4), np.uint8).copy())


def _inflate(stream: Tensor, count: int, dtype: torch.dtype = torch.uint8) -> Tensor:
    data = zlib.decompressobj().decompress(stream.numpy().tobytes(), count * dtype.itemsize + 1)
    planes = torch.from_numpy(np.frombuffer(data, np.uint8).copy()).view(dtype.itemsize, count)
    return planes.T.flatten().view(dtype)


def _places(count: int) -> Tensor:
    return torch.arange(count, dtype=torch.uint8, device="cpu")


def _pack(codes: Tensor, bits: int) -> Tensor:
    """Codes of a few bits. Where several fill a byte they share one, and zlib then saves what it can."""
    each = 8 // bits
    rows = torch.nn.functional.pad(codes.flatten().to(torch.uint8), (0, -codes.numel() % each)).view(-1, each)
    return _deflate((rows << bits * _places(each)).sum(1, dtype=torch.uint8))


def _unpack(stream: Tensor, count: int, bits: int) -> Tensor:
    each = 8 // bits
    rows = _inflate(stream, -(-count // each))[:, None] >> bits * _places(each)
    return (rows & 2**bits - 1).flatten()[:count]


def _beside_known_factors(x: Tensor, swap: int, known: Factors) -> Codings:
    """The factors that the weight was made from, and its entries that differ from their product."""
    matrix = swap_axes(x, swap).flatten(1)
    if (len(known[0]), known[1].shape[1]) == matrix.shape:
        differs = matrix != exact_product(*known, x.dtype)
        parts = {"left": known[0], "right": known[1], "values": matrix[differs], "positions": _pack(differs, 1)}
        yield {"coding": "sum", "swap": swap}, parts


def _as_factors(x: Tensor) -> Codings:
    """Factors, and the few last digits by which the tensor differs from their product."""
    matrix = x.flatten(1)
    if not (rank := rank_up_to(matrix, min(matrix.numel() // sum(matrix.shape), HIGHEST_RANK))):
        return
    left = torch.linalg.svd(matrix.double(), full_matrices=False)[0][:, :rank].to(work_dtype(x.dtype))
    right = torch.linalg.lstsq(left.double(), matrix.double())[0].to(left.dtype)
    whole = FLOATS[x.dtype]
    rest = matrix.view(whole) - exact_product(left, right, x.dtype).view(whole)
    folded = (rest << 1) ^ (rest >> 8 * whole.itemsize - 1)  # the sign goes last, so that high bytes are zero
    yield {"coding": "product"}, {"left": left, "right": right, "rest": _deflate(folded)}


def _as_grids(found: Codes | FloatCodes | None, swap: int) -> Codings:
    """Codes with a scale for each group."""
    if isinstance(found, FloatCodes):
        scales = found.blocks.scales
        if scales.dtype == torch.float32:
            parts = {"codes": _pack(found.codes(), found.bits), "scales": _deflate(scales.view(torch.int32))}
            yield {"coding": "floats", "format": found.format, "divisor": found.blocks.divisor, "swap": swap}, parts
    elif found is not None and torch.equal(found.scales.float(), found.scales):
        parts = {"codes": _pack(found.codes, found.bits), "zeros": _pack(found.zero_points, found.bits)}
        parts["scales"] = _deflate(found.scales.float().view(torch.int32))
        yield {"coding": "grids", "bits": found.bits, "length": found.group, "swap": swap}, parts


def _as_matrix(x: Tensor, swap: int, record: Record) -> Codings:
    """By the record. Codes and factors are searched for only if there is none, or if training has moved the weight."""
    matrix = swap_axes(x, swap).flatten(1)
    if recorded := list(_as_grids(recorded_codes(matrix, record.grids), swap)):
        yield from recorded
        return
    for entry, parts in () if record.factors is None else _beside_known_factors(x, swap, record.factors):
        yield entry, parts
        if not len(parts["values"]):
            return
    yield from _as_grids(find_grid(matrix, None), swap)
    yield from _as_factors(x)


def _codings(x: Tensor, swap: int, record: Record) -> Codings:
    if x.dtype in (torch.int32, torch.int64):
        yield {"coding": "deflated"}, {"bytes": _deflate(x)}
    if x.dtype not in FLOATS or not x.isfinite().all():
        return
    kept = x != 0
    if not kept.all():
        yield {"coding": "sparse"}, {"values": x[kept], "positions": _pack(kept, 1)}
    if len(x.flatten()[:PROBE].unique()) <= LEVELS:
        levels = x.unique()
        if len(levels) <= LEVELS:
            bits = max(1, math.ceil(math.log2(len(levels))))
            yield (
                {"coding": "levels", "bits": bits},
                {"levels": levels, "codes": _pack(torch.searchsorted(levels, x), bits)},
            )
    if x.ndim > 1 and kept.any():
        yield from _as_matrix(x, swap, record)


def encode(tensor: Tensor, swap: int, record: Record) -> tuple[dict[str, Any], Parts]:
    """The smallest coding: its description, and its tensors. `swap` turns a weight's outputs to the front."""
    x = tensor.detach().cpu().contiguous()
    choices = [({"coding": "plain"}, {"": x}), *(_codings(x, swap, record) if x.numel() >= SMALL else ())]
    entry, parts = min(choices, key=lambda choice: sum(part.nbytes for part in choice[1].values()))
    return entry | {"shape": list(x.shape), "dtype": str(x.dtype).removeprefix("torch.")}, parts


def _seen_shape(entry: dict[str, Any]) -> torch.Size:
    return swap_axes(torch.empty(entry["shape"], device="meta"), entry.get("swap", 0)).shape


def record_of(entry: dict[str, Any], parts: Parts) -> Record:
    """What the stored tensor was made from."""
    if entry["coding"] == "sum":
        return Record(factors=(parts["left"].clone(), parts["right"].clone()))
    return Record(grids=_stored_grids(entry, parts)) if entry["coding"] == "grids" else Record()


def _stored_grids(entry: dict[str, Any], parts: Parts) -> tuple[Tensor, Tensor, int, int]:
    seen = _seen_shape(entry)
    rows, width = seen[0], seen[1:].numel()
    bits, length = entry["bits"], min(entry["length"], width)
    groups = rows * math.ceil(width / length)
    scales = _inflate(parts["scales"], groups, torch.int32).view(torch.float32).view(rows, -1)
    return scales, _unpack(parts["zeros"], groups, bits).view(rows, -1), bits, length


def _from_grids(entry: dict[str, Any], parts: Parts, rows: int, width: int) -> Tensor:
    scales, zeros, bits, length = _stored_grids(entry, parts)
    return Codes.of(_unpack(parts["codes"], rows * width, bits).view(rows, width), scales, zeros, bits, length).matrix()


def _from_floats(entry: dict[str, Any], parts: Parts, rows: int, width: int) -> Tensor:
    form = FORMATS[entry["format"]]
    scales = _inflate(parts["scales"], rows * math.ceil(width / (form.block or width)), torch.int32).view(torch.float32)
    codes = _unpack(parts["codes"], rows * width, form.bits).view(rows, width)
    return FloatCodes.of(entry["format"], codes, scales[:, None], entry["divisor"]).matrix()


def _from_factors(entry: dict[str, Any], parts: Parts, rows: int, width: int, dtype: torch.dtype) -> Tensor:
    left, right = parts["left"], parts["right"]
    if (left.shape, right.shape) != ((rows, len(right)), (len(right), width)):
        raise ValueError(f"its factors do not make a matrix of {rows} × {width}")
    product = (product_of_format_1 if entry["coding"] == "factors" else exact_product)(left, right, dtype).flatten()
    if entry["coding"] == "sum":
        return _scattered(product, parts)
    folded = _inflate(parts["rest"], rows * width, FLOATS[dtype])
    rest = ((folded >> 1) & torch.iinfo(folded.dtype).max) ^ -(folded & 1)
    return (product.view(folded.dtype) + rest).view(dtype)


def _scattered(background: Tensor, parts: Parts) -> Tensor:
    return background.masked_scatter_(_unpack(parts["positions"], len(background), 1).bool(), parts["values"])


def decode(entry: dict[str, Any], parts: Parts) -> Tensor:
    """The inverse of `encode`. Nothing in it is larger than the entry's shape or than its parts."""
    dtype, count, swap = getattr(torch, entry["dtype"]), math.prod(entry["shape"]), entry.get("swap", 0)
    seen = _seen_shape(entry)
    match entry["coding"]:
        case "plain":
            x = parts[""]
        case "deflated":
            x = _inflate(parts["bytes"], count, dtype)
        case "sparse":
            x = _scattered(torch.zeros(count, dtype=dtype, device="cpu"), parts)
        case "levels":
            x = parts["levels"].flatten()[_unpack(parts["codes"], count, entry["bits"]).long()]
        case "grids":
            x = _from_grids(entry, parts, seen[0], seen[1:].numel()).to(dtype)
        case "floats":
            x = _from_floats(entry, parts, seen[0], seen[1:].numel()).to(dtype)
        case "factors" | "product" | "sum":
            x = _from_factors(entry, parts, seen[0], seen[1:].numel(), dtype)
        case other:
            raise ValueError(f"it has the unknown coding {other!r}")
    return swap_axes(x.reshape(seen), swap)
