"""One operation on each of several tensors, in one launch where torch can."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.private import grouped


def foreach(name: str, tensors: Sequence[Tensor], *others: Any, **options: Any) -> list[Tensor]:
    """The method `name` of each tensor. Another argument is a list with an item for each, or one item for all.

    torch's grouped calls take only plain tensors, and crash on some backends.
    """
    if len(tensors) > 1 and all(type(t) in (Tensor, torch.nn.Parameter) and (t.is_cpu or t.is_cuda) for t in tensors):
        return list(grouped(name)(list(tensors), *others, **options) or tensors)
    rows = zip(tensors, *(v if isinstance(v, list) else [v] * len(tensors) for v in others), strict=True)
    return [getattr(t, name)(*rest, **options) for t, *rest in rows]
