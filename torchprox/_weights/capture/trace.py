"""The data flow of a model, from one sample: the order of its weights, and which results each of them needs."""

import itertools
import weakref
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.private import edit_count
from torchprox._weights.capture.batches import map_tensors, tensors_in
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.uses import Use, no_rows
from torchprox._weights.capture.watcher import SUMS, Path, Watcher

READS = {"item", "tolist", "numpy", "__bool__", "__int__", "__float__", "__index__"}
ROUTES = {"nonzero", "topk", "argmax", "argmin", "argsort", "sort", "max", "min", "__getitem__", "where"}


@dataclass
class Call:
    """Its events are those from `start` to `end`. If it has no effect but its output, a stored one can stand for it."""

    path: Path
    start: int
    end: int = 0
    is_pure: bool = True


@dataclass
class Event:
    """A function or the return of a `call`, with the storages that it reads and those of its result."""

    reads: set[int]
    writes: set[int]
    function: Any = None
    call: Call | None = None
    is_view: bool = False


@dataclass
class Application:
    """Where a weight is applied. `sum_at` is the event that adds its output to a residual stream, if one does."""

    use: Use
    calls: list[Call] = field(default_factory=list)
    sum_at: int | None = None


class Trace(Watcher):
    """`sites` are in the order of their first use. A model `routes` if its weights decide which rows go where."""

    def __init__(self, model: nn.Module, weights: Collection[Tensor], mover: DeviceMover) -> None:
        super().__init__(model, weights, mover)
        self.events: list[Event] = []
        self.sites: dict[Tensor, Application] = {}
        self.routes = False
        self._numbers: Any = weakref.WeakKeyDictionary()
        self._counter, self._downstream = itertools.count(), set[int]()
        self._made: list[set[int]] = [set()]
        self._hidden: dict[int, list[Call]] = defaultdict(list)  # the calls that made a storage and did not return it

    def _storages(self, nest: Any) -> set[int]:
        storages = [t.untyped_storage() for t in tensors_in(nest) if t.layout == torch.strided]
        return {self._numbers.setdefault(storage, next(self._counter)) for storage in storages}

    def _versions(self, nest: Any) -> list[int]:
        return [edit_count(t) for t in tensors_in(nest) if not t.is_inference()]

    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        reads, versions, name = self._storages(given), self._versions(given), getattr(function, "__name__", "")
        output = run()
        changed = versions != self._versions(given)
        args, _ = given
        writes = self._storages(args[:1] if changed and output is None else output)  # as for an assignment to a slice
        if not writes and name not in READS:  # a shape or a dtype
            return output
        for call in (call for storage in reads for call in self._hidden.get(storage, ())):
            call.is_pure = False
        if reads & self._downstream:
            self._downstream |= writes
            self.routes |= name in ROUTES and any(not t.is_floating_point() for t in tensors_in(output))
        self._made[-1] |= writes - reads
        self.events.append(Event(reads, writes, function, is_view=writes == reads and not changed))
        return output

    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        with self.aside():
            call, versions = Call(path, len(self.events)), self._versions(given)
        self._made.append(set())
        output = run()
        with self.aside():
            returned, made = self._storages(output), self._made.pop()
            call.end, call.is_pure = len(self.events), versions == self._versions(given)
        for storage in made - returned:
            self._hidden[storage].append(call)
        self._made[-1] |= made
        self.events.append(Event(returned, returned, call=call, is_view=True))
        for weight, use in found:
            self._downstream |= returned
            kept = Use(weight, use.bias, no_rows, use.groups, use.is_output)  # without the sample's inputs
            self.sites.setdefault(weight, Application(kept)).calls.append(call)
        self.mover.copies.clear()
        return output

    def record(self, batch: Any) -> "Trace":
        """Fill the trace from a run on the batch."""
        self.run(batch)
        starts, readers = {c.start for site in self.sites.values() for c in site.calls}, defaultdict(list)
        for at, event in enumerate(self.events):
            for storage in () if event.is_view else event.reads:
                readers[storage].append(at)
        for site in self.sites.values():
            end = site.calls[0].end
            later = [at for storage in self.events[end].writes for at in readers[storage] if at > end][:2]
            if later and self.events[later[0]].function in SUMS and not starts & set(range(end, later[0])):
                in_place = self.events[later[0]].writes == self.events[end].writes
                site.sum_at = later[0] if len(later) == 1 or in_place else None
        return self

    def replay_plan(self, frontier: int, stop: int) -> tuple[set[Path], set[Path], set[Path]]:
        """For a run to the event `stop` that skips the calls which ended before `frontier`: those calls, those of them
        whose output is read, and those whose values matter."""
        skipped, touched, needed, read, wanted = set(), set(), set(), set[int](), set[int]()
        at = stop
        while at >= 0:
            event = self.events[at]
            if at < frontier and event.call is not None and event.call.is_pure:
                skipped.add(event.call.path)
                if event.writes & read:
                    touched.add(event.call.path)
                if event.writes & wanted:
                    needed.add(event.call.path)
                at = event.call.start
            else:
                read |= event.reads
                if at >= frontier or not event.writes or event.writes & wanted:
                    wanted |= event.reads
            at -= 1
        return skipped, touched, needed


def trace(model: nn.Module, weights: Collection[Tensor], batch: Any, mover: DeviceMover) -> Trace:
    """The trace of the batch's first sample, or of the whole batch if the model does not take that."""
    count = next((len(t) for t in tensors_in(batch) if t.ndim > 1), 0)
    first = map_tensors(lambda t: t[:1] if t.shape[:1] == (count,) else t, batch)
    try:
        return Trace(model, weights, mover).record(first)
    except Exception:  # the whole batch gives the same trace, or else raises the model's own error
        return Trace(model, weights, mover).record(batch)
