"""Running calls that were heard again, for `one_shot`'s fit, without a trace in the model."""

import math
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchprox._core.private import is_compiled_wrapper
from torchprox._weights.capture.batches import map_tensors, tensors_in
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.padding import Padding, by_name
from torchprox._weights.capture.uses import Use
from torchprox._weights.capture.watcher import Path, Watcher, watched
from torchprox._weights.shards import is_fsdp_module
from torchprox.compress._predictions import predictions_in
from torchprox.optim._refits.listener import ModuleCall, uncompiled


def unwrapped(module: nn.Module) -> nn.Module:
    """The model inside `torch.compile` and DDP, whose own collectives would not line up between the ranks."""
    while is_compiled_wrapper(module) or isinstance(module, DistributedDataParallel | nn.DataParallel):
        module = next(module.children())
    return module


class Replay(nn.Module):
    """One model that makes the calls in a batch. `others` are layers that no call reaches."""

    def __init__(self, roots: Iterable[nn.Module], others: Iterable[nn.Module]) -> None:
        super().__init__()
        self.numbers = {root: number for number, root in enumerate(roots)}
        self.model = nn.ModuleList([*map(unwrapped, self.numbers), *others])

    def batch(self, calls: Sequence[ModuleCall]) -> dict[str, Any]:
        """The masks are listed under their own names too, by which `Padding` knows them."""
        batch: dict[str, Any] = {"calls": [(self.numbers[call.module], *call[1:]) for call in calls]}
        for i, call in enumerate(calls):
            named = {**by_name(unwrapped(call.module), call.args), **call.kwargs}
            batch |= {f"{i} {name}": value for name, value in named.items() if name.endswith("mask")}
        return batch

    def _call(self, number: int, args: Any, kwargs: Any, devices: list[torch.device], autocast: Any) -> Any:
        places = iter(devices)
        args, kwargs = map_tensors(lambda t: t.to(next(places)), (args, kwargs))
        with torch.autocast(devices[0].type, autocast) if autocast else nullcontext():
            return self.model[number](*args, **kwargs)

    def forward(self, calls: list[Any], **_: Any) -> Any:
        """The output of a single call. Those of several are laid end to end, so that all count in a shared budget."""
        outputs = [self._call(*call) for call in calls]
        if len(outputs) == 1:
            return outputs[0]
        found = [own.values.flatten() for output in outputs for own in predictions_in(output)]
        return torch.cat([values.to(found[0]) for values in found]) if found else None

    @contextmanager
    def undisturbed(self) -> Iterator[None]:
        """Eval mode, `watched` and uncompiled. The modes, the buffers and every random state come back afterwards."""
        devices = {p.device for p in self.parameters()} - {torch.device("cpu")}
        with ExitStack() as undo:
            for module in self.modules():
                undo.callback(setattr, module, "training", module.training)
                module.training = False  # a model's own `eval` may change its weights, as by merging an adapter
                if is_fsdp_module(module):
                    module.reshard()  # type: ignore[operator]
                for name, buffer in module.named_buffers(recurse=False):
                    undo.callback(setattr, module, name, buffer)
                    setattr(module, name, buffer.clone())
            undo.callback(random.setstate, random.getstate())
            undo.callback(np.random.set_state, np.random.get_state())
            for kind in {device.type for device in devices} & {"cuda", "mps", "xpu"} or {"cuda"}:
                undo.enter_context(torch.random.fork_rng([d for d in devices if d.type == kind], device_type=kind))
            undo.enter_context(uncompiled())
            undo.enter_context(torch.no_grad())
            undo.enter_context(watched(self))
            yield


def is_usable(batch: Any) -> bool:
    """Whether a batch has no NaN."""
    return not any(t.isnan().any() for t in tensors_in(batch) if t.layout == torch.strided)


class RowCount(Watcher):
    """How many rows of inputs each of the weights gets from a batch."""

    def __init__(self, model: nn.Module, weights: Collection[Tensor], batch: Any) -> None:
        super().__init__(model, weights, DeviceMover(model, None))
        self.padding, self.rows, self.widths = Padding(model, batch), Counter[Tensor](), dict[Tensor, int]()
        self.run(batch)

    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        return run()

    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        with self.aside():
            for weight, use in found:
                self.rows[weight] += 0
                for x, _ in use.rows(None, self.padding):
                    self.rows[weight] += x.shape[1]
                    self.widths[weight] = x.shape[2]
        self.mover.copies.clear()
        return run()

    def batches_for(self, rows_per_input: float, least_rows: int) -> int:
        """How many such batches give the typical weight so many rows."""
        seen = [w for w in self.widths if self.rows[w]]
        wanted = [w.numel() * max(rows_per_input * self.widths[w], least_rows) / self.rows[w] for w in seen]
        return math.ceil(sum(wanted) / sum(w.numel() for w in seen)) if seen else 1
