"""A barrier method for the diagonal d ≥ 0 that brings S − diag d ⪰ 0 nearest to a matrix of low rank.

For a fixed d the best X is the projection of S − diag d, so the loss is a function of that matrix's eigenvalues. So is
the barrier −log det(S − diag d), and one decomposition gives the Newton step of both.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.points import TINY
from torchprox.functional._matrix import leading
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._reductions import dot

EQUAL = 1e-9  # eigenvalues this close are one, and their divided difference is dropped
FLATTEST = 1e-14  # the least curvature of the scaled Hessian that float64 resolves
FIRST_GAP, ZERO_LOSS = 0.1, 1e-6  # the barrier starts at this share of the loss, or of this if the loss is zero
ARMIJO, LOSS_NOISE, SHORTEST = (
    1e-4,
    1e-16,
    1e-10,
)  # the textbook sufficient fall, a unit loss's rounding, a failed search
SHRINK = 5  # of the barrier's weight, once a point is centred


@dataclass
class SpectralBarrier:
    """S has unit norm. `slack` is added to the eigenvalues in the barrier, so that a singular S has an interior."""

    s: Tensor
    rank: int
    bound: float
    slack: float

    def spectrum(self, d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The descending eigenvalues of S − diag d, those of X, and their vectors."""
        values, vectors = (t.flip(-1) for t in eigh(self.s - d.diag()))
        return values, leading(values.clamp(0, self.bound), self.rank), vectors

    def merit(self, d: Tensor, t: float) -> float:
        values, kept, _ = self.spectrum(d)
        barrier = (values + self.slack).log().sum() + d.log().sum()
        return float(((values - kept).square().sum() - t * barrier).nan_to_num(math.inf, math.inf))

    def newton(self, d: Tensor, t: float) -> tuple[Tensor, float]:
        """The step, with negative curvature turned positive, and the fall that its slope predicts."""
        values, kept, v = self.spectrum(d)
        excess, inverse = 2 * (values - kept), (v / (values + self.slack)) @ v.T
        grad = t * (inverse.diagonal() - 1 / d) - v.square() @ excess
        moving = (kept == 0) | (kept == self.bound)
        hessian = 2 * (v[:, moving] @ v[:, moving].T).square() + t * (inverse.square() + d.pow(-2).diag())
        for j in (~moving).nonzero()[:, 0].tolist():
            gaps = values - values[j]
            quotients = torch.where(moving & (gaps.abs() > EQUAL), excess / gaps, 0.0)
            hessian += 2 * ((v * quotients) @ v.T) * v[:, j].outer(v[:, j])
        scale = hessian.diagonal().abs().clamp(min=TINY).rsqrt()
        curvatures, axes = eigh(hessian * scale.outer(scale))
        step = -scale * (axes @ (axes.T @ (scale * grad) / curvatures.abs().clamp(min=FLATTEST)))
        return step, -dot(grad, step)

    def steps(self, d: Tensor, tol: float) -> Iterator[tuple[Tensor, float, bool]]:
        """d, a first-order estimate of how much lower the loss can go, and whether the search has failed."""
        count = 2 * len(d)
        t = FIRST_GAP * max(self.merit(d, 0.0), ZERO_LOSS) / count
        while True:
            step, fall = self.newton(d, t)
            here, length = self.merit(d, t) + LOSS_NOISE, 1.0
            while length > SHORTEST and not self.merit(d + length * step, t) <= here - ARMIJO * length * fall:
                length /= 2
            stuck, final = length <= SHORTEST, count * t <= tol / 2
            yield d, fall + count * t, stuck and final
            d = d if stuck else d + length * step
            t = t / SHRINK if (fall <= t or stuck) and not final else t
