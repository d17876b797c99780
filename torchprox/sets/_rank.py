"""Sets of matrices of limited rank."""

from collections.abc import Sequence

from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import as_matrix
from torchprox._core.points import promote
from torchprox.linalg._allocation import allocate
from torchprox.linalg._spectral import numerical_rank, singular_values
from torchprox.sets._matrices import MatrixSet


class Rank(MatrixSet):
    """{X : rank X ≤ rank}.

    Args:
        rank: The largest rank.

    Examples:
        >>> tp.sets.Rank(1).project(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([3., 0., 0.])
    """

    convex, survives_row_scaling = False, True

    def __init__(self, rank: int) -> None:
        self.rank = checks.integer(rank, "rank")

    @property
    def only_rank(self) -> int | None:
        return self.rank if self._projects_as(Rank) else None

    def project(self, x: Tensor, *, start: Tensor | None = None) -> Tensor:
        """A nearest matrix of the set. `start` is the warm start of `functional.project_rank`."""
        return P.project_rank(x, self.rank, start=start)


class RankBudget(MatrixSet):
    """{(X₁, X₂, …) : Σ rank(Xᵢ) (mᵢ + nᵢ) ≤ parameters}: ranks that share one budget, counted as thin factors.

    The projection keeps the singular values with the largest sum of squares that the budget can pay for.

    Args:
        parameters: The number of weights that the factors may have together.
        density: In its place, their share of the Σ mᵢ nᵢ weights of the full matrices.

    Examples:
        >>> x = torch.diag(torch.tensor([3.0, 2.0, 1.0]))
        >>> tp.sets.RankBudget(12).project(x).diagonal()
        tensor([3., 2., 0.])
    """

    convex = False
    needs_data = sees_axes = survives_row_scaling = True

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

    def factor_budget(self, entries: int) -> int | None:
        return self._budget(entries) if self._projects_as(RankBudget) else None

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


class BoundedRank(MatrixSet):
    """{X : rank X ≤ rank, ‖X‖₂ ≤ bound}.

    Args:
        rank: The largest rank.
        bound: The largest singular value, or one for each matrix.

    Examples:
        >>> tp.sets.BoundedRank(2, 2.5).project(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([2.5000, 2.0000, 0.0000])
    """

    convex, moves_freely = False, True

    def __init__(self, rank: int, bound: Scalar) -> None:
        self.rank, self.bound = checks.integer(rank, "rank"), checks.scalar(bound, "bound")

    def project(self, x: Tensor) -> Tensor:
        return P.project_bounded_rank(x, self.rank, self.bound)


class LowRankPSD(MatrixSet):
    """{X ⪰ 0 : rank X ≤ rank, ‖X‖₂ ≤ bound}.

    Args:
        rank: The largest rank.
        bound: The largest eigenvalue, or None.

    Examples:
        >>> tp.sets.LowRankPSD(1).project(torch.tensor([3.0, 2.0, -1.0]).diag()).diagonal()
        tensor([3., 0., 0.])
    """

    convex, moves_freely = False, True

    def __init__(self, rank: int, bound: Scalar | None = None) -> None:
        self.rank, self.bound = checks.integer(rank, "rank"), None if bound is None else checks.scalar(bound, "bound")

    def project(self, x: Tensor) -> Tensor:
        return P.project_low_rank_psd(x, self.rank, self.bound)
