"""Penalties that are sums over the entries, beside the ℓ1 norm."""

import math

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, squares
from torchprox.functional._shrinkage import mcp, scad
from torchprox.penalties._base import Penalty


class SquaredL2(Penalty):
    """weight ‖x‖² / 2.

    Args:
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.SquaredL2(), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(5.1250), tensor([ 1.5000, -0.5000,  0.2500]))
    """

    separable = ignores_signs = is_smooth = True

    def _value(self, rows: Tensor) -> Tensor:
        return squares(rows) / 2

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_squared_l2(x, step)


class Huber(Penalty):
    """weight Σ h(xᵢ), where h is |x|²/2 up to |x| = delta, and delta (|x| − delta/2) beyond.

    Args:
        weight: A nonnegative number, or a tensor of them.
        delta: Where the square turns into a line.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.Huber(), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(3.1250), tensor([ 2.0000, -0.5000,  0.2500]))
    """

    separable = ignores_signs = is_smooth = True

    def __init__(self, weight: Scalar = 1.0, delta: Scalar = 1.0, dim: Dim = None) -> None:
        super().__init__(weight, dim)
        self.delta = checks.parameter(delta, "delta", strict=True)

    def _value(self, rows: Tensor) -> Tensor:
        inner = rows.abs().clamp(max=checks.placed(self.delta, "delta", rows))
        return inner * (rows.abs() - inner / 2)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_huber(x, step, self.delta)


class LogBarrier(Penalty):
    """−weight Σ log xᵢ, and inf outside x > 0.

    Args:
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.LogBarrier(), torch.tensor([3.0, 4.0])
        >>> g(x), g.prox(x)
        (tensor(-2.4849), tensor([3.3028, 4.2361]))
    """

    separable = True

    def _value(self, rows: Tensor) -> Tensor:
        return torch.where(rows <= 0, math.inf, -rows.log())

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_log_barrier(x, step)


class Concave(Penalty):
    """A sum of a concave function of each magnitude."""

    convex, separable, ignores_signs = False, True, True


class L0(Concave):
    """weight × the number of nonzeros.

    Args:
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.L0(), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(3.), tensor([3., 0., 0.]))
    """

    def _value(self, rows: Tensor) -> Tensor:
        return torch.where(rows.isnan(), rows.real, rows.abs().sign())

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_l0(x, step)


class LHalf(Concave):
    """weight Σ √|xᵢ|.

    Args:
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.LHalf(), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(3.4392), tensor([2.6955, 0.0000, 0.0000]))
    """

    def _value(self, rows: Tensor) -> Tensor:
        return rows.abs().sqrt()

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_l_half(x, step)


class MCP(Concave):
    """The minimax concave penalty: Σ level |xᵢ| − xᵢ² / (2 gamma), each term constant from |x| = gamma level on.

    Args:
        level: The slope at zero.
        gamma: The penalty is flat from gamma × level on.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.MCP(gamma=4.0), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(3.2188), tensor([2.6667, -0.0000, 0.0000]))
    """

    def __init__(self, level: Scalar = 1.0, gamma: Scalar = 3.0, dim: Dim = None) -> None:
        super().__init__(1.0, dim)
        self.level, self.gamma = checks.parameter(level, "level"), checks.parameter(gamma, "gamma", strict=True)

    def _value(self, rows: Tensor) -> Tensor:
        return mcp(rows.abs(), self.level, self.gamma)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_mcp(x, step, self.level, self.gamma)


class SCAD(Concave):
    """A sum of terms whose slope is `level` up to |x| = level, and falls linearly to zero at gamma level.

    Args:
        level: The slope at zero.
        gamma: The penalty is flat from gamma × level on.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.SCAD(), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(3.7593), tensor([2.5882, -0.0000, 0.0000]))
    """

    def __init__(self, level: Scalar = 1.0, gamma: Scalar = 3.7, dim: Dim = None) -> None:
        super().__init__(1.0, dim)
        self.level, self.gamma = checks.parameter(level, "level"), checks.parameter(gamma, "gamma", 1.0, strict=True)

    def _value(self, rows: Tensor) -> Tensor:
        return scad(rows.abs(), self.level, self.gamma)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_scad(x, step, self.level, self.gamma)


class LogSum(Concave):
    """weight Σ log(1 + |xᵢ| / scale).

    Args:
        weight: A nonnegative number, or a tensor of them.
        scale: The size at which the logarithm bends.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.LogSum(), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(2.4849), tensor([2.7321, -0.0000, 0.0000]))
    """

    def __init__(self, weight: Scalar = 1.0, scale: Scalar = 1.0, dim: Dim = None) -> None:
        super().__init__(weight, dim)
        self.scale = checks.parameter(scale, "scale", strict=True)

    def _value(self, rows: Tensor) -> Tensor:
        return (rows.abs() / checks.placed(self.scale, "scale", rows)).log1p()

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_log_sum(x, step, self.scale)
