"""Groups of channels that can only be removed together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import nn

from torchprox.compress._shrink.flow.labels import FOREIGN, Ties
from torchprox.compress._shrink.flow.layers import Side
from torchprox.compress._shrink.flow.tracer import RETURNED, Tracer


@dataclass(eq=False)
class Group:
    """The `units` that `writers` put out or pass on, and that `readers` take in. A layer's outputs are in one group."""

    units: np.ndarray
    writers: list[Side] = field(default_factory=list)
    readers: list[Side] = field(default_factory=list)


class Coupling:
    """The units of a model, from one run. The `ids` of its sides and heads are units.

    `reasons[pinned[unit]]` says why a unit has to stay, and is None for one that may go.
    """

    def __init__(self, model: nn.Module, batch: Any, same_path: bool) -> None:
        tracer = Tracer(model).record(batch, same_path)
        self.outputs, self.facts, self.products = tracer.outputs, tracer.facts, tracer.sides.products
        self.inputs, self.writers = tracer.sides.inputs, tracer.sides.outputs
        unit_of = tracer.ties.units()
        self.count = int(unit_of.max()) + 1
        for side in (*self.inputs.values(), *self.writers.values()):
            side.ids = unit_of[side.ids]
        self.heads = {module: unit_of[ids] for module, ids in tracer.heads.items()}
        pins = [(np.array([FOREIGN]), RETURNED), *tracer.ties.pins]
        self.reasons: list[str | None] = [None, *(reason for _, reason in pins)]
        self.pinned = np.zeros(self.count, dtype=int)
        for index in reversed(range(len(pins))):  # the first reason counts
            self.pinned[unit_of[pins[index][0]]] = index + 1
        self.groups = self._groups()

    def _groups(self) -> list[Group]:
        """Only a layer that makes channels joins them. A norm after a concatenation has those of several groups."""
        joined = Ties()
        joined.new_ids(self.count)
        for side in (side for module, side in self.writers.items() if module in self.inputs):
            free = self.free(side)
            if len(free):
                joined.tie(free[None])
        group_of, groups = joined.units(), dict[int, Group]()
        free_units = np.flatnonzero(self.pinned == 0)
        ordered = free_units[group_of[free_units].argsort(kind="stable")]
        for units in np.split(ordered, np.flatnonzero(np.diff(group_of[ordered])) + 1) if len(ordered) else ():
            groups[group_of[units[0]]] = Group(units)
        for side in self.writers.values():
            for index in np.unique(group_of[self.free(side)]):
                groups[index].writers.append(side)
        for side in self.inputs.values():
            for index in np.unique(group_of[self.free(side)]):
                groups[index].readers.append(side)
        return [group for group in groups.values() if group.readers]

    def free(self, side: Side) -> np.ndarray:
        """The units of a side that are not pinned."""
        return side.ids[self.pinned[side.ids] == 0]
