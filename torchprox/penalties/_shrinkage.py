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
    """weight ‖x‖² / 2."""

    separable = ignores_signs = is_smooth = True

    def _value(self, rows: Tensor) -> Tensor:
        return squares(rows) / 2

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_squared_l2(x, step)


class Huber(Penalty):
    """weight Σ h(xᵢ), where h is |x|²/2 up to |x| = delta, and delta (|x| − delta/2) beyond."""

    separable = ignores_signs = is_smooth = True

    def __init__(self, weight: Scalar = 1.0, delta: float = 1.0, dim: Dim = None) -> None:
        super().__init__(weight, dim)
        self.delta = checks.number(delta, "delta", strict=True)

    def _value(self, rows: Tensor) -> Tensor:
        inner = rows.abs().clamp(max=self.delta)
        return inner * (rows.abs() - inner / 2)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_huber(x, step, self.delta)


class LogBarrier(Penalty):
    """−weight Σ log xᵢ, and inf outside x > 0."""

    separable = True

    def _value(self, rows: Tensor) -> Tensor:
        return torch.where(rows <= 0, math.inf, -rows.log())

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_log_barrier(x, step)


class Concave(Penalty):
    """A sum of a concave function of each magnitude."""

    convex, separable, ignores_signs = False, True, True


class L0(Concave):
    """weight × the number of nonzeros."""

    def _value(self, rows: Tensor) -> Tensor:
        return torch.where(rows.isnan(), rows.real, rows.abs().sign())

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_l0(x, step)


class LHalf(Concave):
    """weight Σ √|xᵢ|."""

    def _value(self, rows: Tensor) -> Tensor:
        return rows.abs().sqrt()

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_l_half(x, step)


class MCP(Concave):
    """The minimax concave penalty: Σ level |xᵢ| − xᵢ² / (2 gamma), each term constant from |x| = gamma level on."""

    def __init__(self, level: float = 1.0, gamma: float = 3.0, dim: Dim = None) -> None:
        super().__init__(1.0, dim)
        self.level, self.gamma = checks.number(level, "level"), checks.number(gamma, "gamma", strict=True)

    def _value(self, rows: Tensor) -> Tensor:
        return mcp(rows.abs(), self.level, self.gamma)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_mcp(x, step, self.level, self.gamma)


class SCAD(Concave):
    """A sum of terms whose slope is `level` up to |x| = level, and falls linearly to zero at gamma level."""

    def __init__(self, level: float = 1.0, gamma: float = 3.7, dim: Dim = None) -> None:
        super().__init__(1.0, dim)
        self.level, self.gamma = checks.number(level, "level"), checks.number(gamma, "gamma", 1.0, strict=True)

    def _value(self, rows: Tensor) -> Tensor:
        return scad(rows.abs(), self.level, self.gamma)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_scad(x, step, self.level, self.gamma)


class LogSum(Concave):
    """weight Σ log(1 + |xᵢ| / scale)."""

    def __init__(self, weight: Scalar = 1.0, scale: float = 1.0, dim: Dim = None) -> None:
        super().__init__(weight, dim)
        self.scale = checks.number(scale, "scale", strict=True)

    def _value(self, rows: Tensor) -> Tensor:
        return (rows.abs() / self.scale).log1p()

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_log_sum(x, step, self.scale)
