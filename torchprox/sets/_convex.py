"""Convex sets of vectors: boxes, balls, cones and the simplex."""

from collections.abc import Sequence

from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator, PureTorch, check_operator, flatten
from torchprox._core.points import Dim, Points, check_dim, flat_rows, row_norms
from torchprox._core.set import LinearLimits, Set
from torchprox.functional import _jacobians
from torchprox.functional._cones import share_group_budget
from torchprox.functional._entrywise import check_bounds

SUBLEVEL_ERROR = 1e-8  # a small set far from the input is resolved only to the input's rounding


class Box(PureTorch, Set):
    """{x : lower ≤ x ≤ upper}. A bound is a number, a tensor that broadcasts, or None.

    Args:
        lower: A number, a tensor that broadcasts, or None for no bound.
        upper: Likewise.

    Examples:
        >>> tp.sets.Box(0, 1).project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([1.0000, 0.0000, 0.5000])
    """

    separable = keeps_members = True

    def __init__(self, lower: Scalar | None = None, upper: Scalar | None = None) -> None:
        self.lower, self.upper = check_bounds(lower, upper)

    def project(self, x: Tensor) -> Tensor:
        return P.project_box(x, self.lower, self.upper)

    @property
    def survives_zeroing(self) -> bool:
        if isinstance(self.lower, Tensor) or isinstance(self.upper, Tensor):  # reading them would wait for a device
            return False
        return self.lower <= 0 <= self.upper

    def inequalities_on(self, x: Tensor) -> LinearLimits | None:
        return (
            LinearLimits(None, flat_rows(self.lower, x), flat_rows(self.upper, x)) if self._projects_as(Box) else None
        )


class Nonnegative(Box):
    """{x : x ≥ 0}.

    Examples:
        >>> tp.sets.Nonnegative().project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([3.0000, 0.0000, 0.5000])
    """

    def __init__(self) -> None:
        super().__init__(0.0)

    def __repr__(self) -> str:
        return "Nonnegative()"


class RadiusSet(PureTorch, Set):
    """A set with a radius and a `dim`."""

    def __init__(self, radius: Scalar = 1.0, dim: Dim = None) -> None:
        self.radius, self.dim = checks.scalar(radius, "radius"), check_dim(dim)


class LinfBall(RadiusSet):
    """{x : max|xᵢ| ≤ radius}.

    Args:
        radius: A nonnegative number, or a tensor that broadcasts.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.LinfBall().project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([ 1.0000, -1.0000,  0.5000])
    """

    separable = ignores_signs = True

    def project(self, x: Tensor) -> Tensor:
        return P.project_linf_ball(x, self.radius)


class L1Ball(RadiusSet):
    """{x : Σ|xᵢ| ≤ radius}.

    Args:
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.L1Ball(2.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.5000, 1.5000])
    """

    ignores_signs = True

    def project(self, x: Tensor) -> Tensor:
        return P.project_l1_ball(x, self.radius, self.dim)


class L2Ball(RadiusSet):
    """{x : ‖x‖₂ ≤ radius}.

    Args:
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.L2Ball().project(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    ignores_signs = True

    def project(self, x: Tensor) -> Tensor:
        return P.project_l2_ball(x, self.radius, self.dim)

    def jacobians(self, x: Tensor) -> Tensor | None:
        if not self._projects_as(L2Ball):
            return None
        points = self._points(x)
        return _jacobians.of_ball(points.rows, points.per_point(self.radius, "radius"))


class Simplex(RadiusSet):
    """{x ≥ 0 : Σxᵢ = radius}.

    Args:
        radius: The sum: a number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.Simplex().project(torch.tensor([1.8, 1.2, 0.0]))
        tensor([0.8000, 0.2000, 0.0000])
    """

    def project(self, x: Tensor) -> Tensor:
        return P.project_simplex(x, self.radius, self.dim)

    def jacobians(self, x: Tensor) -> Tensor | None:
        return _jacobians.of_simplex(self._points(self.project(x)).rows) if self._projects_as(Simplex) else None


class NonnegativeBall(RadiusSet):
    """{x ≥ 0 : ‖x‖₂ ≤ radius}.

    Args:
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.NonnegativeBall().project(torch.tensor([3.0, -1.0, 4.0]))
        tensor([0.6000, 0.0000, 0.8000])
    """

    def project(self, x: Tensor) -> Tensor:
        return P.project_nonnegative_ball(x, self.radius, self.dim)


class GroupL1Ball(PureTorch, Set):
    """{x : Σ‖group‖₂ ≤ radius}, where a group spans the dims `dim`. Several parameters share the radius.

    Args:
        radius: The limit on the sum.
        dim: The dims that one group spans.

    Examples:
        >>> tp.sets.GroupL1Ball(2.5).project(torch.tensor([[3.0, 4.0], [0.0, 1.0]]))
        tensor([[1.5000, 2.0000],
                [0.0000, 0.0000]])
    """

    ignores_signs = sees_axes = True

    def __init__(self, radius: Scalar = 1.0, dim: Dim = -1) -> None:
        self.radius, self.group_dim = checks.scalar(radius, "radius"), check_dim(dim)

    def project(self, x: Tensor) -> Tensor:
        return P.project_group_l1_ball(x, self.radius, self.group_dim)

    def prox_parameters(self, parameters: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        return share_group_budget(parameters, self.radius, self.group_dim)

    def contains_parameters(self, parameters: Sequence[Tensor]) -> bool:
        norms = [row_norms(Points(p, self.group_dim, complex_ok=True).rows) for p in parameters]
        return bool(L1Ball(self.radius).contains(flatten(norms).to(parameters[0].real.dtype)))


class SecondOrderCone(PureTorch, Set):
    """{(u, t) : ‖u‖₂ ≤ t}, where t is the last entry.

    Args:
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.SecondOrderCone().project(torch.tensor([3.0, 4.0, 0.0]))
        tensor([1.5000, 2.0000, 2.5000])
    """

    def __init__(self, dim: Dim = None) -> None:
        self.dim = check_dim(dim)

    def project(self, x: Tensor) -> Tensor:
        return P.project_second_order_cone(x, self.dim)

    def jacobians(self, x: Tensor) -> Tensor | None:
        return _jacobians.of_second_order_cone(self._points(x).rows) if self._projects_as(SecondOrderCone) else None


class Monotone(PureTorch, Set):
    """{x : x₁ ≤ x₂ ≤ …}, or the reverse order.

    Args:
        increasing: If False, the entries must not rise.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.Monotone().project(torch.tensor([1.0, 3.0, 2.0]))
        tensor([1.0000, 2.5000, 2.5000])
    """

    needs_data = True

    def __init__(self, increasing: bool = True, dim: Dim = None) -> None:
        self.increasing, self.dim = increasing, check_dim(dim)

    def project(self, x: Tensor) -> Tensor:
        return P.project_monotone(x, self.increasing, self.dim)


class Sublevel(PureTorch, Set):
    """{x : op(x) ≤ level}, for any operator with a prox. The projection is exact if `op` is convex.

    Args:
        op: The operator g.
        level: A number, or one for each point.

    Examples:
        >>> tp.sets.Sublevel(tp.penalties.L1(), 2.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.5000, 1.5000])
    """

    needs_data = True

    def __init__(self, op: Operator, level: Scalar) -> None:
        self.op, self.level = check_operator(op, "op"), checks.scalar(level, "level", signed=True)
        self.convex, self.dim, self.on_matrices = op.convex, op.dim, op.on_matrices
        self.vmappable = op.vmappable

    def _points(self, x: Tensor) -> Points:
        return self.op._points(x)

    def project(self, x: Tensor) -> Tensor:
        return P.project_sublevel(x, self.op, self.level)

    def _roundoff(self, points: Points) -> float:
        return super()._roundoff(points) + SUBLEVEL_ERROR
