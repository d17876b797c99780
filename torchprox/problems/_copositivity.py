"""The variational index of copositivity."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchprox import losses, sets
from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.memory import require_arrays
from torchprox._core.points import require_double
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._maps import as_map, symmetric_map
from torchprox.linalg._reductions import dot
from torchprox.results import DistanceResult
from torchprox.solvers._forward_backward import gradient_steps
from torchprox.solvers._proximal_distance import Rho, distance_steps
from torchprox.solvers._run.variables import Variables

TOL = 1e-8  # an index near zero decides the answer by its sign


def _best_pair(m: Tensor) -> Tensor:
    """The exact minimizer among the vectors with at most two nonzeros."""
    diagonal, links = m.diagonal(), m.clamp(max=0).fill_diagonal_(0)
    at = ((diagonal[:, None] + diagonal) / 2 - torch.hypot((diagonal[:, None] - diagonal) / 2, links)).argmin()
    pair = torch.stack([at // len(m), at % len(m)])
    vector = eigh(links[pair][:, pair] + diagonal[pair].diag())[1][:, 0].abs()
    return torch.zeros_like(diagonal).index_add_(0, pair, vector)


def copositivity_index(
    M: Any,
    *,
    starts: int = 16,
    rho: Rho = None,
    tol: float | None = None,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> DistanceResult:
    """Minimize xᵀMx over the unit vectors x ≥ 0, for symmetric M. It computes in float64.

    A negative `objective` proves that M is not copositive. The search is local, so another value does not prove that it
    is. The starts take projected gradient steps as one batch, and the best runs on to `tol`.

    Args:
        M: A dense or sparse matrix, or a `linalg.LinearMap`.
        starts: Random starts. For a dense M, the best vector with two nonzeros is one more.
        rho: Run `solvers.proximal_distance` from one start, with this `rho`. It has to exceed −λ_min(M).
        tol: What the figures have to meet. By default 1e-8, and no finer than the input's dtype resolves.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `DistanceResult` whose objective is the index.

    Examples:
        >>> round(tp.problems.copositivity_index([[1.0, -2.0], [-2.0, 1.0]]).objective, 3)
        -1.0
    """
    require_double("copositivity_index", M)
    loop, source = Loop("copositivity_index", tol, max_iter, time_limit, callback, progress), generator(seed)
    dtype, matrix, sphere = as_map(M, "M").dtype, symmetric_map(M, "M"), sets.NonnegativeSphere(dim=-1)
    loop.default_tol(dtype, TOL)
    require_arrays(checks.integer(starts, "starts", 1) * matrix.shape[0], loop.name, matrix.device)
    x = normal(matrix.zeros(starts, matrix.shape[0]), source)

    def oracle(rows: Tensor) -> tuple[float, Tensor]:
        image = matrix.rows(rows) if rows.ndim == 2 else matrix @ rows
        return dot(rows, image) / 2, image

    def best(rows: Tensor) -> Tensor:
        return rows[(rows * matrix.rows(rows)).sum(1).argmin()]

    def search() -> Iterator[Iterate]:
        rows = x if matrix.dense is None else torch.cat([x, _best_pair(matrix.dense)[None]])
        for point in islice(gradient_steps(oracle, sphere, rows), 40):
            rows = point.x
            if loop.expired():
                break
        yield from gradient_steps(oracle, sphere, best(rows))

    def steps() -> Iterator[Iterate]:
        paper = rho is not None
        start = Variables(sphere.project(x[0].abs()))
        for point in (
            distance_steps(losses.Quadratic(matrix), start, sphere, loop, None, "prox", rho, audited=False)
            if paper
            else search()
        ):
            point.x, point.objective, point.merit = point.x.to(dtype), 2 * point.objective, point.objective
            yield point

    return loop.run(DistanceResult, steps())
