"""Arithmetic and choices that are written once for numbers and for tensors, and never read a tensor back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen if condition else otherwise`."""
    if not isinstance(condition, Tensor):
        return chosen if condition else otherwise
    like = next((value for value in (chosen, otherwise) if isinstance(value, Tensor)), condition)
    return torch.where(condition.to(like.device), chosen, otherwise)


def negated(condition: Any) -> Any:
    """`not condition`."""
    return ~condition if isinstance(condition, Tensor) else not condition


def at_most(value: Any, limit: Any) -> Any:
    """The smaller of the two."""
    if isinstance(value, Tensor):
        return value.clamp(max=limit)
    return limit.clamp(max=value) if isinstance(limit, Tensor) else min(value, limit)


def at_least(value: Any, limit: Any) -> Any:
    """The larger of the two."""
    if isinstance(value, Tensor):
        return value.clamp(min=limit)
    return limit.clamp(min=value) if isinstance(limit, Tensor) else max(value, limit)


def rounded(value: Any) -> Any:
    """The nearest integer."""
    return value.round().long() if isinstance(value, Tensor) else round(value)


def overwritten(old: Any, new: Any) -> Any:
    """`new`, in the memory of `old` if both are tensors. A CUDA graph finds last step's value only by its address."""
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return old.copy_(new)
    return new


@contextmanager
def only_if(condition: Tensor, state: dict[Any, Tensor], changed: Sequence[Tensor] = ()) -> Iterator[None]:
    """Runs a block in any case, and takes back its effects unless `condition` holds.

    The block may replace entries of `state`, whose new values go into the old tensors, and write into `changed`.
    """
    entries, copies = dict(state), [tensor.clone() for tensor in changed]
    yield
    for tensor, copy in zip(changed, copies, strict=True):
        tensor.copy_(select(condition, tensor, copy))
    for key, old in entries.items():
        if state[key] is not old:
            state[key] = old.copy_(select(condition, state[key], old))
