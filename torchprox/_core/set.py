"""The base class of every set, with the traits by which training and compression choose a method."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import GridShape, Operator
from torchprox._core.points import Points, promote, row_norms, spectral_roundoff
from torchprox._core.structure import structure_of


class LinearLimits(NamedTuple):
    """lower ≤ Ax ≤ upper, on the entries of x in row-major order. None is the identity. All may have batch dims."""

    A: Tensor | None
    lower: Scalar
    upper: Scalar


class Set(Operator):
    """A closed set, as its indicator function: 0 inside and inf outside. Its prox is its projection.

    A subclass defines `project`, and may declare the traits of `Operator` and those below. Training chooses its method
    by them. A subclass of one of the library's sets keeps its traits, unless it replaces the projection.

    Attributes:
        keeps_members: The projection returns a member bit for bit, so that `contains` needs no tolerance.
        moves_freely: The set is not convex, but weights can move freely within it, as on a sphere.
        only_rank: The set is that of all matrices of at most this rank.
        only_groups: The set keeps the same groups as this `GroupSparse` does.
        sparse_and_rank: The set is that of all sums of a member of this support set and a matrix of this rank.
        scaled_grid: The set is that of all matrices on scaled grids. It is a tuple as that of `Quantized` is.
        sees_axes: It matters which axis of a weight holds the outputs, so each weight is turned with those first.
        takes_biases: On a module, the set gets each bias after its weight.
        survives_zeroing: A member stays one when some of its entries are set to zero.
        survives_row_scaling: A member stays one when each row is scaled, as `weight_norm` does.

    Examples:
        >>> class ZeroMean(tp.sets.Set):
        ...     def project(self, x):
        ...         return x - x.mean()
        >>> ZeroMean().distance(torch.ones(4))
        tensor(2.)
    """

    never_negative = True
    keeps_members = moves_freely = survives_row_scaling = False

    @property
    def only_rank(self) -> int | None:
        return None

    @property
    def scaled_grid(self) -> GridShape | None:
        return None

    @property
    def only_groups(self) -> Any:
        return None

    @property
    def sparse_and_rank(self) -> tuple[Any, int] | None:
        return None

    @property
    def sees_axes(self) -> bool:
        return not self.separable and (structure_of(self).groups is not None or not self.joins_parameters)

    @property
    def takes_biases(self) -> bool:
        groups = structure_of(self).groups
        return groups is not None and groups.takes_biases

    @property
    def survives_zeroing(self) -> bool:
        return self.ignores_signs

    def on_kernels(self) -> "Set":
        """The set for the kernels of convolutions, as (outputs, inputs, …), if it differs from that for matrices."""
        return self

    def factor_budget(self, entries: int) -> int | None:
        """If the set limits the weights in its matrices' thin factors: that limit, for matrices of so many entries."""
        return None

    def inequalities_on(self, x: Tensor) -> LinearLimits | None:
        """The set as linear limits on a point like x, if it is a polyhedron. `convex_program` then uses those."""
        return None

    def jacobians(self, x: Tensor) -> Tensor | None:
        """That of the projection at each point, as (points, entries, entries), if that is quicker than autograd."""
        return None

    def members(self) -> Sequence["Set"]:
        """The sets whose intersection this is. A solver may treat them apart."""
        return [self]

    def _projects_as(self, kind: type) -> bool:
        """Whether no subclass has replaced the projection of `kind`."""
        maps = "project", "prox_parameters", "support_masks"
        return all(getattr(type(self), name, None) is getattr(kind, name, None) for name in maps)

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """A nearest point of the set."""

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        """The projection, whatever the step."""
        checks.scalar(step, "step")
        return self.project(x)

    def finite_values(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(self._points(x).batch_shape)

    def finite_total(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(())

    def _gaps(self, points: Points) -> Tensor:
        nearest = self.project(points.x if self.keeps_members else promote(points.x))
        return row_norms(points.rows - points.to_rows(promote(nearest)))

    def distance(self, x: Tensor) -> Tensor:
        """The Euclidean distance from each point to the set."""
        points = self._points(x)
        return points.values(self._gaps(points))

    def _roundoff(self, points: Points) -> float:
        """The relative error that computing a projection may leave."""
        return spectral_roundoff(points.x.dtype, points.size if self.on_matrices else 0)

    def contains(self, x: Tensor, tol: float | None = None) -> Tensor:
        """Whether each point lies within `tol` ‖x‖ of the set. The default allows for rounding in the dtype of x."""
        points = self._points(checks.tensor(x, complex_ok=True).detach())
        info, floor = torch.finfo(points.x.dtype), 0.0
        if tol is None and not self.keeps_members:
            tol, floor = info.eps + self._roundoff(points), info.tiny * info.eps * math.sqrt(points.size)
        slack = checks.number(tol, "tol") * row_norms(points.rows) + floor if tol else 0.0
        gaps = self._gaps(points)
        return ((gaps <= slack) & gaps.isfinite()).reshape(points.batch_shape)

    def __call__(self, x: Tensor) -> Tensor:
        x = checks.tensor(x, complex_ok=True)
        return torch.where(self.contains(x), x.real.new_zeros(()), math.inf)

    def contains_parameters(self, parameters: Sequence[Tensor]) -> bool:
        """Whether a list of parameters lies in the set."""
        return all(bool(self.contains(x).all()) for x in self._arrange(parameters))
