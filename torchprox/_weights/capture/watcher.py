"""One run of a model in which every call of a module and of a torch function is seen, and may be skipped."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from torchprox._core.private import CALL_WITH_HOOKS
from torchprox._weights.capture.batches import call
from torchprox._weights.capture.experts import expert_rows
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.uses import APPLYING, Use, uses
from torchprox._weights.layers import expert_names
from torchprox._weights.shards import is_fsdp_module

Path = tuple[tuple[int, int], ...]
"""Names a call the same in every run: for each level, the module or weight, and how often its parent has called it."""

SUMS = {torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__radd__, Tensor.__iadd__}
STEPS = SUMS | {
    torch.mul,
    Tensor.mul,
    Tensor.__mul__,
    Tensor.__rmul__,
    torch.relu,
    torch.tanh,
    Tensor.relu,
    Tensor.tanh,
}
STEPS |= {F.relu, F.gelu, F.silu, F.dropout}

_running: ContextVar["Watcher | None"] = ContextVar("running", default=None)


class Stop(BaseException):
    """Ends a run that has shown what it was for. A model's `except Exception` does not catch it."""


def _call_module(module: nn.Module, stacks: list[Tensor], /, *args: Any, **kwargs: Any) -> Any:
    # The hooks of FSDP2 would swap the weights for others. A `DeviceMover` gathers them instead.
    function = module.forward if is_fsdp_module(module) else partial(getattr(type(module), CALL_WITH_HOOKS), module)
    run, watcher = partial(function, *args, **kwargs), _running.get()
    if watcher is None or watcher.muted:
        return run()
    given, found = (args, kwargs), []
    for stack in stacks:
        if stack in watcher.weights:
            rows = partial(expert_rows, module, given, stack, watcher.mover)
            found.append((stack, Use(stack, None, rows, is_output=False)))
    return watcher.enter(module, run, given, found)


@contextmanager
def watched(model: nn.Module) -> Iterator[None]:
    """Stand in front of each module's hooks, so that a call that is skipped runs none of them.

    That takes a private name of torch. A hook cannot skip a call, and a wrapper around `forward` comes after the
    user's own hooks, which would then get the NaN that stands for a skipped output.
    """
    modules = list(model.modules())
    try:
        for module in modules:
            stacks = [getattr(module, key) for key in expert_names(module)]
            vars(module)[CALL_WITH_HOOKS] = partial(_call_module, module, stacks)
        yield
    finally:
        for module in modules:
            vars(module).pop(CALL_WITH_HOOKS, None)


class Watcher(TorchFunctionMode, ABC):
    """A subclass decides what becomes of each call.

    The use of one of `weights` counts as a call of its own. So do the `STEPS` that models take between their
    blocks, which can then be skipped too. The stored result of a sum stands for a whole residual stream.
    """

    def __init__(self, model: nn.Module, weights: Collection[Tensor], mover: DeviceMover) -> None:
        super().__init__()
        self.model, self.weights, self.mover, self.muted = model, weights, mover, False
        self.stack: list[tuple[Path, dict[int, int]]] = []

    @abstractmethod
    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        """A module or one of `STEPS` is called, or a function that applies the weights in `found`."""

    @abstractmethod
    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        """A torch function is called."""

    def stand_in(self, path: Path) -> Any:
        """The output of a call that need not be made, or None."""
        return None

    def arguments(self, function: Any, given: Any) -> Any:
        """What a torch function gets in place of the model's arguments."""
        return self.mover(getattr(function, "__name__", ""), given)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Work of our own, which is not the model's."""
        before, self.muted = self.muted, True
        try:
            yield
        finally:
            self.muted = before

    def enter(self, key: Any, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        """Name a call, and hand it to `on_call`."""
        parent, counts = self.stack[-1]
        counts[id(key)] = counts.get(id(key), 0) + 1
        path = (*parent, (id(key), counts[id(key)]))
        if not found:
            output = self.stand_in(path)
            if output is not None:
                return output
        self.stack.append((path, {}))
        try:
            return self.on_call(path, run, given, found)
        finally:
            self.stack.pop()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.muted:
            return function(*args, **kwargs or {})
        given = self.arguments(function, (args, kwargs or {}))
        run = partial(self.on_function, function, partial(function, *given[0], **given[1]), given)
        if function in STEPS:
            return self.enter(function, run, given, [])
        if function not in APPLYING:
            return run()
        pairs = zip(uses(function, args, kwargs or {}), uses(function, *given), strict=True)
        found = [  # a use outlives the call, and must not keep a gathered weight alive
            (own.weight, replace(use, weight=use.weight.new_empty(0), bias=own.bias))
            for own, use in pairs
            if own.weight in self.weights
        ]
        if not found:
            return run()
        first_weight, _ = found[0]
        return self.enter(first_weight, run, given, found)

    def run(self, batch: Any) -> Any:
        """The output of the model, which has to be `watched`. It is None after a `Stop`."""
        self.stack, before = [((), {})], _running.set(self)
        try:
            with self:
                return call(self.model, batch)
        except Stop:
            return None
        finally:
            _running.reset(before)
