"""Operators made from one other operator by a rule that keeps its prox."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import read_max
from torchprox._core.operator import Composition, Operator, PureTorch, add_values, check_operator
from torchprox._core.points import Points, as_tensor, promote, squares
from torchprox._core.set import Set
from torchprox.calculus._layout import Layout


def _placed(value: Scalar, name: str, x: Tensor, *, signed: bool = True) -> Scalar:
    return checks.broadcast(value, name, x, signed=signed)


class Transform(PureTorch):
    """Has the traits and the points of the operator inside. Its rules get x in the type that it computes in."""

    def __init__(self, op: Operator) -> None:
        self.op = check_operator(op, "op")
        self.needs_data, self.vmappable = op.needs_data, op.vmappable
        self.on_matrices, self.is_smooth = op.on_matrices, op.is_smooth

    convex = property(lambda self: self.op.convex)  # type: ignore[assignment]
    separable = property(lambda self: self.op.separable)  # type: ignore[assignment]
    solves_for_prox = property(lambda self: self.op.solves_for_prox)  # type: ignore[assignment]
    dim = property(lambda self: self.op.dim)  # type: ignore[assignment]

    def _points(self, x: Tensor) -> Points:
        return self.op._points(x)

    def parameter_view(self, parameter: Tensor) -> Tensor:
        return self.op.parameter_view(parameter)

    def _total(self, entries: Tensor) -> Tensor:
        points = self._points(entries)
        return points.values(points.rows.sum(-1))

    def _factor(self, value: Scalar, name: str, x: Tensor) -> Scalar:
        """A factor of the step, which may differ within a point only if g is separable."""
        if isinstance(value, Tensor) and value.numel() > 1 and not self.separable:
            self._points(x).per_point(value, name, signed=True)
        return checks.placed(value, name, x)

    def _weighted(self, weight: Scalar, values: Tensor, x: Tensor) -> Tensor:
        """The values at the points of x, times a weight for each."""
        if not isinstance(weight, Tensor) or weight.numel() == 1:
            return as_tensor(weight, values).reshape(()) * values if isinstance(weight, Tensor) else weight * values
        points = self._points(x)
        return points.column(weight, "weight").reshape(points.batch_shape) * values

    @abstractmethod
    def _value(self, x: Tensor, inner: Any) -> Tensor:
        """The value, given the function that evaluates the operator inside."""

    @abstractmethod
    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        """The prox, from that of the operator inside and steps that act entry by entry."""

    def __call__(self, x: Tensor) -> Tensor:
        x = checks.tensor(x, complex_ok=True)
        return self._value(x, self.op).to(x.real.dtype)

    def finite_values(self, x: Tensor) -> Tensor:
        return self._value(x, self.op.finite_values)

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        x = checks.tensor(x, complex_ok=True)
        work = promote(x)
        return self._prox(work, _placed(step, "step", work, signed=False)).to(x.dtype)

    def prox_parameters(self, parameters: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        if self.joins_parameters and len(parameters) > 1:
            return self._on(Layout(parameters), step)
        return super().prox_parameters(parameters, step)

    def _on(self, layout: Layout, step: Scalar) -> list[Tensor]:
        """The prox on parameters that form one point. The operator inside still sees their shapes."""
        twin = copy.copy(self)
        vars(twin).update({name: layout.part(v) for name, v in vars(self).items() if isinstance(v, Tensor)})
        twin.op = SimpleNamespace(prox=partial(layout.prox, self.op))
        return layout.unflatten(twin.prox(layout.flatten(layout.parameters), step))


class Scaled(Transform):
    """weight × g(x), also written `weight * op`.

    Args:
        op: The operator g.
        weight: A positive number.

    Examples:
        >>> g = tp.calculus.Scaled(tp.penalties.L1(), 2.0)
        >>> g.prox(torch.tensor([3.0, -1.0, 0.5]))
        tensor([1., 0., 0.])
    """

    def __init__(self, op: Operator, weight: Any) -> None:
        super().__init__(op)
        self.weight = checks.parameter(weight, "weight", strict=True)
        self.ignores_signs, self.is_homogeneous, self.never_negative = (
            op.ignores_signs,
            op.is_homogeneous,
            op.never_negative,
        )

    def _value(self, x: Tensor, inner: Any) -> Tensor:
        return self._weighted(self.weight, inner(x), x)

    def finite_total(self, x: Tensor) -> Tensor:
        return self.finite_values(x).sum() if isinstance(self.weight, Tensor) else self.weight * self.op.finite_total(x)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.op.prox(x, step * self._factor(self.weight, "weight", x))

    def composition(self, x: Tensor) -> Composition | None:
        inner = self.op.composition(x)
        if inner is None or (isinstance(self.weight, Tensor) and self.weight.ndim):
            return None
        return inner._replace(outer=Scaled(inner.outer, self.weight))


class Shifted(Transform):
    """g((x − offset) / scale). For a set it is the set offset + scale × set.

    Args:
        op: The operator g.
        offset: A number, or a tensor that broadcasts.
        scale: A number other than zero.

    Examples:
        >>> g = tp.calculus.Shifted(tp.sets.Box(-1, 1), offset=5.0)
        >>> g.prox(torch.tensor([3.0, -1.0, 0.5]))
        tensor([4., 4., 4.])
    """

    def __new__(cls, op: Any = None, *args: Any, **options: Any) -> "Shifted":
        return super().__new__(_ShiftedSet if isinstance(op, Set) else cls)

    def __init__(self, op: Operator, offset: Scalar = 0.0, scale: Scalar = 1.0) -> None:
        super().__init__(op)
        self.offset, self.scale = (
            checks.scalar(offset, "offset", signed=True),
            checks.parameter(scale, "scale", -math.inf),
        )
        if read_max(checks.array(self.scale, "scale").eq(0).float()):
            raise ValueError("scale must not be zero")

    def _value(self, x: Tensor, inner: Any) -> Tensor:
        return inner((x - _placed(self.offset, "offset", x)) / self._factor(self.scale, "scale", x))

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        offset, scale = _placed(self.offset, "offset", x), self._factor(self.scale, "scale", x)
        return offset + scale * self.op.prox((x - offset) / scale, step / scale**2)


class _ShiftedSet(Shifted, Set):
    def members(self) -> list[Set]:
        assert isinstance(self.op, Set)
        inner = self.op.members()
        return [self] if inner[0] is self.op else [_ShiftedSet(member, self.offset, self.scale) for member in inner]

    def jacobians(self, x: Tensor) -> Tensor | None:
        assert isinstance(self.op, Set)
        return self.op.jacobians((x - _placed(self.offset, "offset", x)) / self._factor(self.scale, "scale", x))

    def project(self, x: Tensor) -> Tensor:
        return self.prox(x)

    def __call__(self, x: Tensor) -> Tensor:
        return Set.__call__(self, x)

    def _roundoff(self, points: Points) -> float:
        return 4 * self.op._roundoff(points)  # type: ignore[attr-defined]


class Tilted(Transform):
    """g(x) + ⟨c, x⟩.

    Args:
        op: The operator g.
        c: A number, or a tensor that broadcasts.

    Examples:
        >>> g = tp.calculus.Tilted(tp.sets.Nonnegative(), 1.0)
        >>> g.prox(torch.tensor([3.0, -1.0, 0.5]))
        tensor([2., 0., 0.])
    """

    def __init__(self, op: Operator, c: Scalar) -> None:
        super().__init__(op)
        self.c = checks.scalar(c, "c", signed=True)

    def _value(self, x: Tensor, inner: Any) -> Tensor:
        return add_values([inner(x), self._total(x.real * _placed(self.c, "c", x))])

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.op.prox(x - step * _placed(self.c, "c", x), step)


class Regularized(Transform):
    """g(x) + weight ‖x − center‖² / 2.

    Args:
        op: The operator g.
        weight: A nonnegative number.
        center: A number, or a tensor that broadcasts.

    Examples:
        >>> g = tp.calculus.Regularized(tp.penalties.L1(), 1.0)
        >>> g.prox(torch.tensor([3.0, -1.0, 0.5]))
        tensor([1., 0., 0.])
    """

    def __init__(self, op: Operator, weight: Scalar, center: Scalar = 0.0) -> None:
        super().__init__(op)
        self.weight, self.center = checks.parameter(weight, "weight"), checks.scalar(center, "center", signed=True)

    def _value(self, x: Tensor, inner: Any) -> Tensor:
        return add_values(
            [
                inner(x),
                self._total(
                    self._factor(self.weight, "weight", x) / 2 * squares(x - _placed(self.center, "center", x))
                ),
            ]
        )

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        pull = step * self._factor(self.weight, "weight", x)
        shrink = 1 / (1 + pull)
        return self.op.prox(shrink * (x + pull * _placed(self.center, "center", x)), step * shrink)
