"""The polar factor UVᴴ. For many small matrices in float32, products alone find it sooner than their SVDs."""

import torch
from torch import Tensor

from torchprox._core.points import needs_grad, promote, work_dtype
from torchprox._core.precision import full_precision
from torchprox._core.waits import partition
from torchprox._kernels import is_plain
from torchprox.linalg._decompositions import straightened
from torchprox.linalg._spectral import spectral_map

LONGEST_SIDE, FEWEST = 32, 256
NEAR = 0.01  # an error that each step squares, so that two more end it
# The factors by which a round stretches the matrices before each step. The first is for those that are nearly there.
# The others bring all singular values from [0.005, 1] to 1, with a cap that keeps the largest from losing digits.
ROUNDS = (1.0, 1.0), *[(1.6, 1.6, 1.6, 1.6, 1.58, 1.43, 1.18, 1.03, 1.0)] * 2


def _by_svd(x: Tensor) -> Tensor:
    return spectral_map(x, lambda values: 0 * values + 1)


def _by_steps(x: Tensor) -> Tensor:
    """Newton and Schulz's steps on tall matrices. One that is too near a lower rank for them gets an SVD."""
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    near = x / x.abs().amax((1, 2), keepdim=True)
    near = near * (near.mT @ near).abs().sum(2, keepdim=True).amax(1, keepdim=True).rsqrt()  # no value is over 1
    found, at = torch.empty_like(x), torch.arange(len(x), device=x.device)
    for stretches in ROUNDS:
        for stretch in stretches:
            near = straightened(near if stretch == 1 else stretch * near)
        done, left = partition(torch.linalg.matrix_norm(near.mT @ near - identity) < NEAR)
        found[at[done]] = straightened(straightened(near[done]))
        near, at = near[left], at[left]
        if not len(at):
            return found
    found[at] = _by_svd(x[at])
    return found


def polar_factor(x: Tensor) -> Tensor:
    """The nearest matrices with orthonormal columns, or rows if they are wide."""
    is_many_small = x.shape[:-2].numel() >= FEWEST and 0 < min(x.shape[-2:]) <= max(x.shape[-2:]) <= LONGEST_SIDE
    if not (is_plain(x) and is_many_small) or needs_grad(x) or work_dtype(x.dtype) != torch.float32:
        return _by_svd(x)
    if x.shape[-2] < x.shape[-1]:
        return polar_factor(x.mT).mT
    with full_precision(x):
        return _by_steps(promote(x).flatten(0, -3)).reshape(x.shape).to(x.dtype)
