"""A tensor as the matrix that a pass works on, and sums that passes take row by row.

With one shape for all layers, one compilation serves them all. Sums by row keep a GPU busy without a second kernel for
each tensor, and keep counts exact in float32.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import update_wrapper
from typing import Any

import torch
from torch import Tensor

from torchprox._core.fusion import Pass, fuses
from torchprox._core.points import has_double
from torchprox._weights.shards import is_sharded, local, total

LONGEST_ROW, SHORTEST_ROW = 1024, 64


def row_length(x: Tensor) -> int:
    """A divisor of the number of this rank's entries, which does not cut its groups of four."""
    part = local(x)
    length = math.gcd(part.numel(), LONGEST_ROW)
    if length >= SHORTEST_ROW:
        return length
    return part.numel() // len(part) if part.ndim > 1 else part.numel()


def as_rows(x: Tensor, length: int | None = None) -> Tensor:
    """This rank's entries in their order, as a contiguous matrix. It is a view if they are contiguous."""
    return local(x).detach().contiguous().view(-1, length or row_length(x))


@contextmanager
def rows_of(x: Tensor, length: int | None = None) -> Iterator[Tensor]:
    """`as_rows`, for a pass that writes into it."""
    rows, part = as_rows(x, length), local(x)
    yield rows
    if not part.is_contiguous():
        part.copy_(rows.view(part.shape))


def row_total(sums: Sequence[Tensor], tensors: Sequence[Tensor]) -> Tensor:
    """Each of `sums` has a column for each row of a tensor. Adds up all columns of all tensors, over all ranks."""
    by_layout: dict[object, list[int]] = {}
    for i, x in enumerate(tensors):
        layout = (x.device_mesh, x.placements) if is_sharded(x) else x.device  # type: ignore[attr-defined]
        by_layout.setdefault(layout, []).append(i)
    dtype = torch.float64 if has_double(sums[0].device) else torch.float32
    tables = ([sums[i] for i in alike] for alike in by_layout.values())
    totals = [(torch.cat(table, 1) if len(table) > 1 else table[0]).sum(1, dtype=dtype) for table in tables]
    templates = [tensors[alike[0]] for alike in by_layout.values()]
    return totals[0] if len(templates) == 1 and not is_sharded(templates[0]) else total(totals, templates)


class ListPass:
    """A decorator for a pass over lists of tensors that are alike, entry by entry, in which it writes its results.

    In plain torch it gets whole lists, which `foreach` serves in one launch. Fused, it gets one tensor of each at a
    time, so that the compiler sees the same function for any model. An item of a list may also be a number.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        def on_one(*arguments: Any) -> None:
            *items, lists = arguments
            function(*([item] if i < lists else item for i, item in enumerate(items)))

        self.function, self._on_one = function, Pass(on_one)
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> None:
        """The lists come first."""
        lists = [argument for argument in arguments if isinstance(argument, list)]
        others, tensors = arguments[len(lists) :], [x for own in lists for x in own if isinstance(x, Tensor)]
        if not all(fuses(x) and x.is_contiguous() for x in tensors):
            return self.function(*arguments)
        for items in zip(*lists, strict=True):
            flat = (x.view(-1) if isinstance(x, Tensor) and x.shape == items[0].shape else x for x in items)
            self._on_one(*flat, *others, len(lists))
