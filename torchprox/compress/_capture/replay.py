"""Reaching one weight after another in time that is linear in the depth, in any model.

Each stage runs the model from its start, but a call that earlier stages have finished is not made again. Its output
comes from a store if the trace says that it still matters, and is otherwise NaN, so that a wrong guess cannot hide.
"""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from torchprox._parameters.patches import Rows
from torchprox.compress._capture.batches import map_tensors, tensors_in
from torchprox.compress._capture.padding import Padding
from torchprox.compress._capture.store import Store
from torchprox.compress._capture.trace import Trace
from torchprox.compress._capture.uses import Use
from torchprox.compress._capture.watcher import SUMS, Path, Stop, Watcher


class Stream(Watcher):
    """The activations of every batch at the present stage. A `dense` stream passes each weight before it is changed.

    After `to_stage`, `observe` gives each use of the stage's weight: its inputs, its output if the stream is dense, and
    the residual stream that the output is added to. Without `skips`, each run is made in full.
    """

    def __init__(self, trace: Trace, dense: bool, skips: bool = True) -> None:
        super().__init__(trace.model, trace.weights, trace.ferry)
        self.trace, self.dense, self.order = trace, dense, list(trace.sites) if skips else []
        self.stages = {weight: stage for stage, weight in enumerate(self.order)}
        self.stores: dict[int, Store] = {}
        self.plans, self.last_needed, frontier = [], dict[Path, int](), 0
        for stage, site in enumerate(trace.sites[weight] for weight in self.order):
            first = site.calls[0]
            stop = len(trace.events) - 1 if len(site.calls) > 1 else site.sum_at or first.end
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

    def observe(self, index: int, batch: Any) -> list[list[Any]]:
        """For each use in this batch: the `Use`, the output or None, and the residual stream or None."""
        self.store, self.seen = self.stores.setdefault(index, Store()), list[list[Any]]()
        self.awaited: Tensor | None = None
        self.run(batch)
        seen, self.seen, self.awaited = self.seen, [], None
        return seen

    def _keep(self, path: Path, output: Any) -> None:
        if self.stage >= len(self.order) or self.site is None or path not in self.ends:
            return
        if self.ends[path] < (self.site.calls[0].end + 1 if self.dense else self.site.calls[0].start):
            self.store.keep(path, output, matters=self.last_needed.get(path, 0) > self.stage)

    def stand_in(self, path: Path) -> Any:
        if path not in self.skipped or (hollow := self.store.hollow.get(path)) is None:
            return None
        if path in self.touched:
            with self.aside():
                return self.store.copy(path)
        return hollow if isinstance(hollow, Tensor) else map_tensors(lambda t: t, hollow)  # the model may change a list

    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        use = next((use for weight, use in found if weight is self.weight), None)
        once = self.site is not None and len(self.site.calls) == 1 and self.stage < len(self.order)
        sums = once and self.site is not None and self.site.sum_at is not None and use is not None and use.is_output
        if use is not None and once and not (self.dense or sums):
            self.seen.append([use, None, None])
            raise Stop
        output = self.stand_in(path) if found else None
        if output is None and use is not None and sums and not self.dense and use.shape:
            output = use.weight.new_zeros(use.shape)  # only the other term of the sum is wanted
        elif output is None:
            output = run()
            with self.aside():
                self._keep(path, output)
        if use is not None:
            self.seen.append([use, output.clone() if self.dense and use.is_output else None, None])
            self.awaited = output if sums else None
            if once and not sums:
                raise Stop
        return output

    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        if self.awaited is None or function not in SUMS:
            return run()
        terms, output = tensors_in(given), self.awaited
        if (at := next((i for i, t in enumerate(terms) if t is output or t._base is output), None)) is None:
            return run()
        if (
            len(terms) == 2
            and not given[1]
            and terms[0].shape == terms[1].shape
            and terms[at].numel() == output.numel()
        ):
            same_order = terms[at] is output or (terms[at].is_contiguous() and output.is_contiguous())
            self.seen[-1][2] = terms[1 - at].reshape(output.shape) if same_order else None
        raise Stop


def paired_rows(own: list[list[Any]], dense: list[list[Any]], padding: Padding) -> Iterator[Rows]:
    """The compressed model's inputs, beside the outputs that would bring it back to the dense one."""
    for i, (use, _, stream) in enumerate(own):
        _, target, dense_stream = dense[i] if len(dense) == len(own) else (None, None, None)
        if target is not None and stream is not None and dense_stream is not None:
            target = target + (dense_stream - stream)
        yield use.rows(target, padding)
