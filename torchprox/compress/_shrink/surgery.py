"""Cutting channels out of layers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchprox._weights.layers import CONVOLUTIONS, TRANSPOSED, is_layer, swap_axes, swapped_groups
from torchprox._weights.record import cut_record

ORIGINAL = "_torchprox_original"
"""The attribute in which a shrunk model remembers the shapes that it had."""

KEPT = "_torchprox_kept"
"""The attribute in which a module remembers which of its original "inputs" and "outputs" it still has."""

_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
NORMS = *_BATCH_NORMS, nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d, nn.GroupNorm
HEADS = "num_heads", "num_attention_heads", "n_heads", "n_head", "num_key_value_heads"
ALL_HEADS = "attn_dim", "all_head_size", "inner_dim", "split_size"
INPUTS, OUTPUTS = ("in_features", "in_channels", "nx"), ("out_features", "out_channels", "nf")
CHANNELS = "num_features", "num_parameters", "num_channels", "num_groups"
_SIZES = *INPUTS, *OUTPUTS, *HEADS, *ALL_HEADS, *CHANNELS, "groups", "bits", "group", "keeps_dense"


def sizes_of(module: nn.Module) -> dict[str, int]:
    """The attributes of a module that cutting may change."""
    return {key: vars(module)[key] for key in _SIZES if type(vars(module).get(key)) is int}


def state_shapes(model: nn.Module) -> dict[str, list[int]]:
    """The shape of each tensor of the state."""
    return {name: list(tensor.shape) for name, tensor in model.state_dict().items()}


def is_depthwise(module: nn.Module) -> bool:
    """Whether each input channel of a convolution has kernels of its own."""
    return isinstance(module, CONVOLUTIONS + TRANSPOSED) and 1 < module.groups == module.in_channels


def resize(module: nn.Module, key: str, value: Tensor) -> None:
    """Replace a parameter or a buffer of another shape, or a missing bias, keeping device and dtype."""
    old = getattr(module, key)
    if old is None or old.shape != value.shape:
        like = next(module.parameters()) if old is None else old
        value = value.to(like, copy=True)
        setattr(module, key, nn.Parameter(value, like.requires_grad) if isinstance(like, nn.Parameter) else value)


def _scale_sizes(module: nn.Module, keys: tuple[str, ...], kept: int, count: int) -> None:
    vars(module).update({key: size * kept // count for key, size in sizes_of(module).items() if key in keys})


def scale_heads(module: nn.Module, kept: int, count: int) -> None:
    """Tell an attention module that it has lost heads."""
    _scale_sizes(module, HEADS + ALL_HEADS, kept, count)


def set_kernel(layer: Any, kernel: Tensor) -> None:
    """Give a layer a new weight, from one with its outputs first. Its `groups` have to be the new ones."""
    kernel = kernel.reshape(*kernel.shape[:2], *layer.weight.shape[2:]).to(layer.weight)
    layer.weight = nn.Parameter(swap_axes(kernel, swapped_groups(layer)).contiguous(), layer.weight.requires_grad)


def _remember(module: nn.Module, side: str, kept: np.ndarray) -> None:
    cut_record(module, side, torch.from_numpy(kept))
    known = vars(module).get(KEPT, {})
    vars(module)[KEPT] = known | {side: np.array(known.get(side, range(len(kept))))[kept].tolist()}


def cut_inputs(layer: Any, kept: np.ndarray) -> None:
    """Keep the marked input channels of a layer. All of its groups keep the same ones."""
    kernel = swap_axes(layer.weight.detach(), swapped_groups(layer))
    set_kernel(layer, kernel[:, torch.from_numpy(kept[: kernel.shape[1]])])
    _scale_sizes(layer, INPUTS, int(kept.sum()), len(kept))
    _remember(layer, "inputs", kept)


def cut_outputs(module: Any, kept: np.ndarray) -> None:
    """Keep the marked output channels. A module that treats each channel alone loses those inputs too."""
    mask, sizes = torch.from_numpy(kept), OUTPUTS + CHANNELS + (*INPUTS, "groups") * is_depthwise(module)
    kernel = swap_axes(module.weight.detach(), swapped_groups(module)) if is_layer(module) else None
    _scale_sizes(module, sizes, int(kept.sum()), len(kept))
    if kernel is not None:
        set_kernel(module, kernel[mask])
    for key in ("bias", "running_mean", "running_var") + ("weight",) * (kernel is None):
        if getattr(module, key, None) is not None:
            resize(module, key, getattr(module, key).detach()[mask])
    _remember(module, "outputs", kept)
