"""A shrunk model's state in the layers that `from_pretrained` builds."""

import copy
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._weights.layers import is_pretrained, listing, swap_axes, swapped_groups
from torchprox.compress._files.state import REPLACEMENTS, dense_state
from torchprox.compress._pretrained import Widths, skeleton, with_settings
from torchprox.compress._shrink.surgery import KEPT, sizes_of, state_shapes
from torchprox.nn._factorize import Factorized

MODULE = "modeling_narrow"
PADDED = "the config cannot state their widths, so removed channels are zeros; narrow=True leaves those out"
WHOLE = "the config has no factored layers; after shrink, narrow=True keeps the factors"
SPARSE = "the format has no sparse layers"


def _places(kept: list[int], chunks: tuple[int, int] | None) -> list[int]:
    """Where the kept channels go. In a width that has fallen, those of each chunk come first in that chunk."""
    if chunks is None:
        return kept
    owners = [index // chunks[0] for index in kept]
    firsts = {owner: owners.index(owner) for owner in set(owners)}
    return [owner * chunks[1] + at - firsts[owner] for at, owner in enumerate(owners)]


def _auto_map(config: Any) -> dict[str, str]:
    """Each auto class of transformers that takes this config, with the narrow class that it is to build."""
    from transformers.models.auto import modeling_auto

    autos = (auto for name, auto in vars(modeling_auto).items() if name.startswith("AutoModel"))
    kinds = {auto.__name__: auto._model_mapping.get(type(config), None) for auto in autos}
    return {auto: f"{MODULE}.{kind.__name__}" for auto, kind in kinds.items() if isinstance(kind, type)}


class PlainModel:
    """`built` is the model without values, and `state` has those. `notes` has what has grown, by the reason.

    With `narrow`, `layers` has what the module in the folder has to change in the model that the config gives.
    """

    def __init__(self, model: Any, narrow: bool, state: dict[str, Tensor] | None = None) -> None:
        self.model, self.state = model, dense_state(model) if state is None else dict(state)
        self.notes: dict[str, list[str]] = defaultdict(list)
        self.layers: list[tuple[str, dict[str, Any]]] = []
        self.built = skeleton(model, model.config)
        described = dict(self.built.named_modules())
        for name, module in model.named_modules():
            if isinstance(module, REPLACEMENTS) and name in described:
                self._restore_layer(name, module, narrow)
        widths = Widths(model, {name: list(value.shape) for name, value in self.state.items()})
        if widths.settings:
            self.built = skeleton(model, with_settings(copy.deepcopy(model.config), widths.settings))
        if narrow:
            self._narrow()
        shapes = state_shapes(self.built)
        if odd := sorted(set(self.state) ^ set(shapes)):
            remedy = "tp.compress.save can store it" + ", or narrow=True" * (is_pretrained(model) and not narrow)
            raise ValueError(f"the config and the model differ in having {listing(odd)}; {remedy}")
        for name in (name for name, value in self.state.items() if list(value.shape) != shapes[name]):
            self.state[name] = self._padded(name, shapes[name], widths)
            self.notes[PADDED].append(name)

    def _restore_layer(self, name: str, module: Any, narrow: bool) -> None:
        """The tensors of the plain layer that `shrink` has replaced."""
        if narrow and isinstance(module, Factorized) and not swapped_groups(module[0]):
            self.layers.append((name, {"thin": True}))
            self.state.pop(f"{name}.weight", None)
            return
        for key in module.state_dict():
            del self.state[f"{name}.{key}"]
        swap = swapped_groups(self.built.get_submodule(name))
        self.state[f"{name}.weight"] = swap_axes(module.weight.detach(), swap).contiguous()
        if module.bias is not None:
            self.state[f"{name}.bias"] = module.bias.detach()

    def _narrow(self) -> None:
        shapes, described = state_shapes(self.built), dict(self.built.named_modules())
        changed: dict[str, dict[str, list[int]]] = defaultdict(dict)
        thin = {name for name, _ in self.layers}
        for name, value in self.state.items():
            if list(value.shape) != shapes.get(name):
                changed[name.rpartition(".")[0]][name.rpartition(".")[2]] = list(value.shape)
        for name, module in self.model.named_modules():
            sizes, stock = sizes_of(module), sizes_of(described[name]) if name in described else None
            if stock is not None:  # a layer of ours has sizes that the stock one lacks, or names otherwise
                sizes |= {
                    "nx": sizes.get("in_features", sizes.get("nx", 0)),
                    "nf": sizes.get("out_features", sizes.get("nf", 0)),
                }
                sizes = {key: sizes[key] for key in stock if sizes.get(key, stock[key]) != stock[key]}
            if name in changed or (sizes and stock is not None and name not in thin):
                self.layers.append((name, {"sizes": sizes, "shapes": changed.get(name, {})}))
        if not self.layers:
            return
        import transformers

        if not isinstance(self.model, getattr(transformers, type(self.model).__name__, ())):
            raise ValueError(f"a narrow folder needs one of transformers' own classes, got {type(self.model).__name__}")
        from torchprox.compress._files import modeling_narrow

        config = self.built.config
        config.narrow_layers, config.auto_map = self.layers, _auto_map(config)
        self.built = skeleton(self.model, config, getattr(modeling_narrow, type(self.model).__name__))

    def _padded(self, name: str, shape: list[int], widths: Widths) -> Tensor:
        """A tensor with zeros for the channels that `shrink` has removed."""
        path, value = name.rpartition(".")[0], self.state[name]
        built: nn.Module = self.built.get_submodule(path)
        kept, swap = vars(self.model.get_submodule(path)).get(KEPT, {}), swapped_groups(built) if value.ndim > 1 else 0
        value, sizes = swap_axes(value, swap), swap_axes(torch.empty(shape, device="meta"), swap).shape
        for dim, side in enumerate(("outputs", "inputs")[: value.ndim]):
            if value.shape[dim] == sizes[dim]:
                continue
            if len(kept.get(side, ())) != value.shape[dim] or getattr(built, "groups", 1) > 1:
                raise ValueError(f"the config gives {name} another shape, {shape}; tp.compress.save can store it")
            places = _places(kept[side], widths.chunks.get((name, 1 - dim if swap else dim)))
            wide = value.new_zeros(*value.shape[:dim], sizes[dim], *value.shape[dim + 1 :])
            value = wide.index_copy_(dim, torch.tensor(places, device=value.device), value)
        return swap_axes(value, swap).contiguous()

    def stoppers(self) -> dict[str, Tensor]:
        """Empty weights for the factored layers. The stock class then refuses the folder, and draws no random ones."""
        thin = (name for name, layer in self.layers if layer.get("thin"))
        return {f"{name}.weight": self.state[f"{name}.0.weight"].new_empty(0) for name in thin}
