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
from torchprox._kernels import on_host
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.shards import local
from torchprox.optim._base import Closure, parameters_of
from torchprox.optim._inner import forget_spoiled_state, searches_lines
from torchprox.optim._inner_step import InnerStep
from torchprox.optim._refits.refitter import Refitter
from torchprox.optim._rules.base import Rule, Run, Schedule
from torchprox.optim._rules.choice import sparse_grid_weights
from torchprox.optim._rules.overlaps import intersect
from torchprox.optim._rules.pair import Pair
from torchprox.optim._rules.refit import Refit
from torchprox.sets._sparse import SupportSet


class Pairs:
    """`places` numbers the constrained weights among all of the optimizer's parameters."""

    def __init__(self, schedule: Schedule, optimizer: Optimizer, refitter: Refitter) -> None:
        self.run = Run(schedule, optimizer, refitter)
        self.places: dict[Tensor, int] = {}
        self.versions: dict[Tensor, int] = {}  # torch's counts of changes to the weights, when we last set them
        self._pairs: list[Pair] = []
        self._sets_meet = True  # until projections have failed to find a common point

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
        for pair, old in changed:
            pair.start()
            if old is not None:
                pair.load(*old.save())
        self.places = {p: i for i, p in enumerate(parameters_of(run.optimizer)) if p in uses}
        self.listen()

    def check_method(self) -> None:
        """Say so if the method that the user has forced serves no pair."""
        method = self.run.schedule.method
        if method == "auto" or not self._pairs or any(method in pair.methods for pair in self):
            return
        if method == "curvature" and all(site.layer is None for c in self.constraints for site in c.sites):
            raise ValueError('method="curvature" refits layers, so name modules and not bare tensors')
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

    @property
    def _is_settled(self) -> bool:
        """Whether no pair can change its method any more. Until then `capturable` must change nothing."""
        return not self._refitting and not any(pair.is_open for pair in self)

    def _start_clock(self) -> None:
        """Move the schedule to the weights' device, if the user wants to capture steps and they can be captured."""
        schedule = self.run.schedule
        decides_on_host = schedule.paper or searches_lines(self.run.optimizer)
        if schedule.capturable and schedule.clock is None and not decides_on_host and self._is_settled:
            like = local(next(iter(self.places or parameters_of(self.run.optimizer))))
            schedule.clock = widen(torch.zeros((), device=like.device)) + schedule.steps

    @property
    def _refitting(self) -> dict[Pair, Refit]:
        return {pair: pair.rule for pair in self if isinstance(pair.rule, Refit)}

    def listen(self) -> None:
        """Have the inputs of the next step kept, if it is one of the first or a refit will take them."""
        refitting, refitter = self._refitting, self.run.refitter
        is_first = self.run.schedule.steps < (refitter.window or 1)
        is_in_window = is_first or any(rule.wait <= rule.window for rule in refitting.values())
        refitter.listen([pair.constraint for pair in refitting], is_in_window)

    def _hear(self) -> None:
        refitting, refitter = self._refitting, self.run.refitter
        refitter.hear([pair.constraint for pair in refitting], self.run.schedule.method == "curvature")
        for pair in (pair for pair in refitting if pair.constraint in refitter.obstacles):
            pair.note_obstacle(refitter.obstacles[pair.constraint])

    def _refit(self) -> None:
        """One `one_shot` for all rules that are due and have their inputs. One that cannot wait lands in any case."""
        refitter, refitting = self.run.refitter, self._refitting
        due = {
            pair: rule
            for pair, rule in refitting.items()
            if rule.is_overdue or rule.wait <= 0
            if refitter.is_ready(pair.constraint, 1 if rule.is_overdue else rule.window)
        }
        if due and not self._fit(list(due.values())):
            due = {}
        for pair, rule in refitting.items():
            if pair in due:
                rule.note_refit()
            if (pair in due and rule.should_land) or rule.is_overdue:
                pair.hand_over(is_fitted=pair in due)
        moved = {w for pair, rule in refitting.items() if pair in due or rule.is_overdue for w in rule.weights}
        self.run.edited |= moved
        self._resettle(
            [r for pair in self if pair not in refitting for r in pair.rules if moved.intersection(r.weights)]
        )

    def _fit(self, rules: list[Refit]) -> bool:
        free = {p for p in parameters_of(self.run.optimizer) if p.requires_grad} - self.run.constrained
        targets, steps = [rule.target() for rule in rules], max(rule.window for rule in rules)
        try:
            return self.run.refitter.refit(targets, free, steps, is_last=all(rule.should_land for rule in rules))
        except ValueError as error:  # as for inputs that overflow, or sets that hardly meet
            for pair in (pair for pair, rule in self._refitting.items() if rule in rules):
                pair.note_obstacle(str(error))
            return False

    @staticmethod
    def _resettle(rules: list[Rule], change: Callable[[], None] = lambda: None) -> None:
        """Let the rules follow a change of their weights. `change` is a further one, of the hidden weights."""
        for rule in rules:
            rule.before_step()
        for rule in rules:
            rule.hide(rule.weights)
        try:
            change()
        finally:
            for rule in rules:
                rule.settle()

    def land(self) -> None:
        """Put the weights in their final sets."""
        self.notice_edits()
        self.run.edited |= {w for w in self.places if not on_host(w)}  # here a look for other edits is worth its wait
        self.run.schedule.landed = True
        for pair in self:
            if self.run.refitter.is_ready(pair.constraint, 1):
                pair.reopen()
        for pair, refit in self._refitting.items():
            if refit.constraint.holds():
                pair.hand_over(is_fitted=True)
        refitting = self._refitting
        self._refit()
        for rule in self.rules:
            if not any(rule is pair.rule for pair in refitting):
                rule.land()
                self.run.edited.update(rule.weights)  # a grid has to see what the support before it has done
        self.finish()

    def capture_obstacle(self) -> str | None:
        """Why the replays of a CUDA graph of the next step would be wrong, if they would."""
        schedule = self.run.schedule
        if not schedule.capturable:
            return "its schedule is on the host, where a replay does not advance it; pass capturable=True"
        if schedule.paper or searches_lines(self.run.optimizer):
            return "rho and line searches decide on the host at every step"
        if not self._is_settled:
            return 'it refits or may change its method until the landing; capture after that, or force method="latent"'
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
        try:
            loss = InnerStep(self.run.optimizer, rules, probes, schedule.now).step(closure)
            schedule.tick()
            for rule in rules:
                rule.after_step()
        except KeyboardInterrupt:
            for rule in rules:
                rule.recover()
            raise
        self._hear()
        self._refit()
        return loss

    def switch_mode(self, switch: Callable[[], None]) -> None:
        """Let an optimizer swap in its averaged weights, or swap them out again, on the weights that it moves."""
        self.notice_edits()
        self._resettle(self.rules, switch)
        self.finish()

    def finish(self) -> None:
        """End a step or a landing. At the end of the run, a tensor with several sets must lie in all of them."""
        for pair in self:
            pair.follow()
        schedule = self.run.schedule
        overlapping = [rule for rule in self.rules if rule.overlaps]
        if schedule.landed or schedule.steps >= schedule.total_steps:
            intersect(overlapping)
        elif schedule.may_end and self._sets_meet and all(rule.landed for rule in overlapping):
            self._sets_meet = intersect(overlapping)
        self.versions, self.run.edited = {w: edit_count(w) for w in self.places}, set()
