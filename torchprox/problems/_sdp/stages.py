"""The problems that an SDP is solved through, with far limits set aside and penalties capped, as for an LP.

A limit is an inequality that X = 0 meets, or an equation with a slack of its own. A penalty is a cost on the diagonal
of X, in a row that has no other cost.
"""

from dataclasses import replace

import numpy as np
import torch

from torchprox._programs.presolve import Tiers
from torchprox.problems._sdp.check import Figures, contradiction, dual_residual, endless_direction, primal_figures
from torchprox.problems._sdp.structure import Answer, Table


def _lone_entries(table: Table) -> np.ndarray:
    """The constraints' entries on the diagonal whose row of X appears nowhere else, not even in the cost."""
    at = np.flatnonzero((table.row == table.column) & (table.owner >= 0) & (table.row < table.size))
    at = at[np.bincount(table.row[at])[table.row[at]] == 1]
    return at[_appearances(table, slice(None))[table.row[at]] == 1] if len(at) else at


def _appearances(table: Table, at: np.ndarray | slice) -> np.ndarray:
    """How many of these entries, and of the terms among them, each row of X is in."""
    row, column, size = table.row[at], table.column[at], table.matrices.pattern.size
    in_terms = table.matrices.vectors[row[row >= table.size] - table.size].indices
    return sum(np.bincount(ends, minlength=size) for ends in (row, column[row != column], in_terms))  # type: ignore[return-value]


class SdpStage:
    """`table` is the present stage's problem. It has the user's rows in their places, and zeros for those set aside."""

    def __init__(self, whole: Table) -> None:
        self.whole, (columns, rows), lone = whole, whole.scales, _lone_entries(whole)
        slacks = lone[whole.value[lone] * whole.b[whole.owner[lone]] > 0]
        self.slack_of = np.full(len(whole.b), -1)  # the entry of each equation that can take up its right side
        self.slack_of[whole.owner[slacks]] = slacks
        is_limit = (whole.side * whole.b > 0) | (self.slack_of >= 0)
        if len(lone):  # a right side is measured against the rest of its row
            columns = columns.copy()
            columns[whole.row[lone]] = 0
            others = whole.squared_norms(columns)
            rows = np.where(others > 0, others, np.inf) ** -0.5
        sizes = np.abs(whole.b) * rows[:-1] * (np.diff(whole.matrices.table.indptr[:-1]) > 0)
        self.distances, forced = sizes * is_limit, sizes[~is_limit & (sizes > 0)]

        self.costs = np.flatnonzero(whole.owner < 0)
        self.prices, row = whole.scaled_entries(self.costs), whole.row[self.costs]
        alone = (_appearances(whole, self.costs)[row] == 1) & (row < whole.size)
        self.is_penalty = alone & (row == whole.column[self.costs]) & (whole.value[self.costs] > 0)
        highest = self.prices[self.is_penalty].max(initial=0.0)
        distances, sizes, prices = map(torch.from_numpy, (self.distances, forced, self.prices))
        self.tiers = Tiers(distances, sizes, prices, highest=highest)
        self._build()

    @property
    def is_relaxed(self) -> bool:
        """Whether this stage differs from the user's problem."""
        return self.table is not self.whole

    def _build(self) -> None:
        whole = self.whole
        is_capped = self.is_penalty & (self.prices > self.tiers.cap)
        self.aside, self.capped = self.distances > self.tiers.reach, self.costs[is_capped]
        if not (self.aside.any() or is_capped.any()):
            self.table = whole
            return
        value = whole.value.copy()
        value[self.capped] *= self.tiers.cap / self.prices[is_capped]
        self.table = whole.changed(value, ~np.append(self.aside, False)[whole.owner], self.aside)

    def answer(self, found: Answer, of_a_ray: bool = False) -> Answer:
        """For the user's problem: a capped row of X is zero, and each slack of a row that was set aside fills it."""
        whole = self.whole
        if not self.is_relaxed:
            return found
        u, y = found.u.clone(), found.y * torch.from_numpy(~self.aside).to(found.y)
        slacks = self.slack_of[self.aside & (self.slack_of >= 0)]
        u[torch.from_numpy(np.append(whole.row[self.capped], whole.row[slacks])).to(u.device)] = 0
        if len(slacks) and not of_a_ray:
            room = (whole.b - whole.products(u.cpu().numpy())[0][:-1])[whole.owner[slacks]] / whole.value[slacks]
            u[torch.from_numpy(whole.row[slacks]).to(u.device), 0] = torch.from_numpy(room.clip(0) ** 0.5).to(u)
        return replace(found, u=u, y=y)

    def checked(self, found: Answer) -> tuple[Answer, Figures, float, float]:
        """The `answer` and its figures, the worst miss of a row that was set aside, and the dual's residual."""
        answer, whole = self.answer(found), self.whole
        figures = primal_figures(whole, answer)
        residual = dual_residual(whole, answer) if whole.trace is None and whole.parts[0] > 1 else 0.0
        return answer, figures, float(figures.relative.numpy()[self.aside].max(initial=0.0)), residual

    def ray(self, found: Answer, is_direction: bool) -> np.ndarray | None:
        """The proof that the user's problem is unbounded, or that it is infeasible. None if the claim fails."""
        found = self.answer(found, of_a_ray=True)
        if is_direction:
            return endless_direction(self.whole, found.u.cpu().numpy())
        ray = found.y if found.ray is None else found.ray
        return contradiction(self.whole, ray.cpu().numpy() * ~self.aside)

    def advance(self, met_a_limit: bool) -> bool:
        """Move on to the next tier of limits or of costs. False if there is none."""
        if not self.tiers.advance(met_a_limit):
            return False
        self._build()
        return True
