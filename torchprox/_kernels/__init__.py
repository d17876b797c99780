"""The one place that dispatches to kernels: Numba's in `cpu/`, and Triton's in `cuda/`. They load on first use."""

import importlib
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from importlib.util import find_spec
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchprox._core.private import is_exporting
from torchprox._kernels._agreement import agree as agree
from torchprox._kernels._agreement import maps_agree

F = TypeVar("F", bound=Callable[..., Any])

FLOATS = torch.float32, torch.float64
HALVES = torch.float16, torch.bfloat16
TINY_GROUP = 16  # up to this length, a selection compares all pairs
COMPARED_ENTRIES = 1 << 22  # of the first input, at most, on which a Triton kernel is compared with plain torch

_enabled = os.environ.get("TORCHPROX_KERNELS", "1") != "0"
_has_triton = torch.__version__ >= "2.11" and find_spec("triton") is not None  # the kernels need Triton 3.6
interprets = os.environ.get("TRITON_INTERPRET") == "1"  # CPU tensors then take Triton's kernels, in its interpreter
_compared: set[Any] = set()
_failed: set[tuple[str, torch.device]] = set()


@contextmanager
def use_kernels(enabled: bool) -> Iterator[None]:
    """Turn the kernels for the CPU and for CUDA on or off, for the whole process, within `with tp.use_kernels(False):`.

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


def is_capturing() -> bool:
    """Whether a CUDA graph is recording."""
    return torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


def is_plain(x: Tensor) -> bool:
    """Whether `x` is an ordinary tensor, which nothing traces or transforms."""
    if torch.compiler.is_compiling() or type(x) not in (Tensor, torch.nn.Parameter):
        return False
    probe = x.detach()  # under fake tensors or `torch.func.grad`, what is made from a plain tensor is not plain
    return type(probe) is Tensor and torch.func.debug_unwrap(probe) is probe and not torch.jit.is_tracing()


def on_host(x: Tensor) -> bool:
    """Whether the values of `x` can be read for free."""
    return not torch.compiler.is_compiling() and x.is_cpu and is_plain(x)


def accepts(x: Tensor) -> bool:
    """Whether a Numba kernel can take `x`."""
    return _enabled and on_host(x) and x.dtype in FLOATS and x.numel() > 0


def _compiles(x: Tensor) -> bool:
    """Whether `torch.compile` is tracing `x`, so that a kernel has to run as a custom op."""
    is_ordinary = type(x) in (Tensor, torch.nn.Parameter)
    return torch.compiler.is_compiling() and is_ordinary and not is_exporting()


def by_numba(x: Tensor) -> bool:
    """`accepts`, for a kernel that can also run as a custom op."""
    return accepts(x) or (_enabled and x.device.type == "cpu" and x.dtype in FLOATS and _compiles(x))


def by_triton(x: Tensor) -> bool:
    """Whether a Triton kernel can take `x`."""
    is_placed = x.is_cuda or (interprets and x.is_cpu)
    if not (_enabled and _has_triton and is_placed and x.dtype in FLOATS + HALVES):
        return False
    return (_compiles(x) or is_plain(x)) and x.numel() > 0


@cache
def _kernel(folder: str, name: str) -> Callable[..., Any]:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"{__name__}.{folder}.{module}"), function)


def _to_array(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    return (value.detach() if value.requires_grad else value).contiguous().numpy()


def run(name: str, *args: Any) -> Any:
    """Call Numba's kernel "module.function". Tensors go in as contiguous arrays, and arrays come back as tensors."""
    return call(_kernel("cpu", name), *args)


def call(kernel: Callable[..., Any], *args: Any) -> Any:
    """`run` for a method of an object that `run` returned."""
    result = kernel(*map(_to_array, args))
    if isinstance(result, tuple):
        return tuple(_from_array(part) for part in result)
    return _from_array(result)


def _from_array(value: Any) -> Any:
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value


def dispatch(name: str, plain: Callable[..., Any], *args: Any, usable: bool = True) -> Any:
    """Numba's kernel `name` if it can take the first floating-point tensor in `args`, and else `plain`, its twin."""
    x = next(a for a in args if isinstance(a, Tensor) and (a.is_floating_point() or a.is_complex()))
    if usable and accepts(x) and all(on_host(a) for a in args if isinstance(a, Tensor) and a is not x):
        return run(name, *args)
    return plain(*args)


def _numbers_as_tensors(args: tuple[Any, ...]) -> list[Any]:
    x = args[0]
    dtype = torch.float32 if x.dtype in HALVES else x.dtype
    return [x.new_full((1, 1), a, dtype=dtype) if isinstance(a, float) else a for a in args]


def _sample(args: tuple[Any, ...]) -> list[Any]:
    """The arguments for the first few rows, or for the start of a very long one. Its counts shrink with it."""
    x = args[0]
    width = min(x.shape[-1], COMPARED_ENTRIES)
    rows = max(COMPARED_ENTRIES // x[0].numel(), 1)

    def cut(value: Any) -> Any:
        if isinstance(value, Tensor) and value.ndim:
            return (value[:rows] if value.ndim == x.ndim else value)[..., :COMPARED_ENTRIES]
        return max(value * width // x.shape[-1], 1) if type(value) is int else value

    return list(map(cut, args))


def _compare(kernel: Callable[..., Any], plain: Callable[..., Any], args: tuple[Any, ...]) -> None:
    sample = _sample(args)
    results = kernel(*sample), plain(*_numbers_as_tensors(tuple(sample)))
    if not maps_agree(sample[0], *(r[0] if isinstance(r, tuple) else r for r in results)):
        raise ArithmeticError("its result differs from that of plain torch")


def _kind(x: Tensor, *rest: Any) -> tuple[Any, ...]:
    """What Triton compiles a kernel anew for: a power of two of the width, a flag, and a tiny group."""
    options = (a if type(a) is bool else a <= TINY_GROUP if type(a) is int else isinstance(a, Tensor) for a in rest)
    return x.device, x.dtype, (x.shape[-1] - 1).bit_length(), *options


def launch(name: str, plain: Callable[..., Any] | None, *args: Any) -> Any:
    """The result of Triton's kernel "module.function", or None if that cannot be had, or be trusted, on this device.

    The first call of each kind is compared with `plain`. Without that twin, the caller has to check every result.
    """
    x, kind = args[0], (name, *_kind(*args))
    if (name, x.device) in _failed or not all(is_plain(a) for a in args if isinstance(a, Tensor)):
        return None
    if kind not in _compared and is_capturing():  # the comparison would read values back
        return None
    try:
        with torch.no_grad():
            if plain is not None and kind not in _compared:
                _compare(_kernel("cuda", name), plain, args)
            _compared.add(kind)
            return _kernel("cuda", name)(*args)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # a missing compiler or an old card shows as any kind of error
        _failed.add((name, x.device))
        cause = f"{type(error).__name__}: {str(error).strip()}".partition("\n")[0][:200]
        warnings.warn(f"the kernel {name} failed on {x.device} ({cause}), so plain torch runs there", stacklevel=2)
        return None


def twin(name: str, shapes: Callable[..., Any], *, numba: bool = True, triton: bool = True) -> Callable[[F], F]:
    """Mark a function as the torch twin of the kernels `name`, which are Numba's, Triton's or both.

    A call then takes the kernel that suits its first argument, the rows. It carries no gradient. A float reaches Triton
    as it is, and the others as a tensor. Under `torch.compile` the kernel is a custom op, with results like `shapes`'.
    """

    def decorate(plain: F) -> F:
        def eager(*args: Any) -> Any:
            found = launch(name, plain, *args) if triton and by_triton(args[0]) else None
            return dispatch(name, plain, *_numbers_as_tensors(args), usable=numba) if found is None else found

        def contiguous(*args: Any) -> Any:
            found = eager(*args)
            return tuple(part.contiguous() for part in found) if isinstance(found, tuple) else found.contiguous()

        op = name.replace(".", "_")
        torch.library.define(f"torchprox::{op}", torch.library.infer_schema(plain, mutates_args=()))
        torch.library.impl(f"torchprox::{op}", ("cpu", "cuda"), contiguous)
        torch.library.register_fake(f"torchprox::{op}", shapes)

        @wraps(plain)
        def chosen(*args: Any) -> Any:
            if not torch.compiler.is_compiling():
                return eager(*args)
            has_kernel = (triton and by_triton(args[0])) or (numba and by_numba(args[0]))
            function = getattr(torch.ops.torchprox, op) if has_kernel else plain
            return function(*_numbers_as_tensors(args))

        return cast(F, chosen)

    return decorate


def like_rows(rows: Tensor, *_: Any) -> Tensor:
    """`shapes` for a kernel that returns one tensor like its rows."""
    return rows.new_empty(rows.shape)
