"""One run of a model in which every call of a module and of a torch function passes through our hands."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchprox.compress._capture.batches import call, map_tensors, tensors_in
from torchprox.compress._capture.uses import Use, uses

Path = tuple[tuple[int, int], ...]
"""Names a call the same in every run: for each level, the module or weight, and how often its parent has called it."""

SUMS = {torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__radd__, Tensor.__iadd__}


class Stop(BaseException):
    """Ends a run that has shown what it was for. A model's `except Exception` does not catch it."""


class Ferry:
    """Copies a model's tensors to a device as they are used. The model itself stays where it is."""

    def __init__(self, model: nn.Module, device: torch.device | None) -> None:
        self.device, self.own = device, {*model.parameters(), *model.buffers()}
        self.copies: dict[Tensor, Tensor] = {}

    def _moved(self, tensor: Tensor) -> Tensor:
        if tensor in self.own and tensor not in self.copies:
            self.copies[tensor] = tensor.to(self.device)
        return self.copies[tensor] if tensor in self.own else tensor.to(self.device)

    def __call__(self, name: str, given: Any) -> Any:
        """The arguments of a function, on the device if any is there or is the model's."""
        if self.device is None or name == "__get__":
            return given
        tensors = tensors_in(given)
        if tensors and (name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))):
            return map_tensors(lambda t: t.to(tensors[0].device), given)
        return (
            map_tensors(self._moved, given) if any(t in self.own or t.device == self.device for t in tensors) else given
        )


class Watcher(TorchFunctionMode, ABC):
    """A subclass decides what becomes of each call. The use of one of `weights` counts as a call of its own."""

    def __init__(self, model: nn.Module, weights: Collection[Tensor], ferry: Ferry) -> None:
        super().__init__()
        self.model, self.weights, self.ferry, self.muted = model, weights, ferry, False
        self.stack: list[tuple[Path, Counter[int]]] = []

    @abstractmethod
    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        """A module is called, or a function that applies the weights in `found`."""

    @abstractmethod
    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        """A torch function is called."""

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Work of our own, which is not the model's."""
        before, self.muted = self.muted, True
        try:
            yield
        finally:
            self.muted = before

    def _enter(self, key: Any, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        parent, counts = self.stack[-1]
        counts[id(key)] += 1
        self.stack.append((path := (*parent, (id(key), counts[id(key)])), Counter()))
        try:
            return self.on_call(path, run, given, found)
        finally:
            self.stack.pop()

    def _module(self, module: nn.Module, *args: Any, **kwargs: Any) -> Any:
        return self._enter(module, partial(type(module)._call_impl, module, *args, **kwargs), (args, kwargs), [])

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.muted:
            return function(*args, **kwargs or {})
        given = self.ferry(getattr(function, "__name__", ""), (args, kwargs or {}))
        run = partial(self.on_function, function, partial(function, *given[0], **given[1]), given)
        pairs = zip(uses(function, args, kwargs or {}), uses(function, *given), strict=True)
        found = [(own.weight, replace(use, bias=own.bias)) for own, use in pairs if own.weight in self.weights]
        return self._enter(found[0][0], run, given, found) if found else run()

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Stand in front of each module's hooks, so that a call that is skipped runs none of them."""
        modules = list(self.model.modules())
        try:
            for module in modules:
                vars(module)["_call_impl"] = partial(self._module, module)
            yield
        finally:
            for module in modules:
                vars(module).pop("_call_impl", None)

    def run(self, batch: Any) -> None:
        """Run the model, within `installed`, to its end or to a `Stop`."""
        self.stack = [((), Counter())]
        try:
            with self:
                call(self.model, batch)
        except Stop:
            pass
