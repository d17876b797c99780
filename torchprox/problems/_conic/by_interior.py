"""A conic program by the interior-point method, on its cones and its quadratic cost as they are."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torchprox._core.loop import Iterate
from torchprox._core.result import Status
from torchprox._programs.interior.quadratic import QuadraticInterior
from torchprox._programs.judge import Judge
from torchprox._programs.splitting.cones import Cones
from torchprox.linalg._sparse_factor import PER_ROW, SLOWER
from torchprox.problems._conic.form import ConicForm, as_point, spread

LARGEST_BLOCK = 24  # rows of a matrix whose part of the equations, which is dense, is still quick to factor
FINE = 1e-9  # what a small run goes on to if no `tol` is given, since each further digit takes less than a step
VANISHED, RAY_STEPS = 1e-4, 8  # τ/κ from which the point is tried as a ray, and the steps that it then gets
DENSE = 3  # times the cost of the rows themselves, from which fill makes splitting worth a try
PATIENCE = 3  # steps without a better point, after one that meets the tolerance


def suits_interior(form: ConicForm) -> bool:
    """Whether an SDP would have to turn some of it into matrices, and its own matrices are small."""
    return bool(len(form.second_order) or form.P.count_nonzero()) and max(form.blocks, default=0) <= LARGEST_BLOCK


def fill_cost(form: ConicForm) -> float:
    """What dense parts add to a factorization, in dense multiplications, or 0 if it is little beside the rest.

    Either the rows or the columns go first, and each fills in the square of its entries.
    """
    rows, columns, cost = (
        float(np.square(counts, dtype=float).sum())
        for counts in (np.diff(form.A.indptr), np.bincount(form.A.indices), np.diff(form.P.indptr))
    )
    fill = SLOWER * (min(rows, columns) + cost + sum((n * (n + 1) / 2) ** 3 for n in form.blocks))
    return fill * (fill > DENSE * PER_ROW * sum(form.A.shape))


def interior_steps(form: ConicForm, rows: np.ndarray, judge: Judge, tol: float, goes_on: bool) -> Iterator[Iterate]:
    """The `x` of each has x and the multipliers, for the judge's program. `form` has those `rows` of it."""
    cones = Cones(form.zeros, form.nonnegative, form.second_order, form.blocks, torch.device("cpu"))
    program, best, age, rays = judge.program, None, 0, 0
    for x, z, residual, ratio in QuadraticInterior(form.P, form.c, form.A, form.b, cones).steps():
        found = as_point(x, spread(z, rows))
        point = Iterate(found, float(program.values(found.x)) - program.offset, residual, residual, excess=math.inf)
        point.extras, point.method, point.merit = {"method": "interior"}, "interior", 1 + residual
        if residual <= math.sqrt(tol):
            point.infeasibility, point.stationarity = judge.errors(program, found)[0].tolist()
            point.merit = max(point.infeasibility, point.stationarity)
        best, age = (point, 0) if best is None or point.merit < best.merit else (best, age + 1)  # type: ignore[operator]
        if best.merit <= tol and (not goes_on or best.merit <= FINE or age >= PATIENCE):  # type: ignore[operator]
            break
        if ratio < VANISHED:
            rays += 1
            if judge.proves_empty(program, found):
                point.status = Status.INFEASIBLE
            elif judge.proves_endless(program, found.x):
                point.status = Status.UNBOUNDED
            elif rays > RAY_STEPS:
                break
        yield point
    assert best is not None
    yield replace(best, excess=None) if best.merit <= tol else replace(best, status=Status.STALLED)  # type: ignore[operator]
