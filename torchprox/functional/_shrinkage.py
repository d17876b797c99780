"""Proxes of penalties that act on each magnitude, convex or not. Where two minimizers tie, the smaller is taken."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, as_tensor, promote, squares
from torchprox.functional._entrywise import project_linf_ball, prox_l1
from torchprox.functional._euclidean import prox_l2


def entrywise(x: Tensor, step: Scalar, rule: Callable[[Tensor, Tensor], Tensor], *, complex_ok: bool = True) -> Tensor:
    """rule(x, step), with both checked and in the type that they compute in."""
    x = checks.tensor(x, complex_ok=complex_ok)
    work = promote(x)
    return rule(work, as_tensor(checks.broadcast(step, "step", work), work)).to(x.dtype)


def _on_magnitudes(x: Tensor, step: Scalar, rule: Callable[..., Tensor], **parameters: Scalar) -> Tensor:
    def signed(x: Tensor, s: Tensor) -> Tensor:
        return rule(x.abs(), s, *(checks.placed(v, name, x) for name, v in parameters.items())) * x.sgn()

    return entrywise(x, step, signed)


def prox_squared_l2(x: Tensor, step: Scalar) -> Tensor:
    """The prox of ‖u‖² / 2: x / (1 + step).

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_squared_l2(torch.tensor([3.0, -1.0, 0.5]), 1.0)
        tensor([ 1.5000, -0.5000,  0.2500])
    """
    x = checks.tensor(x, complex_ok=True)
    work = promote(x)
    return (work * (1 / (1 + checks.broadcast(step, "step", work)))).to(x.dtype)


def prox_huber(x: Tensor, step: Scalar, delta: Scalar = 1.0) -> Tensor:
    """The prox of Σ h(uᵢ), where h is |u|²/2 up to |u| = delta, and delta (|u| − delta/2) beyond.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        delta: Where the square turns into a line.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_huber(torch.tensor([3.0, -1.0, 0.5]), 1.0)
        tensor([ 2.0000, -0.5000,  0.2500])
    """
    delta = checks.parameter(delta, "delta", strict=True)

    def rule(x: Tensor, s: Tensor) -> Tensor:
        return prox_l1(x, checks.placed(delta, "delta", x) * (1 + s)) + project_linf_ball(x / (1 + s), delta)

    return entrywise(x, step, rule)


def prox_log_barrier(x: Tensor, step: Scalar) -> Tensor:
    """The prox of −Σ log uᵢ: (x + √(x² + 4 step)) / 2.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_log_barrier(torch.tensor([3.0, 4.0]), 1.0)
        tensor([3.3028, 4.2361])
    """

    def rule(x: Tensor, s: Tensor) -> Tensor:
        root = (x.square() + 4 * s).sqrt() if torch.onnx.is_in_onnx_export() else torch.hypot(x, 2 * s.sqrt())
        larger = (torch.where(x < 0, -x, x) + root) / 2
        return torch.where(x < 0, s / larger, larger)  # the two roots multiply to −step, which avoids cancellation

    return entrywise(x, step, rule, complex_ok=False)


def prox_sparse_group(x: Tensor, step: Scalar, l1: Scalar = 1.0, l2: Scalar = 1.0, dim: Dim = -1) -> Tensor:
    """The prox of l1 Σ|uᵢ| + l2 Σ‖group‖₂, where a group spans the dims `dim`.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        l1: The weight of the ℓ1 term.
        l2: The weight of the ℓ2 term.
        dim: The dims that one group spans.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_sparse_group(torch.tensor([4.0, 5.0, 0.5]), 1.0)
        tensor([2.4000, 3.2000, 0.0000])
    """
    x, step = checks.tensor(x, complex_ok=True), checks.scalar(step, "step")
    shrunk = prox_l1(promote(x), step * checks.parameter(l1, "l1"))
    return prox_l2(shrunk, step * checks.parameter(l2, "l2"), dim).to(x.dtype)


def prox_l0(x: Tensor, step: Scalar) -> Tensor:
    """The prox of the number of nonzeros: keep what exceeds √(2 step).

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_l0(torch.tensor([3.0, -1.0, 0.5]), 1.0)
        tensor([3., 0., 0.])
    """
    if not isinstance(step, Tensor):
        x = checks.tensor(x, complex_ok=True)
        if not x.is_complex():
            return promote(x).hardshrink(math.sqrt(2 * checks.scalar(step, "step"))).to(x.dtype)
    return entrywise(x, step, lambda x, s: x.masked_fill(x.abs() <= (2 * s).sqrt(), 0))


def prox_l_half(x: Tensor, step: Scalar) -> Tensor:
    """The prox of Σ √|uᵢ|, by the trigonometric root of a cubic.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_l_half(torch.tensor([3.0, -1.0, 0.5]), 1.0)
        tensor([2.6955, 0.0000, 0.0000])
    """

    def rule(x: Tensor, s: Tensor) -> Tensor:
        size, knee = x.abs(), s ** (2 / 3)
        dropped = size <= 1.5 * knee
        ratio = knee / size.masked_fill(dropped, math.inf)
        angle = (3**1.5 / 4 * ratio**1.5).acos()
        return (x * (2 / 3) * (1 + (2 / 3 * (math.pi - angle)).cos())).masked_fill(dropped, 0)

    return entrywise(x, step, rule)


def mcp(size: Tensor, level: Scalar, gamma: Scalar) -> Tensor:
    """The minimax concave penalty of magnitudes."""
    level, gamma = checks.placed(level, "level", size), checks.placed(gamma, "gamma", size)
    size = size.clamp(max=gamma * level)
    return size * (level - size / (2 * gamma))


def prox_mcp(x: Tensor, step: Scalar, level: Scalar = 1.0, gamma: Scalar = 3.0) -> Tensor:
    """The prox of the minimax concave penalty: level |u| − u² / (2 gamma), constant from |u| = gamma level on.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        level: The slope at zero.
        gamma: The penalty is flat from gamma × level on.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_mcp(torch.tensor([3.0, -1.0, 0.5]), 1.0, gamma=4.0)
        tensor([2.6667, -0.0000, 0.0000])
    """
    level, gamma = checks.parameter(level, "level"), checks.parameter(gamma, "gamma", strict=True)

    def rule(size: Tensor, s: Tensor, level: Scalar, gamma: Scalar) -> Tensor:
        gentle = s < gamma
        firm = (size - s * level).clamp(min=0) / torch.where(gentle, 1 - s / gamma, math.inf)
        return torch.where(size > level * torch.where(gentle, gamma, (s.detach() * gamma).sqrt()), size, firm)

    return _on_magnitudes(x, step, rule, level=level, gamma=gamma)


def scad(size: Tensor, level: Scalar, gamma: Scalar) -> Tensor:
    """The smoothly clipped absolute deviation of magnitudes."""
    level = checks.placed(level, "level", size)
    return level * size.clamp(max=level) + mcp((size - level).clamp(min=0), level, gamma - 1)


def prox_scad(x: Tensor, step: Scalar, level: Scalar = 1.0, gamma: Scalar = 3.7) -> Tensor:
    """The prox of SCAD, whose slope is `level` up to |u| = level and falls to zero at gamma level.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        level: The slope at zero.
        gamma: The penalty is flat from gamma × level on.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_scad(torch.tensor([3.0, -1.0, 0.5]), 1.0)
        tensor([2.5882, -0.0000, 0.0000])
    """
    level, gamma = checks.parameter(level, "level"), checks.parameter(gamma, "gamma", 1.0, strict=True)

    def rule(size: Tensor, s: Tensor, level: Scalar, gamma: Scalar) -> Tensor:
        gentle, t = s < gamma - 1, s.detach()
        soft = (size - s * level).clamp(min=0)
        bend = torch.where(gentle, s, 0.0) / torch.where(gentle, gamma - 1 - s, 1.0)
        jump = torch.where(t < gamma + 1, (gamma + 1 + t) / 2, (t * (gamma + 1)).sqrt())  # where the two ends tie
        return torch.where(size > level * torch.where(gentle, gamma, jump), size, soft + bend * (soft - level).relu())

    return _on_magnitudes(x, step, rule, level=level, gamma=gamma)


def prox_log_sum(x: Tensor, step: Scalar, scale: Scalar = 1.0) -> Tensor:
    """The prox of Σ log(1 + |uᵢ| / scale).

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        scale: The size at which the logarithm bends.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_log_sum(torch.tensor([3.0, -1.0, 0.5]), 1.0)
        tensor([2.7321, -0.0000, 0.0000])
    """
    scale = checks.parameter(scale, "scale", strict=True)

    def rule(size: Tensor, s: Tensor, scale: Scalar) -> Tensor:
        square = squares(size + scale) - 4 * s
        larger = ((size - scale).abs() + square.clamp(min=torch.finfo(s.dtype).tiny).sqrt()) / 2
        u = torch.where(size >= scale, larger, (size * scale - s) / larger).clamp(min=0)
        with torch.no_grad():
            worse = (u * (u / 2 - size) + s * (u / scale).log1p() >= 0) | (square <= 0)
        return u.masked_fill(worse, 0)

    return _on_magnitudes(x, step, rule, scale=scale)
