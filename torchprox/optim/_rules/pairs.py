"""All pairs of one optimizer, and what they do together in a step."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core.iterate import user_level
from torchprox._core.points import widen
from torchprox._core.private import edit_count
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.shards import local
from torchprox._weights.team import TeamFinder
from torchprox.optim._base import Closure, parameters_of
from torchprox.optim._inner import forget_spoiled_state, searches_lines
from torchprox.optim._inner_step import InnerStep
from torchprox.optim._rules.base import Rule, Run, Schedule
from torchprox.optim._rules.choice import sparse_grid_weights
from torchprox.optim._rules.overlaps import intersect
from torchprox.optim._rules.pair import Pair
from torchprox.optim._rules.refit import Refit
from torchprox.sets._sparse import SupportSet


class Pairs:
    """`places` numbers the constrained weights among all of the optimizer's parameters."""

    def __init__(self, schedule: Schedule, optimizer: Optimizer, group: Any) -> None:
        self.run, self.finder = Run(schedule, optimizer), TeamFinder(group)
        self.places: dict[Tensor, int] = {}
        self.versions: dict[Tensor, int] = {}  # torch's counts of changes to the weights, when we last set them
        self._pairs: list[Pair] = []

    def __iter__(self) -> Iterator[Pair]:
        return iter(self._pairs)

    @property
    def constraints(self) -> list[WeightConstraint]:
        return [pair.constraint for pair in self]

    @property
    def rules(self) -> list[Rule]:
        """A grid goes after the support of the same weights, since it rounds what the support leaves."""
        rules = [rule for pair in self for rule in pair.rules]
        return sorted(rules, key=lambda rule: not (rule.overlaps or isinstance(rule.space, SupportSet)))

    def add(self, new: list[WeightConstraint]) -> None:
        """A pair that now shares a tensor with a new one may lose a method. It keeps what it can of its state."""
        # Supports go last, so that their zeros are exact.
        constraints, run = sorted(self.constraints + new, key=lambda c: isinstance(c.space, SupportSet)), self.run
        uses = Counter(w for constraint in constraints for w in constraint.weights)
        run.constrained = set(uses)
        run.supported = set() if searches_lines(run.optimizer) else sparse_grid_weights(constraints)
        known, self._pairs, changed = {pair.constraint: pair for pair in self}, [], []
        for constraint in constraints:
            overlaps = any(uses[w] > 1 and w not in run.supported for w in constraint.weights)
            pair, old = Pair(constraint, run, overlaps), known.get(constraint)
            if old is not None and (old.methods, old.overlaps) == (pair.methods, overlaps):
                pair = old
            else:
                changed.append((pair, old))
            self._pairs.append(pair)
        run.recorder.plan({w: plan for pair, _ in changed for w, plan in pair.plans().items()})
        for pair, old in changed:
            pair.start()
            if old is not None:
                pair.load(*old.save())
                old.stop()
        self.places = {p: i for i, p in enumerate(parameters_of(run.optimizer)) if p in uses}
        self.listen()

    def check_method(self) -> None:
        """Say so if the method that the user has forced serves no pair."""
        method = self.run.schedule.method
        if method == "auto" or not self._pairs or any(method in pair.methods for pair in self):
            return
        if method == "curvature" and all(site.layer is None for c in self.constraints for site in c.sites):
            raise ValueError('method="curvature" watches the inputs of layers, so name modules and not bare tensors')
        used = ", ".join(sorted({repr(pair.method) for pair in self}))
        warnings.warn(
            f"no pair has the choice of method={method!r}, so the run starts with {used}", stacklevel=user_level()
        )

    def notice_edits(self) -> None:
        """Find the weights that the user has changed. If all have changed they were loaded, perhaps after a NaN."""
        self.run.edited = {w for w, version in self.versions.items() if edit_count(w) != version}
        if self.run.edited and len(self.run.edited) == len(self.versions):
            forget_spoiled_state(self.run.optimizer)
            for rule in self.rules:
                rule.restored()

    def _start_clock(self) -> None:
        """Move the schedule to the weights' device, if the user wants to capture steps and they can be captured."""
        schedule = self.run.schedule
        decides_on_host = schedule.paper or searches_lines(self.run.optimizer)
        if schedule.capturable and schedule.clock is None and not decides_on_host:
            like = local(next(iter(self.places or parameters_of(self.run.optimizer))))
            schedule.clock = widen(torch.zeros((), device=like.device)) + schedule.steps

    def _listeners(self) -> list[Refit]:
        return [rule for rule in self.rules if isinstance(rule, Refit) and rule.listens]

    def listen(self) -> None:
        """Switch on the hooks that the next step needs."""
        for pair in (pair for pair in self if pair.needs_team):
            self.finder.watch(pair.constraint.weights[0])
        self.run.recorder.listen([w for rule in self._listeners() for w in rule.matrices])

    def _find_teams(self) -> None:
        """A wrapper such as DDP shows only in a forward pass. Ranks that started after the last step need another."""
        waiting = [pair for pair in self if pair.needs_team]
        if any(self.finder.watch(pair.constraint.weights[0]) for pair in waiting):
            return
        for pair in waiting:
            pair.find_team(self.finder)
        self.finder.stop()

    def record(self) -> None:
        """Add this step's samples to the statistics. Each interval between projections starts by regrouping them."""
        self._find_teams()
        recorder = self.run.recorder
        listeners = [rule for rule in self._listeners() if rule.matrices[0] in recorder.teams]
        starting = [w for s in listeners for w in s.matrices if not s.state["recorded"] or w not in recorder.leaders]
        if starting:
            recorder.regroup(list(dict.fromkeys(starting)))
        recorder.record(list(dict.fromkeys(w for rule in listeners for w in rule.matrices)))
        for rule in listeners:
            rule.state["recorded"] += 1

    def capture_obstacle(self) -> str | None:
        """Why the replays of a CUDA graph of the next step would be wrong, if they would."""
        schedule = self.run.schedule
        if not schedule.capturable:
            return "its schedule is on the host, where a replay does not advance it; pass capturable=True"
        if schedule.paper or searches_lines(self.run.optimizer):
            return "rho and line searches decide on the host at every step"
        if schedule.clock is None:
            return "it has to set up its state first; take one step before the capture, also after loading or landing"
        for rule in self.rules:
            if rule.overlaps:
                return f"{rule.space!r} shares a tensor with another set, and the two are reconciled on the host"
            if not (rule.replays or (rule.landed and rule.is_steady)):
                return f"the method {rule.name!r} for {rule.space!r} does not take the same operations at every step"
        return None

    def prepare(self) -> None:
        """Begin a step of any kind."""
        self.notice_edits()
        for pair in self:
            if not pair.begun:
                pair.begin()
        self._start_clock()

    def step(self, closure: Closure) -> Any:
        """One step of the inner optimizer, and of each rule. Returns the closure's loss."""
        rules, schedule = self.rules, self.run.schedule
        for rule in rules:
            rule.before_step()
        probes = [pair.reach for pair in self if pair.measures]
        loss = InnerStep(self.run.optimizer, rules, probes, schedule.now).step(closure)
        self.record()
        schedule.tick()
        for rule in rules:
            rule.after_step()
        return loss

    def switch_mode(self, switch: Callable[[], None]) -> None:
        """Let an optimizer swap in its averaged weights, or swap them out again, on the weights that it moves."""
        self.notice_edits()
        rules = self.rules
        for rule in rules:
            rule.before_step()
        for rule in rules:
            rule.hide(rule.weights)
        try:
            switch()
        finally:
            for rule in rules:
                rule.settle()
        self.finish()

    def finish(self) -> None:
        """End a step or a landing. From the end of the run on, a tensor with several sets must lie in all of them."""
        for pair in self:
            pair.follow()
        schedule = self.run.schedule
        if schedule.landed or schedule.steps >= schedule.total_steps:
            intersect([rule for rule in self.rules if rule.overlaps])
        self.versions, self.run.edited = {w: edit_count(w) for w in self.places}, set()
