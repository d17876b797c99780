"""Maximum cut, with the bound of its semidefinite relaxation."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox import _checks, _kernels
from torchprox._points import split
from torchprox._result import Result, Status
from torchprox.linalg._cg import dot
from torchprox.linalg._data import check_symmetric, to_scipy
from torchprox.linalg._maps import device_of
from torchprox.problems._maxcut_relaxation import LANES, Graph, Multipliers, Sweeps, unit_rows
from torchprox.solvers._loop import Callback, Iterate, Loop, generator


def _relax(
    graph: Graph, method: Sweeps | Multipliers, unit: float, loop: Loop, source: torch.Generator
) -> Generator[Iterate, None, None]:
    """Improve the factor, and try for a certificate whenever the stationarity predicts that one is within reach."""
    bound = graph.cut_weight(-graph.trace)  # every positive edge cut, and no negative one
    floor, tol = 1e-6 * graph.trace, loop.tol
    progress, stationarity, due, failed, idle, tried = iter(method), math.inf, None, None, 0, 0
    while True:
        v = method.factor()
        if due is None:  # the wider the factor, the more Lanczos steps one sweep is worth, so the sooner it tries
            due = 0.3 * tol**1.5 * max(1.0, v.shape[1] / LANES - 1)
        values = graph.row_values(v)
        value, status = graph.cut_weight(float(values.sum())), None
        allowed = 4 * tol * max(value, floor) / graph.trace
        last = loop.expired() or len(loop.history.get("bound", ())) + 1 >= loop.max_iter
        if (stationarity <= due or last) and bound - value > tol * max(value, floor):

            def enough(lower: float, at: float, allowed: float = allowed, last: bool = last) -> bool:
                settled = at < -0.9 * allowed and (lower > 1.5 * at or not last)
                return lower >= -0.99 * allowed or settled or loop.seconds > 1.1 * loop.time_limit

            least, tried = graph.certify(values, source, enough), method.count
            bound = min(bound, value - min(least.lower, 0.0) * graph.trace / 4)
            miss = -least.estimate / max(allowed, 1e-300)
            due = stationarity * min(max(0.3 / max(miss, 1.0) ** 2, 0.05), 0.3)
            if failed is not None and least.estimate < 0.7 * failed and least.lower < -allowed:
                if v.shape[1] < graph.max_rank:
                    method.widen(source)
                    due = 0.3 * tol**1.5
                idle, failed = idle + (v.shape[1] >= graph.max_rank), None
                status = Status.STALLED if idle > 20 else None
            else:
                failed = least.estimate
        gap = max(bound - value, 0.0) / max(value, floor)
        point = Iterate(v, value * unit, 0.0, gap, max(bound, value) * unit, merit=-value, status=status)
        point.log = {"rank": v.shape[1], "inner_steps": method.count}
        yield point
        for _ in range(3 if v.numel() > 1e6 else 1):  # to copy and measure a large factor costs two sweeps
            if (stationarity := next(progress)) <= due or loop.expired():
                break
        due = max(due, stationarity) if method.count > 2 * tried + 1000 else due


def _round(graph: Graph, v: Tensor, rounds: int, source: torch.Generator) -> Tensor:
    """The best of `rounds` cuts by random hyperplanes."""
    best, least = v[:, 0], math.inf
    for count in map(len, torch.arange(rounds, device="cpu").split(max(1, 10_000_000 // len(v)))):
        normals = torch.randn(v.shape[1], count, generator=source, dtype=v.dtype, device="cpu").to(v.device)
        signs = torch.where(v @ normals >= 0, 1.0, -1.0).double()
        energy, at = torch.linalg.vecdot(graph.weights @ signs, signs, dim=0).min(0)
        if float(energy) < least:
            best, least = signs[:, at], float(energy)
    return best


def _anneal(weights: Any, signs: Tensor, sweeps: int, seed: int) -> Tensor:
    """Cool from a fraction of the typical local field, which is warm enough to leave the rounded cut's valley."""
    field = math.sqrt(np.square(weights.data).sum() / weights.shape[0])
    temperatures = field * np.linspace(0.3, 0.05, sweeps)
    arrays = weights.indptr, weights.indices, weights.data
    return _kernels.run("search.anneal_cut", *arrays, signs.cpu(), temperatures, seed).to(signs.device)


def _with_isolated(v: Tensor, nodes: Tensor, n: int, dtype: torch.dtype) -> Tensor:
    """The factor of all n nodes, in which one without an edge lies on the first axis."""
    if len(v) == n:
        return v.to(dtype)
    factor = v.new_zeros(n, v.shape[1], dtype=dtype).index_fill_(1, nodes.new_zeros(1), 1)
    for at, rows in zip(split(nodes, 10_000), split(v, 10_000), strict=True):
        factor.index_copy_(0, at, rows.to(dtype))
    return factor


def maxcut(
    W: Any,
    rounds: int = 32,
    *,
    method: str = "auto",
    rank: int | None = None,
    anneal: int | None = None,
    tol: float = 1e-4,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> Result:
    """Maximize Σ_{i<j} Wᵢⱼ (1 − xᵢxⱼ)/2 over x = ±1, for a symmetric W of any signs, dense or sparse.

    `relaxation` is the value of `factor`, whose rows have unit length, in the semidefinite relaxation. `bound` is above
    the relaxation's optimum, so above every cut. `stationarity` is their relative gap, which has to meet `tol`.

    Args:
        rounds: The number of random hyperplanes to try. 0 takes the signs of one column, and does not anneal.
        method: "mixing" is row sweeps on the CPU, "ialm" runs in torch on any device, and "auto" picks by device.
        rank: The number of columns to start from. It grows as needed, and "mixing" rounds it up to a multiple of 16.
        anneal: The number of annealing sweeps after rounding. By default 1000, and fewer on graphs above 10⁵ edges.
    """
    loop, source = Loop("maxcut", tol, max_iter, time_limit, callback, progress), generator(seed)
    rounds, device = _checks.integer(rounds, "rounds"), device_of(W)
    weights = to_scipy(W, "W")
    dtype, n = torch.from_numpy(weights.data).dtype, weights.shape[0]
    check_symmetric(weights, "W")
    if _checks.choice(method, "method", ("auto", "mixing", "ialm")) == "auto":
        method = "mixing" if _kernels.accepts(torch.ones(1, device=device)) else "ialm"
    if method == "mixing" and device.type != "cpu":
        raise ValueError(f"method must be 'ialm' or 'auto' for W on {device}, got 'mixing'")
    rank = None if rank is None else _checks.integer(rank, "rank", 1)
    sweeps = int(np.clip(2e8 / max(weights.nnz, 1), 30, 1000)) if anneal is None else _checks.integer(anneal, "anneal")
    weights = weights.astype(np.float64) + weights.T
    weights.data[weights.indices == np.repeat(np.arange(n), np.diff(weights.indptr))] = 0
    weights.eliminate_zeros()
    if weights.nnz == 0:
        ones = torch.ones(n, dtype=dtype, device=device)
        return loop.run(iter([Iterate(ones, 0.0, bound=0.0, extras={"relaxation": 0.0, "factor": ones[:, None]})]))
    linked = np.flatnonzero(np.diff(weights.indptr))
    weights = weights[linked][:, linked] if len(linked) < n else weights
    unit = float(np.abs(weights.data).max()) / 2
    weights.data /= 2 * unit
    work = torch.float32 if loop.tol >= (1e-5 if method == "mixing" else 1e-4) else torch.float64
    graph = Graph(weights, device)
    if method == "mixing":
        # Finding out that the rank is too low costs more than spare columns. A random graph's optimum has about
        # n^0.4 / 2 of them, and a gap of tol needs in the order of 1 / tol.
        ample = min(0.55 * graph.size**0.4, 0.09 / max(loop.tol, 1e-3))
        rank = LANES * math.ceil((rank or max(2.2 * math.log(graph.size), ample)) / LANES)
    shape = graph.size, rank or min(graph.max_rank, math.ceil(3 * math.log(graph.size)))
    start = unit_rows(torch.randn(shape, generator=source, dtype=work, device="cpu").to(device))
    steps = _relax(graph, (Sweeps if method == "mixing" else Multipliers)(graph, start, loop), unit, loop, source)
    del start

    def finish(result: Result) -> None:
        steps.close()  # frees the method's own factor
        v, nodes = result.x, torch.from_numpy(linked).to(device)
        signs = torch.where((_round(graph, v, rounds, source) if rounds else v[:, 0]) >= 0, 1.0, -1.0).double()
        if rounds:
            brief = result.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
            signs = _anneal(weights, signs, 0 if brief else sweeps, source.initial_seed() % 2**63)
        result.extras = {"relaxation": result.objective, "factor": _with_isolated(v, nodes, n, dtype)}
        result.objective = unit * graph.cut_weight(dot(signs, graph.weights @ signs))
        result.x = signs.new_ones(n).index_copy_(0, nodes, signs).to(dtype)

    return loop.run(steps, finish)
