"""The classes of transformers, with the narrower layers and the thin factors that `config.narrow_layers` lists.

This file is copied into an exported folder. It needs only torch and transformers.
"""

import copy
from typing import Any

import torch
import transformers
from torch import nn


class Thin(nn.Sequential):
    """Two layers in the place of one. Their sizes are set afterwards."""

    @classmethod
    def like(cls, layer: Any) -> "Thin":
        if layer.weight.ndim == 2:
            return cls(nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False))
        first, pointwise = copy.deepcopy(layer), (nn.Conv1d, nn.Conv2d, nn.Conv3d)[layer.weight.ndim - 3]
        first.bias = None
        return cls(first, pointwise(1, 1, 1, bias=False))

    @property
    def weight(self) -> torch.Tensor:
        """Their product, for code that reads it."""
        first, second = (layer.weight for layer in self)
        return torch.einsum("or,r...->o...", second.flatten(1), first)  # type: ignore[operator]

    @property
    def bias(self) -> Any:
        return self[1].bias


def _reshape(model: Any, name: str, layer: dict[str, Any]) -> None:
    module = model.get_submodule(name)
    if layer.get("thin"):
        model.set_submodule(name, Thin.like(module))
    vars(module).update(layer.get("sizes", {}))
    for key, shape in layer.get("shapes", {}).items():
        blank = next(model.parameters()).new_empty(shape)
        is_buffer = key in dict(module.named_buffers(recurse=False))
        setattr(module, key, blank if is_buffer else nn.Parameter(blank))


def narrowed(base: Any) -> type:
    """The subclass. The layers' names may have or lack the prefix that a model with a head gives its body."""

    def build(self: Any, config: Any, *args: Any, **kwargs: Any) -> None:
        base.__init__(self, config, *args, **kwargs)
        known, prefix = dict(self.named_modules()), f"{self.base_model_prefix}."
        for name, layer in getattr(config, "narrow_layers", []):
            known = dict(self.named_modules()) if name.endswith(".0") else known
            own = next((own for own in (name, name.removeprefix(prefix), prefix + name) if own in known), None)
            if own is not None:
                _reshape(self, own, layer)
            if own is not None and layer.get("thin"):  # its empty weight is there to stop the stock class
                self._keys_to_ignore_on_load_unexpected = {
                    *(self._keys_to_ignore_on_load_unexpected or ()),
                    own + ".weight$",
                }

    return type(base.__name__, (base,), {"__init__": build})


def __getattr__(name: str) -> type:
    if name.startswith("_"):
        raise AttributeError(name)
    globals()[name] = narrowed(getattr(transformers, name))
    return globals()[name]  # type: ignore[no-any-return]
