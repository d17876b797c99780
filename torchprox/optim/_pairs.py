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
from torchprox._parameters.constraint import Constraint
from torchprox._parameters.shards import local
from torchprox.optim._base import Closure, parameters_of
from torchprox.optim._inner import forget_spoiled_state, searches_lines
from torchprox.optim._inner_step import InnerStep
from torchprox.optim._pair import Pair
from torchprox.optim._schemes.base import Run, Schedule, Scheme
from torchprox.optim._schemes.choice import sparse_grid_weights
from torchprox.optim._schemes.curvature import Curvature
from torchprox.optim._schemes.overlaps import intersect
from torchprox.sets._sparse import SupportSet


class Pairs:
    """`places` numbers the constrained weights among all of the optimizer's parameters."""

    def __init__(self, schedule: Schedule, optimizer: Optimizer) -> None:
        self.run = Run(schedule, optimizer)
        self.places: dict[Tensor, int] = {}
        self.versions: dict[Tensor, int] = {}  # torch's counts of changes to the weights, when we last set them
        self._pairs: list[Pair] = []

    def __iter__(self) -> Iterator[Pair]:
        return iter(self._pairs)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "versions": {}}

    @property
    def constraints(self) -> list[Constraint]:
        return [pair.constraint for pair in self]

    @property
    def schemes(self) -> list[Scheme]:
        """A grid goes after the support of the same weights, since it rounds what the support leaves."""
        schemes = [scheme for pair in self for scheme in pair.schemes]
        return sorted(schemes, key=lambda scheme: not (scheme.overlaps or isinstance(scheme.space, SupportSet)))

    def add(self, new: list[Constraint]) -> None:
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
            if old is not None and (old.kinds, old.overlaps) == (pair.kinds, overlaps):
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
        if method == "auto" or not self._pairs or any(method in pair.kinds for pair in self):
            return
        if method == "curvature" and all(site.layer is None for c in self.constraints for site in c.sites):
            raise ValueError('method="curvature" watches the inputs of layers, so name modules and not bare tensors')
        used = ", ".join(sorted({repr(pair.method) for pair in self}))
        warnings.warn(
            f"no pair has the choice of method={method!r}, so the run starts with {used}", stacklevel=user_level()
        )

    def notice_edits(self) -> None:
        """Find the weights that the user has changed. If all have changed they were loaded, perhaps after a NaN."""
        self.run.edited = {w for w, version in self.versions.items() if w._version != version}
        if self.run.edited and len(self.run.edited) == len(self.versions):
            forget_spoiled_state(self.run.optimizer)
            for scheme in self.schemes:
                scheme.restored()

    def _start_clock(self) -> None:
        """Move the schedule to the weights' device, if the user wants to capture steps and they can be captured."""
        schedule = self.run.schedule
        decides_on_host = schedule.paper or searches_lines(self.run.optimizer)
        if schedule.capturable and schedule.clock is None and not decides_on_host:
            like = local(next(iter(self.places or parameters_of(self.run.optimizer))))
            schedule.clock = widen(torch.zeros((), device=like.device)) + schedule.steps

    def _listeners(self) -> list[Curvature]:
        return [scheme for scheme in self.schemes if isinstance(scheme, Curvature) and scheme.listens]

    def listen(self) -> None:
        """Switch on the hooks whose samples the next step needs."""
        self.run.recorder.listen([w for scheme in self._listeners() for w in scheme.matrices])

    def record(self) -> None:
        """Add this step's samples to the statistics. Each interval between projections starts by regrouping them."""
        listeners, recorder = self._listeners(), self.run.recorder
        starting = [w for s in listeners for w in s.matrices if not s.recorded or w not in recorder.leaders]
        if starting:
            recorder.regroup(list(dict.fromkeys(starting)))
        recorder.record(list(dict.fromkeys(w for scheme in listeners for w in scheme.matrices)))
        for scheme in listeners:
            scheme.recorded += 1

    def prepare(self) -> None:
        """Begin a step of any kind."""
        self.notice_edits()
        for pair in self:
            pair.find_team()
            if not pair.begun:
                pair.begin()
        self._start_clock()

    def step(self, closure: Closure) -> Any:
        """One step of the inner optimizer, and of each scheme. Returns the closure's loss."""
        schemes, schedule = self.schemes, self.run.schedule
        for scheme in schemes:
            scheme.open()
        probes = [pair.reach for pair in self if pair.measures]
        loss = InnerStep(self.run.optimizer, [*schemes, *probes], schedule.now).step(closure)
        self.record()
        schedule.tick()
        for scheme in schemes:
            scheme.advance()
        return loss

    def switch_mode(self, switch: Callable[[], None]) -> None:
        """Let an optimizer swap in its averaged weights, or swap them out again, on the weights that it moves."""
        self.notice_edits()
        schemes = self.schemes
        for scheme in schemes:
            scheme.open()
        for scheme in schemes:
            scheme.hide(scheme.weights)
        try:
            switch()
        finally:
            for scheme in schemes:
                scheme.settle()
        self.finish()

    def finish(self) -> None:
        """End a step or a landing. From the end of the run on, a tensor with several sets must lie in all of them."""
        for pair in self:
            pair.follow()
        schedule = self.run.schedule
        if schedule.landed or schedule.steps >= schedule.total_steps:
            intersect([scheme for scheme in self.schemes if scheme.overlaps])
        self.versions, self.run.edited = {w: w._version for w in self.places}, set()
