"""Operators made from several, from a matrix, or from the user's own functions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import read_max
from torchprox._core.operator import Composition, Operator, PureTorch, add_values, check_operator
from torchprox._core.points import Dim, Points, as_tensor, check_dim, split, widen
from torchprox._core.set import Set
from torchprox.functional._affine import vectors
from torchprox.functional._dual_steps import MAX_ITER, composed_prox
from torchprox.linalg._live import LiveMatrix, batch_of, operand, over


class Blockwise(PureTorch):
    """g₁(x₁) + g₂(x₂) + …, where x is split along `axis` into blocks of `sizes`. None leaves a block free.

    Args:
        ops: An operator or None for each block.
        sizes: The length of each block.
        axis: The dim that is split.

    Examples:
        >>> g = tp.calculus.Blockwise([tp.penalties.L1(), None], [1, 2])
        >>> g.prox(torch.tensor([3.0, -1.0, 0.5]))
        tensor([ 2.0000, -1.0000,  0.5000])
    """

    def __init__(self, ops: Sequence[Operator | None], sizes: Sequence[int], axis: int = -1) -> None:
        self.ops = tuple(None if op is None else check_operator(op, "each of ops") for op in ops)
        self.sizes, self.axis = checks.shape(sizes, "sizes"), checks.integer(axis, "axis", -64)
        used = [op for op in self.ops if op is not None]
        if len(self.ops) != len(self.sizes) or not used:
            raise ValueError(f"ops must hold an operator for each of the {len(self.sizes)} sizes, got {list(ops)}")
        self.convex, self.separable = all(op.convex for op in used), all(op.separable for op in used)
        self.dim, self.needs_data = used[0].dim if len({op.dim for op in used}) == 1 else None, True
        self.vmappable = all(op.vmappable for op in used)

    def __repr__(self) -> str:
        return f"Blockwise({list(self.ops)}, {self.sizes}, {self.axis})"

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        if not -x.ndim <= self.axis < x.ndim or x.shape[self.axis] != sum(self.sizes):
            raise ValueError(f"x must have {sum(self.sizes)} entries along axis {self.axis}, got {tuple(x.shape)}")
        return split(x, self.sizes, self.axis)

    def _pairs(self, x: Tensor) -> list[tuple[Operator, Tensor]]:
        blocks = self._split(checks.tensor(x, complex_ok=True))
        return [(op, block) for op, block in zip(self.ops, blocks, strict=True) if op is not None]

    def __call__(self, x: Tensor) -> Tensor:
        return add_values([op(block) for op, block in self._pairs(x)])

    def finite_values(self, x: Tensor) -> Tensor:
        return add_values([op.finite_values(block) for op, block in self._pairs(x)])

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        x, step = checks.tensor(x, complex_ok=True), checks.scalar(step, "step")
        blocks, steps = self._split(x), [step] * len(self.ops)
        axis = self.axis % x.ndim - x.ndim
        if isinstance(step, Tensor) and step.ndim >= -axis and step.shape[axis] > 1:
            steps = list(split(step, self.sizes, axis))
        triples = zip(self.ops, blocks, steps, strict=True)
        return torch.cat([block if op is None else op.prox(block, s) for op, block, s in triples], axis)


class _EachRow(PureTorch):
    """An operator on vectors, for the rows of a matrix. A step is a number, or a column."""

    dim = -1

    def __init__(self, op: Operator) -> None:
        self.op, self.separable, self.is_set = op, op.separable, isinstance(op, Set)

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([self.op(row) for row in x])

    def finite_values(self, x: Tensor) -> Tensor:
        return torch.stack([self.op.finite_values(row) for row in x])

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        if self.op.separable:
            return self.op.prox(x, step)
        return torch.vmap(self.op.prox)(x, as_tensor(step, x).expand(len(x), 1)[:, 0])


class Composed(PureTorch):
    """g(Ax), for convex g of a vector and A dense, sparse or a `linalg.LinearMap`. The prox is iterative.

    Args:
        op: The operator g.
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Examples:
        >>> g = tp.calculus.Composed(tp.penalties.L1(), [[1.0, -1.0]])
        >>> g.prox(torch.tensor([3.0, 4.0]))
        tensor([3.5000, 3.5000])
    """

    dim, needs_data, solves_for_prox = -1, True, True

    def __init__(self, op: Operator, A: Any, *, tol: float | None = None, max_iter: int = MAX_ITER) -> None:
        self.op, self.A = check_operator(op, "op"), operand(A)
        if not op.convex:
            raise ValueError(f"op must be convex, got {op!r}")
        self.vmappable = op.vmappable
        self._size = None if isinstance(self.A, LiveMatrix) else self.A.norm() or 1.0
        self._tol, self._max_iter, self.is_smooth = tol, max_iter, op.is_smooth

    def _points(self, x: Tensor) -> Points:
        return vectors(x, self.A.shape[1], A=batch_of(self.A))

    def _values(self, x: Tensor, inner: Callable[[Tensor], Tensor]) -> Tensor:
        points = self._points(x)
        images = over(self.A, points.batch_shape).rows(points.rows)
        return points.values(torch.stack([inner(image) for image in images]) if len(images) else images.sum(-1))

    def __call__(self, x: Tensor) -> Tensor:
        return self._values(x, self.op)

    def finite_values(self, x: Tensor) -> Tensor:
        return self._values(x, self.op.finite_values)

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        points = self._points(x)
        if len(points.rows) == 0:
            return points.unchanged()
        matrix = over(self.A, points.batch_shape)
        size = self._size or as_tensor(matrix.norm(), widen(points.rows))
        steps = widen(points.column(step, "step")) * size**2

        prox = partial(_EachRow(self.op).prox, step=steps)
        return composed_prox(points, matrix, size, prox, "the prox of Composed", self._tol, self._max_iter)

    def composition(self, x: Tensor) -> Composition | None:
        points = self._points(x)
        if points.x.shape[:-1] != points.batch_shape or not len(points.rows):  # a batch of matrices for one x
            return None
        matrix = over(self.A, points.batch_shape)
        return Composition(
            outer=_EachRow(self.op),
            forward=lambda x: matrix.rows(x.reshape(points.rows.shape)),
            adjoint=lambda y: matrix.T.rows(y).reshape(points.x.shape),
            norm=self._size or read_max(as_tensor(matrix.norm(), points.rows)) or 1.0,
        )


def _function(value: Any, name: str) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}")
    return value


def _like(result: Any, x: Tensor, name: str) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != x.shape:
        raise ValueError(f"{name} must return a tensor of the shape {tuple(x.shape)}, got {result!r}")
    return result


class FromProjection(Set):
    """A set from your own `project(x)`. `dim` says which dims it treats as one point.

    Args:
        project: A function that returns a nearest point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.
        convex: Whether it is convex.
        separable: Whether it acts on each entry apart.

    Examples:
        >>> g = tp.calculus.FromProjection(lambda x: x - x.mean(), convex=True)
        >>> g.prox(torch.tensor([3.0, 4.0]))
        tensor([-0.5000,  0.5000])
    """

    def __init__(
        self, project: Callable[[Tensor], Tensor], dim: Dim = None, *, convex: bool = False, separable: bool = False
    ) -> None:
        self.function, self.dim = _function(project, "project"), check_dim(dim)
        self.convex, self.separable = convex, separable

    def project(self, x: Tensor) -> Tensor:
        x = checks.tensor(x, complex_ok=True)
        return _like(self.function(x), x, "project")


class FromProx(Operator):
    """An operator from your own `prox(x, step)` and `value(x)`. Solvers need the value, and optimizers do not.

    Args:
        prox: A function of x and the step.
        value: A function of x, or None.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.
        convex: Whether it is convex.
        separable: Whether it acts on each entry apart.

    Examples:
        >>> g = tp.calculus.FromProx(lambda x, step: x / (1 + step), convex=True)
        >>> g.prox(torch.tensor([3.0, 4.0]))
        tensor([1.5000, 2.0000])
    """

    def __init__(
        self,
        prox: Callable[[Tensor, Scalar], Tensor],
        value: Callable[[Tensor], Tensor] | None = None,
        dim: Dim = None,
        *,
        convex: bool = False,
        separable: bool = False,
    ) -> None:
        self.function, self.value = _function(prox, "prox"), value and _function(value, "value")
        self.dim, self.convex, self.separable = check_dim(dim), convex, separable

    def __call__(self, x: Tensor) -> Tensor:
        if self.value is None:
            raise ValueError("this operator has no value: give FromProx a function as `value`")
        return self.value(checks.tensor(x, complex_ok=True))

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        x = checks.tensor(x, complex_ok=True)
        return _like(self.function(x, checks.scalar(step, "step")), x, "prox")
