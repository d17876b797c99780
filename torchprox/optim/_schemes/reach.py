"""How far a run can move its weights, by the steps that it really takes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import has_values
from torchprox._core.operator import Set
from torchprox._core.points import squares, work_dtype
from torchprox._parameters.shards import local, total
from torchprox.optim._schemes.base import Gradients, Scheme
from torchprox.sets._sparse import SupportSet

FIRST_LOOK = 3
# Adam's first steps move every entry by the whole rate. On noisy gradients they then shrink like 1/√t, for so many.
TRANSIENT = 19
LOOKS = 16  # in a run, at most; each reads two numbers back from the device
UNDECIDED = 0.35  # the share of the run in which the method may change; a warm-up is over by then

# The reach from which latent weights do better than another method, as measured on small networks.
OVER_MASK, OVER_CURVATURE = 3.0, 5.5  # under a support
OVER_CURVATURE_ON_GRID = {2: 0.02, 3: 0.06, 4: 0.1}  # by its levels: few of them leave a projection little to work with
OVER_CURVATURE_ON_FINE_GRID = 0.3


def long_reach(space: Set, other: str) -> float:
    """The reach from which "latent" is chosen over the other method."""
    if isinstance(space, SupportSet):
        return OVER_MASK if other == "mask" else OVER_CURVATURE
    levels = max(OVER_CURVATURE_ON_GRID) if space.scaled_grid is None else space.scaled_grid.levels
    return OVER_CURVATURE_ON_GRID.get(levels, OVER_CURVATURE_ON_FINE_GRID)


class Reach(Scheme):
    """Only watches: the reach is the length of the latest step, times the steps in the run, over the weights' norm.

    That norm is the one at the first look, since pruning lowers it.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.size: float | None = None
        self._before: dict[Tensor, Tensor] = {}
        self._squares: dict[Tensor, Tensor] = {}  # for each weight, those of its step and of itself

    @property
    def marks(self) -> bool:
        """Whether the step that is under way gets measured."""
        step, last = self.schedule.steps + 1, max(FIRST_LOOK, round(UNDECIDED * self.schedule.total_steps))
        period = max(2, math.ceil(last / LOOKS))
        return FIRST_LOOK <= step <= last and (step - FIRST_LOOK) % period == 0

    def mark(self, batch: Sequence[Tensor]) -> None:
        self._before = {w: local(w).to(work_dtype(w.dtype), copy=True) for w in batch}

    def measure(self, batch: Sequence[Tensor], gradients: Gradients) -> None:
        for w in batch:
            old = self._before.pop(w)
            self._squares[w] = torch.stack([squares(local(w) - old).sum(), squares(old).sum()])

    def read(self) -> float | None:
        """The reach by the step just taken, or None if that says nothing."""
        found, self._squares = self._squares, {}
        if not found or not has_values(self.weights[0]):
            return None
        step, size = total(found.values(), list(found)).sqrt().tolist()
        if not 0 < step < math.inf:
            return None
        self.size = self.size or size
        steady = step * math.sqrt(min(self.schedule.steps / TRANSIENT, 1))
        return (self.schedule.total_steps + TRANSIENT) * steady / self.size if self.size else math.inf
