"""Turning a layer into two thin ones."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core import checks
from torchprox._core.operator import as_matrix
from torchprox._core.points import promote
from torchprox._weights.layers import (
    CONVOLUTIONS,
    TRANSPOSED,
    is_layer,
    is_pretrained,
    matrix_of,
    named_layers,
    replace_modules,
    swap_axes,
    swapped_groups,
)
from torchprox.linalg import partial_svd
from torchprox.linalg._spectral import numerical_rank
from torchprox.sets import Rank


def _product(first: Tensor, second: Tensor) -> Tensor:
    return (as_matrix(second) @ as_matrix(first)).unflatten(1, first.shape[1:])


def _add_empty_weight(pair: "Factorized", state: dict[str, Any], prefix: str, _: Any) -> None:
    """A model with the whole layer then refuses the state, where `from_pretrained` would draw a random one."""
    state[f"{prefix}weight"] = state[f"{prefix}0.weight"].new_empty(0)


def _drop_whole_layer(pair: "Factorized", state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key in ("weight", "bias") if f"{prefix}0.weight" in state else ():
        state.pop(prefix + key, None)


class Factorized(nn.Sequential):
    """Two thin layers in place of one, as `factorize` and `thin` make them.

    `weight` is the product of their weights, outputs first, and `bias` is the second one's. They serve modules that
    read those instead of calling the layer, such as `nn.TransformerEncoderLayer` in eval mode.

    Examples:
        >>> tp.nn.thin(torch.nn.Linear(8, 6), 2).weight.shape
        torch.Size([6, 8])
    """

    whole_swap = 0  # the `swapped_groups` of the layer that it stands for

    @property
    def weight(self) -> Tensor:
        return _product(*(swap_axes(layer.weight, swapped_groups(layer)) for layer in self))  # type: ignore[arg-type]

    @property
    def bias(self) -> Any:
        return self[1].bias


def empty_pair(layer: Any, rank: int) -> tuple[Any, Any]:
    """Two layers without data, so that making them draws no random numbers."""
    bias = layer.bias is not None
    kind: Any = next((kind for kind in CONVOLUTIONS + TRANSPOSED if isinstance(layer, kind)), None)
    if kind is None:
        outputs, inputs = matrix_of(layer).shape
        return nn.Linear(inputs, rank, False, "meta"), nn.Linear(rank, outputs, bias, "meta")
    keys = ["kernel_size", "stride", "padding", "dilation", "padding_mode"] + ["output_padding"] * layer.transposed
    first = kind(layer.in_channels, rank, bias=False, device="meta", **{key: getattr(layer, key) for key in keys})
    return first, CONVOLUTIONS[len(layer.kernel_size) - 1](rank, layer.out_channels, 1, bias=bias, device="meta")


def from_factors(layer: Any, left: Tensor, right: Tensor) -> Factorized:
    """Two layers in the place of this one, for the matrix left @ right with a row for each output."""
    first, second = empty_pair(layer, len(right))
    for part, factor in ((first, right), (second, left)):
        swap = swapped_groups(part)
        data = factor.resolve_conj().to(layer.weight.dtype).reshape(swap_axes(part.weight, swap).shape)
        part.weight = nn.Parameter(
            swap_axes(data, swap).clone(memory_format=torch.contiguous_format), layer.weight.requires_grad
        )
    if layer.bias is not None:
        second.bias = nn.Parameter(layer.bias.detach().clone(), layer.bias.requires_grad)
    pair = Factorized(first, second).train(layer.training)
    pair.whole_swap = swapped_groups(layer)
    pair.register_load_state_dict_pre_hook(_drop_whole_layer)
    return pair


def _truncated(layer: Any, rank: int) -> Factorized:
    """The layer's truncated SVD U Σ Vᴴ, as the factors U √Σ and √Σ Vᴴ."""
    left, values, right = partial_svd(promote(matrix_of(layer)), rank)
    return from_factors(layer, left * values.sqrt(), (right * values.sqrt()).mH)


def _check_finite(layer: Any, name: str) -> None:
    if not layer.weight.isfinite().all():
        raise ValueError(f"{name} must have a finite weight, got NaN or inf in it")


def factorize(layer: nn.Module, rank: int | None = None) -> Factorized:
    """Two thin layers with the same outputs as a layer of low rank, which is left as it is.

    A Linear goes from mn weights to r(m + n). A convolution becomes one with r output channels, then a pointwise one.

    Args:
        layer: A Linear, a convolution or transposed convolution without groups, or the `Conv1D` of transformers.
        rank: By default the weight's own. A lower one would change the outputs and is refused; `thin` does that.

    Returns:
        The pair, with new parameters.

    Examples:
        >>> layer = torch.nn.Linear(6, 4)
        >>> layer.weight.data = torch.ones(4, 6)
        >>> [tuple(part.weight.shape) for part in tp.nn.factorize(layer)]
        [(1, 6), (4, 1)]
    """
    if not is_layer(layer) or isinstance(layer, nn.MultiheadAttention):
        raise TypeError(f"layer must be a Linear or a convolution, got {type(layer).__name__}")
    if getattr(layer, "groups", 1) != 1:
        raise ValueError(f"layer must have groups=1, got groups={layer.groups}")
    _check_finite(layer, "layer")
    weight = matrix_of(layer)
    rank = max(1, numerical_rank(weight)) if rank is None else checks.integer(rank, "rank", 1, min(weight.shape))
    if not Rank(rank).contains(weight):
        raise ValueError(f"rank must be at least the weight's own, {numerical_rank(weight)}, got {rank}")
    pair = _truncated(layer, rank)
    if hasattr(layer, "_is_hf_initialized"):  # it is from a model of transformers
        pair.register_state_dict_post_hook(_add_empty_weight)
    return pair


def _save_with_products(model: Any, folder: Any, *args: Any, state_dict: Any = None, **kwargs: Any) -> Any:
    """`from_pretrained` builds whole layers, so it gets those. A Trainer resumes from the factors beside them."""
    state = dict(model.state_dict() if state_dict is None else state_dict)
    for name, pair in ((name, m) for name, m in model.named_modules() if isinstance(m, Factorized)):
        factors = (swap_axes(state[f"{name}.{i}.weight"], swapped_groups(part)) for i, part in enumerate(pair))
        state[f"{name}.weight"] = swap_axes(_product(*factors), pair.whole_swap).contiguous()
        if f"{name}.1.bias" in state:
            state[f"{name}.bias"] = state[f"{name}.1.bias"].clone()
    return type(model).save_pretrained(model, folder, *args, state_dict=state, **kwargs)


def thin(model: nn.Module, rank: int, exclude: Iterable[nn.Module | str] | nn.Module | str = ()) -> nn.Module:
    """Replace each Linear and convolution of a model by two thin layers, the factors of its truncated SVD.

    Call it before making the optimizer. A layer stays as it is if the factors would not be smaller, if it has channel
    groups, or if another module shares its weight. So do the input projections of `nn.MultiheadAttention`.

    Args:
        model: It is changed in place.
        rank: The width between the two layers.
        exclude: Modules, their names or patterns of names, whose layers stay whole.

    Returns:
        The model, or its replacement if it is itself one layer.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(100, 50), torch.nn.ReLU(), torch.nn.Linear(50, 10))
        >>> sum(p.numel() for p in tp.nn.thin(model, 4, exclude="2").parameters())
        1160
    """
    rank, layers = checks.integer(rank, "rank", 1), named_layers(model, exclude)
    owned = [id(p) for module in model.modules() for p in module.parameters(recurse=False)]
    pairs: dict[nn.Module, nn.Module] = {}
    for name, layer in layers.items():
        if isinstance(layer, nn.MultiheadAttention) or getattr(layer, "groups", 1) != 1:
            continue
        rows, columns = matrix_of(layer).shape
        if rank * (rows + columns) < rows * columns and owned.count(id(layer.weight)) < 2:
            _check_finite(layer, f"layer {name!r}")
            pairs[layer] = _truncated(layer, rank)
    for part in filter(is_pretrained, model.modules()):
        if any(module in pairs for module in part.modules()):
            vars(part)["save_pretrained"] = partial(_save_with_products, part)
    return replace_modules(model, pairs)
