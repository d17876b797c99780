"""One program through its stages and engines, until the judge passes a point or a ray."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.result import Status
from torchprox._programs.active_set.run import ActiveSets
from torchprox._programs.batched.run import ConvexRun
from torchprox._programs.interior.linear import Points, by_interior
from torchprox._programs.interior.quadratic import QuadraticInterior
from torchprox._programs.judge import FEASIBLE, GAIN, Judge
from torchprox._programs.presolve import Stage
from torchprox._programs.program import Point, Program, product
from torchprox._programs.samples import STATUSES
from torchprox._programs.scaling import magnitudes
from torchprox._programs.sizes import finite
from torchprox._programs.splitting.cones import Cones
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._maps import LinearMap

RUNNING_OFF = 1e6  # multipliers of a unit problem that are this large are on their way to a ray
CLEAR_GAIN = 1e-4  # the share of its terms that such a ray must gain, since the method has not claimed it
SHARPENINGS = 3  # further steps in which a ray may become exact enough
STAGE_TOL, STAGE_STEPS = 1e-12, 100  # of the batched engines on one stage
RAY_TOL = 1e-12  # of the search for a ray
NULL = 1e-13  # an eigenvalue of Q with a unit diagonal, under which it is the rounding of a zero
TOUCHING = 1e-7  # of its terms, the slack of a row that keeps its multiplier
LYING_ON, TOKEN = 1e-11, 1e-100  # the same for a row that gets one, and a multiplier that only marks a row as active
DENSE_ENTRIES = 2**18  # of a sparse D, up to which the dense engines get a try

Engine = Callable[[Program], Points]


class Judged(NamedTuple):
    """A point of the user's program with the judge's two errors, and a status once there is nothing more to do."""

    point: Point
    errors: list[float]
    status: Status | None = None


def _dense(program: Program) -> Program:
    Q, D = (matrix.to_dense() if isinstance(matrix, LinearMap) else matrix for matrix in (program.Q, program.D))
    return replace(program, Q=D.new_zeros(D.shape[1], D.shape[1]) if Q is None else Q, D=D)


def by_active_sets(program: Program) -> Points:
    """The engine for polyhedra, as far as it gets."""
    run = ActiveSets(_dense(program), STAGE_TOL, single=False)
    for _ in itertools.islice(run.steps(), STAGE_STEPS):
        check_deadline()
    x = run.point()
    yield Point(x, product(program.D, x), run.multipliers()), STATUSES[int(run.states)]


def by_barrier(program: Program) -> Points:
    """The interior-point method on a polyhedron with a quadratic cost. It works on the host."""
    from scipy import sparse

    dense, (low, high) = _dense(program), (end[0].cpu().numpy() for end in program.limits())
    is_equal, pick = low == high, sparse.eye_array(len(low), format="csr")
    has_high, has_low = np.isfinite(high) & ~is_equal, np.isfinite(low) & ~is_equal
    rows = sparse.vstack([pick[is_equal], pick[has_high], -pick[has_low]], format="csr")
    b = np.concatenate([high[is_equal], high[has_high], -low[has_low]])
    Q, D = (sparse.csr_array(matrix.cpu().numpy()) for matrix in (dense.Q, dense.D))
    cones = Cones(int(is_equal.sum()), int(has_high.sum() + has_low.sum()), [], [], torch.device("cpu"))
    for *found, _, _ in QuadraticInterior(Q, program.q[0].cpu().numpy(), rows @ D, b, cones).steps():
        x, y = (torch.from_numpy(own)[None].to(program.q) for own in (found[0], rows.T @ found[1]))
        yield Point(x, product(program.D, x), y), None


def by_projections(program: Program) -> Points:
    """The engine for any convex sets, as far as it gets."""
    run = ConvexRun(program, torch.zeros_like(program.at), STAGE_TOL)
    for _ in itertools.islice(run.steps(), STAGE_STEPS):
        yield run.point, STATUSES[int(run.states)]


def _proven(stage: Stage, judge: Judge, found: Point, status: Status | None) -> Status | None:
    """An engine's claim of a ray, if that holds for the user's program. Otherwise None."""
    program = judge.program
    # The steps may run out of digits before they make a claim, so multipliers that run off are tried as a ray too.
    if status == Status.INFEASIBLE or found.y.abs().max() > RUNNING_OFF:
        is_proof = judge.proves_empty(program, stage.ray(found), GAIN if status == Status.INFEASIBLE else CLEAR_GAIN)
        if is_proof:
            return Status.INFEASIBLE
    if status == Status.UNBOUNDED and judge.proves_endless(program, stage.ray(found).x):
        found_status = solved(program.without_objective(), FEASIBLE).status
        return Status.UNBOUNDED if found_status == Status.CONVERGED else found_status
    return None


def _judged(judge: Judge, point: Point) -> Judged:
    point, errors = judge.completed(judge.program, point)
    return Judged(point, errors[0].tolist())


def stages(judge: Judge, engine: Engine, tol: float) -> Iterator[Judged]:
    """The engine's points on each stage in turn. The last is "stalled", unless the caller has stopped at one."""
    stage, zeros = Stage(judge.scaling), judge.program.q.new_zeros(1, len(judge.scaling.rows))
    last = Judged(Point(0 * judge.program.q, zeros, zeros), [math.inf, math.inf])
    if not (torch.sub(*judge.program.limits()) <= 0).all() or judge.scaling.bounds.cross:
        yield last._replace(status=Status.INFEASIBLE)
    while True:
        refused, status, found = 0, None, last.point
        for found, status in engine(stage.unit()):
            last = _judged(judge, stage.restored(found))
            if max(last.errors) <= math.sqrt(tol):
                snapped = _judged(judge, last.point._replace(x=stage.snapped(last.point.x)))
                last = snapped if max(snapped.errors) <= max(*last.errors, tol) else last
            if (found.y * (stage.prices == 0)).abs().max() > RUNNING_OFF:
                last.errors[1] = math.inf  # a part with no costs has no gap that would show this
            yield last._replace(status=_proven(stage, judge, found, status))
            refused += status not in (None, Status.CONVERGED)
            if status == Status.STALLED or refused > SHARPENINGS:
                break
        if not stage.advance(stage.ray(found).x, status == Status.UNBOUNDED):
            yield last._replace(status=Status.STALLED)
            return


def engines_for(program: Program) -> list[Engine]:
    """Those that can take the program, the surest first."""
    if not program.is_polyhedral:
        return [by_projections]
    is_small = isinstance(program.D, Tensor) or math.prod(program.D.shape) <= DENSE_ENTRIES
    suits: dict[Engine, bool] = {by_interior: program.is_linear, by_active_sets: is_small}
    suits[by_barrier] = is_small and not program.is_linear
    return [engine for engine in suits if suits[engine]]


def _on_touched_rows(judge: Judge, point: Point) -> Point:
    """Just the intervals that x touches have a multiplier, since a gradient follows from those."""
    program, scaling = judge.program, judge.scaling
    contact, image = program.by_block("contact", point.y, point.z), product(program.D, point.x)
    reach = scaling.linked(point.x / scaling.columns)[0] * scaling.columns
    terms, (low, high) = product(magnitudes(program.D), reach), program.limits()
    is_free = (image - contact).abs() > TOUCHING * terms
    y = point.y.masked_fill(is_free & (low.isfinite() | high.isfinite()), 0.0)
    if not program.is_linear:  # where multipliers are not unique, an engine may have found those that free a row
        sides = ((image - high).abs() <= LYING_ON * terms).to(y) - ((image - low).abs() <= LYING_ON * terms).to(y)
        y = y.where(y != 0, TOKEN * sides)
        contact = program.by_block("contact", y, point.z)
    return Point(point.x, program.project(contact.where(y != 0, image)), y)


def _ray_program(judge: Judge) -> Program:
    """The least slope among the directions that have Qd = 0 and never near a limit.

    The interior-point method has searched those of a linear program already. There only short ones count, so that the
    best is a vertex, which comes with more digits than a ray.
    """
    program = judge.program
    low, high = (end.where(end.isinf(), 0.0) for end in program.limits())
    if program.is_linear:
        return replace(program, offset=0.0).with_limits(*(end.sign() / judge.scaling.rows for end in (low, high)))
    program = _dense(program)
    roots = program.curvatures().sqrt()
    values, vectors = eigh(finite(program.Q / roots / roots[:, None]))
    bent = vectors[:, values > NULL * len(roots)].T * roots
    low, high = (torch.nn.functional.pad(end, (0, len(bent))) for end in (low, high))
    return Program.on_limits(None, program.q, torch.cat([program.D, bent]), low, high)


def failure_of(judge: Judge) -> Status | None:
    """The status "infeasible" or "unbounded" of a polyhedral program, if a linear program proves it."""
    status = solved(judge.program.without_objective(), FEASIBLE).status
    if status != Status.CONVERGED:
        return status if status == Status.INFEASIBLE else None
    for point, errors, status in stages(Judge(_ray_program(judge)), by_interior, RAY_TOL):
        check_deadline()
        if status == Status.UNBOUNDED or judge.proves_endless(judge.program, point.x):
            return Status.UNBOUNDED
        if max(errors) <= RAY_TOL:
            break
    return None


def solved(program: Program, tol: float, doubts: bool = False) -> Judged:
    """The verdict on a program with one sample. If it `doubts` that there is a solution, it asks that first."""
    judge, engines = Judge(program), engines_for(program)
    zeros = program.q.new_zeros(1, len(judge.scaling.rows))
    last = Judged(Point(0 * program.q, zeros, zeros), [math.inf, math.inf], Status.STALLED)
    asks = program.is_polyhedral and bool(engines) and bool(program.q.any() or not program.is_linear)
    asks_first = asks and doubts and not program.is_linear
    if asks_first and (failure := failure_of(judge)) is not None:
        return last._replace(status=failure)
    for found in (found for engine in engines for found in stages(judge, engine, tol)):
        check_deadline()
        if found.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return found
        if max(found.errors) <= tol:
            point = _on_touched_rows(judge, found.point)
            if max(errors := judge.errors(program, point)[0].tolist()) <= tol:
                return Judged(point, errors, Status.CONVERGED)
    return last._replace(status=(failure_of(judge) if asks and not asks_first else None) or Status.STALLED)
