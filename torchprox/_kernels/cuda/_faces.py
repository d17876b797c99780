"""The backward pass of a projection on a face that has some free entries and one equation ⟨a, u⟩ = b.

On the free entries the gradient g becomes g − ma, with m = ⟨a, g⟩ / ⟨a, a⟩ over them. That m is the gradient of b.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._tiles import launch, load, read, rows_of, store, total

REGISTERS = 1 << 15  # bytes of a row of gradients that one program can hold beside their normal


@triton.jit
def _on_face(
    face: tl.tuple, normals: tl.tuple, row: tensor, column: tensor, mask: tensor, REAL: constexpr, IS_LONG: constexpr
) -> tuple:
    """g and a, with zeros where an entry is not free. A loss may have an infinite slope there."""
    grad, free, inside, width = face
    normal = read(normals, row, column, mask, REAL)
    if free is not None:
        is_free = tl.load(free + row * width + column, mask, False)
        normal = tl.where(is_free, normal, 0.0)
    else:
        is_inside = tl.load(inside + row)  # a mask of the whole tile would load it once for each entry
        is_free = (normal != 0) | is_inside
        signs = tl.where(normal > 0, 1.0, tl.where(normal < 0, -1.0, normal))  # NaN stays
        normal = tl.where(is_inside, 0.0, signs)
    # A long row's result is mostly sparse, and a narrower mask saves reading the rest of its gradient twice.
    needed = mask & is_free if IS_LONG else mask
    return tl.where(is_free, load(grad + row * width + column, needed, 0.0), 0.0), normal


@triton.jit
def _share(pull: tensor, square: tensor) -> tensor:
    return tl.where(square == 0, 0.0, pull / square)


@triton.jit
def _less(grad: tensor, normal: tensor, share: tensor) -> tensor:
    return tl.where(normal == 0, grad, grad - share * normal)


@triton.jit(do_not_specialize=["count"])
def _short(
    out: tensor,
    shares: tensor,
    face: tl.tuple,
    normals: tl.tuple,
    count: tensor,
    REAL: constexpr,
    ROWS: constexpr,
    BLOCK: constexpr,
) -> None:
    row, exists = rows_of(count, ROWS)
    row = tl.minimum(row, count - 1)  # the spare rows of the last tile read the last row's flag
    column, width = tl.arange(0, BLOCK)[None, :], face[3]
    mask = exists & (column < width)
    grad, normal = _on_face(face, normals, row, column, mask, REAL, False)
    share = _share(total(grad * normal), total(normal * normal))
    store(out + row * width + column, _less(grad, normal, share), mask)
    tl.store(shares + row, share, exists)


@triton.jit
def _long(
    out: tensor,
    shares: tensor,
    face: tl.tuple,
    normals: tl.tuple,
    sums: tensor,
    span: tensor,
    ADDS: constexpr,
    WRITES: constexpr,
    REAL: constexpr,
    PARTS: constexpr,
    BLOCK: constexpr,
) -> None:
    """One part of a row. Where a row has several, one launch `ADDS` their `sums`, and a second one `WRITES`."""
    row, part, width = rows_of(tl.num_programs(0), 1)[0], tl.program_id(1), face[3]
    first, lanes, sums = part.to(tl.int64) * span, tl.arange(0, BLOCK)[None, :], sums + row * 2 * PARTS
    stop = tl.minimum(first + span, width)
    if ADDS:
        pulls, squares, start = tl.zeros((1, BLOCK), REAL), tl.zeros((1, BLOCK), REAL), first
        while start < stop:
            grad, normal = _on_face(face, normals, row, start + lanes, lanes < stop - start, REAL, True)
            pulls, squares = pulls + grad * normal, squares + normal * normal
            start += BLOCK
        pull, square = total(pulls), total(squares)
        tl.store(sums + part, pull)
        tl.store(sums + PARTS + part, square)
    else:
        sums += tl.arange(0, PARTS)[None, :]
        pull, square = total(tl.load(sums)), total(tl.load(sums + PARTS))
    if WRITES:
        share, start = _share(pull, square), first
        while start < stop:
            grad, normal = _on_face(face, normals, row, start + lanes, lanes < stop - start, REAL, True)
            store(out + row * width + start + lanes, _less(grad, normal, share), lanes < stop - start)
            start += BLOCK
        tl.store(shares + row, share, part == 0)


def along_face(
    grad: Tensor, normal: float | Tensor, free: Tensor | None, inside: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The gradients of the rows and of b.

    Without `free`, `normal` is a point whose nonzeros are free, and its signs are a. A row `inside` has no equation.
    """
    grad, (count, width), dtype = grad.contiguous(), grad.shape, _tiles.work_dtype(grad)
    out, shares = torch.empty_like(grad), grad.new_empty(count, 1, dtype=dtype)
    shared, real = (
        (out, shares, (grad, free, inside, width), _tiles.operand(normal, grad)),
        _tiles.precision(grad)["REAL"],
    )
    if width * dtype.itemsize <= REGISTERS:
        tile = _tiles.tiling(width)
        launch(_short, _tiles.grid(count, tile), *shared, count, real, **tile)
        return out, shares
    parts, span = _tiles.parts_of(count, width)
    sums = shares.new_empty(count, 2 * parts)
    for stage in [(True, True)] if parts == 1 else [(True, False), (False, True)]:
        launch(_long, (count, parts), *shared, sums, span, *stage, real, parts, _tiles.TILE, num_warps=8)
    return out, shares
