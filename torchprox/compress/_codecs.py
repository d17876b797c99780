"""A tensor as the few smaller ones that give it back exactly, but for the sign of a zero."""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchprox._core.points import promote, work_dtype
from torchprox._parameters.layers import swap_axes
from torchprox.functional._grids import may_lie_on_grids, recover
from torchprox.linalg._spectral import numerical_rank

Parts = dict[str, Tensor]
FACTORS = WeakIdKeyDictionary()
"""The factors that `one_shot` has made a weight from. They count only while they still give it exactly."""

SMALL = 64  # entries below which a tensor is stored as it is
LEVELS, PROBE = 256, 4096  # the most values of a code, and the entries or groups on which a coding is tried first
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


def product(left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
    """left @ right, summed in float64 in one order, so that every machine gets the same digits."""
    total = torch.zeros(len(left), right.shape[1], dtype=torch.float64, device="cpu")
    right = right.cpu().double()
    for rows, factor in zip(total.split(SMALL), left.cpu().double().split(SMALL), strict=True):
        for k in range(len(right)):
            rows += factor[:, k, None] * right[k]
    return total.to(left.device, dtype)


def _as_factors(x: Tensor, known: Any) -> Iterator[tuple[dict[str, Any], Parts]]:
    """Factors, and the few last digits by which the tensor differs from their product."""
    matrix = x.flatten(1)
    most = matrix.numel() // sum(matrix.shape)
    if known is None or not torch.equal(product(known[0], known[1], x.dtype), matrix):
        corner = matrix[: most + 1, : most + 1]  # a matrix of low rank has no corner of full rank
        if not 0 <= numerical_rank(corner) <= most or not 0 < (rank := numerical_rank(matrix)) <= most:
            return
        left = torch.linalg.svd(matrix.double(), full_matrices=False)[0][:, :rank].to(work_dtype(x.dtype))
        known = left, torch.linalg.lstsq(left.double(), matrix.double())[0].to(left.dtype)
    whole = FLOATS[x.dtype]
    rest = matrix.view(whole) - product(known[0], known[1], x.dtype).view(whole)
    folded = (rest << 1) ^ (rest >> 8 * whole.itemsize - 1)  # the sign goes last, so that high bytes are zero
    yield {"coding": "factors"}, {"left": known[0], "right": known[1], "rest": _deflate(folded)}


def _as_grids(x: Tensor, swap: int) -> Iterator[tuple[dict[str, Any], Parts]]:
    """Codes with a scale for each group, for the longest groups that lie on grids."""
    matrix = swap_axes(x, swap).flatten(1)
    probe = matrix[matrix.count_nonzero(1).topk(min(len(matrix), 2))[1]]
    for length in (n for n in range(matrix.shape[1], 7, -1) if matrix.shape[1] % n == 0):
        if not may_lie_on_grids(promote(matrix[:SMALL]).reshape(-1, length), LEVELS - 1).all():
            continue
        for bits in range(1, 9) if recover(probe.reshape(-1, length), LEVELS - 1)[1].all() else ():
            if not recover(probe.reshape(-1, length), 2**bits - 1)[1].all():
                continue
            grids, found = recover(groups := matrix.reshape(-1, length), 2**bits - 1)
            if found.all():
                parts = {"codes": _pack(grids.steps(promote(groups)) - grids.lowest, bits)}
                parts |= {
                    "scales": _deflate(grids.scale.float().view(torch.int32)),
                    "zeros": _pack(-grids.lowest, bits),
                }
                yield {"coding": "grids", "bits": bits, "length": length, "swap": swap}, parts
                return


def _codings(x: Tensor, swap: int, known: Any) -> Iterator[tuple[dict[str, Any], Parts]]:
    if x.dtype in (torch.int32, torch.int64):
        yield {"coding": "deflated"}, {"bytes": _deflate(x)}
    if x.dtype not in FLOATS or not x.isfinite().all():
        return
    kept = x != 0
    if not kept.all():
        yield {"coding": "sparse"}, {"values": x[kept], "positions": _pack(kept, 1)}
    if len(x.flatten()[:PROBE].unique()) <= LEVELS and len(levels := x.unique()) <= LEVELS:
        bits = max(1, math.ceil(math.log2(len(levels))))
        yield (
            {"coding": "levels", "bits": bits},
            {"levels": levels, "codes": _pack(torch.searchsorted(levels, x), bits)},
        )
    if x.ndim > 1 and kept.any():
        yield from _as_grids(x, swap)
        yield from _as_factors(x, known)


def encode(tensor: Tensor, swap: int = 0) -> tuple[dict[str, Any], Parts]:
    """The smallest coding: its description, and its tensors. `swap` turns a weight's outputs to the front."""
    x = tensor.detach().cpu().contiguous()
    choices = [({"coding": "plain"}, {"": x}), *(_codings(x, swap, FACTORS.get(tensor)) if x.numel() >= SMALL else ())]
    entry, parts = min(choices, key=lambda choice: sum(part.nbytes for part in choice[1].values()))
    return entry | {"shape": list(x.shape), "dtype": str(x.dtype).removeprefix("torch.")}, parts


def decode(entry: dict[str, Any], parts: Parts) -> Tensor:
    """The inverse of `encode`."""
    shape, dtype, count = entry["shape"], getattr(torch, entry["dtype"]), math.prod(entry["shape"])
    match entry["coding"]:
        case "plain":
            x = parts[""]
        case "deflated":
            x = _inflate(parts["bytes"], count, dtype)
        case "sparse":
            x = torch.zeros(count, dtype=dtype, device="cpu").masked_scatter_(
                _unpack(parts["positions"], count, 1).bool(), parts["values"]
            )
        case "levels":
            x = parts["levels"][_unpack(parts["codes"], count, entry["bits"]).long()]
        case "grids":
            groups, bits, swap = count // entry["length"], entry["bits"], entry["swap"]
            steps = (
                _unpack(parts["codes"], count, bits).view(groups, -1).float()
                - _unpack(parts["zeros"], groups, bits)[:, None]
            )
            x = (steps * _inflate(parts["scales"], groups, torch.int32).view(torch.float32)[:, None]).to(dtype)
            x = swap_axes(x.view(swap_axes(torch.empty(shape, device="meta"), swap).shape), swap)
        case "factors":
            folded = _inflate(parts["rest"], count, FLOATS[dtype])
            rest = ((folded >> 1) & torch.iinfo(folded.dtype).max) ^ -(folded & 1)
            x = (product(parts["left"], parts["right"], dtype).flatten().view(folded.dtype) + rest).view(dtype)
        case other:
            raise ValueError(f"it has the unknown coding {other!r}")
    return x.reshape(shape)
