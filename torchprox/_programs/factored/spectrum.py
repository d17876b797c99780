"""The low end of a dual matrix's spectrum: a bound on its least eigenvalue, and directions of negative curvature."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.loop import normal
from torchprox._core.points import split
from torchprox.linalg._decompositions import eigh, orthonormal
from torchprox.linalg._iterative.lanczos import LeastEigenvalue, least_eigenvalue, recurrence
from torchprox.linalg._reductions import Map

DENSE = 200  # up to this many rows the matrix is formed and decomposed. Above it, only products are used
WORTHWHILE = 0.1  # the share of the least eigenvalue from which a direction is taken
GAIN = 30  # of one filter at the least eigenvalue, beside the positive ones
HIGHEST_DEGREE, ROUNDS = 150, 5  # the most products of a filter, and the most filters
NEAR = 0.5  # the share of the least eigenvalue that is enough
STIRRING = 0.1  # the noise in a warm column, without which a direction that has newly turned negative would be missed


def dense(apply: Map, like: Tensor) -> Tensor:
    """The matrix of a map on columns such as the vector `like`."""
    identity = torch.eye(len(like), dtype=like.dtype, device=like.device)
    return torch.cat([apply(part.contiguous()) for part in split(identity, 64, 1)], 1)


def descents(values: Tensor, vectors: Tensor) -> Tensor:
    """Those of some ascending eigenpairs that are worth a column, each as long as its curvature suggests."""
    count = max(1, int((values < WORTHWHILE * values[0]).sum()))
    return vectors[:, :count] * values[:count].abs().sqrt()


def least(
    apply: Map, like: Tensor, source: torch.Generator, enough: Callable[[float, float], bool], steps: int
) -> LeastEigenvalue:
    """For a small matrix, `vector()` gives its `descents`."""
    if len(like) > DENSE:
        return least_eigenvalue(recurrence(lambda v: apply(v[:, None])[:, 0]), like, source, enough, steps)
    matrix = dense(apply, like)
    if not matrix.isfinite().all():
        return LeastEigenvalue(-math.inf, math.nan, 0, lambda: matrix[:, :0])
    values, vectors = eigh(matrix)
    lowest, margin = float(values[0]), math.sqrt(len(like)) * torch.finfo(values.dtype).eps * float(values.abs().max())
    return LeastEigenvalue(lowest - margin, lowest, 0, lambda: descents(values, vectors))


def ritz_pairs(apply: Map, block: Tensor) -> tuple[Tensor, Tensor]:
    """The best eigenvalues and vectors within the span of these columns."""
    basis = orthonormal(block).contiguous()
    values, turn = eigh((basis.T @ apply(basis)).nan_to_num())
    return values, basis @ turn


class BlockSolver:
    """Subspace iteration with Chebyshev's filter, which needs no inner products. Each call starts from the last."""

    def __init__(self, source: torch.Generator) -> None:
        self.source, self.block = source, torch.empty(0, 0, device="cpu")

    def descents(self, apply: Map, like: Tensor, found: LeastEigenvalue, count: int) -> Tensor:
        """Up to `count` directions for a factor such as `like`. `found` has the ends of the spectrum."""
        block = normal(like.new_empty(len(like), count), self.source) / math.sqrt(len(like))
        if warm := min(count, self.block.shape[1]):
            block[:, :warm].mul_(STIRRING).add_(self.block[:, :warm])
        half = found.reach / 2
        degree = math.ceil(
            math.log(2 * GAIN) / max(math.acosh(1 - found.estimate / half), math.log(2 * GAIN) / HIGHEST_DEGREE)
        )
        useful = 0
        for _ in range(ROUNDS):
            before, block = block, apply(block).div_(half).sub_(block)
            for _ in range(degree - 1):
                check_deadline()
                before, block = block, before.add(block, alpha=2).neg_().add_(apply(block), alpha=2 / half)
            values, block = ritz_pairs(apply, block)
            earlier, useful = useful, int((values < WORTHWHILE * found.estimate).sum())
            if useful in (earlier, count) and values[0] < NEAR * found.estimate:
                break
        self.block = block
        return descents(values, block)
