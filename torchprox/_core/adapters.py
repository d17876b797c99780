"""Running a user's function on other tensors than those that it closes over, without touching them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchprox._core.points import doubled, has_double


def _mapped(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(_mapped(change, part) for part in value)
    return {key: _mapped(change, part) for key, part in value.items()} if type(value) is dict else value


def _holds(test: Callable[[Tensor], bool], value: Any) -> bool:
    if isinstance(value, Tensor):
        return test(value)
    return type(value) in (list, tuple) and any(_holds(test, part) for part in value)


def _is_double(value: Any) -> bool:
    return getattr(value, "dtype", value) is torch.float64


def _ordinary(x: Tensor) -> Tensor:
    if not x.is_inference():
        return x
    if x.layout != torch.strided or x.is_conj() or x.is_neg():
        return x.clone()
    return x.new_empty(0).set_(x.untyped_storage(), x.storage_offset(), x.shape, x.stride())  # the same memory


class OrdinaryTensors(TorchFunctionMode):
    """Lets autograd use tensors that were made under `torch.inference_mode`, which it refuses to save."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*_mapped(_ordinary, args), **_mapped(_ordinary, kwargs or {}))


class InDouble(TorchFunctionMode):
    """Carries float64 through a function that was written for a narrower type: what meets it is widened."""

    _NARROW = torch.float32, torch.float16, torch.bfloat16
    _CONVERSIONS = "to", "type_as", "__setitem__", "__set__"

    def _widened(self, x: Tensor) -> Tensor:
        if x.dtype in self._NARROW:
            return doubled(x)
        return x if has_double(x.device) else x.cpu()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        writes = (name.endswith("_") and not name.endswith("__")) or "out" in kwargs
        if name == "to" and not has_double(args[0].device) and any(map(_is_double, (*args[1:], *kwargs.values()))):
            return func(args[0].cpu(), *args[1:], **kwargs)
        if writes or name in self._CONVERSIONS or not _holds(_is_double, args):
            return func(*args, **kwargs)
        return func(*_mapped(self._widened, args), **_mapped(self._widened, kwargs))


class Exits(TorchFunctionMode):
    """Notes whether a function takes numbers out of torch, where autograd cannot follow them."""

    _DOORS = "numpy", "__array__", "item", "tolist", "__float__"

    def __init__(self) -> None:
        super().__init__()
        self.used = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.used = self.used or getattr(func, "__name__", "") in self._DOORS
        return func(*args, **(kwargs or {}))
