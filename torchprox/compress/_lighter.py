"""Layers that compute the same as a sparse, quantized or low-rank one, with less memory or time."""

import time
from collections import Counter
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import sets
from torchprox._parameters.layers import CONVOLUTIONS, TRANSPOSED, named_layers
from torchprox.compress._capture.batches import call
from torchprox.compress._codes import find_codes
from torchprox.compress._factors import sparse_and_factors
from torchprox.compress._quantized_linear import QuantizedLinear, can_pack
from torchprox.compress._sparse_linear import SparseLinear, SparsePlusLowRankLinear
from torchprox.compress._surgery import KEPT
from torchprox.linalg._spectral import numerical_rank
from torchprox.nn._factorize import factorize, from_factors, matrix_of

WORTH = 0.85  # a new layer has to take at most this share of the old one's weights, or of its time
SPARSE = 0.2  # no sparse product is quicker above this density
TIMINGS = 5


def linear_with(weight: Tensor, like: Any, bias: Tensor | None = None) -> nn.Linear:
    """A Linear with this matrix, which trains if the layer `like` does."""
    layer = nn.Linear(weight.shape[1], len(weight), bias=False, device="meta").train(like.training)
    layer.weight = nn.Parameter(weight, like.weight.requires_grad)
    if bias is not None:
        layer.bias = nn.Parameter(bias.detach().clone(), bias.requires_grad)
    return layer


def _is_stock(layer: Any) -> bool:
    """Whether the layer only multiplies by its weight. A subclass or a hook may do more, and only for some inputs."""
    kinds, own = (nn.Linear, *CONVOLUTIONS, *TRANSPOSED), type(layer)
    base = next((kind for kind in own.__mro__ if kind in kinds or kind.__name__ == "Conv1D"), None)
    methods = "forward", "_conv_forward"
    is_known = base is not None and all(getattr(own, name, None) is getattr(base, name, None) for name in methods)
    has_hooks = layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer)
    return is_known and not has_hooks and type(layer._parameters.get("weight")) is nn.Parameter


def _replaceable(model: nn.Module) -> list[Any]:
    owners: Counter[Any] = Counter(p for module in model.modules() for p in module.parameters(recurse=False))
    layers = [layer for layer in named_layers(model).values() if _is_stock(layer) and getattr(layer, "groups", 1) == 1]
    return [layer for layer in layers if owners[layer.weight] == 1]


def _seconds(layer: nn.Module, x: Tensor) -> float:
    times = []
    for _ in range(TIMINGS):
        start = time.perf_counter()
        layer(x).reshape(-1)[:1].tolist()  # which waits for the device
        times.append(time.perf_counter() - start)
    return min(times)


def _inputs(model: nn.Module, batch: Any, layers: list[Any]) -> dict[nn.Module, Tensor]:
    inputs: dict[nn.Module, Tensor] = {}
    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(
                layer.register_forward_pre_hook(lambda m, args: inputs.update({m: args[0]} if args else {}))
            )
        call(model, batch)
    return inputs


def takes_semi_structured(weight: Tensor) -> bool:
    """Whether torch has a 2:4 product for a weight of this device and dtype."""
    is_half = weight.dtype in (torch.float16, torch.bfloat16)
    return is_half and weight.is_cuda and torch.cuda.get_device_capability(weight.device) >= (8, 0)


def _semi_structured(layer: Any) -> nn.Module | None:
    weight = layer.weight.detach()
    if not (isinstance(layer, nn.Linear) and takes_semi_structured(weight) and weight.shape[1] % 4 == 0):
        return None
    if not sets.NM(2, 4).contains(weight):
        return None
    try:
        twin = linear_with(torch.sparse.to_sparse_semi_structured(weight.contiguous()), layer, layer.bias)
    except (RuntimeError, NotImplementedError):  # its kernels take only some sizes
        return None
    return twin.requires_grad_(False)


def _quicker_sparse(model: nn.Module, batch: Any, layers: list[Any]) -> dict[nn.Module, nn.Module]:
    """Those that are quicker than the dense ones, on this batch and this machine."""
    thin = [m for m in layers if m.weight.ndim == 2 and m.weight.count_nonzero() <= SPARSE * m.weight.numel()]
    inputs = _inputs(model, batch, thin) if thin else {}
    twins = {layer: SparseLinear(layer) for layer in inputs}
    return {m: twin for m, twin in twins.items() if _seconds(twin, inputs[m]) < WORTH * _seconds(m, inputs[m])}


def _by_known_factors(layer: Any, sparse: bool) -> nn.Module | None:
    if (parts := sparse_and_factors(layer)) is None:
        return None
    rest, (left, right) = parts
    nonzeros = int(rest.count_nonzero())
    if not len(right) or nonzeros + left.numel() + right.numel() > WORTH * rest.numel():
        return None
    if not nonzeros:
        return from_factors(layer, left, right)
    if not sparse or layer.weight.ndim > 2:
        return None
    low_rank = from_factors(linear_with(rest, layer), left, right)
    return SparsePlusLowRankLinear(SparseLinear(linear_with(rest, layer, layer.bias)), low_rank)


def _packed(layer: Any) -> nn.Module | None:
    found = find_codes(matrix_of(layer)) if layer.weight.ndim == 2 else None
    if found is None or not can_pack(found) or not torch.equal(found.scales.to(layer.weight.dtype), found.scales):
        return None
    twin = QuantizedLinear(layer, found)
    return twin if sum(t.nbytes for t in twin.buffers()) <= WORTH * layer.weight.nbytes else None


def _by_rank(layer: Any) -> nn.Module | None:
    matrix = matrix_of(layer)
    most = int(WORTH * matrix.numel() / sum(matrix.shape))
    # A matrix of low rank has no corner of full rank, and that of a corner costs far less.
    if not 0 <= numerical_rank(matrix[: most + 1, : most + 1]) <= most and matrix.dtype.itemsize > 2:
        return None
    rank = numerical_rank(matrix)
    return factorize(layer, rank) if 0 < rank <= most else None


def lighter_layers(model: nn.Module, batch: Any, sparse: bool, pack: bool) -> dict[nn.Module, nn.Module]:
    """A new layer for each that has a lighter form. Each gives the same outputs for every input, up to rounding."""
    layers = _replaceable(model)
    new = _quicker_sparse(model, batch, layers) if sparse else {}
    for layer in (layer for layer in layers if layer not in new):
        forms = [lambda m: _by_known_factors(m, sparse), *[_packed] * pack, *[_semi_structured] * sparse, _by_rank]
        for form in forms:
            if (twin := form(layer)) is not None:
                new[layer] = twin
                break
    for layer in (layer for layer in new if KEPT in vars(layer)):
        vars(new[layer])[KEPT] = vars(layer)[KEPT]
    return new
