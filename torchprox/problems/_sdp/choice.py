"""The order in which `sdp` tries its methods, and how long it bears with each.

Costs are predicted in multiplications, so the choice does not depend on the machine's load.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch

from torchprox._core.loop import Iterate, Loop
from torchprox._core.memory import require
from torchprox._core.result import Status
from torchprox._programs.interior.schur import CALL, SPARSE
from torchprox._programs.splitting.cones import EIGH
from torchprox.problems._sdp.by_factor import by_factor
from torchprox.problems._sdp.by_interior import STEPS, by_interior
from torchprox.problems._sdp.by_splitting import BySplitting
from torchprox.problems._sdp.by_sweeps import DiagonalProblem
from torchprox.problems._sdp.data import SDP
from torchprox.problems._sdp.models import SparseModel
from torchprox.problems._sdp.scaled import ScaledSdp
from torchprox.problems._sdp.structure import Table

SWEEPS_TOL = 1e-6, 100  # under this tolerance, a fixed diagonal of up to this many rows is quicker by Newton's method
CHEAP = 5e10  # some seconds' worth, up to which the interior-point method goes ahead of the factor
TRIAL = 0.5  # the share of its cost that the factor may use before it takes over
MOST_ENTRIES = 1e8  # of its Schur complement, or of ten times X, which then takes a few gigabytes
FACTOR_STEPS = 2000  # that a problem typically takes, at a rank near the root of its number of constraints
FACTOR_STEP = 1e7, 600  # the cost of a step on the factor: for its calls, and for each entry of the factor or its image
SPLITTING_STEPS = 300  # that a problem takes if it suits splitting
SPLITTING_CALLS, SPLITTING_BLOCK, SPLITTING_ENTRY = 60, 3e4, 1000  # a step's calls, and its cost per block and entry
FIRST_STEPS, FIRST_SHARE = 60, 0.04  # splitting may always take so many steps, and this share of its rival's cost
MOST_STEPS = 10_000  # of splitting as a trial, which leaves half of the default `max_iter` to its rival


def named(steps: Iterator[Iterate], method: str) -> Iterator[Iterate]:
    """The iterates, marked with their method."""
    return (replace(point, extras={"method": method}, method=method) for point in steps)


def splitting_step_cost(blocks: Sequence[tuple[int, int]], nonzeros: float) -> float:
    """For pairs of a count and a size of blocks, and the number of nonzeros in the constraints."""
    of_cones = sum(
        count * (EIGH * float(size) ** 3 + SPLITTING_ENTRY * size**2 + SPLITTING_BLOCK * (size > 1))
        for count, size in blocks
    )
    return of_cones + 2 * SPARSE * nonzeros + SPLITTING_CALLS * CALL


class HeadStart:
    """How long splitting may run ahead of another method. Each digit that it gains earns it more of that one's cost."""

    def __init__(self, step_cost: float, rival_cost: float) -> None:
        self.affordable, self.least_error = rival_cost / step_cost, 1.0

    @property
    def is_worth_it(self) -> bool:
        """Whether a typical run would be the quicker."""
        return self.affordable >= SPLITTING_STEPS

    def is_over(self, steps: int, error: float, tol: float) -> bool:
        """After so many steps, which have reached this error."""
        self.least_error = min(self.least_error, error)
        progress = math.log(max(self.least_error, tol)) / math.log(tol) if 0 < tol < 1 else 0.0
        return steps > min(max(FIRST_STEPS, FIRST_SHARE * self.affordable) + progress**2 * self.affordable, MOST_STEPS)


def _on_trial(steps: Iterator[Iterate], trial: HeadStart, tol: float) -> Iterator[Iterate]:
    for point in steps:
        yield point
        if trial.is_over(point.log.get("splitting_steps", 0), point.error, tol):
            return


def _factor_step_cost(rows: int, rank: float) -> float:
    return FACTOR_STEP[0] + FACTOR_STEP[1] * rows * rank


def _until(steps: Iterator[Iterate], rows: int, budget: float) -> Iterator[Iterate]:
    """A method's iterates until it stalls, or until steps on a factor with this many `rows` have used the budget."""
    for point in steps:
        spent = point.log.get("inner_steps", 0) * _factor_step_cost(rows, point.log.get("rank", 0))
        stalled = point.status == Status.STALLED
        yield replace(point, status=None) if stalled else point
        if stalled or spent > budget:
            return


def chosen_steps(
    problem: SDP, table: Table, method: str, rank: int | None, loop: Loop, source: torch.Generator, device: torch.device
) -> Iterator[Iterate]:
    """The iterates of `method`. With "auto", those of the quickest, and of the others if that gets nowhere.

    The x of each is a function that gives its `Answer`, since only a few are ever looked at.
    """

    def factored() -> Iterator[Iterate]:
        yield from named(by_factor(problem, SparseModel(problem, table, device), rank, loop, source), "ialm")

    if method == "ialm":
        yield from factored()
    fine = loop.tol < SWEEPS_TOL[0] and table.size <= SWEEPS_TOL[1]
    diagonal = DiagonalProblem.of(table) if method == "sweeps" or (method == "auto" and not fine) else None
    if diagonal is not None:
        sweeps = named(diagonal.steps(rank, loop, source, device), "sweeps")
        yield from sweeps if method == "sweeps" else _until(sweeps, 0, math.inf)
    elif method == "sweeps":
        raise ValueError('method="sweeps" needs constraints that only fix or cap each entry of the diagonal of X')

    scaled = ScaledSdp(table, loop, device)
    cone, rows = scaled.cone, table.size + len(table.b)
    if method != "auto" and device.type == "cpu":
        require(8 * (3 * cone.schur_entries * (method == "interior") + 30 * sum(cone.lengths)), f"method={method!r}")
    if method == "splitting":
        yield from named(BySplitting(scaled).steps(), "splitting")
    newton = named(by_interior(scaled), "interior")
    if method == "interior":
        yield from newton

    newton_cost = STEPS * cone.step_cost
    factor_cost = FACTOR_STEPS * _factor_step_cost(rows, math.sqrt(len(table.b)))
    blocks_fit = 10 * sum(cone.lengths) <= MOST_ENTRIES
    step_cost = splitting_step_cost([members.shape for members in cone.members], len(table.value))
    trial = HeadStart(step_cost, min(newton_cost, max(CHEAP, 2 * factor_cost)))
    if trial.is_worth_it and blocks_fit and rank is None:
        yield from _on_trial(named(BySplitting(scaled).steps(), "splitting"), trial, loop.tol)
    if not blocks_fit or cone.schur_entries > MOST_ENTRIES:
        yield from factored()
    if newton_cost > max(CHEAP, factor_cost) or rank is not None:
        yield from _until(factored(), rows, TRIAL * max(newton_cost, CHEAP))
        yield from newton
    for point in itertools.chain(_until(newton, 0, math.inf), _until(factored(), rows, TRIAL * CHEAP)):
        yield point
    yield replace(point, status=Status.STALLED)
