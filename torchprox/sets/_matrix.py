"""Sets of matrices. They act on the last two dims, and see a conv kernel as (out_channels, -1)."""

from collections.abc import Sequence

from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import default_tol
from torchprox._core.operator import PureTorch, Set, as_matrix
from torchprox._core.points import Points, promote
from torchprox.functional._dual import MAX_ITER
from torchprox.linalg._allocation import allocate
from torchprox.linalg._spectral import numerical_rank, singular_values


class MatrixSet(PureTorch, Set):
    """A set of matrices."""

    on_matrices = True


class Rank(MatrixSet):
    """{X : rank X ≤ rank}."""

    convex = False

    def __init__(self, rank: int) -> None:
        self.rank = checks.integer(rank, "rank")

    def project(self, x: Tensor, *, start: Tensor | None = None) -> Tensor:
        """A nearest matrix of the set. `start` is the warm start of `functional.project_rank`."""
        return P.project_rank(x, self.rank, start=start)


class RankBudget(MatrixSet):
    """{(X₁, X₂, …) : Σ rank(Xᵢ) (mᵢ + nᵢ) ≤ parameters}: ranks that share one budget, counted as thin factors.

    The projection keeps the singular values with the largest sum of squares that the budget can pay for.

    Args:
        parameters: The number of weights that the factors may have together.
        density: In its place, their share of the Σ mᵢ nᵢ weights of the full matrices.

    Example:
        >>> x = torch.diag(torch.tensor([3.0, 2.0, 1.0]))
        >>> tp.sets.RankBudget(12).project(x).diagonal()
        tensor([3., 2., 0.])
    """

    convex = False
    needs_data = True

    def __init__(self, parameters: int | None = None, *, density: float | None = None) -> None:
        if (parameters is None) == (density is None):
            raise ValueError(f"give exactly one of parameters and density, got {parameters} and {density}")
        self.parameters = None if parameters is None else checks.integer(parameters, "parameters")
        self.density = None if density is None else checks.number(density, "density", 0.0, 1.0)

    @property
    def joins_parameters(self) -> bool:
        return True

    def _budget(self, entries: int) -> int:
        return round((self.density or 0.0) * entries) if self.parameters is None else self.parameters

    def project(self, x: Tensor) -> Tensor:
        rows, columns = checks.matrix(x).shape[-2:]
        return P.project_rank(x, self._budget(rows * columns) // max(rows + columns, 1))

    def _arrange(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        return list(map(as_matrix, parameters))

    def prox_parameters(self, parameters: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        matrices = self._arrange(parameters)
        gains = [singular_values(promote(x.detach())).nan_to_num().cpu().double().square() for x in matrices]
        ranks = allocate(gains, [sum(x.shape) for x in matrices], self._budget(sum(x.numel() for x in matrices)))
        return [P.project_rank(x, r).reshape(p.shape) for x, r, p in zip(matrices, ranks, parameters, strict=True)]

    def contains_parameters(self, parameters: Sequence[Tensor]) -> bool:
        matrices = self._arrange(parameters)
        spent = sum(numerical_rank(x) * sum(x.shape) for x in matrices)
        return spent <= self._budget(sum(x.numel() for x in matrices))


class PSD(MatrixSet):
    """{X = Xᴴ : no negative eigenvalue}."""

    def project(self, x: Tensor) -> Tensor:
        return P.project_psd(x)


class Stiefel(MatrixSet):
    """{X : XᴴX = I}, or XXᴴ = I for a wide matrix."""

    convex = False

    def project(self, x: Tensor) -> Tensor:
        return P.project_stiefel(x)


class SpectralBall(MatrixSet):
    """{X : ‖X‖₂ ≤ radius}."""

    def __init__(self, radius: Scalar = 1.0) -> None:
        self.radius = checks.scalar(radius, "radius")

    def project(self, x: Tensor) -> Tensor:
        return P.project_spectral_ball(x, self.radius)


class NuclearBall(MatrixSet):
    """{X : Σσᵢ ≤ radius}."""

    def __init__(self, radius: Scalar = 1.0) -> None:
        self.radius = checks.scalar(radius, "radius")

    def project(self, x: Tensor) -> Tensor:
        return P.project_nuclear_ball(x, self.radius)


class Spectraplex(MatrixSet):
    """{X ⪰ 0 : tr X = trace}."""

    def __init__(self, trace: Scalar = 1.0) -> None:
        self.trace = checks.scalar(trace, "trace")

    def project(self, x: Tensor) -> Tensor:
        return P.project_spectraplex(x, self.trace)


class Fantope(MatrixSet):
    """{0 ⪯ X ⪯ I : tr X = rank}."""

    def __init__(self, rank: float) -> None:
        self.rank = checks.number(rank, "rank")

    def project(self, x: Tensor) -> Tensor:
        return P.project_fantope(x, self.rank)


class BoundedRank(MatrixSet):
    """{X : rank X ≤ rank, ‖X‖₂ ≤ bound}."""

    convex = False

    def __init__(self, rank: int, bound: Scalar) -> None:
        self.rank, self.bound = checks.integer(rank, "rank"), checks.scalar(bound, "bound")

    def project(self, x: Tensor) -> Tensor:
        return P.project_bounded_rank(x, self.rank, self.bound)


class LowRankPSD(MatrixSet):
    """{X ⪰ 0 : rank X ≤ rank, ‖X‖₂ ≤ bound}."""

    convex = False

    def __init__(self, rank: int, bound: Scalar | None = None) -> None:
        self.rank, self.bound = checks.integer(rank, "rank"), None if bound is None else checks.scalar(bound, "bound")

    def project(self, x: Tensor) -> Tensor:
        return P.project_low_rank_psd(x, self.rank, self.bound)


class Symmetric(MatrixSet):
    """{X = Xᴴ}."""

    def project(self, x: Tensor) -> Tensor:
        return P.project_symmetric(x)


class FixedDiagonal(MatrixSet):
    """{X : diag X = diagonal}, for a number or a vector."""

    keeps_members = True

    def __init__(self, diagonal: Scalar = 1.0) -> None:
        self.diagonal = checks.scalar(diagonal, "diagonal", signed=True)

    def project(self, x: Tensor) -> Tensor:
        return P.project_fixed_diagonal(x, self.diagonal)


class Hankel(MatrixSet):
    """{X : each antidiagonal is constant}."""

    def project(self, x: Tensor) -> Tensor:
        return P.project_hankel(x)


class Toeplitz(MatrixSet):
    """{X : each diagonal is constant}."""

    def project(self, x: Tensor) -> Tensor:
        return P.project_toeplitz(x)


class DoublyStochastic(MatrixSet):
    """{X ≥ 0 : each row and column sums to 1}. The projection is iterative, and warns if it misses `tol`."""

    needs_data = True

    def __init__(self, *, tol: float | None = None, max_iter: int = MAX_ITER) -> None:
        self._tol, self._max_iter = tol, max_iter

    def project(self, x: Tensor) -> Tensor:
        return P.project_doubly_stochastic(x, tol=self._tol, max_iter=self._max_iter)

    def _roundoff(self, points: Points) -> float:
        return 100 * (self._tol or default_tol(points.x.dtype))
