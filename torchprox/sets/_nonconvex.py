"""Spheres, complementarity, sparse sets with further limits, and sets of levels."""

from typing import Any

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import PureTorch
from torchprox._core.points import Dim, check_dim
from torchprox._core.set import Set
from torchprox.functional._discrete import check_levels, check_pair, check_sparse_bounds
from torchprox.sets._convex import RadiusSet


class Sphere(RadiusSet):
    """{x : ‖x‖₂ = radius}.

    Args:
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.Sphere(10.0).project(torch.tensor([3.0, 4.0]))
        tensor([6., 8.])
    """

    convex, moves_freely = False, True

    def project(self, x: Tensor) -> Tensor:
        return P.project_sphere(x, self.radius, self.dim)


class NonnegativeSphere(RadiusSet):
    """{x ≥ 0 : ‖x‖₂ = radius}.

    Args:
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.NonnegativeSphere(10.0).project(torch.tensor([3.0, -1.0, 4.0]))
        tensor([6., 0., 8.])
    """

    convex, moves_freely = False, True

    def project(self, x: Tensor) -> Tensor:
        return P.project_nonnegative_sphere(x, self.radius, self.dim)


class Complementarity(PureTorch, Set):
    """{(u, v) ≥ 0 : uᵢvᵢ = 0}, where u and v are the two halves of `dim`.

    Args:
        dim: The dim that holds u and then v.

    Examples:
        >>> tp.sets.Complementarity().project(torch.tensor([3.0, -1.0, 0.5, 2.0]))
        tensor([3., 0., 0., 2.])
    """

    convex, keeps_members = False, True
    dim: int

    def __init__(self, dim: int = -1) -> None:
        self.dim = checks.integer(dim, "dim", -64)

    def project(self, x: Tensor) -> Tensor:
        return P.project_complementarity(x, self.dim)


class SparseBox(PureTorch, Set):
    """{lower ≤ x ≤ upper : at most k nonzeros}. The bounds must allow zero.

    Args:
        k: The most nonzeros.
        lower: A number, a tensor that broadcasts, or None for no bound.
        upper: Likewise.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.SparseBox(1, -1.0, 2.0).project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([2., 0., 0.])
    """

    convex, keeps_members = False, True

    def __init__(self, k: int, lower: Scalar | None, upper: Scalar | None, dim: Dim = None) -> None:
        self.k, self.dim = checks.integer(k, "k"), check_dim(dim)
        self.lower, self.upper = check_sparse_bounds(lower, upper)

    def project(self, x: Tensor) -> Tensor:
        return P.project_sparse_box(x, self.k, self.lower, self.upper, self.dim)


class SparseNonnegative(SparseBox):
    """{x ≥ 0 : at most k nonzeros}.

    Args:
        k: The most nonzeros.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.SparseNonnegative(2).project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([3.0000, 0.0000, 0.5000])
    """

    def __init__(self, k: int, dim: Dim = None) -> None:
        super().__init__(k, 0.0, None, dim)


class SparseSimplex(RadiusSet):
    """{x ≥ 0 : Σxᵢ = radius, at most k nonzeros}.

    Args:
        k: The most nonzeros.
        radius: The sum: a number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.SparseSimplex(2).project(torch.tensor([0.5, 0.4, 0.3]))
        tensor([0.5500, 0.4500, 0.0000])
    """

    convex = False

    def __init__(self, k: int, radius: Scalar = 1.0, dim: Dim = None) -> None:
        self.k = checks.integer(k, "k", 1)
        super().__init__(radius, dim)

    def project(self, x: Tensor) -> Tensor:
        return P.project_sparse_simplex(x, self.k, self.radius, self.dim)


class Levels(PureTorch, Set):
    """A set that limits each entry to separate values."""

    convex, separable, keeps_members = False, True, True


class Binary(Levels):
    """{x : each entry is `low` or `high`}.

    Args:
        low: The smaller value.
        high: The larger value.

    Examples:
        >>> tp.sets.Binary(-1, 1).project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([ 1., -1.,  1.])
    """

    def __init__(self, low: Scalar = 0.0, high: Scalar = 1.0) -> None:
        self.low, self.high = check_pair(low, high)

    def project(self, x: Tensor) -> Tensor:
        return P.project_binary(x, self.low, self.high)


class Integer(Levels):
    """{x : each entry is an integer within the bounds}.

    Args:
        lower: A number, or None for no bound.
        upper: Likewise.

    Examples:
        >>> tp.sets.Integer(0, 3).project(torch.tensor([0.4, 1.6, 7.0]))
        tensor([0., 2., 3.])
    """

    def __init__(self, lower: Scalar | None = None, upper: Scalar | None = None) -> None:
        self.lower, self.upper = lower, upper
        shape = torch.broadcast_shapes(*(getattr(bound, "shape", ()) for bound in (lower, upper)))
        self.project(checks.array(0.0, "x").expand(shape))

    def project(self, x: Tensor) -> Tensor:
        return P.project_integer(x, self.lower, self.upper)


class Grid(Levels):
    """{x : each entry is one of `levels`}, as for quantization.

    Args:
        levels: A vector of the allowed values.

    Examples:
        >>> tp.sets.Grid([-2.0, 0.0, 2.0]).project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([ 2., -2.,  0.])
    """

    def __init__(self, levels: Any) -> None:
        checked = check_levels(levels)
        self.levels = levels if checked.requires_grad else checked

    def project(self, x: Tensor) -> Tensor:
        return P.project_grid(x, self.levels)
