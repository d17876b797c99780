"""The projection on a sublevel set, through the prox."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import TINY, needs_grad, require_double, widen
from torchprox._kernels import on_host
from torchprox.linalg._roots import positive_root

LEVEL_SLACK = 1e-9  # the relative miss of the level that is not taken for an empty set


def sublevel_step(value: Callable[[Tensor], Tensor], level: Tensor, op: Any, differentiable: bool) -> Tensor:
    """The least step of the prox of `op` whose result has value(step) ≤ level."""
    require_double("Sublevel", level)  # the search spans sixty orders of magnitude
    ones = torch.ones_like(level)
    step = positive_root(lambda t: level - value(t), TINY * ones, ones / TINY, differentiable)
    if on_host(step) and (2 * TINY * step > 1).any() and (value(step) > level + LEVEL_SLACK * level.abs() + TINY).any():
        raise ValueError(f"the set is empty: {op!r} does not come down to level={float(level.min()):g}")
    return step


def project_sublevel(x: Tensor, op: Any, level: Scalar) -> Tensor:
    """Project on {u : op(u) ≤ level}: the prox of op at the step that brings its value down to `level`.

    This is exact for a convex operator. For another, the result is in the set, and need not be the nearest point.

    Args:
        x: The points.
        op: The operator g.
        level: A number, or one for each point.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_sublevel(torch.tensor([3.0, 4.0]), tp.penalties.L1(), 2.0)
        tensor([0.5000, 1.5000])
    """
    x = checks.tensor(x, complex_ok=True)
    wide = widen(x)
    points = op._points(wide)
    if x.numel() == 0:
        return x.clone()
    level = points.column(level, "level", signed=True)

    def value_after(step: Tensor) -> Tensor:
        return op.finite_values(op.prox(wide, step.reshape(points.kept_shape))).reshape(-1, 1)

    value = op(wide).reshape(-1, 1)
    step = sublevel_step(value_after, level, op, needs_grad(x, level, value))
    moved = points.to_rows(op.prox(wide, step.reshape(points.kept_shape)))
    return points.finish(torch.where((value <= level) & (value < math.inf), points.rows, moved)).to(x.dtype)
