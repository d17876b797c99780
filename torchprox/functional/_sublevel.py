"""The projection on a sublevel set, through the prox."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox import _checks
from torchprox._checks import Scalar
from torchprox._kernels import on_host
from torchprox._points import needs_grad, widen
from torchprox.linalg._roots import positive_root


def project_sublevel(x: Tensor, op: Any, level: Scalar) -> Tensor:
    """Project on {u : op(u) ≤ level}: the prox of op at the step that brings its value down to `level`.

    This is exact for a convex operator. For another, the result is in the set, and need not be the nearest point.
    """
    x = _checks.tensor(x, complex_ok=True)
    points = op._points(wide := widen(x))
    if x.numel() == 0:
        return x.clone()
    level = points.column(level, "level", signed=True)

    def room(step: Tensor) -> Tensor:
        return level - op._finite_values(op.prox(wide, step.reshape(points.kept_shape))).reshape(-1, 1)

    ones = torch.ones_like(points.rows.real[:, :1])
    step = positive_root(room, 1e-30 * ones, 1e30 * ones, needs_grad(x, level))
    if on_host(step) and (step > 0.99e30).any() and (room(step) < -1e-9 * level.abs() - 1e-30).any():
        raise ValueError(f"the set is empty: {op!r} does not come down to level={float(level.min()):g}")
    moved = points.to_rows(op.prox(wide, step.reshape(points.kept_shape)))
    value = op(wide).reshape(-1, 1)
    return points.finish(torch.where((value <= level) & (value < math.inf), points.rows, moved)).to(x.dtype)
