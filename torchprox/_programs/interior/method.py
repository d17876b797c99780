"""Newton's method on the homogeneous self-dual form of min cᵀx subject to Ax = b, with x in a symmetric cone.

It follows Mehrotra's predictor and corrector, in the scaling of Nesterov and Todd, which maps x and the dual slack z to
one point λ. As τ → 0 the iterates tend to a certificate that there is no solution.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchprox._core.points import TINY
from torchprox._core.result import Status
from torchprox.linalg._reductions import Map, dot, dots, largest, norm
from torchprox.linalg._ridge import cholesky_solve

INCONSISTENT, FARKAS = 1e-8, 1e-7  # a relative miss of Ax = b beyond rounding, and the accuracy of the proof
VANISHED, CERTIFICATE = 1e-6, 1e-9  # τ/κ at which a certificate is looked for, and its relative accuracy
LEAST_GAP, MOST_STEPS = 1e-24, 200  # a gap past float64's digits, and several times the steps that a problem needs
EXACT = 1e-13  # a residual of unit equations that needs no more work
REFINEMENTS, MISS = 8, 0.01  # of a step that misses its equations by more than this share of their residual


class ConeScaling(Protocol):
    """A linear map G with Gᵀz = G⁻¹x = `point`."""

    point: Tensor
    solve: Map  # with A G Gᵀ Aᵀ

    def down(self, v: Tensor) -> Tensor:
        """Gᵀv."""

    def up(self, v: Tensor) -> Tensor:
        """Gv."""

    def corrected(self, mu: float, dx: Tensor, dz: Tensor) -> Tensor:
        """The r with λ ∘ r = μ − λ ∘ λ − dx ∘ dz."""

    def steepest(self, dx: Tensor, dz: Tensor | None) -> float:
        """One over the longest step from λ along both that stays in the cone. None stands for dz = −λ − dx."""


class Cone(Protocol):
    """A cone with its matrix A, and how boldly steps may be taken in it."""

    @property
    def identity(self) -> Tensor:
        """The centre, from which a run starts."""

    def forward(self, x: Tensor) -> Tensor:
        """Ax."""

    def backward(self, y: Tensor) -> Tensor:
        """Aᵀy."""

    def least(self, v: Tensor) -> float:
        """The least eigenvalue of v."""

    def scaling(self, x: Tensor, z: Tensor) -> ConeScaling | None:
        """None if rounding has taken x or z out of the cone."""

    def take_care(self) -> None:
        """Solve the equations of later scalings more exactly, at a higher cost. It may have no way to."""

    def rule(self, length: float) -> tuple[float, float]:
        """From the predictor's length: the share of μ to aim at, and the share of the way to the boundary to go."""


def shifted_solver(gram: Tensor) -> Map:
    """r ↦ gram⁻¹r, from its upper triangle, with the diagonal raised in place just enough for it to be factored."""
    diagonal = gram.diagonal().clone().masked_fill_(gram.diagonal() == 0, 1.0)
    for power in range(-15, 2, 1 if len(gram) < 1000 else 2):
        gram.diagonal().copy_(diagonal * (1 + 10**power))
        factor, failed = torch.linalg.cholesky_ex(gram.T)
        if not failed:
            break
    return lambda r: cholesky_solve(factor, r) if len(r) else r


def contradiction(cone: Cone, b: Tensor, solve: Map) -> Tensor | None:
    """A y with Aᵀy = 0 < bᵀy, or None. `solve` is with AAᵀ. Steps cannot find it, since their equations fail too."""
    miss = b - cone.forward(cone.backward(solve(b)))
    if not largest(miss) > INCONSISTENT * largest(b):
        return None
    y = solve(miss)
    return y if largest(cone.backward(y)) < FARKAS * dot(b, y) else None


def certificate(cone: Cone, b: Tensor, c: Tensor, x: Tensor, y: Tensor, accuracy: float) -> Status | None:
    """What y proves as a ray, or else x, which lies in the cone."""
    gain, cost = dot(b, y), dot(c, x)
    if gain > 0 and cone.least(-cone.backward(y)) >= -accuracy * gain:
        return Status.INFEASIBLE
    return Status.UNBOUNDED if cost < 0 and largest(cone.forward(x)) <= -accuracy * cost else None


@dataclass
class Interior:
    """One run. Between steps, `z` is the dual slack of the last point, and `c` may be changed a little."""

    cone: Cone
    b: Tensor
    c: Tensor

    def _refined(self, scaling: ConeScaling, goal: Tensor, dx: Tensor, dy: Tensor, floor: float) -> tuple[Tensor, ...]:
        """A scaled step that meets A G dx = goal more closely: dx, G dx and dy.

        The normal equations lose digits as they near a degenerate solution. Their factor still makes CG quick.
        """
        move = scaling.up(dx)
        miss = goal - self.cone.forward(move)
        best, least = (dx, move, dy), norm(miss)
        direction, before = torch.zeros_like(dy), math.inf
        for _ in range(REFINEMENTS):
            if least <= MISS * floor:
                break
            solved = scaling.solve(miss)
            size = dot(miss, solved)
            if not size > 0:
                break
            direction, before = solved + size / before * direction, size
            change = scaling.down(self.cone.backward(direction))
            bend = dot(change, change)
            if not bend > 0:
                break
            dx, move, dy = (
                dx + size / bend * change,
                move + size / bend * scaling.up(change),
                dy + size / bend * direction,
            )
            miss = goal - self.cone.forward(move)
            if (left := norm(miss)) < least:
                best, least = (dx, move, dy), left
        if least > MISS * floor:
            self.cone.take_care()
        return best

    def steps(self) -> Iterator[tuple[Tensor, Tensor, Status | None]]:
        """x, the multipliers of Ax = b, and a status once there is no going on. "unbounded" means only a ray."""
        cone, b = self.cone, self.b
        x, z, y, tau, kappa = cone.identity, cone.identity, torch.zeros_like(b), 1.0, 1.0
        degree = dot(x, z) + 1
        for count in itertools.count():
            mu, self.z = (dot(x, z) + tau * kappa) / degree, z / tau
            in_range = TINY < tau < 1 / TINY and mu > LEAST_GAP * tau**2 and count <= MOST_STEPS
            proved = certificate(cone, b, self.c, x, y, CERTIFICATE) if tau < VANISHED * kappa else None
            yield x / tau, y / tau, proved or (None if in_range else Status.STALLED)
            while (scaling := cone.scaling(x, z)) is None:
                yield x / tau, y / tau, Status.STALLED
            if count == 0:
                ray = contradiction(cone, b, scaling.solve)
                if ray is not None:
                    yield x, ray, Status.INFEASIBLE
            # The cost is taken as c − Aᵀy/τ, which stays small in the scaled space, and dy is measured from there.
            primal, dual = tau * b - cone.forward(x), tau * self.c - cone.backward(y) - z
            scaled_dual = scaling.down(dual)
            cost, pushed = (scaling.point + scaled_dual) / tau, cone.forward(x + scaling.up(scaled_dual))
            q = scaling.solve(b + pushed / tau)
            p = scaling.down(cone.backward(q)) - cost
            gap, bend = kappa + dot(cost, scaling.point), kappa / tau + dot(p, p)
            target, last, share, reach = -scaling.point, -tau * kappa, 1.0, 1.0
            for corrector in (False, True):
                right = share * scaled_dual - target
                v = scaling.solve(share * primal + (cone.forward(scaling.up(right)) if corrector else pushed))
                u = scaling.down(cone.backward(v)) - right
                along, gain = dots((cost, u), (b, v))
                turn = (share * gap + last / tau + along - gain) / bend
                dx, dy, rise = u + turn * p, v + turn * q, (last - kappa * turn) / tau
                if corrector:
                    dx, move, dy = self._refined(scaling, share * primal + turn * b, dx, dy, norm(primal) + EXACT * tau)
                steepest = max(scaling.steepest(dx, target - dx if corrector else None), -turn / tau, -rise / kappa)
                length = 1 / max(steepest / reach, 1.0)
                if not corrector:
                    centre, reach = cone.rule(length)
                    target, share = scaling.corrected(centre * mu, dx, target - dx), 1 - centre
                    last = centre * mu - tau * kappa - turn * rise
            dz = share * dual + turn / tau * (z + dual) - cone.backward(dy)
            x, z, y = x + length * move, z + length * dz, y + length * (dy + turn / tau * y)
            tau, kappa = tau + length * turn, kappa + length * rise
