"""Turning a low-rank layer into two thin ones."""

from typing import Any

from torch import nn

from torchprox import _checks
from torchprox._operator import as_matrix
from torchprox._points import promote
from torchprox.linalg import partial_svd
from torchprox.linalg._spectral import numerical_rank
from torchprox.sets import Rank


def _thin_layers(layer: nn.Linear | nn.Conv2d, rank: int) -> tuple[Any, Any]:
    """Two layers without data, so that making them draws no random numbers."""
    bias = layer.bias is not None
    if isinstance(layer, nn.Linear):
        return nn.Linear(layer.in_features, rank, False, "meta"), nn.Linear(rank, layer.out_features, bias, "meta")
    if layer.groups != 1:
        raise ValueError(f"layer must have groups=1, got groups={layer.groups}")
    keys = ("kernel_size", "stride", "padding", "dilation", "padding_mode")
    first = nn.Conv2d(layer.in_channels, rank, bias=False, device="meta", **{k: getattr(layer, k) for k in keys})
    return first, nn.Conv2d(rank, layer.out_channels, 1, bias=bias, device="meta")


def factorize(layer: nn.Linear | nn.Conv2d, rank: int | None = None) -> nn.Sequential:
    """Two thin layers with the same outputs as a low-rank `Linear` or `Conv2d`, which is left as it is.

    `model.fc = tp.nn.factorize(model.fc)` takes a Linear from mn weights to r(m + n). A Conv2d becomes one with r
    output channels, then a 1 × 1 convolution. `rank` defaults to the weight's own. A lower one would change the
    outputs and is refused: project the weight first if that is what you want.
    """
    if not isinstance(layer, (nn.Linear, nn.Conv2d)):
        raise TypeError(f"layer must be a Linear or a Conv2d, got {type(layer).__name__}")
    weight = as_matrix(layer.weight.detach())
    if not weight.isfinite().all():
        raise ValueError("layer must have a finite weight, got NaN or inf in it")
    rank = max(1, numerical_rank(weight)) if rank is None else _checks.integer(rank, "rank", 1, min(weight.shape))
    if not Rank(rank).contains(weight):
        raise ValueError(f"rank must be at least the weight's own, {numerical_rank(weight)}, got {rank}")
    left, values, right = partial_svd(promote(weight), rank)
    first, second = _thin_layers(layer, rank)
    for thin, factor in ((first, (right * values.sqrt()).mH), (second, left * values.sqrt())):
        data = factor.resolve_conj().to(weight.dtype).reshape(thin.weight.shape).contiguous()
        thin.weight = nn.Parameter(data, layer.weight.requires_grad)
    if layer.bias is not None:
        second.bias = nn.Parameter(layer.bias.detach().clone(), layer.bias.requires_grad)
    return nn.Sequential(first, second).train(layer.training)
