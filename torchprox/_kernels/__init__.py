"""The one place that dispatches to Numba kernels. Numba is imported when a kernel first runs."""

import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

_enabled = os.environ.get("TORCHPROX_KERNELS", "1") != "0"


@contextmanager
def use_kernels(enabled: bool) -> Iterator[None]:
    """Turn the CPU kernels on or off, for the whole process, within `with tp.use_kernels(False):`.

    The environment variable `TORCHPROX_KERNELS=0` turns them off from the start.

    Args:
        enabled: Whether they may run.

    Examples:
        >>> with tp.use_kernels(False):
        ...     print(tp.functional.project_sparse(torch.tensor([3.0, -1.0, 0.5]), 1))
        tensor([3., 0., 0.])
    """
    global _enabled
    before, _enabled = _enabled, bool(enabled)
    try:
        yield
    finally:
        _enabled = before


def on_host(x: Tensor) -> bool:
    """Whether the values of `x` can be read for free: a plain CPU tensor, which nothing traces or transforms."""
    if torch.compiler.is_compiling() or type(x) not in (Tensor, torch.nn.Parameter) or not x.is_cpu:
        return False
    probe = x.detach()  # under fake tensors or `torch.func.grad`, what is made from a plain tensor is not plain
    return type(probe) is Tensor and torch.func.debug_unwrap(probe) is probe and not torch.jit.is_tracing()


def accepts(x: Tensor) -> bool:
    """Whether a kernel can take `x`."""
    return _enabled and on_host(x) and x.dtype in (torch.float32, torch.float64) and x.numel() > 0


def _compiles(x: Tensor) -> bool:
    """Whether `torch.compile` is tracing a tensor that a kernel could take, which it then does as a custom op."""
    usable = x.device.type == "cpu" and x.dtype in (torch.float32, torch.float64)
    return _enabled and torch.compiler.is_compiling() and usable and not torch.compiler.is_exporting()


@cache
def _kernel(name: str) -> Callable[..., Any]:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), function)


def _to_array(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    return (value.detach() if value.requires_grad else value).contiguous().numpy()


def run(name: str, *args: Any) -> Any:
    """Call the kernel "module.function". Tensors go in as contiguous arrays, and arrays come back as tensors."""
    return call(_kernel(name), *args)


def call(kernel: Callable[..., Any], *args: Any) -> Any:
    """`run` for a method of an object that `run` returned."""
    result = kernel(*map(_to_array, args))
    if isinstance(result, tuple):
        return tuple(_from_array(part) for part in result)
    return _from_array(result)


def _from_array(value: Any) -> Any:
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value


_CUSTOM_OPS: dict[str, str] = {}


def dispatch(name: str, plain: Callable[..., Any], *args: Any, usable: bool = True) -> Any:
    """The kernel `name` if it can take the first floating-point tensor in `args`, and else `plain`, its torch twin.

    Under `torch.compile`, a kernel that is registered below runs as a custom op. `usable=False` rules both out.
    """
    x = next(a for a in args if isinstance(a, Tensor) and (a.is_floating_point() or a.is_complex()))
    if usable and accepts(x) and all(on_host(a) for a in args if isinstance(a, Tensor) and a is not x):
        return run(name, *args)
    if usable and name in _CUSTOM_OPS and _compiles(x):
        return getattr(torch.ops.torchprox, _CUSTOM_OPS[name])(*args)
    return plain(*args)


def _register(name: str, kernel: str, schema: str, fake: Callable[..., Tensor]) -> None:
    """Offer a kernel as `torch.ops.torchprox.<name>`. The maps supply the gradients."""
    _CUSTOM_OPS[kernel] = name
    torch.library.define(f"torchprox::{name}", f"{schema} -> Tensor")
    torch.library.impl(f"torchprox::{name}", "cpu", partial(run, kernel))
    torch.library.register_fake(f"torchprox::{name}", fake)


def _same(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape)


_register("threshold", "simplex.project", "(Tensor rows, Tensor radius, bool signed)", _same)
_register("top_mask", "select.top_mask", "(Tensor rows, SymInt k)", lambda x, k: x.new_empty(x.shape, dtype=torch.bool))
_register("fuse", "chain.fuse", "(Tensor rows, Tensor low, Tensor high)", _same)
_register(
    "clipped_root",
    "knapsack.root",
    "(Tensor offset, Tensor slope, Tensor weight, Tensor lower, Tensor upper, Tensor total)",
    lambda *args: _same(args[-1]),
)
