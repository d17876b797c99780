"""How far a run can move its weights, by the steps that it really takes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.branchless import at_most, overwritten, select
from torchprox._core.foreach import foreach
from torchprox._core.fusion import Pass
from torchprox._core.iterate import has_values
from torchprox._core.points import TINY, promote, squares
from torchprox._weights.rows import as_rows, row_total
from torchprox.optim._rules.base import Schedule

FIRST_LOOK = 3
# Adam's first steps move every entry by the whole rate. On noisy gradients they then shrink like 1/√t, for so many.
TRANSIENT = 19
LOOKS = 16  # in a run, at most; each reads two numbers back from the device
UNDECIDED = 0.35  # the share of the run in which the method may change; a warm-up is over by then


@Pass
def _row_squares(new: Tensor, old: Tensor) -> Tensor:
    return torch.stack([squares(promote(new) - old).sum(1), squares(promote(old)).sum(1)])


class Reach:
    """The length of the latest step, times the steps in the run, over the weights' norm.

    That norm is the one at the first look, since pruning lowers it.
    """

    def __init__(self, weights: list[Tensor], schedule: Schedule) -> None:
        self.weights, self.schedule = weights, schedule
        self.size: Any = None
        self._before: dict[Tensor, Tensor] = {}
        self._squares: dict[Tensor, Tensor] = {}  # for each weight and row, those of its step and of itself

    def _is_due(self, step: Any) -> Any:
        last = max(FIRST_LOOK, round(UNDECIDED * self.schedule.total_steps))
        period = max(2, math.ceil(last / LOOKS))
        return (step >= FIRST_LOOK) & (step <= last) & ((step - FIRST_LOOK) % period == 0)

    @property
    def is_looking(self) -> bool:
        """Whether the step that is under way gets measured."""
        return self.schedule.clock is not None or self._is_due(self.schedule.steps + 1)

    def mark(self, batch: Sequence[Tensor]) -> None:
        """Take note of these hidden weights before their inner step."""
        self._before = dict(zip(batch, foreach("mul", list(map(as_rows, batch)), 1), strict=True))

    def measure(self, batch: Sequence[Tensor]) -> None:
        """Take note of them after it."""
        for w in batch:
            self._squares[w] = _row_squares(as_rows(w), self._before.pop(w))

    def read(self) -> Any:
        """The reach by the step just taken, or None if that says nothing. A replayed step has 0 for None."""
        found, self._squares = self._squares, {}
        if not found or not has_values(self.weights[0]):
            return None
        norms = row_total(list(found.values()), list(found)).sqrt()
        step, size = norms.unbind() if self.schedule.clock is not None else norms.tolist()
        counts = self._is_due(self.schedule.now) & (step > 0) & (step < math.inf)
        known = 0.0 if self.size is None else self.size
        self.size = overwritten(self.size, select(counts & (known == 0), size, known))
        if counts is False:
            return None
        steady = step * at_most(self.schedule.now / TRANSIENT, 1.0) ** 0.5
        return select(counts, (self.schedule.total_steps + TRANSIENT) * steady / (self.size + TINY), 0.0)
