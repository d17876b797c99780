"""Batches, and other nests of tensors."""

import copy
from collections import UserDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn


def map_tensors(function: Callable[[Any], Any], nest: Any, kind: Any = Tensor) -> Any:
    """The same tuples, lists and mappings, with `function` of each tensor in them."""
    if isinstance(nest, kind):
        return function(nest)
    if isinstance(nest, (tuple, list)) and not isinstance(nest, torch.Size):
        parts = [map_tensors(function, part, kind) for part in nest]
        return type(nest)(*parts) if hasattr(nest, "_fields") else type(nest)(parts)
    if not isinstance(nest, Mapping):
        return nest
    twin: Any = copy.copy(nest) if isinstance(nest, dict | UserDict) else {}
    for key, part in nest.items():
        twin[key] = map_tensors(function, part, kind)
    return twin


def tensors_in(nest: Any) -> list[Tensor]:
    """The tensors of a nest, in order."""
    if isinstance(nest, (tuple, list, Mapping)):
        return [t for part in (nest.values() if isinstance(nest, Mapping) else nest) for t in tensors_in(part)]
    return [nest] if isinstance(nest, Tensor) else []


def check_batch(batch: Any, name: str) -> Any:
    """The batch, if it is one."""
    if not (tensors := tensors_in(batch)):
        raise TypeError(f"{name} must be a tensor, or a tuple or dict of the model's arguments, got {batch!r}")
    if any(t.isnan().any() for t in tensors):
        raise ValueError(f"{name} must not hold NaN")
    return batch


def call(model: nn.Module, batch: Any) -> Any:
    """The model's output. It gets a copy of the batch, which it may then change."""
    batch = map_tensors(Tensor.clone, batch)
    if isinstance(batch, Mapping):
        return model(**batch)
    return model(batch) if isinstance(batch, Tensor) else model(*batch)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode without autograd. Each module gets its own mode back."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode
