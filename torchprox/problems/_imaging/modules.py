"""A user's generator and measurement operator, held in eval mode for a run and handed back as they were."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.points import split
from torchprox.linalg._reductions import Map

Measure = Callable[[Tensor, Tensor], Tensor]
"""A function of images and of their rows in a search, which ascend. Row i stands for image i mod n."""

SAME = 1e-4  # a relative difference between two batches that float32 explains


class EvalMode(contextlib.ExitStack):
    """Holds modules in eval mode. On exit their modes and buffers, and the global RNG, are put back."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.held: set[nn.Module] = set()
        self.enter_context(torch.random.fork_rng([device] if device.type == "cuda" else [], device_type="cuda"))

    def hold(self, module: Any) -> None:
        """Take a module, or the module that a bound method belongs to. Anything else is passed over."""
        module = getattr(module, "__self__", module)
        if not isinstance(module, nn.Module) or module in self.held:
            return
        parts = [part for part in module.modules() if part not in self.held]
        self.held.update(parts)
        buffers = [(part, name, b, b.clone()) for part in parts for name, b in part.named_buffers(recurse=False)]
        self.callback(self._hand_back, [(part, part.training) for part in parts], buffers)
        module.eval()

    @staticmethod
    def _hand_back(modes: list[tuple[nn.Module, bool]], buffers: list[tuple[nn.Module, str, Tensor, Tensor]]) -> None:
        for part, training in modes:  # parents come first, so each part ends in its own mode
            part.train(training)
        for part, name, buffer, values in buffers:
            if buffer.layout == torch.strided and 0 not in buffer.stride():  # an expanded one cannot be written to
                buffer.data.copy_(values)
            setattr(part, name, buffer)

    def first_call(self, function: Map, x: Tensor) -> Tensor:
        """function(x), holding every module that it runs, so that one inside a lambda is found too."""
        self.hold(function)
        thread = threading.get_ident()
        with nn.modules.module.register_module_forward_pre_hook(
            lambda module, _: self.hold(module) if threading.get_ident() == thread else None
        ):
            return function(x)


def weight_of(generator: Any) -> Tensor | None:
    """A floating-point tensor of the generator's own, which tells its device and dtype."""
    module = getattr(generator, "__self__", generator)
    tensors = [*module.parameters(), *module.buffers()] if isinstance(module, nn.Module) else []
    return next((t for t in tensors if t.is_floating_point()), None)


def agree(found: Tensor, expected: Tensor) -> bool:
    """Whether two results are the same but for rounding."""
    if found.shape != expected.shape:
        return False
    slack = max(SAME, 4 * torch.finfo(found.dtype).eps)
    return bool((found - expected).nan_to_num().abs().max() <= slack * expected.nan_to_num().abs().max())


def by_rows(operator: Map, images: Tensor, measured: Tensor) -> Measure:
    """The operator on rows of a search, given its values on one batch.

    An operator that differs from image to image, as with a mask for each, only ever sees whole batches.
    """
    count = len(images)
    with contextlib.suppress(RuntimeError, ValueError, IndexError, AssertionError):
        moved, expected = (torch.cat([t[-1:], t]) for t in (images, measured))
        if agree(operator(moved), expected):
            return lambda x, rows: operator(x)

    def on_whole_batches(x: Tensor, rows: Tensor) -> Tensor:
        sizes = (rows // count).unique_consecutive(return_counts=True)[1].tolist()
        pairs = zip(split(x, sizes), split((rows % count).to(x.device), sizes), strict=True)
        return torch.cat([operator(images.index_copy(0, at, part.to(images)))[at] for part, at in pairs])

    return on_whole_batches
