"""Maps that act entry by entry."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import promote
from torchprox._kernels import on_host


def _bound(value: Any, name: str, missing: float) -> Scalar:
    """In the bounds of a batch, a NaN spoils only its own sample."""
    if not isinstance(value, (float, int)) and getattr(value, "ndim", 0) > 1:  # a traced number has no attributes
        return checks.array(value, name)
    return checks.scalar(missing if value is None else value, name, signed=True)


def check_bounds(lower: Scalar | None, upper: Scalar | None) -> tuple[Scalar, Scalar]:
    """The bounds of a nonempty box, with None as an infinity."""
    low, high = _bound(lower, "lower", -math.inf), _bound(upper, "upper", math.inf)
    empty = (low > high) | (low == math.inf) | (high == -math.inf)
    if (on_host(empty) and bool(empty.any())) if isinstance(empty, Tensor) else empty:
        raise ValueError(f"the box is empty: lower must not exceed upper, got lower={lower} and upper={upper}")
    return low, high


def clamp(x: Tensor, low: Scalar, high: Scalar) -> Tensor:
    """`torch.clamp` for any mix of numbers and tensors."""
    if isinstance(low, Tensor) or isinstance(high, Tensor):
        return x.clamp(min=low).clamp(max=high)
    return x.clamp(low, high)


def project_box(x: Tensor, lower: Scalar | None = None, upper: Scalar | None = None) -> Tensor:
    """min(max(x, lower), upper). A bound is a number, a tensor that broadcasts, or None for no bound.

    Args:
        x: The points.
        lower: A number, a tensor that broadcasts, or None for no bound.
        upper: Likewise.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_box(torch.tensor([3.0, -1.0, 0.5]), 0, 1)
        tensor([1.0000, 0.0000, 0.5000])
    """
    x = checks.tensor(x)
    work = promote(x)
    low, high = check_bounds(lower, upper)
    low, high = checks.broadcast(low, "lower", work, signed=True), checks.broadcast(high, "upper", work, signed=True)
    return clamp(work, low, high).to(x.dtype)


def project_nonnegative(x: Tensor) -> Tensor:
    """max(x, 0).

    Args:
        x: The points.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_nonnegative(torch.tensor([3.0, -1.0, 0.5]))
        tensor([3.0000, 0.0000, 0.5000])
    """
    return project_box(x, 0.0)


def with_magnitudes(x: Tensor, magnitudes: Tensor) -> Tensor:
    """Complex `x` with new magnitudes and its own phases."""
    return x.sgn() * magnitudes


def project_linf_ball(x: Tensor, radius: Scalar = 1.0) -> Tensor:
    """Project on {u : |uᵢ| ≤ radius for all i}.

    Args:
        x: The points.
        radius: A nonnegative number, or a tensor that broadcasts.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_linf_ball(torch.tensor([3.0, -1.0, 0.5]))
        tensor([ 1.0000, -1.0000,  0.5000])
    """
    x = checks.tensor(x, complex_ok=True)
    work = promote(x)
    radius = checks.broadcast(radius, "radius", work)
    if x.is_complex():
        size = work.abs()
        return torch.where(size <= radius, work, with_magnitudes(work, size.clamp(max=radius))).to(x.dtype)
    return clamp(work, -radius, radius).to(x.dtype)


def prox_l1(x: Tensor, step: Scalar) -> Tensor:
    """The prox of Σ|uᵢ|: sign(x) max(|x| − step, 0).

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_l1(torch.tensor([3.0, -1.0, 0.5]), 1.0)
        tensor([2., 0., 0.])
    """
    x = checks.tensor(x, complex_ok=True)
    work = promote(x)
    step = checks.broadcast(step, "step", work)
    if x.is_complex():
        return (work - project_linf_ball(work, step)).to(x.dtype)
    if isinstance(step, Tensor):
        return (work - torch.where(work.abs() >= step, torch.where(work < 0, -step, step), work)).to(x.dtype)
    return (work - work.clamp(-step, step) if step else work.clone()).to(x.dtype)


def prox_elastic_net(x: Tensor, step: Scalar, l1: Scalar = 1.0, l2: Scalar = 1.0) -> Tensor:
    """The prox of Σ l1 |uᵢ| + l2 |uᵢ|² / 2: prox_l1(x, step l1) / (1 + step l2).

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        l1: The weight of the ℓ1 term.
        l2: The weight of the ℓ2 term.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_elastic_net(torch.tensor([3.0, -1.0, 0.5]), 1.0)
        tensor([1., 0., 0.])
    """
    x = checks.tensor(x, complex_ok=True)
    work = promote(x)
    step, l1, l2 = (checks.broadcast(v, name, work) for v, name in ((step, "step"), (l1, "l1"), (l2, "l2")))
    return (prox_l1(work, step * l1) / (1 + step * l2)).to(x.dtype)
