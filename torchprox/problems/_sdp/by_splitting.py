"""An SDP by Douglas-Rachford steps between the cone and the equations.

A step costs one eigendecomposition of each block, however many constraints there are.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.loop import Iterate
from torchprox._core.result import Status
from torchprox._programs.interior.method import certificate, contradiction
from torchprox._programs.splitting.cones import positive_part
from torchprox._programs.splitting.steps import RELAXATION, product_with
from torchprox.linalg._reductions import norm
from torchprox.linalg._sparse_factor import gram_of, solver_of
from torchprox.problems._sdp.scaled import ScaledSdp
from torchprox.solvers._methods.splitting import Split, Splitting

LOOK = 20  # steps that count as one iteration, since its figures cost about as much as a step
RUNNING_OFF, ACCURACY = 100, 1e-7  # the size of a point from which its change is tried as a ray, and how closely
FEASIBILITY_LOOKS = 500  # the most, in the search for a point that makes a ray mean "unbounded"


def looks(steps: Iterator[Split]) -> Iterator[Split]:
    """Every `LOOK`th step."""
    for count, state in enumerate(steps):
        check_deadline()
        if count % LOOK == 0:
            yield state


class BySplitting:
    """AAᵀ is factored once."""

    def __init__(self, scaled: ScaledSdp) -> None:
        scaled.prepare()
        self.scaled, self.cone = scaled, scaled.cone
        self.matrix = product_with(self.cone.matrix.sparse, self.cone.device)
        self.adjoint = self.matrix.T
        self.solve = solver_of(gram_of(self.cone.matrix.sparse, self.cone.device), self.cone.device)

    def _project(self, v: Tensor, _: float = 1.0) -> Tensor:
        linear, *batches = self.cone.parts(v)
        return torch.cat([linear.clamp(min=0), *(positive_part(batch).reshape(-1) for batch in batches)])

    def _pull(self, v: Tensor) -> Tensor:
        """The y for which v + Aᵀy meets the equations."""
        return self.solve(self.scaled.b - self.matrix @ v)

    def _iterates(self, cost: Tensor) -> Iterator[tuple[Tensor, Tensor, Status | None]]:
        """X, y and a diagnosis, as the interior-point method gives them. `self.slack` is the last Z."""

        def on_equations(v: Tensor, gamma: float) -> Tensor:
            v = v.add(cost, alpha=-gamma)
            return v.add_(self.adjoint @ self._pull(v))

        run = Splitting(self._project, on_equations, 1.0, True, relaxation=RELAXATION, diagnoses=False)
        last = None
        for state in looks(run.steps(self.adjoint @ self.solve(self.scaled.b))):
            self.slack = -state.dual
            x, y = state.x, self.solve(self.matrix @ (cost - self.slack))
            if last is not None and norm(x) + norm(y) > RUNNING_OFF:
                rays = self._project(x - last[0]), y - last[1]
                if status := certificate(self.cone, self.scaled.b, cost, *rays, ACCURACY):
                    yield *rays, status
            last = x, y
            yield x, y, None

    def steps(self) -> Iterator[Iterate]:
        """The iterates, in the units of the minimization."""
        scaled, cost = self.scaled, self.cone.cost
        if (ray := contradiction(self.cone, scaled.b, self.solve)) is not None:
            point = scaled.point(0 * cost, ray, cost)
            point.status, point.residual = Status.INFEASIBLE, math.inf
            yield point
        meaning = None
        for count, (x, y, status) in enumerate(self._iterates(cost)):
            point = scaled.point(x, y, self.slack)
            # The gap weighs the dual's defect by tr X, so at X = 0 it would hide a ray.
            point.residual = norm(cost - self.adjoint @ y - self.slack) if norm(cost) else 0.0
            point.log["splitting_steps"] = LOOK * count
            if status == Status.UNBOUNDED:
                search = itertools.islice(self._iterates(0 * cost), FEASIBILITY_LOOKS)
                status = meaning = meaning or scaled.meaning_of_a_ray(search)
            if status is not None:
                point.status, point.residual = status, math.inf
            yield point
