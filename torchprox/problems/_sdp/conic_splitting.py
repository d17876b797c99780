"""A conic program by splitting, on its cones as they are."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torchprox._core.result import Status
from torchprox.linalg._sparse_factor import dense_cost
from torchprox.problems._sdp.by_interior import STEPS
from torchprox.problems._sdp.by_splitting import LOOK, looks
from torchprox.problems._sdp.choice import Trial, splitting_step_cost
from torchprox.problems._sdp.conic_check import ConicAnswer, ConicProgram
from torchprox.results import SdpResult
from torchprox.solvers._conic.cones import Cones
from torchprox.solvers._conic.steps import ConicSplitting
from torchprox.solvers._interior.schur import MOVED
from torchprox.solvers._interior.semidefinite import PRODUCTS
from torchprox.solvers._run.loop import Callback, Iterate, Loop

ELIMINATION = 200_000  # the cost of bringing one nonzero into an SDP, in multiplications
NEAR = 30  # times the tolerance, the method's own residual from which a point is checked
STAGNANT, RAY_LOOKS = 0.5, 5  # a residual that keeps this share over so many looks suggests that there is no solution


def trial_of(program: ConicProgram) -> Trial:
    """Splitting's trial against the interior-point method, whose cost is predicted without building the SDP."""
    (rows, columns), entries = program.A.shape, program.A.nnz + program.P.nnz
    sizes = np.array([*program.blocks, *program.second_order, np.count_nonzero(program.P.diagonal())], float)
    lifted_rows = program.linear + float((sizes * (sizes + 1) / 2).sum())
    equations = max(min(lifted_rows - columns, columns - program.zeros), 1.0)
    step = dense_cost(int(equations)) + 4 * MOVED * equations**2 + PRODUCTS * float((sizes**3).sum())
    rival = STEPS * (step + equations * entries) + ELIMINATION * entries
    blocks = [(len(group.rows), group.size) for group in program.cones.groups if group.is_matrix]
    return Trial(splitting_step_cost([*blocks, (rows, 1)], entries), rival)


def _steps(program: ConicProgram, trial: Trial | None, tol: float, device: torch.device) -> Iterator[Iterate]:
    """The `hidden` of each has its multipliers. Far limits are set aside, and only checked."""
    distances, reaches = program.distances()
    rows = (distances <= reaches[0]) & np.isfinite(program.b)
    cones = Cones(*program.kept_cones(rows), device)
    method, residuals = ConicSplitting(program.P, program.c, program.A[rows], program.b[rows], cones, device), []

    def spread(z: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(rows))
        whole[rows] = z
        return whole

    goal = NEAR * tol
    for count, state in enumerate(looks(method.steps())):
        x, z = method.solution(state)
        residual = max(state.gap, state.stationarity)
        residuals.append(residual)
        point = Iterate(x, program.value(x), state.gap, state.stationarity, excess=max(residual, 2 * tol))
        point.hidden, point.extras, point.method = spread(z), {"method": "splitting"}, "splitting"
        if residual <= goal:
            point.infeasibility, point.stationarity = program.errors(x, point.hidden)
            point.excess = None
            goal = residual * min(math.sqrt(tol / max(point.error, tol)), 1.0)  # halfway, since the rate may change
        elif count and count % RAY_LOOKS == 0 and residual > STAGNANT * residuals[-1 - RAY_LOOKS]:
            direction, multipliers = method.rays(state)
            if program.proves_infeasible(spread(multipliers)):
                point.status = Status.INFEASIBLE
            elif program.proves_endless(direction):
                point.status, point.x = Status.UNBOUNDED, direction
        yield point
        if trial is not None and trial.is_over(LOOK * count, residual, tol):
            yield replace(point, status=Status.STALLED)


def by_splitting(
    program: ConicProgram,
    trial: Trial | None,
    *,
    tol: float,
    time_limit: float,
    max_iter: int = 1000,
    callback: Callback = None,
    progress: bool = False,
    device: torch.device | str | None = None,
    seed: int | None = 0,
) -> ConicAnswer:
    """It has the options of `sdp`, and draws no random numbers. With "unbounded", x is a ray that needs a point."""
    loop = Loop("sdp", tol, max_iter, time_limit, callback, progress)
    result = loop.run(SdpResult, _steps(program, trial, tol, torch.device(device or "cpu")))
    x, z = result.x, loop.returned.hidden
    if result.status not in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED):
        result.infeasibility, result.stationarity = program.errors(x, z)
    result.x, result.extras["multipliers"] = torch.from_numpy(x), torch.from_numpy(z)
    return ConicAnswer(result.status, x, z, max(result.infeasibility, result.stationarity), result)
