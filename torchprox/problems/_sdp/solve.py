"""Semidefinite programs: the choice of a method, and the result in the user's terms."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchprox._core import checks
from torchprox._core.memory import require
from torchprox._core.points import require_double
from torchprox._core.result import Result, Status
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.problems._sdp.by_factor import by_factor
from torchprox.problems._sdp.by_interior import ByInterior
from torchprox.problems._sdp.by_sweeps import FixedDiagonal
from torchprox.problems._sdp.data import SDP, Entries
from torchprox.problems._sdp.judged import judged
from torchprox.problems._sdp.models import MatrixFreeModel, SparseModel
from torchprox.problems._sdp.structure import Table
from torchprox.results import SdpResult
from torchprox.solvers._run.loop import Callback, Iterate, Loop, generator

TOL = 1e-5  # what first-order steps on a factor reach in a reasonable time
SWEEPS_TOL = 1e-6, 100  # under this tolerance, a fixed diagonal of up to this many rows is quicker by Newton's method
CHEAP = 5e10  # multiplications, some seconds' worth, up to which the interior-point method goes first
TRIAL = 0.5  # the share of its cost that the factor may use before it takes over
MOST_ENTRIES = 1e8  # of its Schur complement, or of ten times X, which then takes a few gigabytes
FACTOR_STEPS = 2000  # that a problem typically takes, at a rank near the root of its number of constraints
FACTOR_BYTES = 300  # for each entry of a factor, with its gradients and the memory of L-BFGS
FACTOR_STEP = 1e7, 600  # the cost of a step on the factor: for its calls, and for each entry of the factor or its image


def _named(steps: Iterator[Iterate], method: str) -> Iterator[Iterate]:
    return (replace(point, extras={"method": method}, method=method) for point in steps)


def _step_cost(rows: int, rank: float) -> float:
    return FACTOR_STEP[0] + FACTOR_STEP[1] * rows * rank


def _until(steps: Iterator[Iterate], rows: int, budget: float) -> Iterator[Iterate]:
    """A method's iterates until it stalls, or until steps on a factor with this many `rows` have used the budget."""
    for point in steps:
        spent = point.log.get("inner_steps", 0) * _step_cost(rows, point.log.get("rank", 0))
        stalled = point.status == Status.STALLED
        yield replace(point, status=None) if stalled else point
        if stalled or spent > budget:
            return


def _steps(
    problem: SDP, table: Table, method: str, rank: int | None, loop: Loop, source: torch.Generator, device: torch.device
) -> Iterator[Iterate]:
    """The iterates of the method that is predicted to be the quickest, and of the other if it gets nowhere.

    The x of each is a function that gives its `Answer`, since only a few are ever looked at.
    """
    fine = loop.tol < SWEEPS_TOL[0] and table.size <= SWEEPS_TOL[1]
    if method == "auto" and not fine and (diagonal := FixedDiagonal.of(table)):
        yield from _until(_named(diagonal.steps(rank, loop, source, device), "sweeps"), 0, math.inf)

    def factored() -> Iterator[Iterate]:
        yield from _named(by_factor(problem, SparseModel(problem, table, device), rank, loop, source), "ialm")

    interior = None if method == "ialm" else ByInterior(table, loop, device)
    if interior is None or (
        method == "auto" and max(len(table.b) ** 2, 10 * sum(interior.cone.lengths)) > MOST_ENTRIES
    ):
        yield from factored()
        return
    newton, rows = _named(interior.steps(), "interior"), table.size + len(table.b)
    if method == "interior":
        if device.type == "cpu":
            require(8 * (3 * len(table.b) ** 2 + 30 * sum(interior.cone.lengths)), "the interior-point method")
        yield from newton
    elif interior.cost > max(CHEAP, FACTOR_STEPS * _step_cost(rows, math.sqrt(len(table.b)))) or rank is not None:
        yield from _until(factored(), rows, TRIAL * max(interior.cost, CHEAP))
        yield from newton
    for point in itertools.chain(_until(newton, 0, math.inf), _until(factored(), rows, TRIAL * CHEAP)):
        yield point
    yield replace(point, status=Status.STALLED)


def _in_user_terms(problem: SDP, largest_cost: float, result: Result) -> Result:
    """Fill in a result whose x is still a way to its `Answer`."""
    answer, sign = result.x(), -1.0 if problem.maximize else 1.0
    if (figures := answer.figures) is not None:
        result.objective, result.infeasibility = sign * figures.objective, figures.infeasibility
        result.stationarity = figures.stationarity
    y, cost = answer.y, sign * result.objective
    b = torch.cat([problem.b, problem.b.new_tensor([problem.trace_bound] if problem.trace_bound else [])]).to(y)
    gain = dot(b, y)
    sizes = 1 + abs(cost) + abs(gain)
    outside = norm(answer.violations) / (1 + largest(b)), 0.0, 0.0, max(0.0, -answer.least) / (1 + largest_cost)
    result.extras["dimacs"] = *outside, (cost - gain) / sizes, (cost - gain - dot(y, answer.violations)) / sizes
    result.extras |= {"multipliers": sign * y[: len(problem.b)], "rank": answer.u.shape[1]}
    result.x = problem._split(answer.u)
    if "ray" in result.extras:
        ray = torch.from_numpy(result.extras["ray"]).to(y)
        result.extras["ray"] = problem._split(ray) if ray.ndim == 2 else ray[: len(problem.b)]
    return result


def sdp(
    problem: SDP,
    method: str = "auto",
    *,
    rank: int | None = None,
    device: torch.device | str | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> SdpResult:
    """Solve an `SDP`, such as one from `io.read_sdpa`, in float64.

    `x` has a factor U for each block, with X = UUᵀ; for a diagonal block it is the vector √diag X. `multipliers` is the
    y that makes C − Σ yᵢAᵢ semidefinite. `infeasibility` is the largest violation of a row, over its own terms, and
    `stationarity` is the relative duality gap. `bound` is a bound on the optimum. It always exists when the trace is
    bounded, by `trace_bound` or by the equalities, and otherwise once a dual feasible y has been met.

    Args:
        problem: An `SDP`.
        method: "interior" for the interior-point method, "ialm" for iALM on a low-rank factor, or "auto". That takes
            row sweeps for a fixed diagonal, else the one with the lower predicted cost, and the other after a stall.
        rank: For a factor, the number of columns to start from, by default near 2 log n. It grows as needed.
        device: Where to solve; by default where the data was given.
        tol: What the figures have to meet. By default 1e-5.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        An `SdpResult`.

    Examples:
        >>> problem = tp.problems.SDP(torch.tensor([3.0, 2.0, -1.0]).diag(), [torch.eye(3)], [1.0])
        >>> round(tp.problems.sdp(problem).objective, 3)
        -1.0
    """
    require_double("sdp", problem, device)
    loop, source = Loop("sdp", tol, max_iter, time_limit, callback, progress), generator(seed)
    if not isinstance(problem, SDP):
        raise TypeError(f"problem must be a tp.problems.SDP, as io.read_sdpa returns, got {type(problem).__name__}")
    loop.default_tol(problem.b.dtype, TOL)
    rank = None if rank is None else checks.integer(rank, "rank", 1)
    where, given = torch.device(device or problem.device), problem._data
    if checks.choice(method, "method", ("auto", "ialm", "interior")) == "interior" and not isinstance(given, Entries):
        raise ValueError("method must be 'ialm' or 'auto' for a matrix-free problem, got 'interior'")
    if where.type == "cpu":
        require(
            FACTOR_BYTES * problem.size * (rank or min(math.log(problem.size), len(problem.b) + 1)), repr(problem)[:80]
        )
    if isinstance(given, Entries):
        table = Table(problem, given)
        steps = judged(table, lambda stage, inner: _steps(problem, stage, method, rank, inner, source, where), loop)
        size = abs(table.value[table.owner < 0]).max(initial=0)
    else:
        model = MatrixFreeModel(problem, given, where, source)
        steps, size = _named(by_factor(problem, model, rank, loop, source), "ialm"), 0.0

    def signed() -> Iterator[Iterate]:
        bound, sign = -math.inf, -1.0 if problem.maximize else 1.0
        for point in steps:
            bound = bound if point.bound is None else max(bound, point.bound)
            yield replace(point, objective=sign * point.objective, bound=sign * bound if bound > -math.inf else None)

    def finish(result: Result) -> None:
        _in_user_terms(problem, float(size), result)

    loop.callback = callback and (lambda result: callback(_in_user_terms(problem, float(size), result)))
    return loop.run(SdpResult, signed(), finish)
