"""Quadratic assignment: a lower bound and starting points from the relaxation, then tabu search."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.memory import require_arrays
from torchprox._core.points import require_double
from torchprox._core.result import Status
from torchprox._programs.factored.inner import InnerSolver
from torchprox._programs.factored.outer import SdpRun
from torchprox._programs.factored.rank import random_factor
from torchprox.linalg._data import data
from torchprox.linalg._reductions import norm
from torchprox.problems._qap.assignment import assign, frank_wolfe
from torchprox.problems._qap.relaxation import Lifted
from torchprox.results import AssignmentResult

QUICK_MOVES = 2000, 15  # without the relaxation: at least so many tabu moves, and so many for each item
BOUND_MARGIN = 1e-9  # is taken off a bound before it is rounded up to a whole number
TOL = 1e-2  # the relaxation itself is off by more


def _cost(flows: np.ndarray, distances: np.ndarray, p: np.ndarray) -> float:
    return float((flows * distances[p][:, p]).sum())


def _gilmore_lawler(flows: np.ndarray, distances: np.ndarray) -> float:
    """Item i at place j costs at least its flows, ascending, against the place's distances, descending."""
    n = len(flows)
    f, d = (np.sort(m[~np.eye(n, dtype=bool)].reshape(n, n - 1)) for m in (flows, distances))
    least = f @ d[:, ::-1].T + np.outer(flows.diagonal(), distances.diagonal())
    return float(least[np.arange(n), assign(least)].sum())


def _roundings(v: Tensor, rounds: int, source: torch.Generator, loop: Loop) -> Iterator[np.ndarray]:
    """The permutations nearest to each column of the factor, to random mixtures of them, and to their negatives."""
    host = v.cpu()
    for k in range(v.shape[-1] + rounds):
        scores = (host[..., k] if k < v.shape[-1] else host @ normal(host[0, 0], source)).numpy()
        yield from (assign(scores), assign(-scores))
        if k >= 20 and loop.expired():
            return


def _polished(f: np.ndarray, d: np.ndarray, p: np.ndarray, moves: int, seed: int) -> np.ndarray:
    """The best permutation of a tabu search from p, after any swaps that still improve it."""
    p = _kernels.run("search.tabu_assignment", f, d, p, moves, seed).numpy()
    while True:
        better = _kernels.run("search.tabu_assignment", f, d, p, 1, seed).numpy()
        if not _cost(f, d, better) < _cost(f, d, p):
            break
        p = better
    return p


def qap(
    F: Any,
    D: Any,
    *,
    rank: int | None = None,
    rounds: int = 500,
    moves: int | None = None,
    relax: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> AssignmentResult:
    """Minimize Σ F[i, j] D[p[i], p[j]] over permutations p. Neither matrix has to be symmetric.

    `unpolished` is the cost of the best rounding of the semidefinite relaxation, before the tabu search. `bound` is
    below every permutation's cost. `infeasibility`, `stationarity` (the relative duality gap) and `tol` concern the
    relaxation, whose value is `relaxation`: "converged" does not prove p optimal, but `objective == bound` does.

    Args:
        F: The flows between items.
        D: The distances between places.
        rank: The number of columns to start from. It grows as needed.
        rounds: The number of random mixtures of the factor's columns to round, beside the columns themselves.
        moves: The length of the tabu search. By default about a second's worth, and far less without `relax`.
        relax: False gives the permutation alone, in milliseconds: Frank-Wolfe steps then start the search, `bound` is
            that of Gilmore and Lawler, and "converged" says that no swap improves p.
        tol: What the figures have to meet. By default 1e-2.
        max_iter: By default 30, and 5 above n = 20, where the relaxation gives good starts long before it converges.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        An `AssignmentResult` whose x is p.

    Examples:
        >>> flows, distances = [[0, 5, 0], [5, 0, 1], [0, 1, 0]], [[0, 1, 2], [1, 0, 4], [2, 4, 0]]
        >>> result = tp.problems.qap(flows, distances)
        >>> result.x.tolist(), result.objective
        ([1, 0, 2], 14.0)
    """
    require_double("qap", F, D)
    given = data(F, "F", 2)
    flows = given.double()
    if max_iter is None:
        max_iter = 30 if len(flows) <= 20 else 5
    loop, source = Loop("qap", tol, max_iter, time_limit, callback, progress), generator(seed)
    distances, n = data(D, "D", 2).to(flows.device, torch.float64), len(flows)
    loop.default_tol(flows.dtype, TOL)
    if n == 0 or flows.shape != (n, n) or distances.shape != (n, n):
        raise ValueError(
            f"F and D must be square and of one size, got {tuple(flows.shape)} and {tuple(distances.shape)}"
        )
    rounds, rank = checks.integer(rounds, "rounds"), None if rank is None else checks.integer(rank, "rank", 1)
    require_arrays(n**2 * ((rank or n) if relax else 1), loop.name, flows.device)
    usual = min(100 * n**2, 10**9 // n**2) if relax else max(QUICK_MOVES[0], QUICK_MOVES[1] * n)
    moves, walk = usual if moves is None else checks.integer(moves, "moves"), source.initial_seed() % 2**62
    swapped = bool(distances.count_nonzero() < flows.count_nonzero())  # the sparser matrix picks the sign constraints
    flows, distances = (distances, flows) if swapped else (flows, distances)
    f, d = (m.cpu().contiguous().numpy() for m in (flows, distances))
    floor, whole = _gilmore_lawler(f, d), bool((f % 1 == 0).all() and (d % 1 == 0).all())
    if n == 1 or not (f.any() and d.any()):
        extras = {"unpolished": floor, "relaxation": floor}
        return loop.run(
            AssignmentResult, [Iterate(torch.arange(n, device=flows.device), floor, bound=floor, extras=extras)]
        )

    def report(result: AssignmentResult, best: np.ndarray) -> None:
        result.x = torch.from_numpy(np.argsort(best) if swapped else best).to(flows.device)
        result.objective = _cost(f, d, best)
        result.bound = None if result.bound is None else min(result.bound, result.objective)

    if not relax:
        first = frank_wolfe(f, d)
        point = Iterate(first, _cost(f, d, first), bound=floor, extras={"unpolished": _cost(f, d, first)})
        return loop.run(AssignmentResult, [point], lambda result: report(result, _polished(f, d, first, moves, walk)))
    model = Lifted(flows, distances)
    spread = norm(flows - flows.mean()) * norm(distances - distances.mean()) / n  # of a random permutation's cost
    inner = InnerSolver(100, newton_steps=0, single=model.in_single() if given.dtype == torch.float32 else None)
    run = SdpRun(model, loop, source, inner, float(n), n, floor=spread / model.worth)

    def steps() -> Iterator[Iterate]:
        for point in run.steps(random_factor(model, rank or min(model.max_rank, 30), source)):
            bound = floor if point.bound is None else max(floor, point.bound * model.worth)
            point.bound = float(np.ceil(bound - BOUND_MARGIN * abs(bound) - BOUND_MARGIN)) + 0.0 if whole else bound
            point.objective, point.extras = point.objective * model.worth, {}
            yield point

    def finish(result: AssignmentResult) -> None:
        found = sorted(_roundings(model.assignments(result.x), rounds, source, loop), key=lambda p: _cost(f, d, p))
        best, unpolished = found[0], _cost(f, d, found[0])
        length = min(moves, 40 * n) if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED) else moves
        for k, start in enumerate(found[:4]):
            if _cost(f, d, best) > (result.bound or 0.0) or result.bound is None:
                best = min(best, _polished(f, d, start, length // 4, walk + k), key=lambda p: _cost(f, d, p))
        result.extras = {"unpolished": unpolished, "relaxation": result.objective}
        report(result, best)

    return loop.run(AssignmentResult, steps(), finish)
