"""Conjugate gradients, with the truncations that Newton methods need."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox.linalg._reductions import Map, dot, dots, norm

SOLVED = 1e-28  # a squared residual this share of the first is rounding in float64, and its row stands still


def _add(x: Tensor, direction: Tensor, factor: Any) -> Tensor:
    return torch.addcmul(x, direction, factor) if isinstance(factor, Tensor) else x.add(direction, alpha=factor)


def _quotient(top: Any, bottom: Any, dead: Any) -> Any:
    if isinstance(top, Tensor):
        return torch.where(dead, 0.0, top / bottom)
    return 0.0 if dead else top / bottom


def cg_steps(
    apply: Map, b: Tensor, inner: Callable[[Tensor, Tensor], Any], precondition: Map | None = None
) -> Iterator[tuple[Tensor, Any, Tensor, Any]]:
    """The iterates on Ax = b: x, its squared residual, and the direction and curvature of the step to it.

    `inner` gives a number for one system, or a column for a system in each row, and then no value is read.
    """
    x, residual = torch.zeros_like(b), b
    direction = b if precondition is None else precondition(b)
    first = size = inner(b, direction)
    while True:
        image = apply(direction)
        curvature = inner(direction, image)
        dead = (curvature <= 0) | (size <= SOLVED * first * isinstance(size, Tensor))
        length = _quotient(size, curvature, dead)
        x, residual = _add(x, direction, length), _add(residual, image, -length)
        remaining = inner(residual, residual)
        yield x, remaining, direction, curvature
        scaled = residual if precondition is None else precondition(residual)
        size, before = remaining if precondition is None else inner(residual, scaled), size
        direction = _add(scaled, direction, _quotient(size, before, dead))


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
    """Minimize ⟨x, Ax⟩/2 − ⟨b, x⟩ for symmetric A = `apply`, until ‖b − Ax‖ ≤ tol ‖b‖.

    With a `radius` it stops where the path, or a direction of negative curvature, leaves that ball (Steihaug's rule).
    Without one, negative curvature ends it at the point reached, or at the first direction if it has not moved.

    Args:
        apply: x ↦ Ax.
        b: The right side.
        tol: The relative residual to reach.
        max_iter: By default ten times the size of b.
        precondition: A function near the inverse of A, or None.
        radius: That of the trust region.

    Returns:
        x, and the number of steps.

    Examples:
        >>> tp.linalg.conjugate_gradient(lambda v: torch.tensor([1.0, 4.0]) * v, torch.ones(2), tol=0.01)
        (tensor([1.0000, 0.2500]), 2)
    """
    x, count, size = torch.zeros_like(b), 0, dot(b, b)
    steps = cg_steps(apply, b, dot, precondition)
    while size > 0 and count < (max_iter or 10 * b.numel()):
        (moved, remaining, direction, curvature), count = next(steps), count + 1
        if radius < math.inf and not (curvature > 0 and norm(moved) < radius) and dot(direction, direction) != 0:
            return _to_boundary(x, direction, radius), count
        if not curvature > 0:
            return (x if count > 1 else direction), count
        x = moved
        if remaining <= tol**2 * size:
            break
    return x, count
