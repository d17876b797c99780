"""The cone of a linear program, 0 ≤ x ≤ upper.

An upper bound is one more equation, x + s = upper, which is eliminated from the normal equations. The slacks s, and
their equations, come last in the vectors.
"""

import torch
from torch import Tensor

from torchprox._programs.interior.method import shifted_solver
from torchprox.linalg._maps import LinearMap
from torchprox.linalg._reductions import Map
from torchprox.linalg._ridge import DENSE, sparse_solver

TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step takes
MOST_CENTRING = 0.1  # caps Mehrotra's rule after a short predictor step


class OrthantScaling:
    """The scaling of nonnegative entries, by √(x/z)."""

    solve: Map

    def __init__(self, x: Tensor, z: Tensor) -> None:
        self.weights, self.point = x / z, (x * z).sqrt()
        self.roots = self.weights.sqrt()

    def down(self, v: Tensor) -> Tensor:
        return self.roots * v

    up = down

    def corrected(self, mu: float, dx: Tensor, dz: Tensor) -> Tensor:
        return (mu - dx * dz) / self.point - self.point

    def steepest(self, dx: Tensor, dz: Tensor | None) -> float:
        falls = torch.minimum(dx, -self.point - dx if dz is None else dz) / self.point
        return -float(falls.min()) if len(falls) else 0.0


def _normal_solver(matrix: LinearMap, weights: Tensor) -> Map:
    """r ↦ (A diag(weights) Aᵀ)⁻¹r."""
    if matrix.sparse is not None and matrix.shape[0] > DENSE:
        solve = sparse_solver(matrix.sparse.multiply(weights.cpu().numpy()[None]).tocsr() @ matrix.sparse.T)
        return lambda r: torch.from_numpy(solve(r.cpu().numpy())).to(r.device)
    gram = matrix.gram(weights)
    assert gram is not None
    return shifted_solver(gram)


class Orthant:
    """A `Cone`. The entries `capped` have upper bounds."""

    def __init__(self, matrix: LinearMap, capped: Tensor) -> None:
        self.matrix, self.adjoint, (self.m, self.n), self.capped = matrix, matrix.T, matrix.shape, capped
        self.identity = matrix.zeros(self.n + len(capped)) + 1

    def forward(self, x: Tensor) -> Tensor:
        if not len(self.capped):
            return self.matrix @ x
        return torch.cat([self.matrix @ x[: self.n], x[self.capped] + x[self.n :]])

    def backward(self, y: Tensor) -> Tensor:
        if not len(self.capped):
            return self.adjoint @ y
        return torch.cat([(self.adjoint @ y[: self.m]).index_add(0, self.capped, y[self.m :]), y[self.m :]])

    def least(self, v: Tensor) -> float:
        return float(v.min()) if len(v) else 0.0

    def take_care(self) -> None:
        return

    def rule(self, length: float) -> tuple[float, float]:
        return (1 - length) ** 2 * min(MOST_CENTRING, 1 - length), TO_BOUNDARY

    def scaling(self, x: Tensor, z: Tensor) -> OrthantScaling | None:
        if len(x) and not self.least(torch.minimum(x, z)) > 0:
            return None
        scaling = OrthantScaling(x, z)
        d = scaling.weights
        own, slack = d[self.capped], d[self.n :]
        inner = _normal_solver(self.matrix, d[: self.n].index_copy(0, self.capped, own * slack / (own + slack)))

        def once(r: Tensor) -> Tensor:
            if not len(self.capped):
                return inner(r)
            spread = d.new_zeros(self.n).index_copy_(0, self.capped, own * r[self.m :] / (own + slack))
            top = inner(r[: self.m] - self.matrix @ spread)
            return torch.cat([top, (r[self.m :] - own * (self.adjoint @ top)[self.capped]) / (own + slack)])

        def refined(r: Tensor) -> Tensor:
            y = once(r)
            return y + once(r - self.forward(d * self.backward(y)))

        scaling.solve = refined
        return scaling
