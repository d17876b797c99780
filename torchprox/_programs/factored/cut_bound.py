"""Runs a method on the max-cut relaxation, and decides when a certificate is worth its Lanczos steps."""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from torchprox._core.loop import Iterate, Loop
from torchprox._core.points import TINY_DOUBLE
from torchprox._core.result import Status
from torchprox._programs.factored.row_sweeps import LANES, LARGE, Sweeps
from torchprox._programs.factored.unit_rows import CutGraph, UnitRowIalm

ZERO_CUT = 1e-6  # a cut near zero is judged against this share of the total weight
FIRST_TRY, TRY_POWER = 0.3, 1.5  # a certificate is first tried at a stationarity of 0.3 tol^1.5; sooner it mostly fails
RETRY = 0.3, 0.05  # after a miss, the stationarity has to fall by a factor between these
PROVED, HOPELESS = 0.99, 0.9  # shares of the allowed eigenvalue: Lanczos may stop above the first or below the second
TIGHT = 1.5  # at the last try it goes on until its lower bound is within this factor of its estimate
OVERTIME = 1.1  # the share of the time limit that a last bound may take
STUCK = 0.7  # an eigenvalue that keeps this share of its size between two tries needs more columns, not more steps
PATIENCE = 20  # such tries at the full rank, after which the run has stalled
IDLE_STEPS = 1000  # a try is due anyway after this many steps more than twice those before the last


class CutRun:
    """One run. `bound` is the best upper bound so far, and `due` the stationarity at which to try for a better one."""

    def __init__(self, graph: CutGraph, method: Sweeps | UnitRowIalm, loop: Loop, source: torch.Generator) -> None:
        self.graph, self.method, self.loop, self.source = graph, method, loop, source
        self.bound = graph.cut_weight(-graph.trace)  # every positive edge cut, and no negative one
        self.duals = -graph.degrees  # the diagonal that proves the bound
        self.due = FIRST_TRY * loop.tol**TRY_POWER
        self.last_eigenvalue: float | None = None
        self.idle = 0

    def _certify(self, values: Tensor, value: float, allowed: float, last: bool) -> tuple[float, float]:
        """Improve the bound. Returns a lower bound on the dual matrix's least eigenvalue, and its estimate."""

        def enough(lower: float, estimate: float) -> bool:
            hopeless = estimate < -HOPELESS * allowed and (lower > TIGHT * estimate or not last)
            return lower >= -PROVED * allowed or hopeless or self.loop.seconds > OVERTIME * self.loop.time_limit

        least = self.graph.certify(values, self.source, enough)
        if (bound := value - min(least.lower, 0.0) * self.graph.trace / 4) < self.bound:
            self.bound, self.duals = bound, values + min(least.lower, 0.0) * self.graph.degrees
        return least.lower, least.estimate

    def _plan(self, lower: float, estimate: float, allowed: float, stationarity: float, rank: int) -> Status | None:
        """After a try: when the next is due, and whether to add columns. The eigenvalue falls as √stationarity."""
        miss = max(-estimate / max(allowed, TINY_DOUBLE), 1.0)
        self.due = stationarity * max(RETRY[0] / miss**2, RETRY[1])
        stuck = self.last_eigenvalue is not None and estimate < STUCK * self.last_eigenvalue and lower < -allowed
        self.last_eigenvalue = None if stuck else estimate
        if stuck and rank < self.graph.max_rank:
            self.method.widen(self.source)
            self.due = FIRST_TRY * self.loop.tol**TRY_POWER
        elif stuck:
            self.idle += 1
        return Status.STALLED if self.idle > PATIENCE else None

    def steps(self, unit: float) -> Generator[Iterate, None, None]:
        """The factor and its figures, where a weight of 1 in the graph is worth `unit`."""
        graph, method, loop = self.graph, self.method, self.loop
        progress, stationarity, tried, v = iter(method), math.inf, 0, method.factor()
        self.due *= max(1.0, v.shape[1] / LANES - 1)  # a sweep of a wide factor is worth more Lanczos steps
        while True:
            values = graph.row_values(v)
            value, status = graph.cut_weight(float(values.sum())), None
            size = max(abs(value), ZERO_CUT * graph.trace)
            last = loop.expired() or len(loop.history.get("bound", ())) + 1 >= loop.max_iter
            if (stationarity <= self.due or last) and self.bound - value > loop.tol * size:
                allowed, tried = 4 * loop.tol * size / graph.trace, method.count
                found = self._certify(values, value, allowed, last)
                status = self._plan(*found, allowed, stationarity, v.shape[1])
            gap, bound = max(self.bound - value, 0.0) / size, max(self.bound, value) * unit
            log = {"rank": v.shape[1], "inner_steps": method.count}
            yield Iterate(
                v, value * unit, 0.0, gap, bound, merit=-value, status=status, log=log, multipliers=[self.duals]
            )
            for _ in range(3 if v.numel() > LARGE else 1):  # to copy and measure a large factor costs two sweeps
                stationarity = next(progress)
                if stationarity <= self.due or loop.expired():
                    break
            if method.count > 2 * tried + IDLE_STEPS:
                self.due = max(self.due, stationarity)
            v = method.factor()
