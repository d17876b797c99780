"""Second-order and semidefinite cones as a block of a program with one sample, which the judge knows exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchprox._programs.blocks import Block
from torchprox._programs.sizes import positive
from torchprox._programs.splitting.cones import Cones, EqualCones, unpacked
from torchprox.linalg._decompositions import eigenvalues


def room_in(group: EqualCones, rows: Tensor) -> Tensor:
    """How far inside each of the cones a row lies: its least eigenvalue."""
    if not group.is_matrix:
        return rows[:, 0] - rows[:, 1:].norm(dim=1)
    return eigenvalues(unpacked(rows, group.size))[:, 0] if rows.isfinite().all() else rows[:, 0] * math.nan


@dataclass
class ConeBlock(Block):
    """b − v ∈ K, for cones of these sizes, laid out as in `Cones`. Those that are not `kept` have been set aside."""

    b: Tensor
    second_order: Sequence[int]
    matrices: Sequence[int]
    kept: Tensor

    def __post_init__(self) -> None:
        self.cones = Cones(0, 0, self.second_order, self.matrices, self.b.device)

    def pooled(self, sizes: Tensor, at: Tensor) -> Tensor:
        return self.cones.pooled(sizes)

    def data(self, z: Tensor, noise: Tensor, at: Tensor) -> Tensor:
        return self.b.abs()[None]

    def admissible(self, y: Tensor, at: Tensor) -> Tensor:
        """Those inside a cone keep all of their digits."""
        y = y[0] * self.kept
        for group in self.cones.groups:
            if len(rows := group.rows[room_in(group, y[group.rows]) < 0]):
                y[rows] = group.project(y[rows])
        return y[None]

    def contact(self, y: Tensor, z: Tensor, at: Tensor) -> Tensor:
        return self.b[None]

    def gaps(self, products: Tensor, at: Tensor) -> Tensor:
        return torch.cat([products[:, group.rows].sum(2).abs() for group in self.cones.groups], 1)

    def _outside(self, slack: Tensor, terms: Tensor) -> Tensor:
        """For each column, how far its cone's slack is outside, once each row of a matrix is over its own terms."""
        shares = torch.zeros_like(slack)
        for group in self.cones.groups:
            own, sizes = slack[group.rows], terms[group.rows]
            if group.is_matrix:
                scales, (i, j) = positive(unpacked(sizes, group.size).sum(2)).rsqrt(), np.triu_indices(group.size)
                own = own * scales[:, i] * scales[:, j]
            else:
                own = own / positive(sizes.norm(dim=1, keepdim=True))
            shares[group.rows] = (-room_in(group, own)).clamp(min=0)[:, None]
        return shares[None]

    def violations(self, v: Tensor, z: Tensor, terms: Tensor, floor: Tensor, at: Tensor) -> Tensor:
        """The floor stands in for a diagonal entry that vanishes."""
        terms, floor = terms[0] + self.b.abs(), floor[0] * (self.b == 0)
        for group in self.cones.groups:
            places = np.flatnonzero(np.subtract(*np.triu_indices(group.size)) == 0) if group.is_matrix else [0]
            diagonal = group.rows[:, places]
            terms[diagonal] = terms[diagonal].maximum(floor[diagonal])
        return self._outside(self.b - v[0], terms)

    def obstruction(self, turn: Tensor, terms: Tensor, at: Tensor) -> Tensor:
        return self._outside(-turn[0], terms[0])

    def distances(self, rows: Tensor) -> Tensor:
        found = -self.b.abs()
        for group in (group for group in self.cones.groups if self.b[group.rows].any()):
            room = room_in(group, self.b[group.rows])[:, None]
            found[group.rows] = room.where(room > 0, found[group.rows])
        return found * rows

    def within(self, kept: Tensor) -> "ConeBlock":
        return replace(self, kept=kept)

    def kept_sizes(self) -> tuple[list[int], list[int]]:
        """Those of the second-order cones and of the matrices that are not set aside."""
        lengths = [*self.second_order, *(n * (n + 1) // 2 for n in self.matrices)]
        flags, count = self.kept[np.cumsum(lengths) - 1].tolist(), len(self.second_order)
        return [n for n, flag in zip(self.second_order, flags, strict=False) if flag], [
            n for n, flag in zip(self.matrices, flags[count:], strict=True) if flag
        ]
