"""Norms and the elastic net."""

from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, row_norms, squares
from torchprox.linalg._spectral import singular_values
from torchprox.penalties._base import Penalty


class L1(Penalty):
    """Σ weightᵢ |xᵢ|.

    Args:
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.L1(), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(4.5000), tensor([2., 0., 0.]))
    """

    separable = ignores_signs = is_homogeneous = True

    def _value(self, rows: Tensor) -> Tensor:
        return rows.abs()

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_l1(x, step)


class L2(Penalty):
    """weight ‖x‖₂.

    Args:
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.L2(), torch.tensor([3.0, 4.0])
        >>> g(x), g.prox(x)
        (tensor(5.), tensor([2.4000, 3.2000]))
    """

    ignores_signs = is_homogeneous = True

    def _value(self, rows: Tensor) -> Tensor:
        return row_norms(rows)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_l2(x, step, self.dim)


class GroupLasso(L2):
    """weight Σ ‖group‖₂, where a group spans the dims `dim`: `dim=1` zeroes whole rows of a matrix.

    Args:
        weight: A nonnegative number, or a tensor of them.
        dim: The dims that one group spans.

    Examples:
        >>> g, x = tp.penalties.GroupLasso(), torch.tensor([[3.0, 4.0], [0.0, 1.0]])
        >>> g(x), g.prox(x)[0]
        (tensor(6.), tensor([2.4000, 3.2000]))
    """

    vmappable = True

    def __init__(self, weight: Scalar = 1.0, dim: Dim = -1) -> None:
        super().__init__(weight, dim)

    def __call__(self, x: Tensor) -> Tensor:
        return L2(self.weight, self.dim)(x).sum()

    def _points(self, x: Tensor) -> Points:
        return Points(x, None, complex_ok=True)


class Linf(Penalty):
    """weight max|xᵢ|.

    Args:
        weight: A nonnegative number, or a tensor of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.Linf(), torch.tensor([3.0, 4.0])
        >>> g(x), g.prox(x)
        (tensor(4.), tensor([3., 3.]))
    """

    ignores_signs = is_homogeneous = True

    def _value(self, rows: Tensor) -> Tensor:
        return rows.abs().amax(-1, keepdim=True) if rows.shape[-1] else row_norms(rows)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_linf(x, step, self.dim)


class ElasticNet(Penalty):
    """Σ l1 |xᵢ| + l2 |xᵢ|² / 2.

    Args:
        l1: The weight of the ℓ1 term.
        l2: The weight of the ℓ2 term.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.ElasticNet(), torch.tensor([3.0, -1.0, 0.5])
        >>> g(x), g.prox(x)
        (tensor(9.6250), tensor([1., 0., 0.]))
    """

    separable = ignores_signs = True

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0, dim: Dim = None) -> None:
        super().__init__(1.0, dim)
        self.l1, self.l2 = checks.parameter(l1, "l1"), checks.parameter(l2, "l2")

    def _value(self, rows: Tensor) -> Tensor:
        return checks.placed(self.l1, "l1", rows) * rows.abs() + checks.placed(self.l2, "l2", rows) / 2 * squares(rows)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_elastic_net(x, step, self.l1, self.l2)


class MatrixPenalty(Penalty):
    """weight × a function of the singular values."""

    on_matrices = True

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__(weight)

    def __call__(self, x: Tensor) -> Tensor:
        points = self._points(x)
        values = singular_values(points.x).reshape(len(points.rows), min(points.x.shape[-2:]))
        return points.values(points.per_point(self.weight, "weight") * self._value(values))


class Nuclear(MatrixPenalty):
    """weight × the sum of the singular values.

    Args:
        weight: A nonnegative number, or a tensor of them.

    Examples:
        >>> g, x = tp.penalties.Nuclear(), torch.tensor([3.0, 2.0, -1.0]).diag()
        >>> g(x), g.prox(x).diagonal()
        (tensor(6.), tensor([2., 1., 0.]))
    """

    is_homogeneous = True

    def _value(self, rows: Tensor) -> Tensor:
        return rows.sum(-1, keepdim=True)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_nuclear(x, step)
