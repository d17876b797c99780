"""An SDP for the methods that hold whole matrices: its scaling, a point's figures, and a factor of the least rank."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.loop import Iterate, Loop
from torchprox._core.result import Status
from torchprox._programs.factored.outer import ZERO_COST
from torchprox._programs.interior.semidefinite import Semidefinite
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.problems._sdp.structure import Answer, Table

UNEVEN = 1e-3  # a part whose right sides are under this share of the largest gets a scale of its own
NEAR = 100  # times the tolerance, a gap from which the dual matrix's eigenvalue is worth computing
CUTS = 1e-4, 1e-6, 1e-8, 1e-11  # shares of a block's largest eigenvalue, under which the rest are tried as zeros
EIGENVALUE_NOISE = 8 * 2.0**-52  # of an eigenvalue or a sum, beside its terms


def _part_sizes(table: Table, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The size of each independent part's right sides, over the largest: for each row of X, and each constraint."""
    count, labels = table.parts
    norms = np.sqrt(np.bincount(labels[table.size :], sizes**2, count))
    shares = np.where(norms > 0, norms / (norms.max() or 1.0), 1.0)
    shares = np.where(shares < UNEVEN, shares, 1.0)[labels]
    return shares[: table.size], shares[table.size :]


class ScaledSdp:
    """X is `unit` times the method's, scaled on both sides by `columns`. Each inequality adds a slack to it."""

    def __init__(self, table: Table, loop: Loop, device: torch.device) -> None:
        table = table.expanded().without_repeats()
        self.table, self.loop, m, n = table, loop, len(table.b), table.size
        columns, rows = table.scales
        # A part with small right sides is blown up, or its contradictions would be lost in the others' rounding.
        of_rows, of_constraints = _part_sizes(table, rows[:m] * table.b)
        columns, rows = columns * np.sqrt(of_rows), np.append(rows[:m] / of_constraints, 1.0)
        rows[-1] = (table.squared_norms(columns)[-1] or 1.0) ** -0.5
        value = table.value * columns[table.row] * columns[table.column] * rows[table.owner]
        loose = np.flatnonzero(table.side)
        slacks = n + np.arange(len(loose))
        upper, off = (table.owner, table.row, table.column, value), table.row != table.column
        lower = (v[off] for v in (table.owner, table.column, table.row, value))
        owner, row, column, value = map(
            np.concatenate, zip(upper, lower, (loose, slacks, slacks, table.side[loose]), strict=True)
        )
        self.cone = Semidefinite(owner, row, column, value, m, n + len(loose), device)
        self.columns, self.rows, self.slacks = columns, rows, len(loose)
        self.unit = float(np.linalg.norm(rows[:m] * table.b)) or 1.0
        self.contradiction: Tensor | None = None  # a ray of multipliers from the search for a feasible point

    @property
    def tol(self) -> float:
        """The loop's, which the last check may tighten during a run."""
        return self.loop.tol

    def prepare(self) -> None:
        """What a run needs, which the choice of a method does not."""
        table, cone = self.table, self.cone
        vectors = (
            table.side,
            self.rows[:-1] * table.b / self.unit,
            self.unit / self.rows[:-1] / table.row_sizes,
            self.rows[:-1],
        )
        self.side, self.b, self.row_units, self.factors = (torch.from_numpy(v).to(cone.device) for v in vectors)
        self.own = cone.outer(np.append(np.ones(table.size), np.zeros(self.slacks)))
        self.unscale = cone.outer(np.append(1 / self.columns, np.zeros(self.slacks))) / self.rows[-1]
        self.worth, self.trace, self.bound = self.unit / float(self.rows[-1]), table.trace, -math.inf

    def _violations(self, x: Tensor) -> Tensor:
        miss = self.cone.forward(x * self.own if self.slacks else x) - self.b
        return miss.where(miss * self.side >= 0, 0.0)

    def _figures(self, x: Tensor, y: Tensor, least: float) -> Iterate:
        """`least` is that of the scaled dual matrix, whose defect could be worth tr X times as much."""
        cost, trace, miss = dot(self.cone.cost, x), dot(self.cone.identity, x * self.own), self._violations(x)
        gap = abs(cost - dot(self.b, y)) - trace * min(least, 0.0) + abs(dot(y, miss))
        zero = ZERO_COST * min(trace + ZERO_COST, 1.0) / self.table.size
        size = abs(cost) if abs(cost) > NEAR * self.tol * zero else zero
        point = Iterate(None, cost * self.worth, largest(miss * self.row_units.clamp(min=1)), gap / size)
        point.gap = gap * self.worth
        return point

    def point(self, x: Tensor, y: Tensor, z: Tensor) -> Iterate:
        """The figures of X, the multipliers and the dual slack, which is semidefinite."""
        y = y.where(y * self.side <= 0, 0.0) if largest(self.cone.cost) else torch.zeros_like(y)
        dual = (self.cone.cost - self.cone.backward(y)) * self.own
        point = self._figures(x, y, 0.0)
        near = point.error <= NEAR * self.tol
        least = self.cone.least(dual + self.cone.identity * (1 - self.own)) if near else -norm((dual - z) * self.own)
        point, noise = self._figures(x, y, least), EIGENVALUE_NOISE * (1 + norm(y) * math.sqrt(self.table.size))
        gain = self.worth * (dot(self.b, y) - EIGENVALUE_NOISE * dot(self.b.abs(), y.abs()))
        if least > noise or not largest(dual):
            self.bound = max(self.bound, gain)
        elif self.trace is not None:
            lowest = self.cone.least(dual * self.unscale) if near else -norm((dual - z) * self.unscale)
            self.bound = max(self.bound, gain + self.trace * min(lowest - noise * largest(self.unscale), 0.0))
        point.x, point.bound = (
            partial(self._answer, x, y, least, point.error),
            self.bound if self.bound > -math.inf else None,
        )
        return point

    def _answer(self, x: Tensor, y: Tensor, least: float, error: float) -> Answer:
        """The smallest eigenvalues of X are dropped, as far as its figures stay within the tolerance."""
        spectra = self.cone.factored(x.nan_to_num(0.0, 0.0, 0.0))
        for cut in (*CUTS, 0.0) if error <= self.tol else (0.0,):
            roots = [values.where(values > cut * values[:, -1:], 0.0).clamp(min=0).sqrt() for values, _ in spectra]
            factors = [(vectors * root[:, None]).flip(2) for (_, vectors), root in zip(spectra, roots, strict=True)]
            x = torch.cat([(factor @ factor.mT).reshape(-1) for factor in factors])
            point = self._figures(x, y, least)
            if point.error <= self.tol:
                break
        rank = max(int((root > 0).sum(1).max()) for root in roots if len(root)) or 1
        u = x.new_zeros(self.table.size + self.slacks, rank)
        for rows, factor in zip(self.cone.members, factors, strict=True):
            u[torch.from_numpy(rows.ravel()).to(u.device), : min(rank, rows.shape[1])] = factor[..., :rank].flatten(
                0, 1
            )
        u = u[: self.table.size] * torch.from_numpy(self.columns[:, None] * math.sqrt(self.unit)).to(u.device)
        lowest = self.cone.least(((self.cone.cost - self.cone.backward(y)) * self.unscale).nan_to_num())
        violations = self._violations(x) * self.unit / self.factors
        ray = None if self.contradiction is None else self.contradiction * self.factors
        return Answer(u, violations, y * self.factors / self.rows[-1], lowest, point, ray)

    def meaning_of_a_ray(self, search: Iterator[tuple[Tensor, Tensor, Status | None]]) -> Status:
        """The problem is unbounded only if it has a point. `search` is a method's run without the cost."""
        for x, y, status in search:
            check_deadline()
            if status == Status.INFEASIBLE:
                self.contradiction = y
            if status is not None:
                return status
            if largest(self._violations(x)) <= self.tol * ZERO_COST:
                return Status.UNBOUNDED
        return Status.STALLED
