"""The problems that an SDP is solved through, with far limits set aside and penalties capped, as for an LP.

A limit is an inequality that X = 0 meets, or an equation with a slack of its own. A penalty is a cost on the diagonal
of X, in a row that has no other cost.
"""

from dataclasses import replace

import numpy as np
import torch

from torchprox._programs.presolve import Tiers
from torchprox.problems._sdp.structure import Answer, Table


def _lone_entries(table: Table) -> np.ndarray:
    """A mask of the constraints' entries on the diagonal whose row of X appears nowhere else, not even in the cost."""
    appearances = np.bincount(table.row, minlength=table.size)
    return (table.owner >= 0) & (table.row == table.column) & (appearances[table.row] == 1)


class SdpStage:
    """`table` is the present stage's problem. It has the user's rows in their places, and zeros for those set aside."""

    def __init__(self, whole: Table) -> None:
        self.whole, m = whole, len(whole.b)
        columns = whole.scales[0]
        lone = _lone_entries(whole)
        slacks = np.flatnonzero(lone & (whole.value * np.append(whole.b, 0.0)[whole.owner] > 0))
        self.slack_of = np.full(m, -1)  # the entry of each equation that can take up its right side
        self.slack_of[whole.owner[slacks]] = slacks
        is_limit = (whole.side * whole.b > 0) | (self.slack_of >= 0)
        others = np.bincount(
            whole.owner[~lone] % (m + 1), (whole.value * columns[whole.row] * columns[whole.column])[~lone] ** 2, m + 1
        )
        sizes = np.abs(whole.b) * np.where(others[:m] > 0, others[:m], np.inf) ** -0.5
        self.distances, forced = sizes * is_limit, sizes[~is_limit & (sizes > 0)]

        of_cost = whole.owner < 0
        self.prices = np.abs(whole.value) * columns[whole.row] * columns[whole.column] * of_cost
        alone = np.bincount(whole.row[of_cost], minlength=whole.size)[whole.row] == 1
        self.is_penalty = of_cost & alone & (whole.row == whole.column) & (whole.value > 0)
        highest = self.prices[self.is_penalty].max(initial=0.0)
        distances, sizes, prices = map(torch.from_numpy, (self.distances, forced, self.prices))
        self.tiers = Tiers(distances, sizes, prices, highest=highest)
        self._build()

    def _build(self) -> None:
        whole = self.whole
        self.aside, self.capped = self.distances > self.tiers.reach, self.is_penalty & (self.prices > self.tiers.cap)
        if not (self.aside.any() or self.capped.any()):
            self.table = whole
            return
        value = whole.value.copy()
        value[self.capped] *= self.tiers.cap / self.prices[self.capped]
        self.table = whole.changed(value, ~np.append(self.aside, False)[whole.owner], self.aside)

    def answer(self, found: Answer, of_a_ray: bool = False) -> Answer:
        """For the user's problem: a capped row of X is zero, and each slack of a row that was set aside fills it."""
        whole = self.whole
        if self.table is whole:
            return found
        u, y = found.u.clone(), found.y * torch.from_numpy(~self.aside).to(found.y)
        slacks = self.slack_of[self.aside & (self.slack_of >= 0)]
        u[torch.from_numpy(np.append(whole.row[self.capped], whole.row[slacks])).to(u.device)] = 0
        if len(slacks) and not of_a_ray:
            room = (whole.b - whole.products(u.cpu().numpy())[0][:-1])[whole.owner[slacks]] / whole.value[slacks]
            u[torch.from_numpy(whole.row[slacks]).to(u.device), 0] = torch.from_numpy(room.clip(0) ** 0.5).to(u)
        return replace(found, u=u, y=y)

    def advance(self, met_a_limit: bool) -> bool:
        """Move on to the next tier of limits or of costs. False if there is none."""
        if not self.tiers.advance(met_a_limit):
            return False
        self._build()
        return True
