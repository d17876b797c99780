"""Semidefinite programs, by iALM on a low-rank factor."""

from collections.abc import Iterator

import torch

from torchprox._core import checks
from torchprox.linalg._reductions import largest
from torchprox.problems._sdp.data import SDP, Entries
from torchprox.problems._sdp.models import MatrixFreeModel, ScaledModel, SparseModel
from torchprox.results import SdpResult
from torchprox.solvers._factored.outer import SdpRun, random_factor
from torchprox.solvers._run.loop import Callback, Iterate, Loop, generator

TOL = 1e-5  # what first-order steps on a factor reach in a reasonable time


def _in_user_units(problem: SDP, model: ScaledModel, steps: Iterator[Iterate]) -> Iterator[Iterate]:
    worth = model.unit / float(model.factors[0])
    back = torch.from_numpy(model.order[1:].argsort()).to(model.device)
    for point in steps:
        y = (point.extras["multipliers"] * model.factors[1:] / model.factors[0])[back]
        point.x, point.objective = problem._split(point.x * model.unit**0.5), point.objective * worth
        point.bound = None if point.bound is None else point.bound * worth
        point.extras = {"multipliers": -y[: len(problem.b)], "rank": point.log["rank"]}
        yield point


def sdp(
    problem: SDP,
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
    y that makes C − Σ yᵢAᵢ semidefinite. `infeasibility` is the largest violation over the largest |bᵢ|, and
    `stationarity` is the relative duality gap. `bound` is a bound on the optimum. It always exists when the trace is
    bounded, by `trace_bound` or by the equalities, and otherwise once a dual feasible y has been met.

    Args:
        problem: An `SDP`.
        rank: The number of columns to start from, by default near 2 log n. It grows as needed.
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
    loop, source = Loop("sdp", tol, max_iter, time_limit, callback, progress), generator(seed)
    if not isinstance(problem, SDP):
        raise TypeError(f"problem must be a tp.problems.SDP, as io.read_sdpa returns, got {type(problem).__name__}")
    loop.default_tol(problem.b.dtype, TOL)
    rank = None if rank is None else checks.integer(rank, "rank", 1)
    where, given = torch.device(device or problem.device), problem._data
    model: ScaledModel
    if isinstance(given, Entries):
        model = SparseModel(problem, given, where)
    else:
        model = MatrixFreeModel(problem, given, where, source)
    row_units = model.unit / model.factors[1:].abs() / (largest(problem.b) or largest(model.right_side) or 1.0)
    if problem.trace_bound is not None:
        row_units[-1] = model.unit / abs(model.factors[-1]) / problem.trace_bound
    run = SdpRun(model, loop, source, row_units.clamp(min=1), lbfgs_steps=max(300, min(len(model.b) ** 2 // 600, 5000)))
    return loop.run(SdpResult, _in_user_units(problem, model, run.steps(random_factor(model, rank, source))))
