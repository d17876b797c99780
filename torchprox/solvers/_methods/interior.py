"""Newton's method on the homogeneous self-dual form of min cᵀx subject to Ax = b and 0 ≤ x ≤ upper.

It follows Mehrotra's predictor and corrector. An upper bound is one more equation, x + s = upper, which is eliminated
from the normal equations. As τ → 0 the iterates tend to a certificate that there is no solution.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox._core.points import TINY
from torchprox._core.result import Status
from torchprox.linalg._maps import LinearMap
from torchprox.linalg._reductions import Map, dot, largest
from torchprox.linalg._ridge import DENSE, cholesky_solve, sparse_solver

INCONSISTENT, FARKAS = 1e-8, 1e-7  # a relative miss of Ax = b beyond rounding, and the accuracy of the proof
VANISHED, CERTIFICATE = 1e-6, 1e-9  # τ/κ at which a certificate is looked for, and its relative accuracy
LEAST_GAP, MOST_STEPS = 1e-24, 200  # a gap past float64's digits, and several times the steps that a problem needs
TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step takes
MOST_CENTRING = 0.1  # caps Mehrotra's rule after a short predictor step


def _normal_solver(matrix: LinearMap, weights: Tensor) -> Map:
    """r ↦ (A diag(weights) Aᵀ)⁻¹r, with its diagonal raised just enough for it to be factored."""
    if matrix.sparse is not None and matrix.shape[0] > DENSE:
        solve = sparse_solver(matrix.sparse.multiply(weights.cpu().numpy()[None]).tocsr() @ matrix.sparse.T)
        return lambda r: torch.from_numpy(solve(r.cpu().numpy())).to(r.device)
    gram = matrix.gram(weights)
    assert gram is not None
    diagonal = gram.diagonal().clone().masked_fill_(gram.diagonal() == 0, 1.0)
    for power in range(-14, 1, 2):
        gram.diagonal().copy_(diagonal * (1 + 10**power))
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not failed:
            break
    return lambda r: cholesky_solve(factor, r) if len(r) else r


class Interior:
    """One run. Its vectors have the slacks of the upper bounds, and their equations, at the end."""

    def __init__(self, matrix: LinearMap, b: Tensor, c: Tensor, upper: Tensor) -> None:
        self.matrix, self.adjoint, (self.m, self.n) = matrix, matrix.T, matrix.shape
        self.capped = upper.isfinite().nonzero()[:, 0]
        self.b, self.c = torch.cat([b, upper[self.capped]]), torch.cat([c, c.new_zeros(len(self.capped))])

    def _forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.matrix @ x[: self.n], x[self.capped] + x[self.n :]])

    def _backward(self, y: Tensor) -> Tensor:
        return torch.cat([(self.adjoint @ y[: self.m]).index_add(0, self.capped, y[self.m :]), y[self.m :]])

    def _solver(self, d: Tensor) -> Map:
        own, slack = d[self.capped], d[self.n :]
        inner = _normal_solver(self.matrix, d[: self.n].index_copy(0, self.capped, own * slack / (own + slack)))

        def once(r: Tensor) -> Tensor:
            spread = d.new_zeros(self.n).index_copy_(0, self.capped, own * r[self.m :] / (own + slack))
            top = inner(r[: self.m] - self.matrix @ spread)
            return torch.cat([top, (r[self.m :] - own * (self.adjoint @ top)[self.capped]) / (own + slack)])

        return lambda r: (y := once(r)) + once(r - self._forward(d * self._backward(y)))

    def _contradictory(self, solve: Map) -> bool:
        """Whether some y has Aᵀy = 0 < bᵀy. The steps cannot find it, since their normal equations have no solution."""
        miss = self.b - self._forward(self._backward(solve(self.b)))
        if not largest(miss) > INCONSISTENT * largest(self.b):
            return False
        y = solve(miss)
        return largest(self._backward(y)) < FARKAS * dot(self.b, y)

    def steps(self) -> Iterator[tuple[Tensor, Tensor, Status | None]]:
        """x, the multipliers of Ax = b, and a status once there is no going on. "unbounded" means only a ray."""
        b, c = self.b, self.c
        x, z, y = c.new_ones(len(c) + 1), c.new_ones(len(c) + 1), torch.zeros_like(b)  # τ and κ come last
        for count in itertools.count():
            tau, kappa, mu = float(x[-1]), float(z[-1]), dot(x, z) / len(x)
            image, pull, gain, cost = self._forward(x[:-1]), self._backward(y), dot(b, y), dot(c, x[:-1])
            in_range = TINY < tau < 1 / TINY and mu > LEAST_GAP * tau**2
            status = None if in_range and count <= MOST_STEPS else Status.STALLED
            if tau < VANISHED * kappa and gain > 0 and largest(pull.clamp(min=0)) <= CERTIFICATE * gain:
                status = Status.INFEASIBLE
            elif tau < VANISHED * kappa and cost < 0 and largest(image) <= -CERTIFICATE * cost:
                status = Status.UNBOUNDED
            yield x[: self.n] / tau, y[: self.m] / tau, status
            primal, dual, d = tau * b - image, tau * c - pull - z[:-1], x[:-1] / z[:-1]
            solve = self._solver(d)
            if count == 0 and self._contradictory(solve):
                yield x[: self.n], y[: self.m], Status.INFEASIBLE
            q = solve(b + self._forward(d * c))
            p = d * (self._backward(q) - c)
            target, share = -x * z, 1.0
            for corrector in (False, True):
                right = share * dual - target[:-1] / x[:-1]
                v = solve(share * primal + self._forward(d * right))
                u = d * (self._backward(v) - right)
                rise = share * (kappa + cost - gain) + float(target[-1]) / tau + dot(c, u) - dot(b, v)
                turn = rise / (kappa / tau + dot(p / d, p))
                dx = torch.cat([u + turn * p, x.new_full((1,), turn)])
                dz = (target - z * dx) / x
                steepest = float(torch.maximum(-dx / x, -dz / z).max())
                length = 1 / max(steepest / (TO_BOUNDARY if corrector else 1.0), 1.0)
                centre = (1 - length) ** 2 * min(MOST_CENTRING, 1 - length)
                target, share = centre * mu - x * z - dx * dz, 1 - centre
            x, z, y = x + length * dx, z + length * dz, y + length * (v + turn * q)
