"""Inner products and norms as Python numbers. Each call is one wait on the device."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.precision import without_autocast
from torchprox._kernels import on_host

LONG = 1 << 14  # entries from which stacking vectors costs a device more than a call for each of their products

Map = Callable[[Tensor], Tensor]


def unread(value: Tensor) -> Scalar:
    """A tensor of one number as a float where that is free. On a device it stays, for a later `read`."""
    return value.item() if on_host(value) else value.detach()


def _on_the_host(x: Tensor) -> Any:
    return x.numpy(force=True).astype(float) if x.ndim else x.item()


def read(*values: Scalar) -> list[Any]:
    """Numbers as floats, and tensors with dims as arrays in float64, for one wait on the device."""
    tensors = [v for v in values if isinstance(v, Tensor)]
    if len(tensors) < 2 or on_host(tensors[0]):
        return [_on_the_host(v) if isinstance(v, Tensor) else v for v in values]
    joined = _on_the_host(torch.cat([t.reshape(-1) for t in tensors]))
    parts = iter(np.split(joined, np.cumsum([t.numel() for t in tensors])))

    def taken(like: Tensor) -> Any:
        part = next(parts)
        return part.reshape(like.shape) if like.ndim else part.item()

    return [taken(v) if isinstance(v, Tensor) else v for v in values]


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, which autocast does not lower."""
    with without_autocast(a):
        return a @ b


def read_products(vectors: Sequence[Tensor], pairs: Sequence[tuple[int, int]], *values: Scalar) -> list[float]:
    """The inner products of these pairs of the vectors, then the values, for one wait on the device."""
    if vectors[0].numel() > LONG or on_host(vectors[0]):
        return read(*(_product(vectors[i], vectors[j]) for i, j in pairs), *values)
    rows = torch.stack(list(vectors)).view(len(vectors), vectors[0].numel())
    table, *numbers = read(product(rows, rows.T), *values)
    return [table.item(pair) for pair in pairs] + numbers


def _product(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a, b) if a.ndim == b.ndim == 1 else torch.dot(a.reshape(-1), b.reshape(-1))


def dot(a: Tensor, b: Tensor) -> float:
    """The inner product of two real tensors of one shape."""
    return float(_product(a, b))


def dots(*pairs: tuple[Tensor, Tensor]) -> list[float]:
    """Several inner products, for one wait on the device."""
    return read(*(_product(a, b) for a, b in pairs))


def norms(*tensors: Tensor) -> list[float]:
    """Several norms, for one wait on the device."""
    return read(*map(torch.linalg.vector_norm, tensors))


def norm(a: Tensor) -> float:
    """The Euclidean norm of all of the entries."""
    return float(torch.linalg.vector_norm(a))


def largest(a: Tensor) -> float:
    """The largest magnitude, and 0 if there are no entries."""
    return float(a.abs().max()) if a.numel() else 0.0


def unread_largest(a: Tensor) -> Scalar:
    """`largest`, for a later `read`. torch's own ∞-norm is slow on the CPU."""
    return largest(a) if on_host(a) else torch.linalg.vector_norm(a, torch.inf)
