"""Cutting channels out of layers."""

from typing import Any

import torch
from torch import Tensor, nn

from torchprox._parameters.layers import CONVOLUTIONS, TRANSPOSED, swapped_groups

ORIGINAL = "_torchprox_original"
"""The attribute in which a shrunk model remembers the shapes that it had."""

NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
HEADS = "num_heads", "num_attention_heads", "n_heads", "n_head"
HEAD_WIDTHS = "head_dim", "attention_head_size", "key_value_proj_dim"
ALL_HEADS = "attn_dim", "all_head_size", "inner_dim", "split_size"
INPUTS, OUTPUTS = ("in_features", "in_channels", "nx"), ("out_features", "out_channels", "nf")
_SIZES = *INPUTS, *OUTPUTS, *HEADS, *ALL_HEADS, "groups", "num_features", "num_parameters"


def sizes_of(module: nn.Module) -> dict[str, int]:
    """The attributes of a module that cutting may change."""
    return {key: value for key in _SIZES if type(value := vars(module).get(key)) is int}


def state_shapes(model: nn.Module) -> dict[str, list[int]]:
    """The shape of each tensor of the state."""
    return {name: list(tensor.shape) for name, tensor in model.state_dict().items()}


def is_depthwise(module: nn.Module) -> bool:
    """Whether a convolution has one kernel for each channel."""
    return (
        isinstance(module, CONVOLUTIONS + TRANSPOSED) and 1 < module.groups == module.in_channels == module.out_channels
    )


def is_channelwise(module: nn.Module) -> bool:
    """Whether each channel passes on its own, with the first entry of each of the module's tensors."""
    return (
        isinstance(module, NORMS) or is_depthwise(module) or (isinstance(module, nn.PReLU) and len(module.weight) > 1)
    )


def output_axis(layer: nn.Module) -> int:
    """The dim of an ungrouped layer's weight that runs over its outputs. The other of the first two is its inputs'."""
    return int(bool(swapped_groups(layer)))


def resize(module: nn.Module, key: str, value: Tensor) -> None:
    """Replace a parameter or a buffer of another shape, or a missing bias, keeping device and dtype."""
    old = getattr(module, key)
    if old is None or old.shape != value.shape:
        like = next(module.parameters()) if old is None else old
        value = value.to(like, copy=True)
        setattr(module, key, nn.Parameter(value, like.requires_grad) if isinstance(like, nn.Parameter) else value)


def cut(module: Any, outputs: bool, dropped: Tensor) -> None:
    """Remove some of a module's output or input channels."""
    whole = is_channelwise(module)
    axis = 0 if whole else output_axis(module) if outputs else 1 - output_axis(module)
    keys = ("weight", "bias", "running_mean", "running_var") if outputs else ("weight",)
    for key in (key for key in keys if getattr(module, key, None) is not None):
        tensor, dim = getattr(module, key).detach(), axis if key == "weight" else 0
        kept = (
            torch.ones(tensor.shape[dim], dtype=torch.bool, device="cpu").index_fill_(0, dropped, False).nonzero()[:, 0]
        )
        resize(module, key, tensor.index_select(dim, kept.to(tensor.device)))
    counts = (
        (*INPUTS, *OUTPUTS, "groups", "num_features", "num_parameters") if whole else OUTPUTS if outputs else INPUTS
    )
    vars(module).update({key: size - len(dropped) for key, size in sizes_of(module).items() if key in counts})
