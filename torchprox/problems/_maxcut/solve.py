"""Maximum cut, with the bound of its semidefinite relaxation."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop, generator
from torchprox._core.points import require_double
from torchprox._core.result import Status
from torchprox._programs.factored.unit_rows import CutGraph
from torchprox.linalg._data import check_symmetric, to_scipy
from torchprox.linalg._maps import device_of
from torchprox.linalg._reductions import dot
from torchprox.problems._maxcut.relaxation import Relaxation
from torchprox.results import CutResult

TEMPERATURES = 0.3, 0.05  # of the typical local field: from warm enough to leave the cut's valley, to frozen
ANNEAL_WORK, ANNEAL_SWEEPS = 2e8, (30, 1000)  # a second's worth of edge visits, within these numbers of sweeps
ROUNDING_ENTRIES = 10_000_000  # signs that are held at a time
TOL = 1e-4  # far below the gap between the relaxation and the best cut


def _round(graph: CutGraph, v: Tensor, rounds: int, source: torch.Generator) -> Tensor:
    """The best of `rounds` cuts by random hyperplanes."""
    best, least = v[:, 0], math.inf
    for count in map(len, torch.arange(rounds, device="cpu").split(max(1, ROUNDING_ENTRIES // len(v)))):
        normals = torch.randn(v.shape[1], count, generator=source, dtype=v.dtype, device="cpu").to(v.device)
        signs = torch.where(v @ normals >= 0, 1.0, -1.0).double()
        energy, at = torch.linalg.vecdot(graph.weights @ signs, signs, dim=0).min(0)
        if float(energy) < least:
            best, least = signs[:, at], float(energy)
    return best


def _anneal(weights: Any, signs: Tensor, sweeps: int, seed: int) -> Tensor:
    """Simulated annealing from the rounded cut."""
    field = math.sqrt(np.square(weights.data).sum() / weights.shape[0])
    temperatures = field * np.linspace(*TEMPERATURES, sweeps)
    arrays = weights.indptr, weights.indices, weights.data
    return _kernels.run("search.anneal_cut", *arrays, signs.cpu(), temperatures, seed).to(signs.device)


def maxcut(
    W: Any,
    rounds: int = 32,
    *,
    method: str = "auto",
    rank: int | None = None,
    anneal: int | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> CutResult:
    """Maximize Σ_{i<j} Wᵢⱼ (1 − xᵢxⱼ)/2 over x = ±1, for a symmetric W of any signs, dense or sparse.

    `relaxation` is the value of `factor`, whose rows have unit length, in the semidefinite relaxation. `bound` is above
    the relaxation's optimum, so above every cut. `stationarity` is their relative gap, which has to meet `tol`.

    Args:
        W: The weights.
        rounds: The number of random hyperplanes to try. 0 takes the signs of one column, and does not anneal.
        method: "sweeps" moves one row of the factor at a time. "ialm" is the augmented
            Lagrangian method on the factor. Both run on any device, and "auto" always takes "sweeps".
        rank: The number of columns to start from. It grows as needed, and "sweeps" rounds it up to a multiple of 16.
        anneal: The number of annealing sweeps after rounding. By default 1000, and fewer on graphs above 10⁵ edges.
        tol: What the figures have to meet. By default 1e-4.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `CutResult` whose x holds the signs, and whose objective is their cut.

    Examples:
        >>> result = tp.problems.maxcut(1 - torch.eye(3))
        >>> result.objective, round(result.bound, 2)
        (2.0, 2.25)
    """
    require_double("maxcut", W)
    loop, source = Loop("maxcut", tol, max_iter, time_limit, callback, progress), generator(seed)
    rounds, device = checks.integer(rounds, "rounds"), device_of(W)
    weights = to_scipy(W, "W")
    dtype, n = torch.from_numpy(weights.data).dtype, weights.shape[0]
    check_symmetric(weights, "W")
    loop.default_tol(dtype, TOL)
    checks.choice(method, "method", ("auto", "sweeps", "ialm"))
    method = "ialm" if method == "ialm" else "sweeps"
    rank = None if rank is None else checks.integer(rank, "rank", 1)
    affordable = int(np.clip(ANNEAL_WORK / max(weights.nnz, 1), *ANNEAL_SWEEPS))
    sweeps = affordable if anneal is None else checks.integer(anneal, "anneal")
    relaxation = Relaxation(weights, device)
    del weights
    if not len(relaxation.linked):
        ones = torch.ones(n, dtype=dtype, device=device)
        return loop.run(CutResult, [Iterate(ones, 0.0, bound=0.0, extras={"relaxation": 0.0, "factor": ones[:, None]})])
    graph, steps = relaxation.graph, relaxation.steps(method, rank, loop, source)

    def finish(result: CutResult) -> None:
        steps.close()  # frees the method's own factor
        result.finished_by = method
        v, nodes = result.x, torch.from_numpy(relaxation.linked).to(device)
        signs = torch.where((_round(graph, v, rounds, source) if rounds else v[:, 0]) >= 0, 1.0, -1.0).double()
        if rounds:
            brief = result.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
            signs = _anneal(graph.host, signs, 0 if brief else sweeps, source.initial_seed() % 2**63)
        result.extras = {"relaxation": result.objective, "factor": relaxation.factor(v, dtype)}
        result.objective = relaxation.unit * graph.cut_weight(dot(signs, graph.weights @ signs))
        result.x = signs.new_ones(n).index_copy_(0, nodes, signs).to(dtype)

    return loop.run(CutResult, steps, finish)
