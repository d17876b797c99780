"""Sets that linear equations and inequalities define. A matrix acts on the last dim, and the rest are a batch."""

from typing import Any

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import default_tol
from torchprox._core.operator import PureTorch
from torchprox._core.points import Dim, Points, as_tensor, check_dim, flat_rows, row_norms
from torchprox._core.set import LinearLimits, Set
from torchprox.functional._affine import Equations, on_graph, vectors
from torchprox.functional._dual_steps import MAX_ITER
from torchprox.functional._entrywise import check_bounds
from torchprox.functional._polyhedron import Inequalities
from torchprox.linalg._live import Matrix, batch_of, operand, ridge_of

AFFINE_ERROR, GRAPH_ERROR = 1e-11, 1e-10  # what the iterative solve of a large system leaves


def _unscaled(matrix: Matrix, scale: Scalar) -> Tensor:
    """The user's matrix, from one whose rows were multiplied by `scale`."""
    dense = matrix.to_dense()
    return dense / scale.to(dense)[:, None] if isinstance(scale, Tensor) else dense


class Slab(PureTorch, Set):
    """{x : lower ≤ ⟨a, x⟩ ≤ upper}.

    Args:
        a: The normal, which broadcasts against x.
        lower: A number, one for each point, or None for no bound.
        upper: Likewise.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.Slab([1.0, 0.0], 0.0, 1.0).project(torch.tensor([3.0, 4.0]))
        tensor([1., 4.])
    """

    def __init__(self, a: Scalar, lower: Scalar | None, upper: Scalar | None, dim: Dim = None) -> None:
        self.a, self.dim = checks.scalar(checks.array(a, "a"), "a", signed=True), check_dim(dim)
        self.lower, self.upper = check_bounds(lower, upper)

    def project(self, x: Tensor) -> Tensor:
        return P.project_slab(x, self.a, self.lower, self.upper, self.dim)

    def inequalities_on(self, x: Tensor) -> LinearLimits | None:
        if not self._projects_as(Slab) or x.ndim != 1 or self.dim not in (None, -1):
            return None
        normal = as_tensor(flat_rows(self.a, x), x)
        return LinearLimits(normal.expand(*normal.shape[:-1], len(x))[..., None, :], self.lower, self.upper)


class Hyperplane(Slab):
    """{x : ⟨a, x⟩ = b}.

    Args:
        a: The normal, which broadcasts against x.
        b: The right side.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.Hyperplane([1.0, -1.0], 0.0).project(torch.tensor([3.0, 4.0]))
        tensor([3.5000, 3.5000])
    """

    def __init__(self, a: Scalar, b: Scalar, dim: Dim = None) -> None:
        super().__init__(a, b, b, dim)


class Halfspace(Slab):
    """{x : ⟨a, x⟩ ≤ b}.

    Args:
        a: The normal, which broadcasts against x.
        b: The right side.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.Halfspace([1.0, 1.0], 2.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.5000, 1.5000])
    """

    def __init__(self, a: Scalar, b: Scalar, dim: Dim = None) -> None:
        super().__init__(a, None, b, dim)


class BoxHyperplane(PureTorch, Set):
    """{x : ⟨a, x⟩ = b, lower ≤ x ≤ upper}.

    Args:
        a: The normal, which broadcasts against x.
        b: The right side.
        lower: A number, a tensor that broadcasts, or None for no bound.
        upper: Likewise.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.BoxHyperplane(1.0, 2.0, 0.0, 1.5).project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([1.5000, 0.0000, 0.5000])
    """

    def __init__(
        self, a: Scalar, b: Scalar, lower: Scalar | None = None, upper: Scalar | None = None, dim: Dim = None
    ) -> None:
        self.a, self.b = checks.scalar(a, "a", signed=True), checks.scalar(b, "b", signed=True)
        (self.lower, self.upper), self.dim = check_bounds(lower, upper), check_dim(dim)

    def project(self, x: Tensor) -> Tensor:
        return P.project_box_hyperplane(x, self.a, self.b, self.lower, self.upper, self.dim)


class CappedSimplex(BoxHyperplane):
    """{x : 0 ≤ x ≤ cap, Σxᵢ = radius}.

    Args:
        radius: The sum of the entries.
        cap: The largest entry.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.CappedSimplex(1.0, 0.75).project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([0.7500, 0.0000, 0.2500])
    """

    def __init__(self, radius: Scalar = 1.0, cap: Scalar = 1.0, dim: Dim = None) -> None:
        super().__init__(1.0, checks.scalar(radius, "radius"), 0.0, checks.scalar(cap, "cap"), dim)


class VectorSet(PureTorch, Set):
    """A set of vectors of `size` entries."""

    dim, needs_data = -1, True
    size: int


class Affine(VectorSet):
    """{x : Ax = b}, for A dense, sparse or a `linalg.LinearMap`. It is factored once, and its rows may be dependent.

    Args:
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: The right side.

    Examples:
        >>> tp.sets.Affine([[1.0, 1.0]], [2.0]).project(torch.tensor([3.0, 4.0]))
        tensor([0.5000, 1.5000])
    """

    def __init__(self, A: Any, b: Any) -> None:
        self._equations = Equations(A, b)
        self.equations, self.size = self._equations.ridge.matrix.shape

    def _points(self, x: Tensor) -> Points:
        return self._equations.points(x)

    def project(self, x: Tensor) -> Tensor:
        return self._equations.project(x)

    def inequalities_on(self, x: Tensor) -> LinearLimits | None:
        if not self._projects_as(Affine) or x.numel() != self.size:
            return None
        equations = self._equations
        return LinearLimits(_unscaled(equations.ridge.matrix, equations.scale), equations.b, equations.b)

    def _roundoff(self, points: Points) -> float:
        return super()._roundoff(points) + AFFINE_ERROR


class Graph(VectorSet):
    """{(u, v) : v = Au}, with u and v end to end. It is factored once.

    Args:
        A: A dense or sparse matrix, or a `linalg.LinearMap`.

    Examples:
        >>> tp.sets.Graph([[1.0]]).project(torch.tensor([3.0, 4.0]))
        tensor([3.5000, 3.5000])
    """

    def __init__(self, A: Any) -> None:
        self._ridge = ridge_of(operand(A))
        self.size = sum(self._ridge.matrix.shape)

    def _points(self, x: Tensor) -> Points:
        return vectors(x, self.size, A=batch_of(self._ridge))

    def project(self, x: Tensor) -> Tensor:
        return on_graph(x, self._ridge)

    def _roundoff(self, points: Points) -> float:
        return super()._roundoff(points) + GRAPH_ERROR


class Polyhedron(VectorSet):
    """{x : lower ≤ Ax ≤ b}. The projection is that of `functional.project_polyhedron`.

    Args:
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: The upper limits.
        lower: The lower limits, or None.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Examples:
        >>> tp.sets.Polyhedron([[1.0, 1.0]], [2.0]).project(torch.tensor([3.0, 4.0]))
        tensor([0.5000, 1.5000])
    """

    def __init__(
        self, A: Any, b: Any, lower: Any = None, *, tol: float | None = None, max_iter: int = MAX_ITER
    ) -> None:
        self._rows, self._tol, self._max_iter = Inequalities(A, b, lower), tol, max_iter
        self.inequalities, self.size = self._rows.matrix.shape

    def _points(self, x: Tensor) -> Points:
        return self._rows.points(x)

    def project(self, x: Tensor) -> Tensor:
        return self._rows.project(x, self._tol, self._max_iter)

    def inequalities_on(self, x: Tensor) -> LinearLimits | None:
        if not self._projects_as(Polyhedron) or x.numel() != self.size:
            return None
        return LinearLimits(_unscaled(self._rows.matrix, self._rows.scale), self._rows.low, self._rows.high)

    def contains(self, x: Tensor, tol: float | None = None) -> Tensor:
        """Whether each point is within `tol` ‖x‖ of every half-space."""
        points = self._points(x)
        if tol is None:
            tol = torch.finfo(points.x.dtype).eps + 100 * self._rows.size * (self._tol or default_tol(points.x.dtype))
        return (
            (self._rows.violations(points) <= tol * row_norms(points.rows.detach())).all(-1).reshape(points.batch_shape)
        )
