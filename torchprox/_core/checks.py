"""Argument checks. An error names the argument, what came and what is allowed."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._kernels import on_host

Scalar = float | Tensor
"""A number, or a tensor that broadcasts against the input."""


def plain_array(x: Any) -> np.ndarray:
    """A copy as NumPy's own array, with NaN for what a mask hides and for what pandas calls missing."""
    if isinstance(x, np.ma.MaskedArray) and np.any(x.mask):
        return np.where(x.mask, math.nan, np.array(x))
    found = np.array(x)
    if found.dtype == object and hasattr(x, "isna"):  # nullable columns, or those of several types
        if any(isinstance(cell, str) for cell in found.flat):
            raise TypeError("a column holds text")
        return np.where(np.array(x.isna()), math.nan, found).astype(float)
    return found


def tensor(x: Any, name: str = "x", *, complex_ok: bool = False) -> Tensor:
    """`x` as a dense floating-point tensor. Integers take the default float type."""
    if not isinstance(x, Tensor):
        try:
            x = torch.as_tensor(plain_array(x) if hasattr(x, "__array__") else x, device=None)  # the default one
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a tensor or an array of numbers, got {type(x).__name__}") from error
    if x.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got layout {x.layout}; call .to_dense() first")
    if x.is_complex():
        if not complex_ok:
            raise TypeError(f"{name} must be real, got {x.dtype}")
        return x
    return x if x.is_floating_point() else x.to(torch.get_default_dtype())


def array(value: Any, name: str, *, complex_ok: bool = False) -> Tensor:
    """`tensor`, for an operator's parameter: Python's numbers keep their double precision."""
    if isinstance(value, (list, tuple, int, float)):
        try:
            value = torch.tensor(value, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a tensor or an array of real numbers, got {value!r}") from error
    return tensor(value, name, complex_ok=complex_ok)


def matrix(x: Any, name: str = "x", *, square: bool = False, complex_ok: bool = True) -> Tensor:
    """`x` as a matrix or a batch of matrices."""
    x = tensor(x, name, complex_ok=complex_ok)
    if x.ndim < 2 or (square and x.shape[-1] != x.shape[-2]):
        kind = "a square matrix" if square else "a matrix"
        raise ValueError(f"{name} must be {kind} in its last two dims, got shape {tuple(x.shape)}")
    return x


def integer(value: Any, name: str, low: int = 0, high: int | None = None) -> int:
    """`value` as an int in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < low or (high is not None and int(value) > high):
        allowed = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, got {value}")
    return int(value)


def shape(value: Any, name: str) -> tuple[int, ...]:
    """An int or a sequence of them as a tuple of positive ints."""
    return tuple(integer(n, name, 1) for n in (value if isinstance(value, (tuple, list)) else (value,)))


def _is_infinite(value: Any) -> bool:
    """`math.isinf`, which `torch.compile` cannot trace on a number that it keeps symbolic."""
    return value == math.inf or value == -math.inf


def number(value: Any, name: str, low: float = 0.0, high: float = math.inf, *, strict: bool = False) -> float:
    """`value` as a finite float in [low, high], or in (low, high] if `strict`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    value = float(value)
    if not (low <= value <= high) or _is_infinite(value) or (strict and value == low):
        allowed = f"{'(' if strict or math.isinf(low) else '['}{low:g}, {high:g}{')' if math.isinf(high) else ']'}"
        raise ValueError(f"{name} must be a finite number in {allowed}, got {value}")
    return value


def flag(value: Any, name: str) -> bool:
    """`value`, if it is True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def listed(value: Any) -> list[Any]:
    """None, one item, or a list or a tuple of them, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, (tuple, list)) else [value]


def choice(value: Any, name: str, allowed: Collection[Any]) -> Any:
    """`value`, if it is one of `allowed`."""
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def scalar(value: Any, name: str, *, signed: bool = False, strict: bool = False) -> Scalar:
    """A number or a tensor of them: finite and nonnegative (positive if `strict`), or only not NaN if `signed`.

    A tensor's entries are checked on the CPU alone, since elsewhere that would stall the device.
    """
    if isinstance(value, (int, float, np.number)) and not isinstance(value, bool):
        if signed and _is_infinite(value):
            return float(value)
        return number(value, name, -math.inf if signed else 0.0, strict=strict)
    values = array(value, name)
    if on_host(values) and values.numel():
        least, most = (float(v) for v in values.detach().aminmax())
        scalar(least, name, signed=signed, strict=strict)
        scalar(most, name, signed=signed, strict=strict)
    return values


def parameter(value: Any, name: str, low: float = 0.0, *, strict: bool = False) -> Scalar:
    """A `number`, or a tensor of such numbers if it has several entries or needs a gradient."""
    if isinstance(value, (list, tuple, np.ndarray)):
        value = array(value, name)
    if not isinstance(value, Tensor) or (value.numel() == 1 and not value.requires_grad and on_host(value)):
        return number(value, name, low, strict=strict)
    if on_host(value) and value.numel():
        for end in value.detach().aminmax():
            number(end, name, low, strict=strict)
    return tensor(value, name)


def placed(value: Scalar, name: str, x: Tensor) -> Scalar:
    """A checked `parameter` that broadcasts to the shape of `x`, on its device and in its real dtype."""
    return broadcast(value, name, x, signed=True) if isinstance(value, Tensor) else value


def broadcast(value: Any, name: str, x: Tensor, *, signed: bool = False, strict: bool = False) -> Scalar:
    """A checked `scalar` that broadcasts to the shape of `x`, on its device and in its real dtype."""
    value = scalar(value, name, signed=signed, strict=strict)
    if not isinstance(value, Tensor):
        return value
    if not expands(value.shape, x.shape):
        raise ValueError(f"{name} must broadcast to the shape {tuple(x.shape)}, got shape {tuple(value.shape)}")
    return value.to(device=x.device, dtype=x.real.dtype)


def expands(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether a tensor of `shape` expands to `target`."""
    return len(shape) <= len(target) and not [i for i in range(-len(shape), 0) if shape[i] not in (1, target[i])]
