"""Matrices that are the sum of a sparse one and one of low rank."""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchprox._core import checks
from torchprox._core.points import TINY, Points, promote
from torchprox._core.precision import full_precision
from torchprox._core.set import Set
from torchprox.functional._sparse_low_rank import best_split
from torchprox.sets._sparse import SupportSet

Factors = tuple[Tensor, Tensor]

KNOWN_FACTORS = WeakIdKeyDictionary()
"""The two factors of the low-rank part of living tensors that were made as such sums.

Only the test of membership reads it. That gets a bare tensor or a copy, whose factors a search may not find again.
"""


class SparsePlusLowRank(Set):
    """{S + L : S in the set `sparse`, rank L ≤ rank}.

    `project` fits S and L in turn, so it gives a near member and not always the nearest. With few nonzeros it recovers
    both, which is robust PCA. With many, a sum does not show its parts. `contains` then knows only the members that
    `project`, `compress.one_shot` and `compress.load` have made.

    Args:
        sparse: A set such as `Sparse`, `NM` or `GroupSparse`. It acts on each matrix alone.
        rank: The largest rank of L.

    Examples:
        >>> x = torch.ones(5, 5)
        >>> x[1, 2] = 9
        >>> outliers, rest = tp.sets.SparsePlusLowRank(tp.sets.Sparse(1), 1).split(x)
        >>> outliers[1, 2].round(), rest[1, 2].round()
        (tensor(8.), tensor(1.))
    """

    convex, on_matrices = False, True
    _latest: tuple[Factors, ...] = ()  # those of the last projection, whose result a solver may have copied

    def __init__(self, sparse: SupportSet, rank: int) -> None:
        if not isinstance(sparse, SupportSet):
            raise TypeError(f"sparse must be a set such as tp.sets.Sparse(10) or tp.sets.NM(2, 4), got {sparse!r}")
        self.sparse, self.rank = sparse, checks.integer(rank, "rank")

    @property
    def sparse_and_rank(self) -> tuple[SupportSet, int] | None:
        return (self.sparse, self.rank) if self._projects_as(SparsePlusLowRank) else None

    def check_parameters(self, parameters: list[Tensor]) -> None:  # type: ignore[override]
        for matrix in self._arrange(parameters):
            self.sparse.check_parameters([matrix])

    def _choose(self, scores: Tensor) -> Tensor:
        return self.sparse.support_masks([scores])[0]

    def _parts(self, matrix: Tensor) -> tuple[Tensor, Factors]:
        size = matrix.abs().amax().clamp(min=TINY)
        is_finite = size.isfinite()
        found = best_split((matrix / size).where(is_finite, 0.0), min(self.rank, *matrix.shape), self._choose)
        size = size.where(is_finite, torch.nan)
        return found.sparse * size, (found.left * size, found.basis.T)

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`split`, in the type that it is computed in."""
        matrices = promote(x.detach()).reshape(-1, *x.shape[-2:])
        with full_precision(x):
            sparse, self._latest = zip(*map(self._parts, matrices), strict=True)
            low_rank = [left @ right for left, right in self._latest]
        return torch.stack(sparse).view(x.shape), torch.stack(low_rank).view(x.shape)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """S and L, whose sum is near x. They have its shape and dtype, and no gradient."""
        x = checks.matrix(checks.tensor(x))
        sparse, low_rank = self._split(x) if x.numel() else (x.clone(), x.clone())
        return sparse.to(x.dtype), low_rank.to(x.dtype)

    def project(self, x: Tensor) -> Tensor:
        x = checks.matrix(checks.tensor(x))
        if not x.numel():
            return x.clone()
        if x.ndim == 2 and x in KNOWN_FACTORS and self._is_sum(x.detach(), KNOWN_FACTORS[x]):
            return x.detach().clone()
        nearest = torch.add(*self._split(x)).to(x.dtype)
        if x.ndim == 2:
            KNOWN_FACTORS[nearest] = self._latest[0]
        return nearest

    def _gap(self, matrix: Tensor, factors: Factors) -> Tensor:
        """The distance to the nearest member with these factors."""
        left, right = (factor.to(promote(matrix)) for factor in factors)
        if (len(left), right.shape[1]) != matrix.shape or len(right) > self.rank:
            return left.new_full((), torch.inf)
        with full_precision(matrix):
            rest = promote(matrix) - left @ right
        return rest.masked_fill(self._choose(rest), 0.0).norm()

    def _is_sum(self, matrix: Tensor, factors: Factors) -> bool:
        slack = torch.finfo(matrix.dtype).eps + self._roundoff(self._points(matrix))
        return bool(self._gap(matrix, factors) <= slack * promote(matrix).norm() < torch.inf)

    def _gaps(self, points: Points) -> Tensor:
        if not points.x.numel():
            return super()._gaps(points)
        gaps, known = [], [*self._latest, *KNOWN_FACTORS.values()]
        for matrix in points.x.detach().reshape(-1, *points.x.shape[-2:]):
            factors = next((pair for pair in known if self._is_sum(matrix, pair)), None)
            gaps.append(self._gap(matrix, factors or self._parts(promote(matrix))[1]))
        return torch.stack(gaps).view_as(points.rows[..., :1])
