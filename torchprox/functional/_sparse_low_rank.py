"""Writing a matrix as a sparse one plus one of low rank, by fitting each in turn to what the other leaves."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.linalg._partial_svd import partial_svd, power_step

Choose = Callable[[Tensor], Tensor]
"""Gives the mask of the entries that the sparse part may hold."""

STALLED = 0.999  # a round that leaves more than this share of the error ends the run
ROUNDS = 300
STAGES = 4  # in which the rank grows, so that large outliers do not take the place of small singular values


class Decomposition(NamedTuple):
    """sparse + left @ basisᵀ. The basis is orthonormal, and `error` is the distance from the matrix."""

    sparse: Tensor
    left: Tensor
    basis: Tensor
    error: Tensor

    def total(self) -> Tensor:
        return torch.addmm(self.sparse, self.left, self.basis.T)


def _completed(x: Tensor, left: Tensor, basis: Tensor, choose: Choose) -> Decomposition:
    rest = torch.addmm(x, left, basis.T, alpha=-1)
    sparse = rest * choose(rest)
    return Decomposition(sparse, left, basis, (rest - sparse).norm())


def begin(x: Tensor, sparse: Tensor, rank: int, choose: Choose) -> Decomposition:
    """One round from a guess of the sparse part."""
    left, values, basis = partial_svd(x - sparse, rank)
    return _completed(x, left * values, basis, choose)


def next_round(x: Tensor, last: Decomposition, choose: Choose) -> Decomposition:
    """One round, in which a step of the power method stands in for the SVD. x may have moved since the last."""
    rest = x - last.sparse
    basis = power_step(rest, last.basis) if last.basis.numel() else last.basis
    return _completed(x, rest @ basis, basis, choose)


def _settled(x: Tensor, split: Decomposition, choose: Choose) -> Decomposition:
    for _ in range(ROUNDS):
        last, split = split, next_round(x, split, choose)
        if not split.error < STALLED * last.error:
            break
    return split


def best_split(x: Tensor, rank: int, choose: Choose) -> Decomposition:
    """The better of two runs: with the low rank fitted first, and with the largest entries set aside first."""
    low_rank_first = _settled(x, begin(x, torch.zeros_like(x), rank, choose), choose)
    sparse = x * choose(x)
    for stage in sorted({-(-rank * (i + 1) // STAGES) for i in range(STAGES)}):
        sparse_first = _settled(x, begin(x, sparse, stage, choose), choose)
        sparse = sparse_first.sparse
    return min(low_rank_first, sparse_first, key=lambda split: float(split.error))
