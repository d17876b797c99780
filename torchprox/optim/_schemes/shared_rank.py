"""A budget of parameters that several layers spend on rank."""

from typing import Any

import torch
from torch import Tensor

from torchprox._core.operator import as_matrix
from torchprox._core.points import squares
from torchprox._core.precision import full_precision
from torchprox._parameters.batches import entries
from torchprox._parameters.budgets import share_ranks
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import gathered
from torchprox.linalg._decompositions import thin_svd
from torchprox.linalg._spectral import finite_part, numerical_rank
from torchprox.optim._proximal import gradient
from torchprox.optim._schemes.low_rank import LowRank, unit

ALLOCATIONS = 20  # how often the budget is divided before landing; each takes an SVD of every weight
FORGETTING = 0.3  # the weight of the newest batch in the curvatures


class SharedRank(LowRank):
    """Each layer has rank 1, and bids for more with the loss that dropping a singular value σ would cost.

    That is σ² times the curvature along its vectors u and v, which a Kronecker product of the gradient's own
    covariances puts at ‖uᴴG‖² ‖Gv‖² / ‖G‖². Bids of σ² alone starve a wide first layer, whose ranks cost the most.
    """

    def blanks(self) -> Memory:
        found = {}
        for w, (m, _) in self._sides.items():
            found[w, "basis"], found[w, "curvature"] = self._zeros(w, m, m), self._zeros(w, m).real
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
                latest = (squares(left.mH @ unit(g)).sum(-1) * squares(g @ right).sum(-2)).nan_to_num(0.0, 0.0)
                self.memory[w, "curvature"] = self.memory.get((w, "curvature"), latest).lerp(latest, FORGETTING)
        if all((w, "curvature") in self.memory for w in self.weights):
            energies = [energy * self.memory[w, "curvature"] for w, energy in zip(self.weights, energies, strict=True)]
        return [energy.sort(descending=True).values for energy in energies], lefts

    def _allocate(self) -> None:
        with full_precision(self.weights[0]):
            bids, lefts = self._bids()
        budget = self.space.factor_budget(entries(self.weights)) or 0
        ranks = share_ranks(bids, [sum(self._sides[w]) for w in self.weights], budget)
        for w, left, rank in zip(self.weights, lefts, ranks, strict=True):
            self.ranks[w] = rank
            sketch = self.memory.pop((w, "basis"), None)
            if sketch is not None and self._is_bound(w):
                added = left[..., sketch.shape[-1] : rank] * sketch[..., -1:].norm()  # as heavy as its last one
                self.memory[w, "basis"] = torch.cat([sketch[..., :rank], added], -1)

    def keep(self) -> None:
        """Each layer keeps the rank that it has."""
        for w in self.weights:
            self.ranks[w] = max(numerical_rank(as_matrix(m)) for m in self._sites[w].matrices(gathered(w.detach())))
        super().keep()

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
            if (basis := tensors.get((w, "basis"))) is not None:  # a checkpoint's shapes must not depend on the ranks
                tensors[w, "basis"] = torch.nn.functional.pad(basis, (0, m - basis.shape[-1]))
        return figures | {"ranks": list(self.ranks.values())}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self.ranks = dict(zip(self.weights, figures.get("ranks", self.ranks.values()), strict=True))
        for w in (w for w in self.weights if (w, "basis") in self.memory):
            self.memory[w, "basis"] = self.memory[w, "basis"][..., : self.ranks[w]].contiguous()
