"""Boxes, balls and the simplex."""

from torch import Tensor

from torchprox import _checks
from torchprox import functional as P
from torchprox._checks import Scalar
from torchprox._operator import Set
from torchprox._points import Dim, check_dim
from torchprox.functional._entrywise import check_bounds


class Box(Set):
    """{x : lower ≤ x ≤ upper}. A bound is a number, a tensor that broadcasts, or None."""

    separable = _exact = True

    def __init__(self, lower: Scalar | None = None, upper: Scalar | None = None) -> None:
        self.lower, self.upper = check_bounds(lower, upper)

    def project(self, x: Tensor) -> Tensor:
        return P.project_box(x, self.lower, self.upper)


class Nonnegative(Box):
    """{x : x ≥ 0}."""

    def __init__(self) -> None:
        super().__init__(0.0)

    def __repr__(self) -> str:
        return "Nonnegative()"


class RadiusSet(Set):
    """A set with a radius and a `dim`."""

    def __init__(self, radius: Scalar = 1.0, dim: Dim = None) -> None:
        self.radius, self.dim = _checks.scalar(radius, "radius"), check_dim(dim)


class LinfBall(RadiusSet):
    """{x : max|xᵢ| ≤ radius}."""

    separable = _absolute = True

    def project(self, x: Tensor) -> Tensor:
        return P.project_linf_ball(x, self.radius)


class L1Ball(RadiusSet):
    """{x : Σ|xᵢ| ≤ radius}."""

    _absolute = True

    def project(self, x: Tensor) -> Tensor:
        return P.project_l1_ball(x, self.radius, self.dim)


class L2Ball(RadiusSet):
    """{x : ‖x‖₂ ≤ radius}."""

    _absolute = True

    def project(self, x: Tensor) -> Tensor:
        return P.project_l2_ball(x, self.radius, self.dim)


class Simplex(RadiusSet):
    """{x ≥ 0 : Σxᵢ = radius}."""

    def project(self, x: Tensor) -> Tensor:
        return P.project_simplex(x, self.radius, self.dim)
