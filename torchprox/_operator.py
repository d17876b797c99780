"""The base classes of every set, penalty and loss."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox import _checks
from torchprox._checks import Scalar
from torchprox._points import Dim, Points, promote, row_norms, split
from torchprox.linalg._spectral import spectral_roundoff


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """The entries of several tensors as one vector."""
    return tensors[0].reshape(-1) if len(tensors) == 1 else torch.cat([t.reshape(-1) for t in tensors])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `flatten`."""
    if len(like) == 1:
        return [vector.view(like[0].shape)]
    return [part.view(t.shape) for part, t in zip(split(vector, [t.numel() for t in like]), like, strict=True)]


def as_matrix(parameter: Tensor) -> Tensor:
    """A weight as a matrix: a conv kernel is (out_channels, -1)."""
    if parameter.ndim < 2:
        raise ValueError(
            f"a matrix operator needs parameters with at least 2 dims, got shape {tuple(parameter.shape)}; "
            "leave out biases and norm scales"
        )
    return parameter.flatten(1)


class Operator(ABC):
    """A function g with a proximal map. `op(x)` gives g at each point of the batch, and `a + b` is their sum.

    `convex` says whether g is convex, and `separable` whether it is a sum over the entries.
    """

    convex: bool = True
    separable: bool = False
    dim: Dim = None

    _matrix = False  # acts on the last two dims
    _absolute = False  # ignores signs, and does not fall when a magnitude grows
    _homogeneous = False  # g(tx) = t g(x) for t > 0
    _nonnegative = False  # is known never to be below zero
    _smooth = False  # has a gradient everywhere, which autograd finds
    _needs_data = False  # the prox cannot, or should not, run on tensors that have only a shape

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """The value at each point."""

    @abstractmethod
    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        """The minimizer of g(u) + |u − x|² / (2 step)."""

    def __add__(self, other: "Operator") -> "Operator":
        from torchprox.calculus import Sum

        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __rmul__(self, weight: Scalar) -> "Operator":
        from torchprox.calculus import Scaled

        return Scaled(self, weight)

    __mul__ = __rmul__

    def __repr__(self) -> str:
        shown = (f"{k}={_describe(v)}" for k, v in vars(self).items() if not k.startswith("_") and v is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _finite_values(self, x: Tensor) -> Tensor:
        """The values at an output of the prox, where indicators are zero and need no test."""
        return self(x)

    def _finite_part(self, x: Tensor) -> Tensor:
        """The total of `_finite_values`."""
        return self._finite_values(x).sum()

    def _points(self, x: Tensor) -> Points:
        if self._matrix:
            return Points(_checks.matrix(x), (-2, -1), complex_ok=True)
        return Points(x, self.dim, complex_ok=True)

    @property
    def _shared(self) -> bool:
        """Whether several parameters under this operator form one point."""
        return not (self.separable or self._matrix) and self.dim is None

    def _view(self, parameter: Tensor) -> Tensor:
        return as_matrix(parameter) if self._matrix else parameter

    def _arrange(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The tensors that this operator sees when it is put on `parameters`."""
        if self._shared and len(parameters) > 1:
            return [flatten(parameters)]
        return [self._view(p) for p in parameters]

    def _check_parameters(self, parameters: Sequence[Tensor]) -> None:
        """Raise now what the prox would raise about these parameters' shapes and types, by a dry run with no data."""
        shells = [torch.empty(p.shape, dtype=p.dtype, device="meta") for p in parameters]
        if not type(self).__module__.startswith("torchprox.") or self._needs_data:
            self._arrange(shells)
        elif shells:
            self._prox_parameters(shells, 1.0)

    def _prox_parameters(self, parameters: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        """The prox on a list of parameters."""
        results = [self.prox(x, step) for x in self._arrange(parameters)]
        if len(results) < len(parameters):
            return unflatten(results[0], parameters)
        return [result.reshape(p.shape) for result, p in zip(results, parameters, strict=True)]


def holds_arrays(op: Operator) -> bool:
    """Whether one of the operator's own arguments is more than a number, so that it fits only some shapes."""
    return any(isinstance(value, Tensor) and value.ndim for value in vars(op).values())


def _describe(value: Any) -> str:
    if isinstance(value, (tuple, list)):
        return f"({', '.join(map(_describe, value))})"
    if getattr(value, "shape", None) is not None:
        return f"tensor{list(value.shape)}"
    return getattr(value, "__name__", None) or repr(value)


class Set(Operator):
    """A closed set, as its indicator function: 0 inside and inf outside. Its prox is its projection."""

    _nonnegative = True
    _exact = False  # the projection returns members bit for bit

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """A nearest point of the set."""

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        """The projection, whatever the step."""
        _checks.scalar(step, "step")
        return self.project(x)

    def _finite_values(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(self._points(x).batch_shape)

    def _finite_part(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(())

    def _gaps(self, points: Points) -> Tensor:
        nearest = self.project(points.x if self._exact else promote(points.x))
        return row_norms(points.rows - points.to_rows(promote(nearest)))

    def distance(self, x: Tensor) -> Tensor:
        """The Euclidean distance from each point to the set."""
        points = self._points(x)
        return points.values(self._gaps(points))

    def _roundoff(self, points: Points) -> float:
        """The relative error that computing a projection may leave."""
        return spectral_roundoff(points.x.dtype, points.size if self._matrix else 0)

    def contains(self, x: Tensor, tol: float | None = None) -> Tensor:
        """Whether each point lies within `tol` ‖x‖ of the set. The default allows for rounding in the dtype of x."""
        points = self._points(_checks.tensor(x, complex_ok=True).detach())
        info, floor = torch.finfo(points.x.dtype), 0.0
        if tol is None and not self._exact:
            tol, floor = info.eps + self._roundoff(points), info.tiny * info.eps * math.sqrt(points.size)
        slack = _checks.number(tol, "tol") * row_norms(points.rows) + floor if tol else 0.0
        gaps = self._gaps(points)
        return ((gaps <= slack) & gaps.isfinite()).reshape(points.batch_shape)

    def __call__(self, x: Tensor) -> Tensor:
        x = _checks.tensor(x, complex_ok=True)
        return torch.where(self.contains(x), x.real.new_zeros(()), math.inf)

    def _contains_parameters(self, parameters: Sequence[Tensor]) -> bool:
        return all(bool(self.contains(x).all()) for x in self._arrange(parameters))


def check_operator(value: Any, name: str, kind: type = Operator) -> Any:
    """`value`, if it is an instance of `kind`."""
    if not isinstance(value, kind):
        example = "a set such as tp.sets.Sparse(10)" if kind is Set else "an Operator such as tp.penalties.L1(0.1)"
        raise TypeError(f"{name} must be {example}, got {value!r}")
    return value
