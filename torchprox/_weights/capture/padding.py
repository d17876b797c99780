"""The positions of a batch that its masks mark as padding."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn


def by_name(model: nn.Module, batch: Any) -> Mapping[str, Any]:
    """The arguments in a batch, under their names in the model's `forward`."""
    if isinstance(batch, Mapping):
        return batch
    if isinstance(batch, Tensor):
        return {}
    try:
        return dict(zip(inspect.signature(model.forward).parameters, batch, strict=False))
    except ValueError:  # a scripted model has no signature
        return {}


def _real_positions(name: str, value: Any) -> Tensor | None:
    """An `attention_mask` has ones at the real positions, and a `key_padding_mask` of torch has zeros there."""
    if not isinstance(value, Tensor) or value.ndim != 2:
        return None
    if name.endswith("key_padding_mask"):
        return value == 0
    if name.endswith("attention_mask") and ((value == 0) | (value == 1)).all():
        return value == 1
    return None


def _named_values(nest: Any) -> Iterator[tuple[str, Any]]:
    """The items of all mappings in a nest, such as a dict of features."""
    if isinstance(nest, Mapping):
        yield from ((str(name), value) for name, value in nest.items())
    for part in nest.values() if isinstance(nest, Mapping) else nest if isinstance(nest, (tuple, list)) else ():
        yield from _named_values(part)


class Padding:
    """A tensor belongs to a mask if it has one row for each of its (samples, positions)."""

    def __init__(self, model: nn.Module, batch: Any) -> None:
        masks: dict[tuple[int, ...], Tensor] = {}
        for name, value in _named_values([by_name(model, batch), batch]):
            if (real := _real_positions(name, value)) is not None:
                # Where an encoder's mask and a decoder's have one shape, a row cannot tell which is its own.
                masks[real.shape] = real | masks.get(real.shape, real)
        self.masks = [real for real in masks.values() if not real.all()]

    def real(self, x: Tensor) -> Tensor | None:
        """Which rows of x are real, in the shape x.shape[:-1]. None stands for all."""
        for mask in self.masks:
            for layout in (mask, mask.T, mask.flatten()):
                if layout.shape == x.shape[:-1]:
                    return layout.to(x.device)
        return None

    def rows(self, x: Tensor) -> Tensor:
        """The real rows of x, as a matrix."""
        real = self.real(x)
        return x.reshape(-1, x.shape[-1]) if real is None else x[real]
