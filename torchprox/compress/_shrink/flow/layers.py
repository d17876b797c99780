"""What a layer, a norm or attention does to a label, and which channels of a module those are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchprox._weights.layers import TRANSPOSED, swap_axes, swapped_groups
from torchprox.compress._shrink.flow.labels import FOREIGN, Label, Ties, common_values, varying
from torchprox.compress._shrink.surgery import is_depthwise


@dataclass
class Side:
    """The inputs or the outputs of a module. A module that treats each channel alone has only outputs.

    A layer `has_edges` if a constant input gives an output that is not constant, so that no bias can stand for it.
    """

    module: Any
    ids: np.ndarray
    values: np.ndarray
    has_edges: bool = False


def as_array(x: Tensor | None, count: int, default: float) -> np.ndarray:
    """One number for each channel."""
    return np.full(count, default) if x is None else x.detach().cpu().double().expand(count).numpy()


def kernel_of(layer: Any) -> Tensor:
    """The weight as (outputs, inputs in a group, positions)."""
    weight = swap_axes(layer.weight.detach(), swapped_groups(layer))
    return weight.reshape(*weight.shape[:2], -1)


def _pads(layer: Any, padding: Any) -> bool:
    if isinstance(layer, TRANSPOSED):
        return True
    if isinstance(padding, str):
        return padding == "same" and layer.weight.shape[2:].numel() > 1
    return bool(np.any(padding))


class Sides:
    """The sides of the modules in a run. A module that is called twice ties the channels of both calls."""

    def __init__(self, ties: Ties) -> None:
        self.ties = ties
        self.inputs: dict[nn.Module, Side] = {}
        self.outputs: dict[nn.Module, Side] = {}
        self.products: dict[nn.Module, int] = {}  # the multiplications in each layer

    def _note(self, sides: dict[nn.Module, Side], side: Side) -> None:
        first = sides.setdefault(side.module, side)
        if first is not side:
            self.ties.tie(np.stack([first.ids, side.ids], 1))
            first.values = common_values(np.stack([first.values, side.values], 1))
            first.has_edges |= side.has_edges

    def _entering(self, label: Label | None, axis: int, count: int) -> Label:
        if label is not None and label.axis == axis:
            return label
        if label is not None:
            self.ties.pin(label.ids, "a layer runs along another of their dims")
        return Label(axis, np.full(count, FOREIGN), varying(count))

    def _passing(self, module: nn.Module, label: Label) -> Label:
        self._note(self.outputs, Side(module, label.ids, label.values))
        return label

    def through_layer(self, layer: Any, x: Tensor, label: Label | None, output: Tensor, padding: Any) -> Label:
        """A linear layer or a convolution."""
        kernel, groups, has_edges = kernel_of(layer), getattr(layer, "groups", 1), _pads(layer, padding)
        axis = x.ndim + 1 - layer.weight.ndim
        entering = self._entering(label, axis, x.shape[axis])
        positions = x.numel() // x.shape[axis] if isinstance(layer, TRANSPOSED) else output.numel() // len(kernel)
        self.products[layer] = self.products.get(layer, 0) + positions * kernel.numel()
        bias = as_array(layer.bias, len(kernel), 0.0)
        values = np.where(kernel.flatten(1).any(1).cpu().numpy(), np.nan, bias)
        if is_depthwise(layer):
            levels = (entering.only_zeros() if has_edges else entering).values.repeat(len(kernel) // groups)
            gains = as_array(kernel.sum((1, 2), dtype=torch.promote_types(kernel.dtype, torch.float32)), len(kernel), 0)
            values = np.where(np.isnan(values), levels * gains + bias, values)
            return self._passing(layer, Label(axis, entering.ids.repeat(len(kernel) // groups), values))
        self._note(self.inputs, Side(layer, entering.ids, entering.values, has_edges))
        ids = self.outputs[layer].ids if layer in self.outputs else self.ties.new_ids(len(kernel))
        for channels in (entering.ids, ids) if groups > 1 else ():  # the groups have to stay equal
            self.ties.tie(channels.reshape(groups, -1).T)
        return self._passing(layer, Label(axis, ids, values))

    def through_norm(self, norm: Any, x: Tensor, label: Label | None, uses_running: bool) -> Label:
        """BatchNorm, InstanceNorm or GroupNorm. Statistics of the input turn only zeros into known constants."""
        count = x.shape[1]
        entering = self._entering(label, 1, count)
        if uses_running:
            spread = np.sqrt(as_array(norm.running_var, count, 1.0) + norm.eps)
            normalized = (entering.values - as_array(norm.running_mean, count, 0.0)) / spread
        else:
            groups = getattr(norm, "num_groups", count)
            self.ties.tie(entering.ids.reshape(groups, -1))
            normalized = common_values(entering.only_zeros().values.reshape(groups, -1)).repeat(count // groups)
        gain, bias = as_array(norm.weight, count, 1.0), as_array(norm.bias, count, 0.0)
        return self._passing(norm, Label(1, entering.ids, np.where(gain == 0, 0.0, gain * normalized) + bias))

    def through_prelu(self, module: Any, x: Tensor, label: Label | None) -> Label | None:
        """With one slope, or with one for each channel."""
        is_shared = module.weight.numel() == 1
        entering = label if is_shared else self._entering(label, 1, x.shape[1])
        if entering is None:
            return None
        slopes = as_array(module.weight, len(entering.ids), 0.0)
        found = Label(entering.axis, entering.ids, np.where(entering.values < 0, slopes, 1.0) * entering.values)
        return found if is_shared else self._passing(module, found)


def through_attention(ties: Ties, labels: list[Label | None], query: Tensor, mask: Tensor | None) -> Label | None:
    """Each head works alone, and gives zeros if its values are zeros. Heads that share their keys are tied."""
    heads = [label for label in labels if label is not None and label.axis == query.ndim - 3]
    if len(heads) < 3 or (mask is not None and mask.ndim > 2 and mask.shape[-3] > 1):
        return None
    queries, keys, values = heads
    sharing = len(queries.ids) // len(values.ids)
    ties.tie(np.column_stack([queries.ids.reshape(-1, sharing), keys.ids, values.ids]))
    return Label(queries.axis, queries.ids, values.only_zeros().values.repeat(sharing))
