"""Refits by `one_shot`, for runs whose steps are too short to make up for what is removed."""

import math
from typing import Any

from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.saliency import Memory
from torchprox.compress._one_shot.budgets import can_loosen, loosened
from torchprox.optim._rules.base import Rule
from torchprox.optim._rules.masks import apply_masks, blank_masks, has_left_masks

# The run first goes on dense, so that the model has turned to its new task. A budget of entries or units then falls in
# stages, if the run is long enough. Any other set is best fitted whole. A grid comes late, since few codes change once
# the weights are on it.
STAGES, STAGED_LAND, WHOLE_LAND, GRID_LAND = 3, 0.45, 0.25, 0.6


class Refit(Rule):
    """At a few steps `one_shot` fits the layers to their own outputs on the latest inputs, under a set that tightens.

    Between two refits a support's masks are fixed. After the last one, the rule that keeps the set takes over.
    `Pairs` makes the refits, since all rules that are due share one.
    """

    name = "curvature"
    default_anneal = 1.0

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state["refitted"] = 0  # the step of the latest refit
        self._can_loosen = can_loosen(self.constraint)

    @property
    def _is_staged(self) -> bool:
        """Stages gain a little, but lose more if each has fewer inputs than a fit wants."""
        schedule, refitter = self.schedule, self.run.refitter
        if not self._can_loosen or schedule.refresh or refitter.calibration is not None:
            return self._can_loosen
        land = STAGED_LAND if schedule.land is None else schedule.land
        return STAGES * (refitter.window or 1) <= land * schedule.total_steps

    @property
    def default_land(self) -> float:  # type: ignore[override]
        return GRID_LAND if self.structure.kind == "grid" else STAGED_LAND if self._is_staged else WHOLE_LAND

    def blanks(self) -> Memory:
        return blank_masks(self.weights) if self.structure.kind == "support" else {}

    @property
    def _period(self) -> int:
        """The steps from one refit to the next."""
        return self.schedule.refresh or math.ceil(self.landing / STAGES) if self._is_staged else self.landing

    @property
    def window(self) -> int:
        """The steps whose inputs a refit takes. The first of a run is spared, since compiled code hides it."""
        return min(self.run.refitter.window or 1, max(self._period - 1, 1))

    @property
    def wait(self) -> int:
        """The steps until the next refit, which are none or fewer once it is due."""
        later = max(0, (self.landing - self.state["refitted"] - 1) // self._period)
        return self.landing - later * self._period - self.schedule.steps

    @property
    def is_overdue(self) -> bool:
        """Whether the landing cannot wait for more inputs."""
        return self.schedule.may_end and self.should_land

    def target(self) -> WeightConstraint:
        """The constraint as it stands now."""
        return self.constraint if self.tightness == 1 else loosened(self.constraint, self.tightness)

    def note_refit(self) -> None:
        """Take note that the weights lie in `target`."""
        self.state["refitted"] = self.schedule.steps
        self._read_masks()

    def _read_masks(self) -> None:
        self.memory = {(w, "mask"): (w != 0).contiguous() for w, _ in self.blanks()}

    def before_step(self) -> None:
        if self.memory and has_left_masks(self):
            self._read_masks()

    def after_step(self) -> None:
        self.settle()

    def settle(self) -> None:
        apply_masks(self, 0.0)

    def land(self) -> None:
        """Nothing, since `Pairs` refits, and hands the weights over."""
