"""Problems whose cost and constraints are linear in X = UUᵀ, as the Burer-Monteiro solver sees them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchprox._core.private import tree_map_only
from torchprox._programs.factored import spectrum
from torchprox._programs.factored.manifold import Frames
from torchprox.linalg._iterative.lanczos import LeastEigenvalue
from torchprox.linalg._reductions import Map
from torchprox.linalg._ridge import cholesky_solve

Holder = TypeVar("Holder")


def _in_single(holder: Holder) -> Holder:
    twin = copy.copy(holder)
    vars(twin).update(tree_map_only(Tensor, lambda x: x.float() if x.is_floating_point() else x, vars(holder)))
    return twin


class QuadraticModel(ABC):
    """min ⟨A₀, X⟩ subject to ⟨Aᵢ, X⟩ = bᵢ for the first `equalities` constraints and ≤ bᵢ for the rest.

    The costly part of both products is the `image` of a factor. It is linear, so a solver updates it along a line.

    The first `kept` equalities get no penalty. They are those of the `frames`, and then those that the `face` stands
    for: its rows are orthogonal and equally long, and `face` U = 0.
    """

    size: int
    b: Tensor
    equalities: int
    max_rank: int
    lanczos_steps = 50_000
    trace: float | None = None  # a bound on tr X over the feasible set
    kept = 0
    frames: Sequence[Frames] = ()
    face: Tensor | None = None

    @abstractmethod
    def image(self, u: Tensor) -> Tensor:
        """Whatever linear function of U the two products need."""

    @abstractmethod
    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        """⟨AᵢU, V⟩ for i = 0, …, m."""

    @abstractmethod
    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        """Σ weightsᵢ AᵢU over i = 0, …, m."""

    def line(self, u: Tensor, image: Tensor, v: Tensor, image_of_v: Tensor) -> Tensor:
        """⟨AᵢU, V⟩ and ⟨AᵢV, V⟩, as two rows."""
        return torch.stack([self.measure(u, image, v), self.measure(v, image_of_v, v)])

    def moved(self, u: Tensor, image: Tensor, v: Tensor, image_of_v: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """U + tV, and its image."""
        return u.add(v, alpha=t), image.add(image_of_v, alpha=t)

    def operator(self, weights: Tensor) -> Map:
        """`combine`, for many factors whose images are not at hand."""
        return lambda u: self.combine(weights, u, self.image(u))

    def squared_slopes(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        """About Σ weightsᵢ (AᵢU)², entry by entry. This is its mean over the rows, for matrices of norm 1."""
        return u.square().sum(0, keepdim=True) * (weights.sum() / self.size**2)

    def misses(self, u: Tensor, violations: Tensor) -> Tensor:
        """Each violation as the problem's last check will see it, if that can be stricter than the solver."""
        return violations[:0]

    def preconditioner(self, u: Tensor, image: Tensor, weights: Tensor, beta: Tensor, shift: float) -> Map | None:
        """Near the inverse of 2(|S| + shift) + Jᵀ diag(β) J, with S = Σ weightsᵢAᵢ and J the Jacobian. Or None."""
        return None

    def in_single(self) -> Any:
        """A twin whose products are in float32. The constraints' values stay differences in float64."""
        twin = _in_single(self)
        twin.b, twin.frames = self.b, list(map(_in_single, self.frames))
        return twin

    def on_face(self, weights: Tensor) -> Map:
        """The `operator` between two projections on the factors that the face allows."""
        apply = self.operator(weights)
        if self.face is None:
            return apply
        basis = self.face / self.face[0].norm()

        def project(v: Tensor) -> Tensor:
            return torch.addmm(v, basis.T, basis @ v, alpha=-1)

        return lambda v: project(apply(project(v)))

    def least(
        self, weights: Tensor, source: torch.Generator, enough: Callable[[float, float], bool], steps: int
    ) -> LeastEigenvalue:
        """The least eigenvalue of Σ weightsᵢAᵢ on the face, in at most about so many `steps`."""
        return spectrum.least(self.on_face(weights), weights.new_empty(self.size), source, enough, steps)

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
