"""The order in which `sdp` tries its methods, and how long it bears with each.

Costs are predicted in multiplications, so the choice does not depend on the machine's load.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch

from torchprox._core.loop import Iterate, Loop
from torchprox._core.memory import require
from torchprox._core.points import TINY_DOUBLE
from torchprox._core.result import Status
from torchprox._programs.interior.schur import CALL, SPARSE
from torchprox._programs.interior.semidefinite import CALLS, PRODUCTS
from torchprox._programs.splitting.cones import EIGH
from torchprox.linalg._sparse_factor import dense_cost
from torchprox.problems._sdp.by_factor import Start, by_factor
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
# The cost of a step on the factor: for its calls, and for each entry of the factor, of a term's vector and of a matrix.
FACTOR_CALLS, FACTOR_ROW, FACTOR_TERM, FACTOR_ENTRY = 4e6, 150, 4, 250
LARGE, FIRST_TRIAL = 100, 0.2  # from so many rows in a block the factor goes first, for this share of its rivals' cost
CROWDED = 8  # with an equation for every so many entries of X, splitting is the quicker
SET_UP = 5000  # of the methods that hold whole matrices, for each nonzero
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


def _factor_step_cost(table: Table, rank: float) -> float:
    matrices = table.matrices
    return (
        FACTOR_CALLS
        + (FACTOR_ROW * table.size + FACTOR_TERM * matrices.vectors.nnz) * rank
        + FACTOR_ENTRY * len(table.value) * (1 + rank / 8)
    )


def _least_dense_cost(problem: SDP, table: Table) -> float:
    """Of the methods that hold whole matrices, from the sizes alone. Their exact costs take long to find."""
    blocks = [(1, size) for size in problem.blocks if size > 0]
    newton = sum(PRODUCTS * float(size) ** 3 for _, size in blocks) + CALLS * CALL + dense_cost(len(table.b))
    splitting = SPLITTING_STEPS * splitting_step_cost(blocks, table.written_out)
    return min(STEPS * newton, splitting) + SET_UP * table.written_out


def _until_stalled(steps: Iterator[Iterate]) -> Iterator[Iterate]:
    for point in steps:
        yield replace(point, status=None) if point.status == Status.STALLED else point
        if point.status == Status.STALLED:
            return


class _FactorTrial:
    """A run on a factor that can be left and taken up again. `record` has the cost and least error at each iterate."""

    def __init__(self, steps: Iterator[Iterate], table: Table, loop: Loop) -> None:
        self.steps, self.table, self.loop = _until_stalled(steps), table, loop
        self.record, self.count = [(0.0, math.inf)], 0

    def _is_converging(self, rival_cost: float) -> bool:
        """Whether the latter half of the work has gained a digit, or enough to finish sooner than the rival would."""
        spent, error = self.record[-1]
        then, earlier = [(cost, least) for cost, least in self.record if cost <= spent / 2][-1]
        digits, left = math.log10(min(earlier, 1.0) / error), math.log10(error / max(self.loop.tol, TINY_DOUBLE))
        return digits >= 1 or (digits > 0 and (spent - then) * left / digits < rival_cost)

    def until(self, budget: float, rival_cost: float) -> Iterator[Iterate]:
        """Its iterates until it stalls, or is no longer converging and has used the budget or met a hard problem."""
        for point in self.steps:
            (spent, error), count = self.record[-1], point.log["inner_steps"]
            spent += max(count - self.count, 1) * _factor_step_cost(self.table, point.log["rank"])
            self.record.append((spent, max(min(error, point.extras.get("likely error", math.inf)), TINY_DOUBLE)))
            self.count, is_hard = count, point.extras.get("is stiff", False) and rival_cost <= CHEAP
            yield replace(point, extras={"method": "ialm"}, method="ialm")
            if (spent > budget or is_hard) and not (error < math.inf and self._is_converging(rival_cost)):
                return


def chosen_steps(
    problem: SDP, table: Table, method: str, start: Start, loop: Loop, source: torch.Generator, device: torch.device
) -> Iterator[Iterate]:
    """The iterates of `method`. With "auto", those of the quickest, and of the others if that gets nowhere.

    The x of each is a function that gives its `Answer`, since only a few are ever looked at.
    """
    factored = by_factor(problem, partial(SparseModel, problem, table, device), start, loop, source)
    if method == "ialm":
        yield from named(factored, "ialm")
    fine = loop.tol < SWEEPS_TOL[0] and table.size <= SWEEPS_TOL[1]
    may_sweep = not fine and (table.written_out <= MOST_ENTRIES or not table.matrices.has_terms)
    diagonal = DiagonalProblem.of(table) if method == "sweeps" or (method == "auto" and may_sweep) else None
    if diagonal is not None:
        sweeps = named(diagonal.steps(start, loop, source, device), "sweeps")
        yield from sweeps if method == "sweeps" else _until_stalled(sweeps)
    elif method == "sweeps":
        raise ValueError('method="sweeps" needs constraints that only fix or cap each entry of the diagonal of X')

    factor, point = _FactorTrial(factored, table, loop), None
    is_huge = table.written_out > MOST_ENTRIES
    is_asked_for = start.rank is not None or start.u is not None
    suits = max(problem.blocks) >= LARGE and CROWDED * (table.side == 0).sum() <= table.size**2
    if method == "auto" and (is_asked_for or suits or table.matrices.vectors.shape[0] > 1 or is_huge):
        rival_cost = _least_dense_cost(problem, table)
        budget = TRIAL * max(rival_cost, CHEAP) if is_asked_for else FIRST_TRIAL * rival_cost
        for point in factor.until(math.inf if is_huge else budget, rival_cost):
            yield point
        if is_huge:
            assert point is not None
            yield replace(point, status=Status.STALLED)

    scaled = ScaledSdp(table, loop, device)
    cone = scaled.cone
    if method != "auto" and device.type == "cpu":
        require(8 * (3 * cone.schur_entries * (method == "interior") + 30 * sum(cone.lengths)), f"method={method!r}")
    if method == "splitting":
        yield from named(BySplitting(scaled).steps(), "splitting")
    newton = named(by_interior(scaled), "interior")
    if method == "interior":
        yield from newton

    newton_cost = STEPS * cone.step_cost
    factor_cost = FACTOR_STEPS * _factor_step_cost(table, math.sqrt(len(table.b)))
    blocks_fit = 10 * sum(cone.lengths) <= MOST_ENTRIES
    step_cost = splitting_step_cost([members.shape for members in cone.members], table.written_out)
    trial = HeadStart(step_cost, min(newton_cost, max(CHEAP, 2 * factor_cost)))
    runs = []
    if trial.is_worth_it and blocks_fit:
        runs.append(_on_trial(named(BySplitting(scaled).steps(), "splitting"), trial, loop.tol))
    if not blocks_fit or cone.schur_entries > MOST_ENTRIES:
        runs.append(factor.until(math.inf, math.inf))
    elif newton_cost > max(CHEAP, factor_cost):
        runs += [factor.until(TRIAL * newton_cost, newton_cost), newton]
    else:
        runs += [_until_stalled(newton), factor.until(TRIAL * CHEAP, math.inf)]
    for point in itertools.chain(*runs):
        yield point
    assert point is not None
    yield replace(point, status=Status.STALLED)
