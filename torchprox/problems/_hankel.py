"""The nearest Hankel matrix of low rank, by the splitting of Grussler and Giselsson."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch

from torchprox import penalties, sets
from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop
from torchprox._core.memory import require_arrays
from torchprox._core.operator import Operator
from torchprox._core.points import require_double
from torchprox._core.result import Status
from torchprox.calculus import Tilted
from torchprox.linalg._data import data
from torchprox.linalg._reductions import norm
from torchprox.results import SplittingResult
from torchprox.solvers._douglas_rachford import split_steps
from torchprox.solvers._methods.splitting import Splitting
from torchprox.solvers._run.variables import Variables

RELAXED_TOL = 1e-7  # the relaxation only supplies a bound, which has settled by then
TOL = 1e-8  # the certificate is a small difference of two large values
SLACK = 10  # an error in X of this many times `tol`, beside the misfit, changes the objective by twice as many
ERROR_FLOOR = 1e-13  # the error in X, beside H, that the iteration cannot get under
GAP = 100  # in units of `tol`, the relative gap to the bound that counts as closed
RELAXED = 1000  # the most iterations on the convex relaxation


def hankel_approximation(
    H: Any,
    rank: int,
    *,
    gamma: float = 1.0,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> SplittingResult:
    """Minimize ‖H − X‖² over the Hankel matrices X with rank X ≤ rank. It computes in float64.

    `x` has the rank exactly, and `infeasibility` bounds its relative distance to the Hankel matrices. `bound` is a
    lower bound from the convex relaxation, and `certified` says that it meets the objective, which proves x optimal.

    Args:
        H: A matrix, which need not be Hankel.
        rank: The largest rank.
        gamma: The first step of the splitting.
        tol: What the figures have to meet. By default 1e-8, and no finer than the input's dtype resolves.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `SplittingResult` whose x is X.

    Examples:
        >>> result = tp.problems.hankel_approximation([[1.0, 2.0], [2.0, 4.0]], 1)
        >>> result.x.round(decimals=2).tolist(), result.certified
        ([[1.0, 2.0], [2.0, 4.0]], True)
    """
    require_double("hankel_approximation", H)
    loop, given = Loop("hankel_approximation", tol, max_iter, time_limit, callback, progress), data(H, "H", 2)
    loop.default_tol(given.dtype, TOL)
    require_arrays(given.numel(), loop.name, given.device)
    rank, unit = checks.integer(rank, "rank", 1, min(given.shape)), norm(given.double()) or 1.0
    h, gamma = given.double() / unit, checks.number(gamma, "gamma", strict=True)
    variables, total = Variables(0 * h), norm(h) ** 2
    fit = variables.operator(Tilted(sets.Hankel(), -h), "H")

    def run(term: Operator) -> Iterator[Iterate]:
        """‖H − X‖² = ‖H‖² + 2 (‖X‖²/2 − ⟨H, X⟩), so the solver's bound carries over."""
        first = variables.operator(term, "rank")
        method = Splitting(first.prox, fit.prox, gamma, term.convex)
        for point in split_steps(first, fit, variables.start, method, loop.tol):
            x, bound = point.x.view(h.shape), 0.0 if point.bound is None else max(total + 2 * point.bound, 0.0)
            misfit = norm(h - x)
            point.x, point.objective, point.bound = (x * unit).to(given.dtype), (misfit * unit) ** 2, bound * unit**2
            # The misfit may be a tiny part of H, as under an offset, and the errors have to be small beside it.
            point.residual = point.error / min(max(SLACK * misfit, ERROR_FLOOR / (loop.tol or ERROR_FLOOR)), 1.0)
            yield point

    def is_proved(result: SplittingResult) -> bool:
        exact = result.objective <= (max(10 * ERROR_FLOOR, torch.finfo(given.dtype).eps) * unit) ** 2
        return result.converged and (
            exact or result.objective - (result.bound or 0.0) <= GAP * loop.tol * result.objective
        )

    def finish(result: SplittingResult) -> None:
        if not is_proved(result) and result.status != Status.INTERRUPTED:
            for point in islice(run(penalties.LowRankNorm(rank, squared=True)), RELAXED):
                result.bound = max(result.bound or 0.0, point.bound or 0.0)
                if point.error <= max(loop.tol, RELAXED_TOL) or loop.expired():
                    break
        result.extras["certified"] = is_proved(result)

    return loop.run(SplittingResult, run(penalties.NormWithRank(rank, squared=True)), finish)
