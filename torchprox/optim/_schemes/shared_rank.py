"""A budget of parameters that several layers spend on rank."""

from typing import Any

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core.points import full_precision, squares, work_dtype
from torchprox._parameters.saliency import Memory
from torchprox.linalg._allocation import allocate
from torchprox.linalg._decompositions import thin_svd
from torchprox.linalg._spectral import finite_part
from torchprox.optim._proximal import gradient
from torchprox.optim._schemes.low_rank import LowRank, unit

ALLOCATIONS = 20  # how often the budget is divided before landing; each takes an SVD of every weight
FORGETTING = 0.3  # the weight of the newest batch in the curvatures


class SharedRank(LowRank):
    """Each layer has rank 1, and bids for more with the loss that dropping a singular value σ would cost.

    That is σ² times the curvature along its vectors u and v, which a Kronecker product of the gradient's own
    covariances puts at ‖uᴴG‖² ‖Gv‖² / ‖G‖². Bids of σ² alone starve a wide first layer, whose ranks cost the most.
    """

    space: sets.RankBudget

    def blanks(self) -> Memory:
        found = {}
        for w, (m, _) in self._sides.items():
            found[w, "basis"] = torch.zeros(m, m, dtype=work_dtype(w.dtype), device=w.device)
            found[w, "curvature"] = found[w, "basis"].real.new_zeros(m)
        return found

    def _bids(self) -> tuple[list[Tensor], list[Tensor]]:
        """The gains of each layer's ranks, descending, and its left singular vectors."""
        energies, lefts = [], []
        for w in self.weights:
            left, values, right = thin_svd(finite_part(self._matrix(w, w))[0])
            energies.append(values.square())
            lefts.append(left)
            if w.grad is not None and self.schedule.metric:
                g = self._matrix(w, gradient(w))
                latest = (squares(left.mH @ unit(g)).sum(1) * squares(g @ right).sum(0)).nan_to_num(0.0, 0.0)
                self.memory[w, "curvature"] = self.memory.get((w, "curvature"), latest).lerp(latest, FORGETTING)
        if all((w, "curvature") in self.memory for w in self.weights):
            energies = [energy * self.memory[w, "curvature"] for w, energy in zip(self.weights, energies, strict=True)]
        return [energy.sort(descending=True).values for energy in energies], lefts

    def _allocate(self) -> None:
        costs = [sum(self._sides[w]) for w in self.weights]
        budget = self.space._budget(sum(w.numel() for w in self.weights))
        floor = int(budget >= sum(costs))
        with full_precision(self.weights[0]):
            bids, lefts = self._bids()
        extras = allocate([bid[floor:] for bid in bids], costs, budget - floor * sum(costs))
        for w, left, extra in zip(self.weights, lefts, extras, strict=True):
            self.ranks[w] = rank = min(floor + extra, self._sides[w][0])
            if (sketch := self.memory.pop((w, "basis"), None)) is not None and self._is_bound(w):
                added = left[:, sketch.shape[1] : rank] * sketch[:, -1:].norm()  # as heavy as the last that it has
                self.memory[w, "basis"] = torch.cat([sketch[:, :rank], added], 1)

    def advance(self) -> None:
        if not self.landed and (self.should_land or self.schedule.steps % max(1, self.landing // ALLOCATIONS) == 0):
            self._allocate()
        super().advance()

    def land(self) -> None:
        self._allocate()
        super().land()

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        for w, (m, _) in self._sides.items():
            tensors[w, "basis"] = torch.nn.functional.pad(tensors[w, "basis"], (0, m - tensors[w, "basis"].shape[1]))
        return figures | {"ranks": list(self.ranks.values())}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self.ranks = dict(zip(self.weights, figures.get("ranks", self.ranks.values()), strict=True))
        for w in (w for w in self.weights if (w, "basis") in self.memory):
            self.memory[w, "basis"] = self.memory[w, "basis"][:, : self.ranks[w]].contiguous()
