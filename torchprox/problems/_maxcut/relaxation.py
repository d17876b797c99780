"""The relaxation of a max-cut problem: its graph, the rank to start from, and its iterates."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.loop import Iterate, Loop
from torchprox._core.memory import require
from torchprox._core.points import split
from torchprox._programs.factored.cut_bound import CutRun
from torchprox._programs.factored.row_sweeps import LANES, ColourSweeps, Sweeps
from torchprox._programs.factored.unit_rows import CutGraph, UnitRowIalm, unit_rows

SINGLE_TOL = {"sweeps": 1e-5, "ialm": 1e-4}  # the finest tolerance that each method meets in float32
WARM_NOISE = 1e-4  # of a warm start's rows
LOG_RANK = 2.2  # times log n, the least that any graph starts with
RANDOM_RANK, RANDOM_RANK_POWER = 0.55, 0.4  # a random graph's optimum has about n^0.4 / 2 columns
RANK_FOR_GAP, RANK_TOL = 0.09, 1e-3  # a gap of tol needs in the order of 1 / tol; for a finer one the rank grows later


class Relaxation:
    """A symmetric SciPy matrix W as a `graph` of the `linked` nodes, in which a weight of 1 is worth `unit`."""

    def __init__(self, weights: Any, device: torch.device) -> None:
        self.size = weights.shape[0]
        weights = weights.astype(np.float64, copy=False) + weights.T
        weights.data[
            weights.indices == np.repeat(np.arange(self.size, dtype=weights.indices.dtype), np.diff(weights.indptr))
        ] = 0
        weights.eliminate_zeros()
        self.linked = np.flatnonzero(np.diff(weights.indptr))
        if len(self.linked):
            weights = weights[self.linked][:, self.linked] if len(self.linked) < self.size else weights
            self.unit = float(np.abs(weights.data).max()) / 2
            weights.data /= 2 * self.unit
            self.graph = CutGraph(weights, device)

    def _first_rank(self, method: str, rank: int | None, tol: float) -> int:
        """For the sweeps, finding out that the rank is too low costs more than spare columns do."""
        graph = self.graph
        if method == "ialm":
            return rank or min(graph.max_rank, math.ceil(3 * math.log(graph.size)))
        ample = min(RANDOM_RANK * graph.size**RANDOM_RANK_POWER, RANK_FOR_GAP / max(tol, RANK_TOL))
        return LANES * math.ceil((rank or max(LOG_RANK * math.log(graph.size), ample)) / LANES)

    def steps(
        self, method: str, rank: int | None, loop: Loop, source: torch.Generator, warm: Tensor | None = None
    ) -> Generator[Iterate, None, None]:
        """The iterates from random unit rows or from a `warm` factor, in float32 if that can meet the tolerance."""
        graph, work = self.graph, torch.float32 if loop.tol >= SINGLE_TOL[method] else torch.float64
        if warm is not None:
            warm = warm[torch.from_numpy(self.linked).to(warm.device)]
            rank = max(rank or 0, warm.shape[1], self._first_rank(method, None, loop.tol))
        shape = graph.size, self._first_rank(method, rank, loop.tol)
        if graph.degrees.device.type == "cpu":  # three factors in the run, and one of all nodes in the result
            require(shape[1] * (3 * work.itemsize * graph.size + 8 * self.size), f"a cut of {self.size:,} nodes")
        start = unit_rows(torch.randn(shape, generator=source, dtype=work, device="cpu").to(graph.degrees.device))
        if warm is not None:  # a column of zeros would stay so, and a row of zeros has no direction
            start[:, : warm.shape[1]].add_(unit_rows(warm).to(start), alpha=1 / WARM_NOISE)
            unit_rows(start)
        sweeps = Sweeps if _kernels.accepts(start) and not _kernels.by_triton(start) else ColourSweeps
        kind = UnitRowIalm if method == "ialm" else sweeps
        return CutRun(graph, kind(graph, start, loop), loop, source).steps(self.unit)

    def factor(self, v: Tensor, dtype: torch.dtype) -> Tensor:
        """The factor of all nodes, in which one without an edge lies on the first axis."""
        if len(v) == self.size:
            return v.to(dtype)
        nodes = torch.from_numpy(self.linked).to(v.device)
        factor = v.new_zeros(self.size, v.shape[1], dtype=dtype).index_fill_(1, nodes.new_zeros(1), 1)
        for at, rows in zip(split(nodes, 10_000), split(v, 10_000), strict=True):
            factor.index_copy_(0, at, rows.to(dtype))
        return factor
