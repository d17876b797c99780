"""The Euclidean norm of each row, and the projection on its ball. Neither overflows nor underflows."""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._tiles import INF, launch, load, read, rows_of, store, total


@triton.jit(do_not_specialize=["count"])
def _norms(
    x: tensor, radii: tl.tuple, out: tensor, count: tensor, width: tensor, ROWS: constexpr, BLOCK: constexpr
) -> None:
    """With `radii`, each row is scaled into its ball. Without, `out` gets the norms."""
    row, exists = rows_of(count, ROWS)
    column = tl.arange(0, BLOCK)[None, :]
    at, mask = row * width + column, exists & (column < width)
    values = load(x + at, mask, 0.0)
    largest = tl.max(tl.abs(values), 1, keep_dims=True)
    unit = tl.where((largest > 0) & (largest < INF), largest, 1.0)
    norm = tl.sqrt(total((values / unit) * (values / unit))) * unit
    if radii is None:
        tl.store(out + row, norm, exists)
    else:
        radius = read(radii, row, 0, exists, values.dtype)
        store(out + at, values * tl.where(norm <= radius, (radius > 0).to(values.dtype), radius / norm), mask)


def _run(x: Tensor, radii: tuple | None, out: Tensor) -> Tensor:
    tile = _tiles.tiling(x.shape[1])
    launch(_norms, _tiles.grid(len(x), tile), x.contiguous(), radii, out, *x.shape, **tile)
    return out


def of_rows(x: Tensor) -> Tensor:
    """The norms, as a column."""
    return _run(x, None, x.new_empty(len(x), 1))


def project(x: Tensor, radius: float | Tensor) -> Tensor:
    """x min(1, radius / ‖x‖)."""
    return _run(x, _tiles.operand(radius, x), torch.empty_like(x, memory_format=torch.contiguous_format))
