"""One constraint over the course of a run: which rule serves it, and when that changes."""

import warnings
from typing import Any

from torch import Tensor

from torchprox._core.iterate import has_values, user_level
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.saliency import Memory
from torchprox._weights.shards import nonzeros
from torchprox.optim._reach import Reach
from torchprox.optim._rules.base import Rule, Run
from torchprox.optim._rules.choice import RULES, Choice, choose, methods_for
from torchprox.optim._rules.latent import Latent
from torchprox.optim._rules.quantizer import Quantizer

HYSTERESIS = 3.0  # the reach has to fall by this factor before the choice is taken back


class Pair:
    """`rule` brings the weights to their set. Those that started in it are `inside`, and `keeper` holds them there.

    `method` is the name of the rule, or after the landing of the one that made it.
    """

    def __init__(self, constraint: WeightConstraint, run: Run, overlaps: bool) -> None:
        self.constraint, self.run, self.overlaps = constraint, run, overlaps
        self.methods = methods_for(constraint, run, overlaps)
        self.method = self.home = self.methods[0]
        self.inside: list[int] = []
        self.keeper: Rule | None = None
        self.rule: Rule | None = None
        self.begun = self.decided = False
        self.obstacle: str | None = None  # to a refit
        self.reach = Reach(constraint.weights, run.schedule)
        self.choice = self._choose()
        self.shapes: dict[tuple[Tensor, str], Any] = {}  # of `blanks`

    @property
    def rules(self) -> list[Rule]:
        return [rule for rule in (self.keeper, self.rule) if rule is not None]

    def _choose(self) -> Choice:
        return choose(self.constraint, self.run, self.methods, self.obstacle)

    def method_of(self, w: Tensor) -> tuple[str, str]:
        """The method in use for one of the weights, and the reason for it."""
        if self.keeper is not None and w in self.keeper.sites:
            return self.home, "the weight started in its set"
        if self.method == self.choice.method:
            return self.method, self.choice.reason
        if self.method == "latent" and self.choice.latent_from is not None:
            return self.method, "the steps are long enough to reshape the weights"
        is_after_race = self.method == "mask" and self.decided and self.choice.latent_from is not None
        return self.method, "its latent weights kept growing" if is_after_race else "the run had begun with it"

    def _use(self, method: str) -> None:
        """Give the weights that are not `inside` to a new rule."""
        outside = [i for i in range(len(self.constraint.weights)) if i not in self.inside]
        part = self.constraint.part(outside) if self.inside else self.constraint
        self.rule = RULES[method](part, self.run, self.overlaps) if outside else None
        self.method = method

    def _hold(self, inside: list[int]) -> None:
        self.inside = inside
        self.keeper = RULES[self.home](self.constraint.part(inside), self.run, self.overlaps) if inside else None

    def start(self) -> None:
        """Begin with the method for short steps."""
        self.shapes = self.shapes or {key: blank.shape for key, blank in self.blanks().items()}
        self._use(self.choice.method)

    def _started_inside(self) -> list[int]:
        """The weights that lie in their set. One that is all zeros does not count, as it has nothing to keep."""
        constraint, space = self.constraint, self.constraint.space
        comes_gradually = not (space.convex or space.moves_freely or self.run.schedule.paper)
        if not comes_gradually or not all(map(has_values, constraint.weights)):
            return []
        indices = range(len(constraint.weights))
        found: list[int] = []
        for together in [list(indices)] if space.joins_parameters else [[i] for i in indices]:
            part = constraint.part(together)
            matrices = [w for w in part.weights if w.ndim > 1] or part.weights
            if all(nonzeros([w]) for w in matrices) and part.holds():
                found += together
        return found

    def note_obstacle(self, obstacle: str) -> None:
        """Do without refits."""
        self.obstacle = obstacle
        self.choice = self._choose()
        self.start()
        message = f'{self.constraint.space!r} does without the method "curvature": {obstacle}'
        warnings.warn(message, stacklevel=user_level())

    def hand_over(self, is_fitted: bool) -> None:
        """End the refits. Weights that the last one has not put in their set are projected on it."""
        self._use(self.home)
        assert self.rule is not None
        self.method, self.decided = "curvature", True
        if is_fitted:
            self.rule.keep()
        if not is_fitted or isinstance(self.rule, Latent):
            self.rule.land()

    def reopen(self) -> None:
        """Refit again, if the user has put other weights in the place of refitted ones."""
        if (
            self.method == "curvature"
            and self.rule is not None
            and self.rule.landed
            and not self.rule.constraint.holds()
        ):
            self._use("curvature")

    def begin(self) -> None:
        """Look at the weights before the first step, and not earlier, since the user may still load others."""
        self.begun = True
        if self.rule is not None and not self.rule.landed and (inside := self._started_inside()):
            self._hold(inside)
            self.keeper.keep()  # type: ignore[union-attr]
            self._use(self.method)

    @property
    def is_open(self) -> bool:
        """Whether the method may still change."""
        is_under_way = self.rule is not None and not self.rule.landed
        return self.choice.latent_from is not None and not self.decided and is_under_way

    @property
    def _quantizer(self) -> Quantizer | None:
        return self.rule.lens if isinstance(self.rule, Latent) and isinstance(self.rule.lens, Quantizer) else None

    @property
    def measures(self) -> bool:
        """Whether the next step's length is wanted."""
        return self.reach.is_looking and (self._quantizer is not None or self.is_open)

    def follow(self) -> None:
        """After a step or a landing: hand over to a successor, or change the method if the reach says so."""
        reach = self.reach.read()
        if self.rule is not None and (successor := self.rule.successor) is not None:
            self.rule = successor
            self.decided, self.method = True, self.method if successor.landed else successor.name
        if reach is not None and self.is_open:
            self._reconsider(reach, self.choice.latent_from or 0.0)
        if reach is not None and self._quantizer is not None:
            self._quantizer.note_reach(reach)

    def _reconsider(self, reach: float, threshold: float) -> None:
        if self.method != "latent" and reach > threshold:
            self._use("latent")
        elif self.method != self.choice.method and reach < threshold / HYSTERESIS:
            self.start()

    def blanks(self) -> Memory:
        """Everything that any of its rules may hold."""
        rules = [RULES[method](self.constraint, self.run, self.overlaps) for method in self.methods]
        return {key: blank for rule in rules for key, blank in rule.blanks().items()}

    def save(self) -> tuple[dict[str, Any], Memory]:
        """JSON data, and tensors."""
        figures: dict[str, Any] = {"method": self.method, "begun": self.begun, "decided": self.decided}
        size = None if self.reach.size is None else float(self.reach.size)
        figures |= {"inside": self.inside, "size": size, "obstacle": self.obstacle}
        tensors: Memory = {}
        for role, rule in (("keeper", self.keeper), ("rule", self.rule)):
            if rule is not None:
                figures[role], held = rule.save()
                tensors |= held
        return figures, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        """The inverse of `save`. A method that the present keywords rule out starts again from the weights."""
        self._hold(figures["inside"])
        if self.keeper is not None:
            self.keeper.load(figures["keeper"], tensors)
        self.begun, self.decided, self.reach.size = figures["begun"], figures["decided"], figures["size"]
        self.obstacle = figures["obstacle"]
        self.choice = self._choose()
        saved, schedule = figures.get("rule", {"kind": self.home, "landed": True}), self.run.schedule
        saved = saved | {"kind": self.home} if saved["kind"] == "home" else saved
        allowed = self.choice.method, "latent" if self.choice.latent_from is not None else self.choice.method
        is_forced = schedule.method in self.methods or schedule.pull is not None
        goes_on = saved["landed"] or saved["kind"] in allowed or (self.decided and not is_forced)
        if goes_on and saved["kind"] in self.methods:
            self._use(saved["kind"])
            self.method = self.home if figures["method"] == "home" else figures["method"]
            if self.rule is not None:
                self.rule.load(saved, tensors)
        elif saved["landed"]:
            self._use(self.home)
            self.rule.load(saved | {"held": []}, {})  # type: ignore[union-attr]
        else:
            self.start()
