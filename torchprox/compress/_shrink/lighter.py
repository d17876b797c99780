"""Layers that compute the same as a sparse, quantized or low-rank one, with less memory or time."""

import math
from collections import Counter
from contextlib import ExitStack
from typing import Any

from torch import Tensor, nn

from torchprox._core.private import hook_tables, tensor_tables
from torchprox._weights.capture.batches import call
from torchprox._weights.layers import CONVOLUTIONS, TRANSPOSED, matrix_of, named_layers
from torchprox._weights.record import recalled, sparse_and_factors
from torchprox.compress._codes import find_codes
from torchprox.compress._quantized_linear import QuantizedLinear, can_pack
from torchprox.compress._shrink.surgery import KEPT
from torchprox.compress._sparse_linear import SparseLinear, SparsePlusLowRankLinear
from torchprox.linalg._spectral import rank_up_to
from torchprox.nn._factorize import factorize, from_factors

WORTH = 0.85  # a new layer has to take at most this share of the old one's weights, or of its time
# A sparse product's costs on a CPU, in dense multiplications: of a nonzero, of an input or output, and of a call.
NONZERO, ENTRY, CALL = 7, 40, 4_000_000
FEWEST_ROWS = 6  # a dense product takes about as long for fewer, since it waits for its weights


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
    has_hooks = any(hook_tables(layer)) or "forward" in vars(layer)
    return is_known and not has_hooks and type(tensor_tables(layer)[0].get("weight")) is nn.Parameter


def _replaceable(model: nn.Module) -> list[Any]:
    owners: Counter[Any] = Counter(p for module in model.modules() for p in module.parameters(recurse=False))
    layers = [layer for layer in named_layers(model).values() if _is_stock(layer) and getattr(layer, "groups", 1) == 1]
    return [layer for layer in layers if owners[layer.weight] == 1]


def _sparse_pays(weight: Any, rows: float) -> bool:
    """Whether a sparse product with so many rows is predicted to take at most `WORTH` of the dense one's time."""
    cost = NONZERO * int(weight.count_nonzero()) + ENTRY * sum(weight.shape) + CALL / max(rows, FEWEST_ROWS)
    return weight.is_cpu and weight.ndim == 2 and cost <= WORTH * weight.numel()


def _inputs(model: nn.Module, batch: Any, layers: list[Any]) -> dict[nn.Module, Tensor]:
    inputs: dict[nn.Module, Tensor] = {}
    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(
                layer.register_forward_pre_hook(lambda m, args: inputs.update({m: args[0]} if args else {}))
            )
        call(model, batch)
    return inputs


def _quicker_sparse(model: nn.Module, batch: Any, layers: list[Any]) -> dict[nn.Module, nn.Module]:
    """Those that pay on this batch."""
    hopeful = [layer for layer in layers if _sparse_pays(layer.weight, math.inf)]
    rows = {m: x.shape[:-1].numel() for m, x in (_inputs(model, batch, hopeful) if hopeful else {}).items()}
    return {layer: SparseLinear(layer) for layer in rows if _sparse_pays(layer.weight, rows[layer])}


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


def _packed(layer: Any) -> QuantizedLinear | None:
    found = find_codes(matrix_of(layer), recalled(layer).grids) if layer.weight.ndim == 2 else None
    if found is None or not can_pack(found) or not found.fit_in(layer.weight.dtype):
        return None
    twin = QuantizedLinear(layer, found)
    return twin if sum(t.nbytes for t in twin.buffers()) <= WORTH * layer.weight.nbytes else None


def _by_rank(layer: Any) -> nn.Module | None:
    matrix = matrix_of(layer)
    rank = rank_up_to(matrix, int(WORTH * matrix.numel() / sum(matrix.shape)))
    return factorize(layer, rank) if rank else None


def lighter_layers(model: nn.Module, batch: Any, sparse: bool, pack: bool | None) -> dict[nn.Module, nn.Module]:
    """A new layer for each that has a lighter form. Each gives the same outputs for every input, up to rounding."""
    layers = _replaceable(model)
    new = _quicker_sparse(model, batch, layers) if sparse else {}
    for layer in (layer for layer in layers if layer not in new):
        forms = [lambda m: _by_known_factors(m, sparse), *[_packed] * (sparse if pack is None else pack), _by_rank]
        for form in forms:
            if (lighter := form(layer)) is not None:
                new[layer] = lighter
                break
    packed = {layer: twin for layer, twin in new.items() if isinstance(twin, QuantizedLinear) and pack is None}
    for layer, x in (_inputs(model, batch, list(packed)) if packed else {}).items():
        if x.shape[:-1].numel() > packed[layer].quick_rows:
            new[layer] = QuantizedLinear(layer, packed[layer].unpacked(), keeps_dense=True)
    for layer in (layer for layer in new if KEPT in vars(layer)):
        vars(new[layer])[KEPT] = vars(layer)[KEPT]
    return new
