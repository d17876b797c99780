"""Compact model files: safetensors, with a description in its metadata."""

import copy
import json
import os
import zlib
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.files import atomically
from torchprox._parameters.layers import named_layers, replace_modules, swapped_groups
from torchprox.compress._codecs import decode, encode
from torchprox.compress._sparse_linear import SparseLinear
from torchprox.compress._surgery import ORIGINAL, resize, sizes_of, state_shapes
from torchprox.nn._factorize import Factorized, empty_pair

FORMAT, KEY = 1, "torchprox"
Path = str | os.PathLike[str]


def _checksum(description: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(description.encode())
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy(), total)  # type: ignore[arg-type]
    return str(total)


def save(model: nn.Module, path: Path) -> None:
    """Write a model's state, with only what is there: values and positions, factors, or the codes of a grid.

    A file that is already at `path` is replaced only by a complete one. Tied tensors are stored once.

    Args:
        model: Any module, such as one from `one_shot`, `shrink` or training.
        path: The file, which is in the safetensors format.

    Returns:
        None.

    Examples:
        >>> import os
        >>> layer = torch.nn.Linear(500, 500, bias=False)
        >>> layer.weight.data = tp.sets.Sparse(density=0.02).project(layer.weight.data)
        >>> tp.compress.save(layer, "layer.safetensors")
        >>> os.path.getsize("layer.safetensors") < 0.03 * layer.weight.nbytes
        True
    """
    from safetensors.torch import save_file

    swaps = {layer.weight: swapped_groups(layer) for layer in named_layers(model).values() if swapped_groups(layer)}
    entries, tensors, first = {}, dict[str, Tensor](), dict[Tensor, str]()
    for name, tensor in model.state_dict(keep_vars=True).items():
        if not isinstance(tensor, Tensor) or tensor.layout != torch.strided or tensor.is_meta:
            raise ValueError(f"the model's state must be dense tensors that hold values, and {name} is not one")
        if first.setdefault(tensor, name) != name:
            entries[name] = {"same": first[tensor], "shape": list(tensor.shape)}
            continue
        entries[name], parts = encode(tensor, swaps.get(tensor, 0))
        entries[name]["parts"] = list(parts)
        tensors |= {f"{name}:{key}".rstrip(":"): part.contiguous().clone() for key, part in parts.items()}
    modules = dict(model.named_modules(remove_duplicate=False))
    kinds = {name: type(m).__name__ for name, m in modules.items() if isinstance(m, (Factorized, SparseLinear))}
    original = getattr(model, ORIGINAL, None)
    sizes = {name: sizes_of(m) for name, m in modules.items() if sizes_of(m)} if original or kinds else {}
    text = json.dumps({"tensors": entries, "replaced": kinds, "original": original, "sizes": sizes}, separators=",:")  # type: ignore[arg-type]
    with atomically(path) as draft:
        save_file(tensors, draft, {KEY: str(FORMAT), "description": text, "checksum": _checksum(text, tensors)})


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    from safetensors import SafetensorError, safe_open

    open(path, "rb").close()  # for the usual errors
    try:
        with safe_open(path, "pt") as file:
            notes, tensors = file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is not a safetensors file: {error}") from None
    if KEY not in notes:
        raise ValueError(f"{path} was not written by tp.compress.save")
    if notes[KEY] != str(FORMAT):
        raise ValueError(f"{path} has format {notes[KEY]}, and this release reads format {FORMAT}; upgrade torchprox")
    if notes.get("checksum") != _checksum(notes.get("description", ""), tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return json.loads(notes["description"]), tensors


def _difference(saved: dict[str, list[int]], own: dict[str, list[int]]) -> str | None:
    name = next((name for name in saved | own if saved.get(name) != own.get(name)), None)
    return name and f"{name} is {saved.get(name, 'absent')} in the file and {own.get(name, 'absent')} in the model"


def _rebuild(model: nn.Module, description: dict[str, Any], state: dict[str, Tensor]) -> nn.Module:
    """Give a model of the original architecture the layers and the sizes of the saved one."""
    new: dict[nn.Module, nn.Module] = {}
    for name, kind in description["replaced"].items():
        layer: Any = model.get_submodule(name)
        if kind == "SparseLinear" and not isinstance(layer, SparseLinear):
            new[layer] = SparseLinear(layer)
        elif kind == "Factorized" and not isinstance(layer, Factorized):
            pair = Factorized(*empty_pair(layer, 1)).to(layer.weight.dtype).to_empty(device=layer.weight.device)
            new[layer] = pair.train(layer.training)
    model = replace_modules(model, new)
    for name, sizes in description["sizes"].items():
        module = model.get_submodule(name)
        vars(module).update({key: size for key, size in sizes.items() if key in sizes_of(module)})
    for name, value in state.items():
        parent, _, key = name.rpartition(".")
        if key == "bias" or hasattr(model.get_submodule(parent), key):
            resize(model.get_submodule(parent), key, value)
    if description["original"]:
        setattr(model, ORIGINAL, description["original"])
    return model


def _before_thinning(description: dict[str, Any], own: dict[str, list[int]], model: nn.Module) -> dict[str, list[int]]:
    """The shapes that the saved model had before `nn.thin` or `SparseLinear` replaced layers, as far as they fit."""
    shapes = {name: entry["shape"] for name, entry in description["tensors"].items()}
    layers = named_layers(model)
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


def load(model: nn.Module, path: Path) -> nn.Module:
    """Read what `save` wrote into a model of the original architecture, exactly.

    If the saved model was shrunk, this one gets the same layers and sizes. It keeps its device and dtype. A file that
    is cut, damaged or of another architecture raises `ValueError` before anything has changed.

    Args:
        model: It is changed in place.
        path: The file.

    Returns:
        The model, or its replacement if it is itself one layer that was replaced.

    Examples:
        >>> tp.compress.save(layer := torch.nn.Linear(4, 2), "layer.safetensors")
        >>> torch.equal(tp.compress.load(torch.nn.Linear(4, 2), "layer.safetensors").weight, layer.weight)
        True
    """
    named_layers(model)
    description, tensors = _read(path)
    entries, own = description["tensors"], state_shapes(model)
    same = _difference({name: entry["shape"] for name, entry in entries.items()}, own) is None
    if not same and (cause := _difference(description["original"] or _before_thinning(description, own, model), own)):
        raise ValueError(f"{path} is of another architecture: {cause}")
    state: dict[str, Tensor] = {}
    for name, entry in entries.items():
        parts = {key: tensors[f"{name}:{key}".rstrip(":")] for key in entry.get("parts", ())}
        state[name] = state[entry["same"]] if "same" in entry else decode(entry, parts)
    first: dict[Tensor, str] = {}
    for name, tensor in model.state_dict(keep_vars=True).items():
        if tensor.is_meta:
            raise ValueError(f"the model must hold values, and {name} is on the meta device; call to_empty first")
        other = first.setdefault(tensor, name)
        if other != name and name in state and other in state and not torch.equal(state[name], state[other]):
            raise ValueError(f"{path} is of another architecture: {name} and {other} are tied only in the model")
    if not same:
        try:  # on a copy first, so that a failure leaves the model as it was
            _rebuild(copy.deepcopy(model), description, state).load_state_dict(state)
        except (AttributeError, RuntimeError) as error:
            raise ValueError(f"{path} is of another architecture: {error}") from None
        model = _rebuild(model, description, state)
    model.load_state_dict(state)
    return model
