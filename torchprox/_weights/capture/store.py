"""The outputs of finished calls, for one batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._weights.capture.batches import map_tensors, tensors_in
from torchprox._weights.capture.watcher import Path

ON_DEVICE = 2  # hidden states for each token that one stream keeps on the device that computes; there are two streams


@dataclass
class _Kept:
    values: Tensor
    device: torch.device

    def copy(self) -> Tensor:
        return self.values.to(self.device, copy=True)


def _hollow(t: Tensor) -> Tensor:
    if not t.is_floating_point():
        return t.clone()
    return torch.full((), math.nan, dtype=t.dtype, device=t.device).expand(t.shape)


class Store:
    """Every output has a hollow twin, of NaN and without memory. Those that later stages need also have their values.

    The first output that is needed, such as that of an embedding, is taken as the size of a hidden state.
    """

    def __init__(self) -> None:
        self.hollow: dict[Path, Any] = {}
        self._values: dict[Path, Any] = {}
        self._bytes: dict[Path, int] = {}  # of the values that are on the device
        self._allowance = 0

    def keep(self, path: Path, output: Any, matters: bool) -> None:
        """Values that do not fit the allowance go to the host."""
        self.hollow[path] = map_tensors(_hollow, output)
        self._drop(path)
        if not matters:
            return
        size = sum(t.nbytes for t in tensors_in(output))
        self._allowance = self._allowance or ON_DEVICE * size
        stays = sum(self._bytes.values()) + size <= self._allowance
        if stays:
            self._bytes[path] = size
        self._values[path] = map_tensors(
            lambda t: _Kept(t.to(t.device if stays else "cpu", copy=True), t.device), output
        )

    def copy(self, path: Path) -> Any:
        """An output that the model may read and change."""
        if path in self._values:
            return map_tensors(_Kept.copy, self._values[path], _Kept)
        return map_tensors(Tensor.clone, self.hollow[path])

    def _drop(self, path: Path) -> None:
        self._values.pop(path, None)
        self._bytes.pop(path, None)

    def free(self, is_over: Callable[[Path], bool]) -> None:
        """Drop the values that no stage needs any more."""
        for path in list(filter(is_over, self._values)):
            self._drop(path)
