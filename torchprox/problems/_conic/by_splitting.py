"""A conic program by splitting, on its cones as they are."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torchprox._core.loop import Iterate
from torchprox._core.result import Status
from torchprox._programs.interior.schur import MOVED
from torchprox._programs.interior.semidefinite import PRODUCTS
from torchprox._programs.judge import Judge
from torchprox._programs.presolve import Stage
from torchprox._programs.splitting.cones import Cones
from torchprox._programs.splitting.steps import ConicSplitting
from torchprox.linalg._sparse_factor import dense_cost
from torchprox.problems._conic.by_interior import fill_cost, suits_interior
from torchprox.problems._conic.form import ConicForm, as_point, spread
from torchprox.problems._sdp.by_interior import STEPS
from torchprox.problems._sdp.by_splitting import LOOK, looks
from torchprox.problems._sdp.choice import HeadStart, splitting_step_cost

ELIMINATION = 200_000  # the cost of bringing one nonzero into an SDP, in multiplications
NEAR = 30  # times the tolerance, the method's own residual from which a point is checked
STAGNANT, RAY_LOOKS = 0.5, 5  # a residual that keeps this share over so many looks suggests that there is no solution


def trial_of(form: ConicForm) -> HeadStart:
    """Splitting's trial against the interior-point method, whose cost is predicted without building the SDP."""
    (rows, columns), entries = form.A.shape, form.A.nnz + form.P.nnz
    sizes = np.array([*form.blocks, *form.second_order, np.count_nonzero(form.P.diagonal())], float)
    lifted_rows = form.zeros + form.nonnegative + float((sizes * (sizes + 1) / 2).sum())
    equations = max(min(lifted_rows - columns, columns - form.zeros), 1.0)
    step = dense_cost(int(equations)) + 4 * MOVED * equations**2 + PRODUCTS * float((sizes**3).sum())
    rival = STEPS * (step + equations * entries) + ELIMINATION * entries
    rival = STEPS * fill_cost(form) if suits_interior(form) else rival
    blocks = [(count, size) for size, count in Counter(form.blocks).items()]
    return HeadStart(splitting_step_cost([*blocks, (rows, 1)], entries), rival)


def splitting_steps(
    whole: ConicForm, judge: Judge, trial: HeadStart | None, tol: float, device: torch.device
) -> Iterator[Iterate]:
    """The `x` of each has x and the multipliers. Far limits are set aside, and only checked."""
    program, (form, rows) = judge.program, whole.of_stage(Stage(judge.scaling, caps_costs=False).relaxed)
    cones = Cones(form.zeros, form.nonnegative, form.second_order, form.blocks, device)
    method, residuals, goal = ConicSplitting(form.P, form.c, form.A, form.b, cones, device), [], NEAR * tol
    for count, state in enumerate(looks(method.steps())):
        x, z = method.solution(state)
        found, residual = as_point(x, spread(z, rows)), max(state.gap, state.stationarity)
        residuals.append(residual)
        value = float(program.values(found.x)) - program.offset
        point = Iterate(found, value, state.gap, state.stationarity, excess=max(residual, 2 * tol))
        point.extras, point.method = {"method": "splitting"}, "splitting"
        if residual <= goal:
            (point.infeasibility, point.stationarity), point.excess = judge.errors(program, found)[0].tolist(), None
            goal = residual * min(math.sqrt(tol / max(point.error, tol)), 1.0)  # halfway, since the rate may change
        elif count and count % RAY_LOOKS == 0 and residual > STAGNANT * residuals[-1 - RAY_LOOKS]:
            direction, multipliers = method.rays(state)
            ray = as_point(direction, spread(multipliers, rows))
            if judge.proves_empty(program, ray):
                point.status, point.x = Status.INFEASIBLE, ray
            elif judge.proves_endless(program, ray.x):
                point.status, point.x = Status.UNBOUNDED, ray
        yield point
        if trial is not None and trial.is_over(LOOK * count, residual, tol):
            yield replace(point, status=Status.STALLED)
