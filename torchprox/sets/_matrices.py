"""Sets of matrices. They act on the last two dims, and see a conv kernel as (out_channels, -1)."""

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import default_tol
from torchprox._core.operator import PureTorch
from torchprox._core.points import Points
from torchprox._core.set import LinearLimits, Set
from torchprox.functional import _jacobians
from torchprox.functional._dual_steps import MAX_ITER


def _is_square(x: Tensor) -> bool:
    return x.ndim == 2 and x.shape[0] == x.shape[1]


def _identity(x: Tensor) -> Tensor:
    return x.new_ones(len(x)).diag()


class MatrixSet(PureTorch, Set):
    """A set of matrices."""

    on_matrices = True


class PSD(MatrixSet):
    """{X = Xᴴ : no negative eigenvalue}.

    Examples:
        >>> tp.sets.PSD().project(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([3., 2., 0.])
    """

    def project(self, x: Tensor) -> Tensor:
        return P.project_psd(x)

    def jacobians(self, x: Tensor) -> Tensor | None:
        return _jacobians.of_psd(x.reshape(-1, *x.shape[-2:])) if self._projects_as(PSD) else None


class Stiefel(MatrixSet):
    """{X : XᴴX = I}, or XXᴴ = I for a wide matrix.

    Examples:
        >>> tp.sets.Stiefel().project(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([ 1.,  1., -1.])
    """

    convex, moves_freely = False, True

    def project(self, x: Tensor) -> Tensor:
        return P.project_stiefel(x)


class SpectralBall(MatrixSet):
    """{X : ‖X‖₂ ≤ radius}.

    Args:
        radius: A nonnegative number, or one for each point.

    Examples:
        >>> tp.sets.SpectralBall(1.5).project(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([ 1.5000,  1.5000, -1.0000])
    """

    def __init__(self, radius: Scalar = 1.0) -> None:
        self.radius = checks.scalar(radius, "radius")

    def project(self, x: Tensor) -> Tensor:
        return P.project_spectral_ball(x, self.radius)


class NuclearBall(MatrixSet):
    """{X : Σσᵢ ≤ radius}.

    Args:
        radius: A nonnegative number, or one for each point.

    Examples:
        >>> tp.sets.NuclearBall(2.0).project(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([1.5000, 0.5000, 0.0000])
    """

    def __init__(self, radius: Scalar = 1.0) -> None:
        self.radius = checks.scalar(radius, "radius")

    def project(self, x: Tensor) -> Tensor:
        return P.project_nuclear_ball(x, self.radius)


class Spectraplex(MatrixSet):
    """{X ⪰ 0 : tr X = trace}.

    Args:
        trace: A nonnegative number, or one for each matrix.

    Examples:
        >>> tp.sets.Spectraplex(2.0).project(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([1.5000, 0.5000, 0.0000])
    """

    def __init__(self, trace: Scalar = 1.0) -> None:
        self.trace = checks.scalar(trace, "trace")

    def project(self, x: Tensor) -> Tensor:
        return P.project_spectraplex(x, self.trace)


class Fantope(MatrixSet):
    """{0 ⪯ X ⪯ I : tr X = rank}.

    Args:
        rank: The trace, which need not be whole.

    Examples:
        >>> tp.sets.Fantope(2).project(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([1., 1., 0.])
    """

    def __init__(self, rank: float) -> None:
        self.rank = checks.number(rank, "rank")

    def project(self, x: Tensor) -> Tensor:
        return P.project_fantope(x, self.rank)


class Symmetric(MatrixSet):
    """{X = Xᴴ}.

    Examples:
        >>> tp.sets.Symmetric().project(torch.tensor([[1.0, 2.0], [4.0, 3.0]]))
        tensor([[1., 3.],
                [3., 3.]])
    """

    def project(self, x: Tensor) -> Tensor:
        return P.project_symmetric(x)


class FixedDiagonal(MatrixSet):
    """{X : diag X = diagonal}, for a number or a vector.

    Args:
        diagonal: A number or a vector.

    Examples:
        >>> tp.sets.FixedDiagonal(0.0).project(torch.tensor([[1.0, 2.0], [4.0, 3.0]]))
        tensor([[0., 2.],
                [4., 0.]])
    """

    keeps_members = True

    def __init__(self, diagonal: Scalar = 1.0) -> None:
        self.diagonal = checks.scalar(diagonal, "diagonal", signed=True)

    def project(self, x: Tensor) -> Tensor:
        return P.project_fixed_diagonal(x, self.diagonal)

    def inequalities_on(self, x: Tensor) -> LinearLimits | None:
        if not self._projects_as(FixedDiagonal) or not _is_square(x):
            return None
        return LinearLimits(_identity(x).diag_embed().flatten(1), self.diagonal, self.diagonal)


class Hankel(MatrixSet):
    """{X : each antidiagonal is constant}.

    Examples:
        >>> tp.sets.Hankel().project(torch.tensor([[1.0, 2.0], [4.0, 3.0]]))
        tensor([[1., 3.],
                [3., 3.]])
    """

    def project(self, x: Tensor) -> Tensor:
        return P.project_hankel(x)


class Toeplitz(MatrixSet):
    """{X : each diagonal is constant}.

    Examples:
        >>> tp.sets.Toeplitz().project(torch.tensor([[1.0, 2.0], [4.0, 3.0]]))
        tensor([[2., 2.],
                [4., 2.]])
    """

    def project(self, x: Tensor) -> Tensor:
        return P.project_toeplitz(x)


class DoublyStochastic(MatrixSet):
    """{X ≥ 0 : each row and column sums to 1}. The projection is iterative, and warns if it misses `tol`.

    Args:
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Examples:
        >>> tp.sets.DoublyStochastic().project(torch.tensor([[1.0, 0.5], [0.5, 1.0]]))
        tensor([[0.7500, 0.2500],
                [0.2500, 0.7500]])
    """

    needs_data = True

    def __init__(self, *, tol: float | None = None, max_iter: int = MAX_ITER) -> None:
        self._tol, self._max_iter = tol, max_iter

    def project(self, x: Tensor) -> Tensor:
        return P.project_doubly_stochastic(x, tol=self._tol, max_iter=self._max_iter)

    def inequalities_on(self, x: Tensor) -> LinearLimits | None:
        if not self._projects_as(DoublyStochastic) or not _is_square(x):
            return None
        identity, sums = _identity(x), x.new_ones(2 * len(x) - 1)
        # The last column's sum follows from the others.
        rows = [identity.repeat_interleave(len(x), 1), identity.repeat(1, len(x))[:-1], x.new_ones(x.numel()).diag()]
        zeros = x.new_zeros(x.numel())
        return LinearLimits(torch.cat(rows), torch.cat([sums, zeros]), torch.cat([sums, zeros + torch.inf]))

    def _roundoff(self, points: Points) -> float:
        return 100 * (self._tol or default_tol(points.x.dtype))
