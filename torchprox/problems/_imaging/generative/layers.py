"""Deviations at a generator's intermediate layers: Daras, Dean, Jalal and Dimakis, "Intermediate layer optimization for
inverse problems using deep generative models"."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.points import promote
from torchprox._weights.layers import is_layer
from torchprox.linalg._autograd import traced

MOST_LAYERS = 4  # that "auto" takes; more add memory and no quality


def _hooked(hooks: dict[nn.Module, Callable[[nn.Module, Any], Any]], run: Callable[[], Tensor]) -> Tensor:
    """`run`, while each hook gets its module's outputs in this thread."""
    thread = threading.get_ident()

    def hook(module: nn.Module, _: Any, output: Any) -> Any:
        return hooks[module](module, output) if threading.get_ident() == thread else None

    with ExitStack() as stack:
        for module in hooks:
            stack.enter_context(module.register_forward_hook(hook))
        return run()


def _named(layers: Any, owner: Any) -> list[nn.Module]:
    known = dict(owner.named_modules(remove_duplicate=False)) if isinstance(owner, nn.Module) else {}
    items = [layers] if isinstance(layers, (str, nn.Module)) or not isinstance(layers, Iterable) else list(layers)
    for item in items:
        if not (isinstance(item, nn.Module) or (isinstance(item, str) and item in known)):
            raise ValueError(f"layers must be 'auto', or submodules of the generator or their names, got {item!r}")
    return list(dict.fromkeys(known[item] if isinstance(item, str) else item for item in items))


def _has_weights(module: nn.Module) -> bool:
    """StyleGAN's layers scale a weight of their own, and call the functional form."""
    return is_layer(module) or any(p.ndim > 1 for p in module.parameters(recurse=False))


def choose(layers: Any, generator: Any, held: Iterable[nn.Module], z: Tensor) -> list[nn.Module]:
    """The modules whose outputs may deviate. "auto" spreads some over the layers with weights, but for the last."""
    auto = isinstance(layers, str) and layers == "auto"
    wanted = (
        list(filter(_has_weights, held))
        if auto
        else _named(layers, getattr(generator.function, "__self__", generator.function))
    )
    calls: Counter[nn.Module] = Counter()

    def note(module: nn.Module, output: Any) -> None:
        is_image = isinstance(output, Tensor) and output.shape[:1] == z.shape[:1] and output.ndim > 1
        calls[module] += 1 if is_image and output.requires_grad else 2

    traced(lambda z: _hooked(dict.fromkeys(wanted, note), lambda: generator(z)), z)
    usable = [module for module, count in calls.items() if count == 1]
    if auto and not usable:
        raise ValueError("layers='auto' finds no layer with weights in the generator; name the layers, or give None")
    if bad := [] if auto else [module for module in wanted if module not in usable]:
        raise ValueError(f"each of layers must be called once, and give a tensor with a row for each latent: {bad[0]}")
    inner = usable[:-1] or usable
    places = torch.linspace(0, len(inner) - 1, min(len(inner), MOST_LAYERS), device="cpu").round().int().tolist()
    return [inner[i] for i in places] if auto else wanted


def spreads(modules: list[nn.Module], run: Callable[[], Tensor]) -> list[Tensor]:
    """Each image's standard deviation of each module's output, expanded to that output's shape."""
    found: dict[nn.Module, list[Tensor]] = {module: [] for module in modules}
    shapes = {}

    def note(module: nn.Module, output: Tensor) -> None:
        rows, shapes[module] = promote(output).flatten(1), output.shape[1:]
        spread = rows.std(1, correction=0)
        found[module].append(spread.where(spread > 0, rows.abs().mean(1)))

    _hooked(dict.fromkeys(modules, note), run)
    return [torch.cat(found[m]).view(-1, *[1] * len(shapes[m])).expand(-1, *shapes[m]) for m in modules]


def deviating(moves: dict[nn.Module, Tensor], run: Callable[[], Tensor]) -> Tensor:
    """`run`, with each move added to its module's output."""
    return _hooked(dict.fromkeys(moves, lambda module, output: output + moves[module].to(output.dtype)), run)
