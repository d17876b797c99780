"""Conjugate gradients, with the truncations that Newton methods need."""

import math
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


def cholesky_solve(factor: Tensor, b: Tensor) -> Tensor:
    """(LLᵀ)⁻¹b for a vector or columns. Two triangular solves do not copy L, as `torch.cholesky_solve` does."""
    half = torch.linalg.solve_triangular(factor, b.reshape(len(b), -1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).reshape(b.shape)


def _to_boundary(x: Tensor, direction: Tensor, radius: float) -> Tensor:
    a, b, c = dots((direction, direction), (x, direction), (x, x))
    return x + (math.sqrt(max(b * b - a * (c - radius**2), 0.0)) - b) / a * direction


def conjugate_gradient(
    apply: Map,
    b: Tensor,
    *,
    tol: float = 1e-10,
    max_iter: int | None = None,
    precondition: Map | None = None,
    radius: float = math.inf,
) -> tuple[Tensor, int]:
    """Minimize ⟨x, Ax⟩/2 − ⟨b, x⟩ for symmetric A = `apply`, until ‖b − Ax‖ ≤ tol ‖b‖. Returns x and the step count.

    With a `radius` it stops where the path, or a direction of negative curvature, leaves that ball (Steihaug's rule).
    Without one, negative curvature ends it at the point reached, or at the first direction if it has not moved.
    """
    x, residual = torch.zeros_like(b), b
    direction = b if precondition is None else precondition(b)
    size, target = dot(b, direction), tol**2 * dot(b, b)
    count = 0
    while size > 0 and count < (max_iter or 10 * b.numel()):
        count += 1
        image = apply(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            if radius < math.inf:
                return _to_boundary(x, direction, radius), count
            return (x if count > 1 else direction), count
        moved = x.add(direction, alpha=size / curvature)
        if radius < math.inf and norm(moved) >= radius:
            return _to_boundary(x, direction, radius), count
        x, residual = moved, residual.add(image, alpha=-size / curvature)
        remaining = dot(residual, residual)
        if remaining <= target:
            break
        scaled = residual if precondition is None else precondition(residual)
        size, before = remaining if precondition is None else dot(residual, scaled), size
        direction = scaled.add(direction, alpha=size / before)
    return x, count
