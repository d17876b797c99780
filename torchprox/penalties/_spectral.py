"""Penalties on singular values."""

from typing import Any

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator, check_operator
from torchprox._core.points import Dim, check_dim
from torchprox._core.set import Set
from torchprox.functional._low_rank_norms import NORMS, Magnitudes
from torchprox.penalties._norms import MatrixPenalty
from torchprox.sets import Rank, Sparse


class Spectral(MatrixPenalty):
    """g(σ(X)), for a penalty g that ignores signs and order: `Spectral(MCP(0.1))`.

    Args:
        penalty: The penalty g on a vector.

    Examples:
        >>> g, x = tp.penalties.Spectral(tp.penalties.L0()), torch.tensor([3.0, 2.0, -1.0]).diag()
        >>> g(x), g.prox(x).diagonal()
        (tensor(3.), tensor([3., 2., 0.]))
    """

    def __init__(self, penalty: Operator) -> None:
        super().__init__()
        self.penalty = check_operator(penalty, "penalty")
        if isinstance(penalty, Set) or not penalty.ignores_signs or isinstance(getattr(penalty, "weight", 1), Tensor):
            raise ValueError(f"penalty must be one that ignores signs and order, such as L1 or MCP, got {penalty!r}")
        self.convex, self.is_homogeneous, self.needs_data = penalty.convex, penalty.is_homogeneous, penalty.needs_data

    def _value(self, rows: Tensor) -> Tensor:
        if rows.numel() == 0:
            return rows.sum(-1, keepdim=True)
        rounding = torch.finfo(rows.dtype).eps * 8 * rows.shape[-1] * rows[:, :1]  # is not rank, as ℓ0 would count it
        return torch.vmap(self.penalty)(rows.masked_fill(rows < rounding, 0))[:, None]

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_spectral(x, step, self.penalty.prox)


class RankNorm(MatrixPenalty):
    """weight k(‖X‖) for a norm that knows a rank, where k(t) is t, or t²/2 if `squared`."""

    def __init__(
        self,
        rank: int,
        weight: Scalar = 1.0,
        norm: str = "frobenius",
        squared: bool = False,
        *,
        matrix: bool = True,
        dim: Dim = None,
    ) -> None:
        super().__init__(weight)
        self.rank, self.norm = checks.integer(rank, "rank", 1), checks.choice(norm, "norm", NORMS)
        self.squared, self.matrix, self.dim = squared, matrix, check_dim(dim)
        self.on_matrices, self.ignores_signs, self.is_homogeneous = matrix, not matrix, not squared

    def _options(self) -> dict[str, Any]:
        return {"rank": self.rank, "norm": self.norm, "matrix": self.matrix, "dim": self.dim}

    def _value(self, rows: Tensor) -> Tensor:
        return rows.square() / 2 if self.squared else rows

    def _weighted(self, norms: Tensor, x: Tensor) -> Tensor:
        points = self._points(x)
        return points.values(points.per_point(self.weight, "weight") * self._value(norms.reshape(-1, 1)))

    def dual(self, x: Tensor) -> Tensor:
        """The dual norm N°, without the weight."""
        return P.low_rank_dual_norm(x, **self._options())


class LowRankNorm(RankNorm):
    """weight N(X), or weight N(X)²/2 if `squared`, for the low-rank inducing "frobenius" or "spectral" norm N.

    With `matrix=False` it acts on the magnitudes of vectors, where the Frobenius one is the k-support norm.

    Args:
        rank: The largest rank.
        weight: A nonnegative number, or a tensor of them.
        norm: The base norm, "frobenius" or "spectral".
        squared: Take half of the square.
        matrix: Act on singular values. If False, on the magnitudes of vectors.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.LowRankNorm(1), torch.tensor([3.0, 2.0, -1.0]).diag()
        >>> g(x), g.prox(x).diagonal()
        (tensor(6.), tensor([2., 1., 0.]))
    """

    def __call__(self, x: Tensor) -> Tensor:
        return self._weighted(P.low_rank_norm(x, **self._options()), x)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_low_rank_norm(x, step, squared=self.squared, **self._options())

    def project_epigraph(self, x: Tensor, height: Scalar) -> tuple[Tensor, Tensor]:
        """Project (x, height) on {(u, t) : N(u) ≤ t}."""
        return P.project_low_rank_epigraph(x, height, **self._options())


class NormWithRank(RankNorm):
    """weight ‖X‖, or weight ‖X‖²/2 if `squared`, where rank X ≤ rank, and inf elsewhere.

    `LowRankNorm` with the same arguments is its convex envelope.

    Args:
        rank: The largest rank.
        weight: A nonnegative number, or a tensor of them.
        norm: The base norm, "frobenius" or "spectral".
        squared: Take half of the square.
        matrix: Act on singular values. If False, on the magnitudes of vectors.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> g, x = tp.penalties.NormWithRank(1, matrix=False), torch.tensor([3.0, 0.0])
        >>> g(x), g.prox(x)
        (tensor(3.), tensor([2., 0.]))
    """

    convex = False

    def finite_values(self, x: Tensor) -> Tensor:
        spectrum = Magnitudes(x, **self._options())
        return self._weighted(spectrum.measure(spectrum.base), x)

    def __call__(self, x: Tensor) -> Tensor:
        space = Rank(self.rank) if self.matrix else Sparse(self.rank, dim=self.dim)
        return self.finite_values(x) + space(x)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        return P.prox_norm_with_rank(x, step, squared=self.squared, **self._options())
