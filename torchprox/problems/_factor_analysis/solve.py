"""Factor analysis, problem (FA) of Das Gupta, Stellato and Van Parys."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop
from torchprox._core.memory import require_arrays
from torchprox._core.points import TINY_DOUBLE, require_double
from torchprox._core.result import Status
from torchprox.linalg._decompositions import eigenvalues
from torchprox.linalg._maps import as_map, symmetric_map
from torchprox.linalg._reductions import norm
from torchprox.problems._factor_analysis.spectral_barrier import SpectralBarrier
from torchprox.results import FactorAnalysisResult

INDEFINITE = 1e-9  # a relative eigenvalue below minus this is not rounding
INTERIOR = 1e-11  # the least relative eigenvalue that the barrier needs
TOL = 1e-10  # on the loss, which is quadratic in the error of the loadings


def factor_analysis(
    S: Any,
    rank: int,
    bound: float | None = None,
    *,
    tol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> FactorAnalysisResult:
    """Minimize ‖S − X − diag d‖² subject to X ⪰ 0, rank X ≤ rank, ‖X‖₂ ≤ bound, d ≥ 0 and S − diag d ⪰ 0.

    S is a covariance or correlation matrix. `x` is (X, d), `loadings` is L with X = LLᵀ, and `explained_variance` is tr
    X / tr(S − diag d). Every iterate is feasible. `stationarity` estimates how much lower the loss can go nearby, over
    ‖S‖². It computes in float64.

    Args:
        S: A positive semidefinite matrix.
        rank: The number of factors.
        bound: The largest eigenvalue of X, or None.
        tol: What the figures have to meet. By default 1e-10, and no finer than the input's dtype resolves.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `FactorAnalysisResult` whose x is (X, d).

    Examples:
        >>> S = torch.ones(3, 3) + torch.diag(torch.tensor([1.0, 2.0, 3.0]))
        >>> tp.problems.factor_analysis(S, 1).x[1].round(decimals=2)
        tensor([1., 2., 3.])
    """
    require_double("factor_analysis", S)
    loop = Loop("factor_analysis", tol, max_iter, time_limit, callback, progress)
    dtype, s = as_map(S, "S").dtype, symmetric_map(S, "S").to_dense()
    loop.default_tol(dtype, TOL)
    require_arrays(s.numel(), loop.name, s.device)
    rank, unit = checks.integer(rank, "rank", 0, len(s)), norm(s) or 1.0
    least = float(eigenvalues(s)[0]) / unit
    if least < -max(INDEFINITE, 10 * torch.finfo(dtype).eps):
        raise ValueError(f"S must be positive semidefinite, got the eigenvalue {least * unit:.3g}")
    cap = math.inf if bound is None else checks.number(bound, "bound") / unit
    model = SpectralBarrier(s / unit, rank, cap, max(INTERIOR - least, 0.0))

    def steps() -> Iterator[Iterate]:
        for d, gap, stuck in model.steps(s.new_full((len(s),), (least + model.slack) / 2), loop.tol):
            values, kept, vectors = model.spectrum(d)
            loadings = (vectors * (unit * kept).sqrt())[:, :rank]
            loadings = loadings * torch.where(loadings.sum(0) < 0, -1, 1)
            loss, x = norm(values - kept) ** 2 * unit**2, ((loadings @ loadings.T).to(dtype), (d * unit).to(dtype))
            point = Iterate(x, loss, max(0.0, min(least, 0.0) - float(values[-1])), gap, merit=loss)
            point.status, share = (
                Status.STALLED if stuck else None,
                float(kept.sum() / values.sum().clamp(min=TINY_DOUBLE)),
            )
            point.extras = {"loadings": loadings.to(dtype), "explained_variance": share}
            yield point

    return loop.run(FactorAnalysisResult, steps())
