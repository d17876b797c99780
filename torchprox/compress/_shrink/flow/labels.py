"""Which channel of which layer each slice of a tensor comes from."""

import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

FOREIGN = 0  # the id of a channel that no layer with a plain weight has made


@dataclass
class Label:
    """Slice i of a tensor along `axis` is made from the channel `ids[i]` alone, and from those tied to it.

    If `values[i]` is not NaN, the whole slice has that value for every input of the model.
    """

    axis: int
    ids: np.ndarray
    values: np.ndarray

    def moved(self, axis: int) -> "Label":
        return Label(axis, self.ids, self.values)

    def unknown(self) -> "Label":
        """After a step that keeps no constant."""
        return Label(self.axis, self.ids, varying(len(self.ids)))

    def only_zeros(self) -> "Label":
        """After a step that keeps zero, but whose effect on another constant depends on the input."""
        return Label(self.axis, self.ids, np.where(self.values == 0, 0.0, np.nan))


def varying(count: int) -> np.ndarray:
    """The values of channels that are not known to be constant."""
    return np.full(count, np.nan)


def common_values(rows: np.ndarray) -> np.ndarray:
    """For each row, the value that all of its entries have."""
    return np.where((rows == rows[:, :1]).all(1), rows[:, 0], np.nan)


class Ties:
    """Channels that are tied form a unit, which stays or goes whole. A channel that is pinned has to stay."""

    def __init__(self) -> None:
        self.count = FOREIGN + 1
        self._edges = [np.zeros((2, 0), dtype=int)]
        self.pins: list[tuple[np.ndarray, str]] = []

    def new_ids(self, count: int) -> np.ndarray:
        self.count += count
        return np.arange(self.count - count, self.count)

    def tie(self, rows: np.ndarray) -> np.ndarray:
        """Tie the ids in each row, and give one of them."""
        self._edges.append(np.stack([rows[:, :1].repeat(rows.shape[1], 1).ravel(), rows.ravel()]))
        return rows[:, 0]

    def pin(self, ids: np.ndarray, reason: str) -> None:
        self.pins.append((ids, reason))

    def units(self) -> np.ndarray:
        """The unit of each id."""
        from scipy.sparse import coo_matrix, csgraph

        first, second = np.concatenate(self._edges, 1)
        graph = coo_matrix((np.ones(len(first)), (first, second)), (self.count, self.count))
        return csgraph.connected_components(graph, directed=False)[1]


@dataclass
class _Storage:
    views: dict[Any, Label] = field(default_factory=dict)
    ever: list[np.ndarray] = field(default_factory=list)  # the ids of all labels that it has had


def _view(x: Tensor) -> Any:
    return x.storage_offset(), x.shape, x.stride(), x.dtype


def storage_of(x: Tensor) -> Any:
    """The memory under a tensor, or None for a kind of tensor that has no plain one."""
    return x.untyped_storage() if x.layout == torch.strided and not x.is_nested else None


class Labels:
    """The labels of the tensors that are alive. They go by memory, since a write shows in every view of it."""

    def __init__(self, ties: Ties) -> None:
        self.ties, self._memories = ties, weakref.WeakKeyDictionary[Any, _Storage]()

    def _memory(self, x: Tensor) -> _Storage | None:
        storage = storage_of(x)
        return None if storage is None else self._memories.get(storage)

    def of(self, x: Tensor) -> Label | None:
        """The label, for an operation that reads x."""
        if (memory := self._memory(x)) is None:
            return None
        if _view(x) not in memory.views:
            self.ties.pin(np.concatenate(memory.ever), "they are read through another view of their memory")
        return memory.views.get(_view(x))

    def put(self, x: Tensor, label: Label) -> None:
        memory = self._memories.setdefault(x.untyped_storage(), _Storage())
        memory.views[_view(x)] = label
        memory.ever.append(label.ids)

    def overwritten(self, x: Tensor) -> None:
        """No label of this memory holds any more."""
        if (memory := self._memory(x)) is not None:
            memory.views.clear()

    def ids_in(self, tensors: Iterable[Tensor]) -> list[np.ndarray]:
        return [label.ids for label in map(self.of, tensors) if label is not None]

    def pin(self, tensors: Iterable[Tensor], reason: str) -> None:
        for ids in self.ids_in(tensors):
            self.ties.pin(ids, reason)

    def alive(self) -> list[np.ndarray]:
        """The ids in all tensors that someone still holds."""
        return [np.concatenate(memory.ever) for memory in list(self._memories.values())]
