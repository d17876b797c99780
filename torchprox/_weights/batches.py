"""Going through the tensors of a model a few at a time, so that no temporary is as large as the model."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.foreach import foreach

PARTS = 24  # a step has up to 36 temporary bytes for each entry of a batch, which then come to 1.5 for each weight
FEW = 1 << 17  # entries whose temporaries are not worth the calls of another batch


class Lazy(Sequence[Tensor]):
    """Tensors that are computed each time that they are read. Each is shaped, sharded and placed as one of `like`."""

    def __init__(self, make: Callable[[int], Tensor], like: Sequence[Tensor]) -> None:
        self.make, self.like = make, templates(like)

    def __len__(self) -> int:
        return len(self.like)

    def __getitem__(self, i: Any) -> Any:
        return self.make(i)

    def __iter__(self) -> Iterator[Tensor]:
        return map(self.make, range(len(self)))


def templates(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """Tensors with the shapes and places of these, at no cost."""
    return tensors.like if isinstance(tensors, Lazy) else tensors


def entries(tensors: Sequence[Tensor]) -> int:
    """How many entries the tensors have in all."""
    return sum(t.numel() for t in templates(tensors))


def batches(tensors: Sequence[Tensor]) -> list[list[Tensor]]:
    """The tensors in order, cut into runs of one device and dtype that are small against the model."""
    limit = max([FEW, entries(tensors) // PARTS, *(2 * t.numel() for t in tensors)])
    found: list[list[Tensor]] = []
    size, kind = 0, None
    for t in tensors:
        size += t.numel()
        if size > limit or (t.device, t.dtype) != kind:
            found.append([])
            size, kind = t.numel(), (t.device, t.dtype)
        found[-1].append(t)
    return found


def assign(targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    """Copy the values into the targets."""
    if not isinstance(values, Lazy):
        foreach("copy_", targets, list(values))
    else:
        for target, value in zip(targets, values, strict=True):
            target.copy_(value)


def on_device_of(value: Any, x: Tensor) -> Any:
    """A number as it is, and a tensor on the device of `x`."""
    return value.to(x.device) if isinstance(value, Tensor) else value


def stacked(values: Iterable[Tensor]) -> Tensor:
    """`torch.stack`, on the device of the first."""
    listed = list(values)
    return torch.stack([on_device_of(value, listed[0]) for value in listed])
