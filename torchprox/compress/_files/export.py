"""A folder that transformers opens without torchprox, with quantized layers in compressed-tensors' format."""

import copy
import math
import os
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._weights.layers import is_pretrained, is_transposed_linear, listing, swap_axes, swapped_groups
from torchprox._weights.record import recalled
from torchprox.compress._codes import Codes, find_codes, with_group
from torchprox.compress._files.state import REPLACEMENTS, dense_state
from torchprox.compress._pretrained import skeleton
from torchprox.compress._shrink.surgery import KEPT

INSTALL = 'quantized layers need the package compressed-tensors: pip install "torchprox[compress]"'
SHORTEST_GROUP = 16  # shorter groups would spend more on their scales than on their codes


def _padded(name: str, value: Tensor, module: nn.Module, built: nn.Module, shape: torch.Size) -> Tensor:
    """A tensor with zeros for the channels that `shrink` has removed."""
    kept, swap = vars(module).get(KEPT, {}), swapped_groups(built) if value.ndim > 1 else 0
    value, sizes = swap_axes(value, swap), swap_axes(torch.empty(shape, device="meta"), swap).shape
    for dim, side in enumerate(("outputs", "inputs")[: value.ndim]):
        if value.shape[dim] == sizes[dim]:
            continue
        if len(kept.get(side, ())) != value.shape[dim] or getattr(built, "groups", 1) > 1:
            raise ValueError(f"the config gives {name} another shape, {list(shape)}; tp.compress.save can store it")
        wide = value.new_zeros(*value.shape[:dim], sizes[dim], *value.shape[dim + 1 :])
        value = wide.index_copy_(dim, torch.tensor(kept[side], device=value.device), value)
    return swap_axes(value, swap).contiguous()


class _Export:
    """The `state` of the model as its config describes it. `notes` has what is stored dense, by the reason."""

    def __init__(self, model: Any) -> None:
        self.model, self.built = model, skeleton(model, model.config)
        self.notes: dict[str, list[str]] = defaultdict(list)
        self.state, self.schemes = dense_state(model), defaultdict[tuple[int, int | None, bool], list[str]](list)
        described = dict(self.built.named_modules())
        for name, module in model.named_modules():
            if isinstance(module, REPLACEMENTS) and name in described:
                self._restore_layer(name, module)
        shapes = {name: tensor.shape for name, tensor in self.built.state_dict().items()}
        if odd := sorted(set(self.state) ^ set(shapes)):
            raise ValueError(f"the config and the model differ in having {listing(odd)}; tp.compress.save can store it")
        for name, value in self.state.items():
            if value.shape != shapes[name]:
                modules = (tree.get_submodule(name.rpartition(".")[0]) for tree in (model, self.built))
                self.state[name] = _padded(name, value, *modules, shapes[name])  # type: ignore[call-arg, arg-type]
                self.notes["the config has one width for all blocks, so removed channels are zeros"].append(name)

    def _restore_layer(self, name: str, module: Any) -> None:
        """The tensors of the plain layer that `shrink` has replaced."""
        for key in module.state_dict():
            del self.state[f"{name}.{key}"]
        swap = swapped_groups(self.built.get_submodule(name))
        self.state[f"{name}.weight"] = swap_axes(module.weight.detach(), swap).contiguous()
        if module.bias is not None:
            self.state[f"{name}.bias"] = module.bias.detach()

    def _storable(self, name: str, layer: nn.Module, found: Codes, dtype: torch.dtype) -> Codes | None:
        """The codes in a form that the format takes: 4 or 8 bits, in groups that divide the row."""
        width = found.codes.shape[1]
        group = math.gcd(found.group, width)
        if not isinstance(layer, nn.Linear):
            reason = "only the codes of a Linear can be packed"
        elif group < min(SHORTEST_GROUP, found.group):
            reason = "groups have to divide their row"
        elif not torch.equal(found.scales.to(dtype), found.scales):
            reason = f"{dtype} cannot hold the scales"
        else:
            bits = 4 if found.bits <= 4 else 8
            whole, scales, zeros = with_group(found, group)
            shift = 2 ** (bits - 1) - 2 ** (found.bits - 1)  # which keeps a symmetric grid symmetric
            return Codes.of(whole + shift, scales.to(dtype), zeros + shift, bits, group)
        self.notes[reason].append(name)
        return None

    def _pack(self, name: str, found: Codes) -> None:
        try:
            from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32
        except ImportError:
            raise ImportError(INSTALL) from None
        middle = 2 ** (found.bits - 1)  # the format's codes have a sign
        is_symmetric = bool((found.zero_points == middle).all())
        parts = {"packed": pack_to_int32((found.codes - middle).to(torch.int8), found.bits), "scale": found.scales}
        parts["shape"] = torch.tensor(found.codes.shape, device="cpu")
        if not is_symmetric:
            parts["zero_point"] = pack_to_int32((found.zero_points - middle).to(torch.int8), found.bits, packed_dim=0)
        del self.state[f"{name}.weight"]
        self.state |= {f"{name}.weight_{key}": part.contiguous() for key, part in parts.items()}
        self.schemes[found.bits, found.group if found.scales.shape[1] > 1 else None, is_symmetric].append(name)

    def _is_sparse_or_factored(self, name: str, weight: Tensor) -> bool:
        own = self.model.get_submodule(name)
        is_sparse = 0 < weight.count_nonzero() <= weight.numel() / 2
        return bool(is_sparse) or isinstance(own, REPLACEMENTS) or recalled(own).factors is not None

    def pack_layers(self) -> None:
        """Replace the weight of each quantized layer by its packed codes."""
        tied = {name for pair in (getattr(self.built, "all_tied_weights_keys", None) or {}).items() for name in pair}
        for name, tensor in [(name, tensor) for name, tensor in self.state.items() if tensor.ndim > 1]:
            path, _, key = name.rpartition(".")
            layer = self.built.get_submodule(path)
            matrix = tensor if key == "weight" else tensor.flatten(0, -2)
            if is_transposed_linear(layer):
                matrix = tensor.T
            record = recalled(self.model.get_submodule(path), key).grids
            found = find_codes(matrix.flatten(1), record) if tensor.is_floating_point() and tensor.any() else None
            if found is None:
                if self._is_sparse_or_factored(path, tensor):
                    self.notes["the format has no sparse or factored layers"].append(path)
            elif name in tied:
                self.notes["a tied weight cannot be packed"].append(path)
            elif (storable := self._storable(path, layer, found, tensor.dtype)) is not None:
                self._pack(path, storable)

    def quantization_config(self) -> dict[str, Any]:
        """What tells transformers and vLLM how to read the packed layers."""
        groups: dict[str, Any] = {}
        for (bits, group, is_symmetric), names in self.schemes.items():
            weights = {"num_bits": bits, "type": "int", "symmetric": is_symmetric, "group_size": group}
            weights["strategy"] = "channel" if group is None else "group"
            groups[f"group_{len(groups)}"] = {"targets": names, "weights": weights, "format": "pack-quantized"}
        packed = {name for names in self.schemes.values() for name in names}
        plain = [name for name, m in self.built.named_modules() if isinstance(m, nn.Linear) and name not in packed]
        settings = {
            "quant_method": "compressed-tensors",
            "format": "pack-quantized",
            "quantization_status": "compressed",
        }
        return settings | {"config_groups": groups, "ignore": plain}


def export(model: nn.Module, folder: str | os.PathLike[str]) -> None:
    """Write a folder that `from_pretrained` of transformers opens without torchprox, with the same outputs.

    Quantized linear layers are stored as codes, in the format "pack-quantized" of compressed-tensors, which vLLM also
    reads. Whoever opens the folder needs that package. All else is stored dense, and a warning names the compressed
    layers among it. Save the tokenizer in the same folder with its own `save_pretrained`.

    Args:
        model: A model of transformers, before or after `shrink`. It is left as it is.
        folder: It is made if it does not exist.

    Returns:
        None.

    Examples:
        >>> import transformers
        >>> sizes = dict(hidden_size=32, intermediate_size=64, num_hidden_layers=1, num_attention_heads=2)
        >>> model = transformers.LlamaModel(transformers.LlamaConfig(**sizes))
        >>> tp.compress.export(model, "exported")
        >>> transformers.AutoModel.from_pretrained("exported").config.hidden_size
        32
    """
    if not isinstance(model, nn.Module) or not is_pretrained(model):
        raise TypeError(
            f"model must be a model of transformers, got {type(model).__name__}; tp.compress.save takes any"
        )
    if Path(folder).exists() and not Path(folder).is_dir():
        raise ValueError(f"folder must be a folder, got the file {folder}")
    source: Any = model
    if getattr(source.config, "quantization_config", None) is not None:
        raise ValueError("model must have plain weights, got one whose config has a quantization_config already")
    with torch.no_grad():
        job = _Export(model)
        job.pack_layers()
    built = job.built.to(source.dtype)  # the config records its dtype
    if built.can_generate():
        built.generation_config = copy.deepcopy(source.generation_config)
    if job.schemes:
        built.config.quantization_config = job.quantization_config()
    built.save_pretrained(folder, state_dict=job.state)
    for reason, names in job.notes.items():
        warnings.warn(f"{listing(names)} stored dense: {reason}", stacklevel=2)
