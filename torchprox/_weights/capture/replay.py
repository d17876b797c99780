"""Reaching one weight after another in time that is linear in the depth, in any model.

Each stage runs the model from its start, but a call that earlier stages have finished is not made again. Its output
comes from a store if the trace says that it still matters, and is otherwise NaN, so that a wrong guess cannot hide.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchprox._weights.capture.batches import map_tensors, tensors_in
from torchprox._weights.capture.padding import Padding
from torchprox._weights.capture.store import Store
from torchprox._weights.capture.trace import Trace
from torchprox._weights.capture.uses import Use
from torchprox._weights.capture.watcher import SUMS, Path, Stop, Watcher
from torchprox._weights.patches import Rows


@dataclass
class Sighting:
    """One use of a weight. `output` is there in a dense stream, and `residual` if the output is added to one."""

    use: Use
    output: Tensor | None = None
    residual: Tensor | None = None


class Stream(Watcher):
    """The activations of every batch at the present stage. A `dense` stream passes each weight before it is changed.

    After `to_stage`, `observe` gives each use of the stage's weight: its inputs, its output if the stream is dense, and
    the residual stream that the output is added to. Without `skips`, each run is made in full.
    """

    def __init__(self, trace: Trace, dense: bool, skips: bool = True) -> None:
        super().__init__(trace.model, trace.weights, trace.mover)
        self.trace, self.dense, self.order = trace, dense, list(trace.sites) if skips else []
        self.stages = {weight: stage for stage, weight in enumerate(self.order)}
        self.stores: dict[int, Store] = {}
        self.plans, self.last_needed, frontier = [], dict[Path, int](), 0
        for stage, site in enumerate(trace.sites[weight] for weight in self.order):
            first = site.calls[0]
            stop = site.sum_at or first.end
            if len(site.calls) > 1:  # every use counts, so the run goes to the end
                stop = len(trace.events) - 1
            skipped, touched, needed = trace.replay_plan(frontier, stop)
            self.plans.append((skipped, touched))
            self.last_needed |= dict.fromkeys(needed, stage)
            frontier = first.end + 1 if dense else first.start
        self.ends = {event.call.path: event.call.end for event in trace.events if event.call}

    def to_stage(self, weight: Tensor) -> None:
        """Aim at the next weight, and free the outputs that no stage needs any more."""
        self.weight, self.site = weight, self.trace.sites.get(weight)
        self.stage = self.stages.get(weight, len(self.order))
        self.skipped, self.touched = self.plans[self.stage] if self.stage < len(self.order) else (set(), set())
        for store in self.stores.values():
            store.free(lambda path: self.last_needed.get(path, 0) < self.stage)

    def observe(self, index: int, batch: Any) -> list[Sighting]:
        """Each use in this batch."""
        self.store, self.seen = self.stores.setdefault(index, Store()), list[Sighting]()
        self.awaited: Tensor | None = None
        self.run(batch)
        seen, self.seen, self.awaited = self.seen, [], None
        return seen

    def _keep(self, path: Path, output: Any) -> None:
        if self.stage >= len(self.order) or self.site is None or path not in self.ends:
            return
        # The weight's own output is final only in the dense model.
        first = self.site.calls[0]
        frontier = first.end + 1 if self.dense else first.start
        if self.ends[path] < frontier:
            self.store.keep(path, output, matters=self.last_needed.get(path, 0) > self.stage)

    def stand_in(self, path: Path) -> Any:
        if path not in self.skipped:
            return None
        if (hollow := self.store.hollow.get(path)) is None:
            return None
        if path in self.touched:
            with self.aside():
                return self.store.copy(path)
        return hollow if isinstance(hollow, Tensor) else map_tensors(lambda t: t, hollow)  # the model may change a list

    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        use = next((use for weight, use in found if weight is self.weight), None)
        if use is None:
            output = self.stand_in(path) if found else None
            return self._computed(path, run) if output is None else output

        site = self.site if self.stage < len(self.order) else None
        is_last_use = site is not None and len(site.calls) == 1  # so the run may stop early
        awaits_sum = is_last_use and site is not None and site.sum_at is not None and use.is_output
        if is_last_use and not (self.dense or awaits_sum):  # the inputs are all that is wanted
            self.seen.append(Sighting(use))
            raise Stop

        output = self.stand_in(path)
        if output is None and awaits_sum and not self.dense and use.shape:
            output = use.weight.new_zeros(use.shape)  # only the other term of the sum is wanted
        elif output is None:
            output = self._computed(path, run)
        self.seen.append(Sighting(use, output.clone() if self.dense and use.is_output else None))
        self.awaited = output if awaits_sum else None
        if is_last_use and not awaits_sum:
            raise Stop
        return output

    def _computed(self, path: Path, run: Callable[[], Any]) -> Any:
        output = run()
        with self.aside():
            self._keep(path, output)
        return output

    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        if self.awaited is None or function not in SUMS:
            return run()
        output, (_, keywords) = self.awaited, given
        terms = tensors_in(given)
        at = next((i for i, term in enumerate(terms) if term is output or term._base is output), None)
        if at is None:
            return run()
        if len(terms) == 2 and not keywords:  # a plain sum, with no factor on a term
            own, other = terms[at], terms[1 - at]
            same_size = own.shape == other.shape and own.numel() == output.numel()
            same_order = own is output or (own.is_contiguous() and output.is_contiguous())
            if same_size and same_order:
                self.seen[-1].residual = other.reshape(output.shape)
        raise Stop


def paired_rows(own: list[Sighting], dense: list[Sighting], padding: Padding) -> Iterator[Rows]:
    """The compressed model's inputs, with the outputs that would bring it back to the dense one."""
    if len(dense) != len(own):
        dense = [Sighting(sighting.use) for sighting in own]
    for mine, theirs in zip(own, dense, strict=True):
        target = theirs.output
        if target is not None and mine.residual is not None and theirs.residual is not None:
            target = target + (theirs.residual - mine.residual)
        yield mine.use.rows(target, padding)
