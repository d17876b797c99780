"""Penalties on groups, on sorted magnitudes and on differences."""

import math
from typing import Any

from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import Composition, PureTorch
from torchprox._core.points import Dim, row_norms
from torchprox.functional import _variation as variation
from torchprox.functional._chain import check_weights
from torchprox.functional._dual_steps import MAX_ITER
from torchprox.penalties._base import Penalty
from torchprox.penalties._norms import L1, GroupLasso


class SparseGroup(GroupLasso):
    """l1 Σ|xᵢ| + l2 Σ‖group‖₂, where a group spans the dims `dim`.

    Args:
        l1: The weight of the ℓ1 term.
        l2: The weight of the ℓ2 term.
        dim: The dims that one group spans.

    Examples:
        >>> g, x = tp.penalties.SparseGroup(), torch.tensor([4.0, 5.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(15.9226), tensor([2.4000, 3.2000, 0.0000]))
    """

    vmappable = True

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0, dim: Dim = -1) -> None:
        super().__init__(1.0, dim)
        self.l1, self.l2 = checks.parameter(l1, "l1"), checks.parameter(l2, "l2")

    def __call__(self, x: Tensor) -> Tensor:
        return L1(self.l1)(x) + GroupLasso(self.l2, self.dim)(x)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_sparse_group(x, step, self.l1, self.l2, self.dim)


class SortedL1(Penalty):
    """Σ weightsᵢ |x|₍ᵢ₎, with the magnitudes in descending order and weights that do not increase.

    Args:
        weights: A vector that does not increase, with one for each entry.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.SortedL1([2.0, 0.5, 0.5]), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(6.7500), tensor([ 1.0000, -0.5000, -0.0000]))
    """

    ignores_signs = is_homogeneous = needs_data = True

    def __init__(self, weights: Any, dim: Dim = None) -> None:
        super().__init__(1.0, dim)
        self.weights = check_weights(weights)

    def _value(self, rows: Tensor) -> Tensor:
        sizes = rows.abs().sort(descending=True).values
        return (sizes * check_weights(self.weights, rows.shape[-1]).to(sizes)).sum(-1, keepdim=True)

    def __call__(self, x: Tensor) -> Tensor:
        points = self._points(x)
        return points.values(self._value(points.rows.reshape(*points.batch_shape, points.size)))

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_sorted_l1(x, step, self.weights, self.dim)


class TotalVariation(Penalty):
    """weight Σ|xᵢ₊₁ − xᵢ|. The prox is exact.

    Args:
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.TotalVariation(), torch.tensor([0.0, 0.0, 4.0, 4.0])
        >>> g(x), g.prox(x)
        (tensor(4.), tensor([0.5000, 0.5000, 3.5000, 3.5000]))
    """

    is_homogeneous = needs_data = True

    def _value(self, rows: Tensor) -> Tensor:
        return (rows[:, 1:] - rows[:, :-1]).abs().sum(-1, keepdim=True) + 0 * rows[:, :1].abs().sum(-1, keepdim=True)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_total_variation(x, step, self.dim)


class PixelNorms(PureTorch):
    """weight Σ ‖·‖ over the pixels of `differences`. `weight` is a number, or a column with one for each image."""

    is_homogeneous = never_negative = True
    dim = (1, 2, 3, 4)

    def __init__(self, weight: Scalar, isotropic: bool) -> None:
        self.weight = weight[..., None, None, None] if isinstance(weight, Tensor) else weight
        self.isotropic = isotropic

    def __call__(self, x: Tensor) -> Tensor:
        by_pixel = x.flatten(1, 2).movedim(1, -1) if self.isotropic else x.movedim(2, -1)
        lengths = row_norms(by_pixel).flatten(1).sum(1)
        return lengths * (self.weight.flatten() if isinstance(self.weight, Tensor) else self.weight)

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return x.addcmul(x, variation.ball_factors(x, step * self.weight, self.isotropic), value=-1)


class TotalVariation2d(Penalty):
    """weight Σ ‖(∂₁x, ∂₂x)ᵢⱼ‖ on the last two dims, in the ℓ2 norm if `isotropic` and else in ℓ1. It is iterative.

    Args:
        weight: A nonnegative number, or a tensor of them.
        isotropic: Take the ℓ2 norm of the two differences. If False, their ℓ1 norm.
        coupled: The third dim from the end holds colour channels. Their differences share one ℓ2 norm, so that they
            keep their edges in the same places.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Examples:
        >>> g, x = tp.penalties.TotalVariation2d(), torch.tensor([[0.0, 4.0]])
        >>> g(x), g.prox(x)
        (tensor(4.), tensor([[1., 3.]]))
    """

    is_homogeneous = needs_data = True

    def __init__(
        self,
        weight: Scalar = 1.0,
        isotropic: bool = True,
        *,
        coupled: bool = False,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__(weight, (-3, -2, -1) if checks.flag(coupled, "coupled") else (-2, -1))
        self.isotropic, self._tol, self._max_iter = isotropic, tol, max_iter

    @property
    def coupled(self) -> bool:
        """Whether the colour channels share one norm."""
        return self.dim == (-3, -2, -1)

    def composition(self, x: Tensor) -> Composition:
        points = variation.image_points(x, self.coupled)
        shape = variation.image_shape(points)
        return Composition(
            outer=PixelNorms(points.per_point(self.weight, "weight"), self.isotropic),
            forward=lambda x: variation.differences(x.reshape(shape)),
            adjoint=lambda field: variation.minus_divergence(field).reshape(points.x.shape),
            norm=math.sqrt(variation.SQUARED_NORM),
        )

    def __call__(self, x: Tensor) -> Tensor:
        points = variation.image_points(x, self.coupled)
        if points.rows.numel() == 0:
            return points.values(points.rows.real.sum(-1))
        images = points.rows.reshape(variation.image_shape(points))
        return points.values(points.per_point(self.weight, "weight") * self._value(images))

    def _value(self, rows: Tensor) -> Tensor:
        return PixelNorms(1.0, self.isotropic)(variation.differences(rows))[:, None]

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_total_variation_2d(
            x, step, self.isotropic, coupled=self.coupled, tol=self._tol, max_iter=self._max_iter
        )
