"""Problems whose cost and constraints are linear in X = UUᵀ, as the Burer-Monteiro solver sees them."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchprox._core.points import split
from torchprox._core.private import tree_map_only
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._iterative.lanczos import LeastEigenvalue, least_eigenvalue, recurrence
from torchprox.linalg._reductions import Map
from torchprox.linalg._ridge import cholesky_solve

DENSE = 500
"""Up to this many rows, the matrix Σ wᵢAᵢ is formed and decomposed. Above it, only products are used."""

Holder = TypeVar("Holder")


def in_single(holder: Holder) -> Holder:
    """A copy of a model or a manifold, with float32 in place of its float64 tensors."""
    twin = copy.copy(holder)
    vars(twin).update(tree_map_only(Tensor, lambda x: x.float() if x.is_floating_point() else x, vars(holder)))
    return twin


class QuadraticModel(ABC):
    """min ⟨A₀, X⟩ subject to ⟨Aᵢ, X⟩ = bᵢ for the first `equalities` constraints and ≤ bᵢ for the rest.

    The costly part of both products is the `image` of a factor. It is linear, so a solver updates it along a line.
    """

    size: int
    b: Tensor
    equalities: int
    max_rank: int
    lanczos_steps = 5000
    trace: float | None = None  # a bound on tr X over the feasible set

    @abstractmethod
    def image(self, u: Tensor) -> Tensor:
        """Whatever linear function of U the two products need."""

    @abstractmethod
    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        """⟨AᵢU, V⟩ for i = 0, …, m."""

    @abstractmethod
    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        """Σ weightsᵢ AᵢU over i = 0, …, m."""

    def preconditioner(self, u: Tensor, image: Tensor, weights: Tensor, beta: Tensor, shift: float) -> Map | None:
        """Near the inverse of 2(|S| + shift) + Jᵀ diag(β) J, with S = Σ weightsᵢAᵢ and J the Jacobian. Or None."""
        return None

    def in_single(self) -> "QuadraticModel":
        """A twin whose products are in float32. The constraints' values stay differences in float64."""
        twin = in_single(self)
        twin.b = self.b
        return twin

    def apply(self, weights: Tensor, u: Tensor) -> Tensor:
        """`combine`, for a factor whose image is not at hand."""
        return self.combine(weights, u, self.image(u))

    def dense(self, weights: Tensor) -> Tensor:
        """Σ weightsᵢAᵢ as a matrix."""
        identity = torch.eye(self.size, dtype=weights.dtype, device=weights.device)
        return torch.cat([self.apply(weights, part.contiguous()) for part in split(identity, 64, 1)], 1)

    def least(
        self, weights: Tensor, source: torch.Generator, enough: Callable[[float, float], bool]
    ) -> LeastEigenvalue:
        """The least eigenvalue of Σ weightsᵢAᵢ. Its `vector()` is a matrix of one or more directions of descent."""
        if self.size > DENSE:
            advance = recurrence(lambda v: self.apply(weights, v[:, None])[:, 0])
            found = least_eigenvalue(advance, weights.new_empty(self.size), source, enough, self.lanczos_steps)
            return LeastEigenvalue(found.lower, found.estimate, found.steps, lambda: found.vector()[:, None])
        matrix = self.dense(weights)
        if not matrix.isfinite().all():
            return LeastEigenvalue(-math.inf, math.nan, 0, lambda: matrix[:, :0])
        values, vectors = eigh(matrix)
        least, margin = float(values[0]), self.size * torch.finfo(values.dtype).eps * float(values.abs().max())
        return LeastEigenvalue(least - margin, least, 0, lambda: vectors[:, : max(1, int((values < least / 10).sum()))])

    def woodbury(self, u: Tensor, image: Tensor, base: Map, schur: Tensor, beta: Tensor) -> Map | None:
        """The inverse of M + Jᵀ diag(β) J, given `base` = M⁻¹ and `schur` = J M⁻¹ Jᵀ, which is overwritten."""
        root = beta.sqrt()
        schur.mul_(root).mul_(root[:, None])
        schur.diagonal().mul_(1 + 100 * torch.finfo(schur.dtype).eps).add_(1)
        factor, failed = torch.linalg.cholesky_ex(schur)
        if failed:
            return None

        def solve(v: Tensor) -> Tensor:
            v = base(v)
            weights = root * cholesky_solve(factor, root * self.measure(u, image, v)[1:])
            return v - base(self.combine(torch.cat([weights.new_zeros(1), 4 * weights]), u, image))

        return solve
