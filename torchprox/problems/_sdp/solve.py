"""Semidefinite programs: the choice of a method, and the result in the user's terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop, generator
from torchprox._core.memory import require
from torchprox._core.points import require_double
from torchprox._core.result import Result, Status
from torchprox._programs.samples import SOLVED
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.problems._batches import warn_of_failures
from torchprox.problems._sdp.batch import Samples
from torchprox.problems._sdp.by_factor import Start, by_factor
from torchprox.problems._sdp.choice import chosen_steps, named
from torchprox.problems._sdp.data import SDP, Entries
from torchprox.problems._sdp.gradients import attach_gradients
from torchprox.problems._sdp.judged import judged
from torchprox.problems._sdp.matrix_free import MatrixFreeModel, WholeProblem
from torchprox.problems._sdp.stages import SdpStage
from torchprox.problems._sdp.structure import Table
from torchprox.problems._sdp.tensors import Tensors
from torchprox.results import SdpResult

TOL = 1e-5  # what first-order steps on a factor reach in a reasonable time
GRADIENT_TOL = 1e-9  # X has only about half the digits of the gap, and a gradient no more than X
FACTOR_BYTES = 300  # for each entry of a factor, with its gradients and the memory of L-BFGS
METHODS = "auto", "ialm", "interior", "splitting", "sweeps"


def _rank(problem: SDP, factors: list[Tensor]) -> int:
    return max((u.shape[-1] for size, u in zip(problem.blocks, factors, strict=True) if size > 0), default=1)


def _in_user_terms(problem: SDP, largest_cost: float, result: Result) -> Tensor:
    """Fill in a result whose x is still a way to its `Answer`. Returns all multipliers of the minimization."""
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
    result.x = problem._split(answer.u)
    rank = _rank(problem, result.x) if problem._is_complex else answer.u.shape[1]
    result.extras |= {"multipliers": sign * y[: len(problem.b)], "rank": rank}
    if "ray" in result.extras:
        ray = torch.from_numpy(result.extras["ray"]).to(y)
        result.extras["ray"] = problem._split(ray) if ray.ndim == 2 else ray[: len(problem.b)]
    return y


def _start_from(result: Any, problem: SDP, method: str, rank: int | None, differentiable: bool) -> Start:
    if not isinstance(result, SdpResult):
        raise TypeError(f"warm_start must be a result of sdp, got {type(result).__name__}")
    if problem.batch_shape or differentiable or method in ("interior", "splitting"):
        raise ValueError("warm_start is for one problem without gradients, by the method 'auto', 'ialm' or 'sweeps'")
    factors, y = (
        [checks.tensor(u, "warm_start", complex_ok=True).detach() for u in result.x],
        checks.tensor(result.multipliers, "warm_start").detach().double(),
    )
    blocks = [len(u) * {1: -1, 2: 1}.get(u.ndim, 0) for u in factors]
    if blocks != problem.blocks or y.shape != problem.b.shape:
        wanted = f"the blocks {problem.blocks} and {len(problem.b)} multipliers"
        raise ValueError(f"warm_start must have {wanted}, got {blocks} and the shape {tuple(y.shape)}")
    u = problem._joined(factors)
    if result.status in (Status.INFEASIBLE, Status.UNBOUNDED) or not (u.isfinite().all() and y.isfinite().all()):
        raise ValueError(f"warm_start must hold a finite point to go on from, got one that ended as '{result.status}'")
    penalties = [penalty for penalty in result.history.get("penalty", ()) if penalty is not None]
    return Start(rank, u, -y if problem.maximize else y, *penalties[-1:])


@dataclass
class _Settings:
    """The arguments that every sample of a batch shares."""

    method: str
    start: Start
    device: torch.device
    seed: int | None

    def solve_one(self, problem: SDP, loop: Loop) -> tuple[SdpResult, Tensor]:
        """The result, and all multipliers of the minimization."""
        real, given, source, found = problem._real(), problem._data, generator(self.seed), []
        if isinstance(given, Entries):
            table = Table(real, given)
            size = table.largest_cost
            stage = SdpStage(table)
            steps = judged(
                stage,
                lambda inner: chosen_steps(real, stage.table, self.method, self.start, inner, source, self.device),
                loop,
            )
        else:
            model_of, size = cache(partial(MatrixFreeModel, real, given, self.device, source)), 0.0
            steps = judged(
                WholeProblem(model_of(True)),
                lambda inner: named(by_factor(real, model_of, self.start, inner, source), "ialm"),
                loop,
            )

        def signed() -> Iterator[Iterate]:
            best, sign = -math.inf, -1.0 if problem.maximize else 1.0
            for point in steps:
                best = best if point.bound is None else max(best, point.bound)
                yield replace(point, objective=sign * point.objective, bound=sign * best if best > -math.inf else None)

        def shown(result: Result) -> Any:
            _in_user_terms(problem, size, result)
            return callback and callback(result)

        callback, loop.callback = loop.callback, loop.callback and shown
        result = loop.run(SdpResult, signed(), lambda result: found.append(_in_user_terms(problem, size, result)))
        return result, found[0]

    def solve_batch(self, problem: SDP, loop: Loop, differentiable: bool) -> tuple[SdpResult, Tensor]:
        """The result, and all multipliers of the minimization."""
        with torch.no_grad():
            samples, batch = Samples(Tensors(problem, self.device), loop), problem.batch_shape
        max_iter, loop.max_iter = loop.max_iter, loop.max_iter and len(samples.states) + 2

        def one(at: int) -> tuple[SdpResult, Tensor]:
            return self.solve_one(
                problem._sample(at), Loop("sdp", loop.tol, max_iter, samples.seconds_left(), None, False)
            )

        def finish(result: Result) -> None:
            result.objective = samples.values().view(batch)
            multipliers = samples.given.sign * samples.y[:, : len(problem.b)]
            result.extras["multipliers"] = multipliers.reshape(*batch, len(problem.b))
            result.extras |= {"rank": _rank(problem, result.x), "solved": (samples.states == SOLVED).view(batch)}
            warn_of_failures("sdp", samples.states, batch, differentiable)

        together = self.method in ("auto", "splitting")
        return loop.run(SdpResult, samples.steps(together, one), finish), samples.y


def sdp(
    problem: SDP,
    method: str = "auto",
    differentiable: bool = False,
    *,
    rank: int | None = None,
    warm_start: SdpResult | None = None,
    device: torch.device | str | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> SdpResult:
    """Solve an `SDP`, such as one from `io.read_sdpa`, in float64.

    `x` has a factor U for each block, with X = UUᴴ; for a diagonal block it is the vector √diag X. `multipliers` is the
    y that makes C − Σ yᵢAᵢ semidefinite. `infeasibility` is the largest violation of a row, over its own terms, and
    `stationarity` is the relative duality gap. `bound` is a bound on the optimum. It always exists when the trace is
    bounded, by `trace_bound` or by the equalities, and otherwise once a dual feasible y has been met.

    For a batch, `x`, `multipliers` and `objective` have its leading dims, and a warning names the samples that are not
    `solved`. A batch has no `bound`, `dimacs` or `ray`, and nor has a result with gradients.

    Args:
        problem: An `SDP`.
        method: "interior" for the interior-point method, "splitting" for Douglas-Rachford steps, "ialm" for iALM on a
            low-rank factor, "sweeps" if the constraints only fix the diagonal, or "auto". That takes
            "sweeps" where it can, and otherwise the method with the least predicted cost. It changes to another if
            the first gets nowhere.
        differentiable: Let `x`, `multipliers` and `objective` carry gradients to C, A and b. The data is then held as
            dense matrices. A loss must see each factor only through UUᴴ.
        rank: For a factor, the number of columns to start from, by default (log n) / 2. It grows and falls.
        warm_start: The result for a problem with the same blocks and number of constraints, to go on from. It needs
            "ialm" or "sweeps", which "auto" then tries first.
        device: Where to solve; by default where the data was given.
        tol: What the figures have to meet. By default 1e-5, and 1e-9 for a gradient.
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
    loop = Loop("sdp", tol, max_iter, time_limit, callback, progress)
    if not isinstance(problem, SDP):
        raise TypeError(f"problem must be a tp.problems.SDP, as io.read_sdpa returns, got {type(problem).__name__}")
    differentiable = checks.flag(differentiable, "differentiable") and problem._is_learned and torch.is_grad_enabled()
    if differentiable and problem._given is None:
        raise ValueError("differentiable=True needs an SDP that was made from matrices, as SDP(C, A, b)")
    loop.default_tol(problem.b.dtype, GRADIENT_TOL if differentiable else TOL)
    rank = None if rank is None else checks.integer(rank, "rank", 1)
    where, given = torch.device(device or problem.device), problem._data
    if checks.choice(method, "method", METHODS) not in ("auto", "ialm") and not isinstance(given, Entries):
        raise ValueError(f"method must be 'ialm' or 'auto' for a matrix-free problem, got {method!r}")
    start = Start(rank) if warm_start is None else _start_from(warm_start, problem, method, rank, differentiable)
    if where.type == "cpu":
        require(
            FACTOR_BYTES * problem.size * (rank or min(math.log(problem.size), len(problem.b) + 1)), repr(problem)[:80]
        )
    call = _Settings(method, start, where, seed)
    if not (problem.batch_shape or differentiable):
        return call.solve_one(problem, loop)[0]
    # A gradient needs the last digits of X, which the method for a batch gives, even for a batch of one.
    result, y = call.solve_batch(problem, loop, differentiable)
    if differentiable:
        attach_gradients(result, Tensors(problem, where), y, result.solved)
    return result
