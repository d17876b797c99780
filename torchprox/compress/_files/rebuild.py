"""Giving a model of the original architecture the layers and the sizes of a saved one."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.private import child_table, tensor_tables
from torchprox._weights.layers import matrix_of, named_layers, replace_modules
from torchprox.compress._codes import Codes
from torchprox.compress._quantized_linear import QuantizedLinear
from torchprox.compress._shrink.lighter import linear_with
from torchprox.compress._shrink.surgery import KEPT, ORIGINAL, resize, sizes_of, state_shapes
from torchprox.compress._sparse_linear import SparseLinear, SparsePlusLowRankLinear
from torchprox.nn._factorize import Factorized, empty_pair

Description = dict[str, Any]
Shapes = dict[str, list[int]]


def _difference(saved: Shapes, own: Shapes) -> str | None:
    name = next((name for name in saved | own if saved.get(name) != own.get(name)), None)
    return name and f"{name} is {saved.get(name, 'absent')} in the file and {own.get(name, 'absent')} in the model"


def _saved_shapes(description: Description) -> Shapes:
    return {name: entry["shape"] for name, entry in description["tensors"].items()}


def _before_thinning(description: Description, own: Shapes, model: nn.Module) -> Shapes:
    """The shapes that the saved model had before `nn.thin` or its user replaced layers, as far as they fit."""
    shapes, layers = _saved_shapes(description), named_layers(model)
    for name in (name for name in description["replaced"] if name in layers):
        prefix, sizes, mine = f"{name}." * bool(name), description["sizes"], sizes_of(layers[name])
        ends = [sizes.get(f"{prefix}{i}", sizes.get(name, {})) for i in (0, 1)]
        widths = [
            ends[0].get("in_features", ends[0].get("in_channels")),
            ends[1].get("out_features", ends[1].get("out_channels")),
        ]
        if widths in (
            [mine.get(a), mine.get(b)]
            for a, b in (("in_features", "out_features"), ("in_channels", "out_channels"), ("nx", "nf"))
        ):
            shapes = {key: shape for key, shape in shapes.items() if not key.startswith(prefix)}
            shapes |= {key: shape for key, shape in own.items() if key.startswith(prefix)}
    return shapes


def _weight_around(model: nn.Module, name: str) -> Any:
    """The weight of the model's innermost module that a saved tensor lies in."""
    module = model
    for key in name.split(".")[:-1]:
        if (child := child_table(module).get(key)) is None:
            break
        module = child
    return getattr(module, "weight", None)


def _too_large(model: nn.Module, name: str, shape: list[int], own: Shapes) -> str | None:
    """Compression makes no tensor larger, and no part of a new layer holds more than the weight that it stands for."""
    if name in own and name.rpartition(".")[2] != "values":  # the nonzeros of a sparse layer may be more
        fits = len(shape) == len(own[name]) and all(size <= most for size, most in zip(shape, own[name], strict=True))
    else:
        weight = _weight_around(model, name)
        fits = isinstance(weight, Tensor) and max([math.prod(shape), *shape]) <= weight.numel() + 1
    return None if fits else f"{name} is {shape} in the file, which is more than the model has room for"


def misfit(model: nn.Module, description: Description) -> str | None:
    """Why the file is not of this model. It looks only at the declared sizes, before anything is decoded."""
    saved, own = _saved_shapes(description), state_shapes(model)
    if saved == own:
        return None
    if cause := _difference(description["original"] or _before_thinning(description, own, model), own):
        return cause
    return next(filter(None, (_too_large(model, name, shape, own) for name, shape in saved.items())), None)


def needs_rebuilding(model: nn.Module, description: Description) -> bool:
    """Whether the saved model has other layers or sizes."""
    return _saved_shapes(description) != state_shapes(model)


def _blank_factors(layer: Any) -> Factorized:
    pair = Factorized(*empty_pair(layer, 1)).to(layer.weight.dtype).to_empty(device=layer.weight.device)
    return pair.train(layer.training)


def _blank(kind: str, layer: Any) -> nn.Module:
    """A module of this kind in the layer's place. Its tensors get their sizes afterwards."""
    if kind == "Factorized":
        return _blank_factors(layer)
    zero = matrix_of(layer).new_zeros(1, 1)
    plain = linear_with(zero, layer, layer.bias)
    if kind == "SparseLinear":
        return SparseLinear(plain)
    if kind == "SparsePlusLowRankLinear":
        return SparsePlusLowRankLinear(SparseLinear(plain), _blank_factors(linear_with(zero, layer)))
    if kind == "QuantizedLinear":
        return QuantizedLinear(plain, Codes.of(zero, zero + 1, zero, 4, 1))
    raise ValueError(f"it has the unknown kind of layer {kind!r}")


def rebuild(model: nn.Module, description: Description, state: dict[str, Tensor]) -> nn.Module:
    """The model, or its replacement if it is itself one layer, ready for the state."""
    new: dict[nn.Module, nn.Module] = {}
    for name, kind in description["replaced"].items():
        is_part = description["replaced"].get(name.rpartition(".")[0]) == "SparsePlusLowRankLinear" and name
        if not is_part:
            layer = model.get_submodule(name)
            if type(layer).__name__ != kind:
                new[layer] = _blank(kind, layer)
    model = replace_modules(model, new)
    for name, sizes in description["sizes"].items():
        module = model.get_submodule(name)
        vars(module).update({key: size for key, size in sizes.items() if key in sizes_of(module)})
    for name, kept in description.get("kept", {}).items():
        vars(model.get_submodule(name))[KEPT] = kept
    for name, value in state.items():
        parent, _, key = name.rpartition(".")
        if key == "bias" or hasattr(model.get_submodule(parent), key):
            resize(model.get_submodule(parent), key, value)
    if description["original"]:
        setattr(model, ORIGINAL, description["original"])
    return model


def give_memory(model: nn.Module) -> None:
    """Move the tensors that are on the meta device to the CPU, without values. Tied ones stay tied."""
    new: dict[Tensor, Tensor] = {}
    for table in (table for module in model.modules() for table in tensor_tables(module)):
        for key, tensor in table.items():
            if tensor is not None and tensor.is_meta:
                empty = torch.empty_like(tensor, device="cpu")
                fresh = nn.Parameter(empty, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else empty
                table[key] = new.setdefault(tensor, fresh)
