"""Compact model files: safetensors, with a description in its metadata."""

import json
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchprox._core.files import as_os_error, atomically, to_the_end
from torchprox._core.private import uncompiled
from torchprox._weights.layers import is_pretrained, named_layers, swapped_groups
from torchprox._weights.offload import offloaded_tensors
from torchprox._weights.record import recalled, remember
from torchprox.compress._files.codecs import decode, encode, record_of
from torchprox.compress._files.export import follow_config
from torchprox.compress._files.rebuild import Description, give_memory, misfit, needs_rebuilding, rebuild
from torchprox.compress._files.state import REPLACEMENTS, dense_state, unsaved_buffers
from torchprox.compress._shrink.call import copy_of
from torchprox.compress._shrink.surgery import KEPT, ORIGINAL, sizes_of, state_shapes
from torchprox.compress._sparse_linear import SparseLinear

FORMAT, KEY = 3, "torchprox"
MALFORMED = ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError, zlib.error
Path = str | os.PathLike[str]


def _checksum(description: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(description.encode())
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy(), total)  # type: ignore[arg-type]
    return str(total)


def _part_name(name: str, key: str) -> str:
    return f"{name}:{key}" if key else name


def _encoded(state: dict[str, Tensor], modules: dict[str, nn.Module], tensors: dict[str, Tensor]) -> Description:
    """An entry for each tensor of the state. Their parts are added to `tensors`."""
    entries, first = {}, dict[Tensor, str]()
    for name, tensor in state.items():
        if first.setdefault(tensor, name) != name:
            entries[name] = {"same": first[tensor], "shape": list(tensor.shape)}
            continue
        path, _, key = name.rpartition(".")
        module = modules.get(path, nn.Identity())
        swap = swapped_groups(module) if key == "weight" else 0
        entries[name], parts = encode(tensor, swap, recalled(module, key))
        entries[name]["parts"] = list(parts)
        tensors |= {_part_name(name, key): part.contiguous().clone() for key, part in parts.items()}
    return entries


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
    from safetensors.torch import save as as_bytes
    from safetensors.torch import save_file

    model = uncompiled(model)
    modules, tensors = dict(model.named_modules(remove_duplicate=False)), dict[str, Tensor]()
    buffers = {name: b for name, b in unsaved_buffers(model).items() if b.layout == torch.strided and not b.is_meta}
    kinds = {name: type(m).__name__ for name, m in modules.items() if isinstance(m, REPLACEMENTS)}
    original = getattr(model, ORIGINAL, None)
    description = {
        "tensors": _encoded(dense_state(model), modules, tensors),
        "buffers": _encoded(buffers, modules, tensors),
        "replaced": kinds,
        "original": original,
        "sizes": {name: sizes_of(m) for name, m in modules.items() if sizes_of(m) and (original or kinds)},
        "kept": {name: vars(m)[KEPT] for name, m in modules.items() if KEPT in vars(m) and is_pretrained(model)},
    }
    text = json.dumps(description, separators=(",", ":"))
    notes = {KEY: str(FORMAT), "description": text, "checksum": _checksum(text, tensors)}
    with atomically(path) as draft, as_os_error():
        if os.path.isfile(draft):
            save_file(tensors, draft, notes)
        else:  # a pipe or a device, which safetensors would replace by a file
            with open(draft, "wb") as stream:
                stream.write(as_bytes(tensors, notes))


def _read(path: Path) -> tuple[str, dict[str, Tensor]]:
    from safetensors import SafetensorError, safe_open

    open(path, "rb").close()  # for the usual errors
    try:
        with torch.device("cpu"), safe_open(path, "pt") as file:  # an old safetensors takes the default device
            notes, tensors = file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is not a safetensors file: {error}") from None
    if KEY not in notes:
        raise ValueError(f"{path} was not written by tp.compress.save")
    if notes[KEY] not in map(str, range(1, FORMAT + 1)):
        raise ValueError(f"{path} has format {notes[KEY]}, and this release reads up to {FORMAT}; upgrade torchprox")
    if notes.get("checksum") != _checksum(notes.get("description", ""), tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return notes.get("description", ""), tensors


@contextmanager
def _blamed_on(cause: str) -> Iterator[None]:
    """The checksum does not cover the names, and says nothing of who wrote the description."""
    try:
        yield
    except MALFORMED as error:
        raise ValueError(f"{cause}: {error!r}") from None


def _parts(name: str, entry: Description, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {key: tensors[_part_name(name, key)] for key in entry.get("parts", ())}


def _decoded(entries: Description, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    state: dict[str, Tensor] = {}
    for name, entry in entries.items():
        state[name] = state[entry["same"]] if "same" in entry else decode(entry, _parts(name, entry, tensors))
        if list(state[name].shape) != entry["shape"]:
            raise ValueError(f"{name} has another shape than it declares")
    return state


def _fitting_buffers(model: nn.Module, description: Description) -> Description:
    """Those of the model's shapes. A buffer of another size, such as a cache that has grown, stays the model's own."""
    own, saved = unsaved_buffers(model), description.get("buffers", {})
    fitting = {name: entry for name, entry in saved.items() if name in own and list(own[name].shape) == entry["shape"]}
    return {name: entry for name, entry in fitting.items() if entry.get("same", name) in fitting}


def _check_model(model: nn.Module, state: dict[str, Tensor], buffers: dict[str, Tensor], path: Path) -> None:
    first: dict[Tensor, str] = {}
    for name, tensor in model.state_dict(keep_vars=True).items():
        other = first.setdefault(tensor, name)
        if other != name and name in state and other in state and not torch.equal(state[name], state[other]):
            raise ValueError(f"{path} is of another architecture: {name} and {other} are tied only in the model")
    if offloaded_tensors(model):
        raise ValueError("the model must not be offloaded; load first, and offload it then")
    for name in (name for name, buffer in unsaved_buffers(model).items() if name not in buffers):
        cause = f"{path} does not hold the buffer {name}"
        if model.get_buffer(name).is_meta:
            raise ValueError(f"{cause}, so the model must not be built on the meta device")
        warnings.warn(f"{cause}, which keeps its values; they are wrong if the model was built empty", stacklevel=3)
        break


def _fill(model: nn.Module, description: Description, state: dict[str, Tensor]) -> nn.Module:
    give_memory(model)
    if needs_rebuilding(model, description):
        model = rebuild(model, description, state)
    model.load_state_dict(state)
    for module in model.modules():
        if isinstance(module, SparseLinear):
            module.check()
    return model


def _restore_records(model: nn.Module, description: Description, tensors: dict[str, Tensor]) -> None:
    modules = dict(model.named_modules(remove_duplicate=False))
    for name, entry in description["tensors"].items():
        path, _, key = name.rpartition(".")
        if path in modules and "same" not in entry:
            remember(modules[path], key, record_of(entry, _parts(name, entry, tensors)))


def load(model: nn.Module, path: Path) -> nn.Module:
    """Read what `save` wrote into a model of the original architecture, exactly.

    If the saved model was shrunk, this one gets the same layers and sizes. It keeps its device and dtype, and
    comes to the CPU if it was built on the meta device. A file that is cut, damaged or of another architecture raises
    `ValueError` before anything has changed. Ctrl-C leaves the old model or the new one.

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
    text, tensors = _read(path)
    with _blamed_on(f"{path} is damaged"):
        description = json.loads(text)
        given, was_compiled = model, any(name.startswith("_orig_mod.") for name in description["tensors"])
        model = model if was_compiled else uncompiled(model)
        cause = misfit(model, description)
    if cause:
        raise ValueError(f"{path} is of another architecture: {cause}")
    with _blamed_on(f"{path} is damaged"):
        state = _decoded(description["tensors"], tensors)
        buffers = _decoded(_fitting_buffers(model, description), tensors)
    _check_model(model, state, buffers, path)
    before = state_shapes(model)
    if needs_rebuilding(model, description) or any(isinstance(module, REPLACEMENTS) for module in model.modules()):
        with _blamed_on(f"{path} is of another architecture"):  # a failure on a copy leaves the model as it was
            _fill(copy_of(model), description, state)

    def change() -> nn.Module:
        new = _fill(model, description, state)
        for name, values in buffers.items():
            new.get_buffer(name).detach().copy_(values)
        _restore_records(new, description, tensors)
        follow_config(new, before)
        return given if new is model else new

    return to_the_end(change)
