"""Semidefinite programs: the choice of a method, and the result in the user's terms."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchprox._core import checks
from torchprox._core.memory import require
from torchprox._core.points import require_double
from torchprox._core.result import Result
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.problems._sdp.by_factor import by_factor
from torchprox.problems._sdp.choice import chosen_steps, named
from torchprox.problems._sdp.data import SDP, Entries
from torchprox.problems._sdp.judged import judged
from torchprox.problems._sdp.models import MatrixFreeModel
from torchprox.problems._sdp.structure import Table
from torchprox.results import SdpResult
from torchprox.solvers._run.loop import Callback, Iterate, Loop, generator

TOL = 1e-5  # what first-order steps on a factor reach in a reasonable time
FACTOR_BYTES = 300  # for each entry of a factor, with its gradients and the memory of L-BFGS
METHODS = "auto", "ialm", "interior", "splitting"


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
    if checks.choice(method, "method", METHODS) not in ("auto", "ialm") and not isinstance(given, Entries):
        raise ValueError(f"method must be 'ialm' or 'auto' for a matrix-free problem, got {method!r}")
    if where.type == "cpu":
        require(
            FACTOR_BYTES * problem.size * (rank or min(math.log(problem.size), len(problem.b) + 1)), repr(problem)[:80]
        )
    if isinstance(given, Entries):
        table = Table(problem, given)
        steps = judged(
            table, lambda stage, inner: chosen_steps(problem, stage, method, rank, inner, source, where), loop
        )
        size = abs(table.value[table.owner < 0]).max(initial=0)
    else:
        model = MatrixFreeModel(problem, given, where, source)
        steps, size = named(by_factor(problem, model, rank, loop, source), "ialm"), 0.0

    def signed() -> Iterator[Iterate]:
        bound, sign = -math.inf, -1.0 if problem.maximize else 1.0
        for point in steps:
            bound = bound if point.bound is None else max(bound, point.bound)
            yield replace(point, objective=sign * point.objective, bound=sign * bound if bound > -math.inf else None)

    def finish(result: Result) -> None:
        _in_user_terms(problem, float(size), result)

    loop.callback = callback and (lambda result: callback(_in_user_terms(problem, float(size), result)))
    return loop.run(SdpResult, signed(), finish)
