"""Eigendecompositions of many small symmetric matrices, by Jacobi's method. cuSOLVER would make the host wait.

Step r turns all pairs (i, i xor r) at once, so the steps of one sweep meet every pair.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchprox._kernels.cuda import _tiles
from torchprox._kernels.cuda._tiles import anywhere, launch

MOST_SWEEPS = constexpr(30)  # it converges quadratically, in under ten


@triton.jit
def _largest(a: tensor) -> tensor:
    return tl.max(tl.max(tl.abs(a), 2, keep_dims=True), 1, keep_dims=True)


@triton.jit
def _turned(a: tensor, partner: tensor, cosine: tensor, sine: tensor) -> tensor:
    """The transpose of the matrix with each row turned toward its partner."""
    return tl.trans(cosine * a - sine * tl.gather(a, tl.broadcast_to(partner, a.shape), 1), 0, 2, 1)


@triton.jit(do_not_specialize=["count", "side"])
def _eigh(
    x: tensor,
    values: tensor,
    vectors: tensor,
    count: tensor,
    side: tensor,
    EPS: constexpr,
    MATRICES: constexpr,
    SIDE: constexpr,
) -> None:
    matrix = tl.program_id(0).to(tl.int64) * MATRICES + tl.arange(0, MATRICES)[:, None, None]
    i, j = tl.arange(0, SIDE)[None, :, None], tl.arange(0, SIDE)[None, None, :]
    exists = (matrix < count) & (i < side)
    a = tl.load(x + (matrix * side + tl.maximum(i, j)) * side + tl.minimum(i, j), exists & (j < side), 0.0)
    basis, sweeps = tl.broadcast_to((i == j).to(a.dtype), a.shape), 0  # its rows become the vectors
    while anywhere(_largest(tl.where(i == j, 0.0, a)) > _largest(a) * (EPS / 4)) & (sweeps < MOST_SWEEPS):
        step = 1
        while step < SIDE:
            partner = i ^ step
            pairs = tl.broadcast_to(partner, (MATRICES, SIDE, 1))
            diagonal = tl.sum(tl.where(j == i, a, 0.0), 2, keep_dims=True)
            off = tl.sum(tl.where(j == partner, a, 0.0), 2, keep_dims=True)
            off = tl.where(i < partner, off, tl.gather(off, pairs, 1))  # both rows have to find the very same angle
            ratio = (tl.gather(diagonal, pairs, 1) - diagonal) / (2 * off)
            is_forward = (ratio > 0) | ((ratio == 0) & (i < partner))
            tangent = tl.where(is_forward, 1.0, -1.0) / (tl.abs(ratio) + tl.sqrt(1 + ratio * ratio))
            tangent = tl.where(off == 0, 0.0, tangent)
            cosine = 1 / tl.sqrt(1 + tangent * tangent)
            sine = tangent * cosine
            a = tl.where(j == partner, 0.0, _turned(_turned(a, partner, cosine, sine), partner, cosine, sine))
            basis = tl.trans(_turned(basis, partner, cosine, sine), 0, 2, 1)
            step += 1
        sweeps += 1
    tl.store(values + matrix * side + i, tl.sum(tl.where(j == i, a, 0.0), 2, keep_dims=True), exists)
    basis /= tl.sqrt(tl.sum(basis * basis, 2, keep_dims=True))
    tl.store(vectors + (matrix * side + j) * side + i, basis, exists & (j < side))


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues and their vectors, from the lower triangles."""
    x, side = x.contiguous(), x.shape[-1]
    values, vectors, count = x.new_empty(x.shape[:-1]), torch.empty_like(x), x.numel() // side**2
    padded = max(triton.next_power_of_2(side), 2)
    matrices, eps = _tiles.TILE // 4 // padded**2, torch.finfo(x.dtype).eps
    launch(_eigh, (triton.cdiv(count, matrices),), x, values, vectors, count, side, eps, matrices, padded)
    values, order = values.sort()
    return values, vectors.gather(-1, order[..., None, :].expand_as(x))
