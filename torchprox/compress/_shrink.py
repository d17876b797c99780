"""A model with the same outputs and less work."""

import copy
import time
import warnings
from collections import Counter
from contextlib import ExitStack
from typing import Any

from torch import Tensor, nn

from torchprox._core.points import exact_convolutions, exact_products
from torchprox._parameters.layers import named_layers, replace_modules, swap_axes, swapped_groups
from torchprox.compress._capture.batches import call, check_batch, evaluating
from torchprox.compress._coupling import Group, coupled, uncoupled
from torchprox.compress._sparse_linear import SparseLinear
from torchprox.compress._surgery import NORMS, ORIGINAL, state_shapes
from torchprox.compress._units import outputs_of, remove_idle, still_gives
from torchprox.linalg._spectral import numerical_rank
from torchprox.nn import factorize

WORTH = 0.85  # a new layer has to take at most this share of the old one's weights, or of its time
SPARSE = 0.2  # no sparse product is quicker above this density
TIMINGS = 5


def _idle_layers(model: nn.Module) -> list[str]:
    """The layers that have a channel of zeros."""
    found = []
    for name, module in model.named_modules():
        weight = getattr(module, "weight", None)
        if isinstance(weight, Tensor) and (isinstance(module, NORMS) or weight.ndim > 1):
            sides = (weight.movedim(dim, 0).reshape(weight.shape[dim], -1) for dim in range(min(weight.ndim, 2)))
            found += [name] * any(not side.any(1).all() for side in sides)
    return found


def _groups(model: nn.Module, batch: Any) -> tuple[list[Group], ImportError | None]:
    try:
        return coupled(model, batch), None
    except ImportError as error:
        return uncoupled(model, batch), error


def _remove_channels(model: nn.Module, batch: Any, reference: list[Tensor]) -> None:
    """Removing units can leave others idle, and moves the channels of a module that several groups share."""
    again, missing = True, None
    while again and _idle_layers(model):
        (groups, missing), changed = _groups(model, batch), set[tuple[nn.Module, bool]]()
        for group in groups:
            sides = {(m.module, m in group.readers) for m in (*group.writers, *group.passers, *group.readers)}
            if not sides & changed and remove_idle(model, batch, group, reference):
                changed |= sides
        again = bool(changed)
    if missing and (left := _idle_layers(model)):
        warnings.warn(f"{left[0]} keeps channels of zeros; {missing}", stacklevel=3)


def _seconds(layer: nn.Module, x: Tensor) -> float:
    times = []
    for _ in range(TIMINGS):
        start = time.perf_counter()
        layer(x).reshape(-1)[:1].tolist()  # which waits for the device
        times.append(time.perf_counter() - start)
    return min(times)


def _sparse_layers(model: nn.Module, batch: Any, layers: list[Any]) -> dict[nn.Module, nn.Module]:
    """Those that are quicker than the dense ones, on this batch and this machine."""
    inputs: dict[nn.Module, Tensor] = {}
    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(
                layer.register_forward_pre_hook(lambda m, args: inputs.update({m: args[0]} if args else {}))
            )
        call(model, batch)
    twins = {layer: SparseLinear(layer) for layer in inputs}
    return {m: twin for m, twin in twins.items() if _seconds(twin, inputs[m]) < WORTH * _seconds(m, inputs[m])}


def _lighter_layers(model: nn.Module, batch: Any, sparse: bool) -> dict[nn.Module, nn.Module]:
    owners: Counter[Any] = Counter(p for module in model.modules() for p in module.parameters(recurse=False))
    layers: list[Any] = [
        m
        for m in named_layers(model).values()
        if owners[getattr(m, "weight", None)] == 1 and getattr(m, "groups", 1) == 1
    ]
    thin = [m for m in layers if m.weight.ndim == 2 and m.weight.count_nonzero() <= SPARSE * m.weight.numel()]
    new = _sparse_layers(model, batch, thin) if sparse and thin else {}
    for layer in (layer for layer in layers if layer not in new):
        matrix = swap_axes(layer.weight, swapped_groups(layer)).flatten(1)
        if 0 < (rank := numerical_rank(matrix)) * sum(matrix.shape) <= WORTH * matrix.numel():
            new[layer] = factorize(layer, rank)
    return new


def shrink(model: nn.Module, batch: Any, *, sparse: bool = True) -> nn.Module:
    """A copy of the model with the same outputs in eval mode, and less work.

    Units, channels and attention heads that nothing reads, or whose value is constant, are removed. Layers of low rank
    become two thin ones, and very sparse linear layers become `SparseLinear` where that is measured to be quicker. A
    change that alters the outputs on the batch is taken back. Channels that are coupled, as by a residual sum, need
    the extra `compress`.

    Args:
        model: It is left as it is.
        batch: One input of the model, of the size at which it is to be quick: a tensor, a tuple or a dict.
        sparse: False keeps all layers dense, as ONNX needs.

    Returns:
        The new model.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.ReLU(), torch.nn.Linear(6, 2))
        >>> model[0].weight.data[3:] = 0
        >>> tp.compress.shrink(model, torch.randn(8, 4))[0]
        Linear(in_features=4, out_features=3, bias=True)
    """
    named_layers(model)
    smaller, batch = copy.deepcopy(model), check_batch(batch, "batch")
    original = getattr(model, ORIGINAL, None) or state_shapes(model)
    modes = {name: module.training for name, module in model.named_modules()}
    # TF32 rounds the inputs of a product, so two forms of one layer would not give the same outputs.
    with evaluating(smaller), exact_products(), exact_convolutions():
        reference = outputs_of(smaller, batch)
        if not reference or not still_gives(smaller, batch, reference):
            raise ValueError("the model must return tensors, finite and the same for the same batch in eval mode")
        _remove_channels(smaller, batch, reference)
        new = _lighter_layers(smaller, batch, sparse)
        for part in [new, *({old: twin} for old, twin in new.items())]:  # all at once, or else one by one
            if not still_gives(smaller := replace_modules(smaller, part), batch, reference):
                smaller = replace_modules(smaller, {twin: old for old, twin in part.items()})
            elif part is new:
                break
    for name, mode in modes.items():
        smaller.get_submodule(name).train(mode)
    setattr(smaller, ORIGINAL, original)
    return smaller
