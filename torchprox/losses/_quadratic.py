"""Linear and quadratic losses. A matrix acts on the last dim of x, and the dims before it are a batch."""

from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import has_values, outside_graphs
from torchprox._core.operator import PureTorch
from torchprox._core.points import TINY, Dim, Points, as_tensor, check_dim, promote, squares, widen
from torchprox._core.precision import without_autocast
from torchprox._core.private import is_exporting
from torchprox._kernels import on_host
from torchprox.functional._affine import vectors
from torchprox.functional._shrinkage import entrywise
from torchprox.linalg._autograd import slope_of
from torchprox.linalg._data import check_symmetric
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._functions import LinearFunction, as_real, from_real, noiseless, probe_like
from torchprox.linalg._implicit import implicit
from torchprox.linalg._iterative.lbfgs import Oracle
from torchprox.linalg._live import LiveMatrix, Matrix, as_rows, attached, batch_of, operand, over, ridge_of, side
from torchprox.linalg._maps import LinearMap, symmetric_map
from torchprox.linalg._reductions import unread
from torchprox.linalg._ridge import DENSE, Ridge, resolvent, through
from torchprox.linalg._tikhonov import Tikhonov


class Linear(PureTorch):
    """⟨c, x⟩.

    Args:
        c: A number, or a tensor that broadcasts.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.losses.Linear([1.0, -1.0]), torch.tensor([3.0, 4.0])
        >>> g(x), g.prox(x)
        (tensor(-1.), tensor([2., 5.]))
    """

    separable = is_smooth = True

    def __init__(self, c: Scalar, dim: Dim = None) -> None:
        self.c, self.dim = checks.scalar(c, "c", signed=True), check_dim(dim)

    def __call__(self, x: Tensor) -> Tensor:
        points = Points(x, self.dim)
        return points.values((points.rows * points.per_entry(self.c, "c", signed=True)).sum(-1))

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        return entrywise(x, step, lambda x, s: x - s * checks.broadcast(self.c, "c", x, signed=True), complex_ok=False)


class MaskedSquares(PureTorch):
    """Σ maskᵢ |xᵢ − targetᵢ|² / 2. The mask may hold weights. Entries where the target is NaN are left out.

    Args:
        target: A tensor that broadcasts against x.
        mask: Nonnegative weights; by default all 1.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.losses.MaskedSquares([1.0, torch.nan]), torch.tensor([3.0, 4.0])
        >>> g(x), g.prox(x)
        (tensor(2.), tensor([2., 4.]))
    """

    separable = is_smooth = never_negative = True

    def __init__(self, target: Any, mask: Any = None, dim: Dim = None) -> None:
        target = checks.array(target, "target", complex_ok=True)
        weights = as_tensor(checks.scalar(1.0 if mask is None else mask, "mask"), target)
        self.mask = torch.where(target.isnan(), 0.0, weights) if target.isnan().any() else weights
        self.target, self.dim = torch.where(self.mask == 0, 0.0, target), check_dim(dim)

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.target.is_complex() and not x.is_complex():
            raise TypeError(f"x must be complex as the target is, got {x.dtype}")
        if not checks.expands(self.target.shape, x.shape):
            raise ValueError(f"x must end in the target's shape {tuple(self.target.shape)}, got {tuple(x.shape)}")
        return self.mask.to(x.real), self.target.to(x)

    def __call__(self, x: Tensor) -> Tensor:
        points = self._points(x)
        work = promote(points.x)
        mask, target = self._parts(work)
        return points.values(points.to_rows(mask * squares(work - target)).sum(-1) / 2)

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        def rule(x: Tensor, s: Tensor) -> Tensor:
            mask, target = self._parts(x)
            return torch.lerp(x, target, (s * mask / (1 + s * mask)).to(x.dtype))

        return entrywise(x, step, rule)


def squares_oracle(matrix: LinearMap, b: Tensor) -> Oracle:
    """‖Ax − b‖² / 2 and its gradient."""
    adjoint = matrix.T

    def oracle(x: Tensor) -> tuple[Scalar, Tensor]:
        with without_autocast(x):
            residual = matrix @ x.reshape(-1) - b
            return unread(torch.dot(residual, residual)) / 2, (adjoint @ residual).view(x.shape)

    return oracle


class LeastSquares(PureTorch):
    """‖Ax − b‖² / 2, for A dense, sparse or a `linalg.LinearMap`. If b is a matrix with the rows of one A, so is x.

    The first prox factors A, and that serves every step size. A large sparse or matrix-free A uses CG instead.

    A may also be a linear function, a module or a deepinv `Physics`. Then all of x is one point, x and b may have any
    shape and be complex, and autograd gives the adjoint. The prox is in closed form for masks, circular blurs,
    `nn.Blur`, downsampling and sampled Fourier transforms, and otherwise uses CG.

    Args:
        A: A dense or sparse matrix, a `linalg.LinearMap`, or a linear function of x.
        b: A vector, or a matrix of right sides. For a function, a tensor like its output.

    Examples:
        >>> g, x = tp.losses.LeastSquares([[1.0, 0.0]], [1.0]), torch.tensor([3.0, 4.0])
        >>> g(x), g.prox(x)
        (tensor(2.), tensor([2., 4.]))
    """

    needs_data = is_smooth = never_negative = True

    def __init__(self, A: Any, b: Any) -> None:
        if callable(A) and type(self) is LeastSquares:  # a function shares no code with a matrix, so it has a subclass
            self.__class__ = _OfFunction
            _OfFunction.__init__(self, A, b)  # type: ignore[arg-type]
            return
        self.A, b = operand(A), attached(b, "b")
        self._columns = b.ndim == 2 and len(b) == self.A.shape[0] and not batch_of(self.A)
        self.b = b if self._columns else side(b, "b", self.A)
        self.dim = (-2, -1) if self._columns else -1
        self._ridge: Ridge | LiveMatrix | None = None

    def _points(self, x: Tensor) -> Points:
        if self._columns:
            return vectors(x, self.A.shape[1] * self.b.shape[1])
        return vectors(x, self.A.shape[1], A=batch_of(self.A), b=tuple(self.b.shape[:-1]))

    def _residuals(self, points: Points) -> Tensor:
        """Ax − b, with a row for each column of each point."""
        if not self._columns:
            return over(self.A, points.batch_shape).rows(points.rows) - as_rows(self.b, points.batch_shape, points.rows)
        (m, n), k = self.A.shape, self.b.shape[1]
        products = self.A.rows(points.rows.reshape(-1, n, k).mT.reshape(-1, n))
        return (products.reshape(-1, k, m) - self.b.to(products).T).reshape(-1, m)

    def __call__(self, x: Tensor) -> Tensor:
        points, entries = self._points(x), self.b.numel() if self._columns else self.A.shape[0]
        return points.values(self._residuals(points).square().reshape(len(points.rows), entries).sum(-1) / 2)

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        points, k = self._points(x), self.b.shape[1] if self._columns else 1
        steps = points.column(step, "step").expand(-1, k).reshape(-1, 1)
        ridge = self._ridge or ridge_of(self.A)
        self._ridge = self._ridge if is_exporting() else ridge  # an export's tensors have no values
        moves = over(ridge, points.batch_shape).correction(self._residuals(points), steps)
        return points.finish(points.rows - moves.reshape(-1, k, self.A.shape[1]).mT.reshape(points.rows.shape))


class _OfFunction(LeastSquares):
    """`LeastSquares` for an A that is a function."""

    dim, vmappable = None, False

    def __init__(self, A: Any, b: Any) -> None:
        self.A, self.b = A, checks.array(b, "b", complex_ok=True)
        if has_values(self.b) and not self.b.isfinite().all():
            raise ValueError("b must be finite, got NaN or inf in it")
        self._solver: tuple[Tikhonov, Tensor, Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_solver": None}

    def _points(self, x: Tensor) -> Points:
        return Points(x, None, complex_ok=True)

    def _residual(self, x: Tensor) -> Tensor:
        image = promote(noiseless(self.A)(x))
        if image.shape != self.b.shape:
            raise ValueError(f"b must have the shape of A(x), {tuple(image.shape)}, got {tuple(self.b.shape)}")
        if self.b.is_complex() and not image.is_complex():
            raise TypeError(f"b must be real as A(x) is, got {self.b.dtype}")
        return image - self.b.to(image)

    def __call__(self, x: Tensor) -> Tensor:
        x = checks.tensor(x, complex_ok=True)
        return (squares(self._residual(x)).sum() / 2).to(x.real.dtype)

    def _solver_for(self, x: Tensor) -> Tikhonov:
        """The last one, as long as A gives what it gave then. A module's weights may have been trained since."""
        if self._solver is not None:
            solver, probe, image = self._solver
            alike = (probe.shape, probe.dtype, probe.device) == (x.shape, x.dtype, x.device)
            if alike and torch.equal(solver.A(probe), image):
                return solver
        solver, probe = Tikhonov(LinearFunction(self.A, x, "A"), batched=False), probe_like(x)
        self._solver = solver, probe, solver.A(probe)
        return solver

    @outside_graphs
    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        points = self._points(x)
        x, step = promote(points.x), points.column(step, "step").reshape(())
        with torch.no_grad():
            solver, fixed = self._solver_for(x), step.clamp(min=TINY)
            nearest = x - solver.correction(self._residual(x), fixed)

        def stationarity(rows: Tensor) -> Tensor:
            u = from_real(rows, x)
            return as_real(u - x + step * slope_of(self, u)).reshape(1, -1)

        def solve(rows: Tensor, transposed: bool) -> Tensor:
            v = from_real(rows, x)
            return as_real(v - solver.correction(solver.A(v), fixed)).reshape(1, -1)

        found = implicit(stationarity, as_real(nearest).reshape(1, -1), "the prox of LeastSquares", solve=solve)
        return points.finish(from_real(found, x).reshape(1, -1))


class Quadratic(PureTorch):
    """xᵀQx / 2 + ⟨q, x⟩ for symmetric Q, which is decomposed once.

    A matrix-free Q, or a sparse one above 2000 rows, has to be positive semidefinite, and uses CG.

    Args:
        Q: A dense or sparse matrix, or a `linalg.LinearMap`.
        q: A vector; by default zero.

    Examples:
        >>> g, x = tp.losses.Quadratic(torch.eye(2), [1.0, 0.0]), torch.tensor([3.0, 4.0])
        >>> g(x), g.prox(x)
        (tensor(15.5000), tensor([1., 2.]))
    """

    dim, needs_data, is_smooth = -1, True, True

    def __init__(self, Q: Any, q: Any = None) -> None:
        live = operand(Q, "Q")
        self.Q: Matrix = live if isinstance(live, LiveMatrix) else symmetric_map(Q, "Q")
        self.q = side(torch.zeros(self.Q.shape[0], device="cpu") if q is None else q, "q", self.Q)
        self._eigen, self._least, values = None, 0.0, None
        if isinstance(self.Q, LiveMatrix):
            check_symmetric(self.Q.to_dense().detach(), "Q")
            values = self.Q.eigen(gram=False)[0]
        elif self.Q.dense is not None or (self.Q.sparse is not None and self.Q.shape[0] <= DENSE):
            self._eigen = values, _ = eigh(self.Q.to_dense())
        if values is not None:
            dtype = live.source.dtype if isinstance(live, LiveMatrix) else live.dtype
            negative = values < -10 * torch.finfo(dtype).eps * values.abs().amax(-1, keepdim=True)
            self._least = float(values.where(negative, 0.0).min())
        self.convex = self._least == 0

    def _points(self, x: Tensor) -> Points:
        return vectors(x, self.Q.shape[0], Q=batch_of(self.Q), q=tuple(self.q.shape[:-1]))

    def __call__(self, x: Tensor) -> Tensor:
        points = self._points(x)
        rows, batch = points.rows, points.batch_shape
        return points.values((rows * (over(self.Q, batch).rows(rows) / 2 + as_rows(self.q, batch, rows))).sum(-1))

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        points = self._points(x)
        rows, steps = widen(points.rows), widen(points.column(step, "step"))
        if self._least and on_host(steps) and (steps * self._least <= -1).any():
            raise ValueError(f"step must be below {-1 / self._least:g}, since Q has the eigenvalue {self._least:g}")
        rows = rows - steps * as_rows(self.q, points.batch_shape, rows)
        if isinstance(self.Q, LiveMatrix):
            return points.finish(over(self.Q, points.batch_shape).shifted_solve(rows, steps, gram=False))
        if self._eigen is None:
            return points.finish(resolvent(self.Q.rows, rows, steps))
        values, vectors = self._eigen
        return points.finish(through(rows, vectors, 1 / (1 + steps * values.to(rows).clamp(min=self._least)), vectors))
