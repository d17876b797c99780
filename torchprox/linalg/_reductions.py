"""Inner products and norms as Python numbers. Each call is one wait on the device."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def _product(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a, b) if a.ndim == b.ndim == 1 else torch.dot(a.reshape(-1), b.reshape(-1))


def dot(a: Tensor, b: Tensor) -> float:
    """The inner product of two real tensors of one shape."""
    return float(_product(a, b))


def dots(*pairs: tuple[Tensor, Tensor]) -> list[float]:
    """Several inner products, for one wait on the device."""
    return torch.stack([_product(a, b) for a, b in pairs]).tolist()


def norms(*tensors: Tensor) -> list[float]:
    """Several norms, for one wait on the device."""
    return torch.stack([torch.linalg.vector_norm(a) for a in tensors]).tolist()


def norm(a: Tensor) -> float:
    """The Euclidean norm of all of the entries."""
    return float(torch.linalg.vector_norm(a))


def largest(a: Tensor) -> float:
    """The largest magnitude, and 0 if there are no entries."""
    return float(a.abs().max()) if a.numel() else 0.0
