"""The matrices of min xᵀQx/2 + qᵀx subject to low ≤ Ax ≤ high, in the coordinates in which it is solved.

With Q = LLᵀ and w = Lᵀx the program is a projection, whatever the units of x. Its rows are scaled to unit length, and
w is cut down to their span. A singular Q is filled up with AᵀA for this, and then stays in the problem.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.waits import demand
from torchprox._programs.program import pick
from torchprox.linalg._live import times

DEFINITE = 1e-9  # the least share of its diagonal entry that each pivot of Q keeps, for Q to count as definite
NEGATIVE = 100  # in units of the input's eps and of the diagonal, an eigenvalue of Q that rounding does not explain
LAST_DIGITS = 2**22 - 1  # of a float64, which stay zero in a float32 and in the mean of two that are alike
PENALTY, EQUALITY_PENALTY = 12.0, 300.0  # of the splitting steps on unit rows; an equality is known to be active


def _lengths(vectors: Tensor, dim: int) -> Tensor:
    lengths = torch.linalg.vector_norm(vectors, dim=dim, keepdim=True)
    return lengths.where(lengths > 0, 1.0)


def _definite_factor(matrix: Tensor) -> Tensor | None:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    weak = factor.diagonal(0, -2, -1).square() <= DEFINITE * matrix.diagonal(0, -2, -1)
    return None if failed.any() | weak.any() else factor


def _rounding_of(Q: Tensor, eps: float) -> Tensor | float:
    """That of float32 if Q has been widened from it, which its last digits show."""
    if Q.dtype != torch.float64:
        return eps
    is_widened = (Q.contiguous().view(torch.int64) & LAST_DIGITS == 0).all()
    return (is_widened.to(Q) * torch.finfo(torch.float32).eps).clamp(min=eps)


def check_semidefinite(Q: Tensor, eps: float) -> None:
    """Refuse a Q with a negative eigenvalue that rounding to `eps` does not explain."""
    diagonal = Q.diagonal(0, -2, -1)
    slack = NEGATIVE * _rounding_of(Q, eps) * diagonal.where(diagonal != 0, eps * _lengths(diagonal, -1))
    failed = torch.linalg.cholesky_ex(Q + slack.diag_embed())[1]

    def refuse() -> None:
        which = f" in sample {int(failed.nonzero()[0])}" if Q.ndim > 2 else ""
        raise ValueError(f"Q must be positive semidefinite, got a negative eigenvalue{which}")

    demand(~failed.any(), refuse)


def _filled_factor(Q: Tensor, A: Tensor, eps: float) -> Tensor:
    """The factor of Q + AᵀA, with A in the units of Q."""
    check_semidefinite(Q, eps)
    diagonal = Q.diagonal(0, -2, -1)
    columns = _lengths(A / _lengths(A, -1), -2)
    A = A / _lengths(A / columns, -1)
    weight = _lengths(diagonal / columns[..., 0, :] ** 2, -1)[..., None] / Q.shape[-1] ** 0.5
    metric = Q + weight * (A.mT @ A)
    diagonal = metric.diagonal(0, -2, -1)
    return torch.linalg.cholesky(
        metric + (NEGATIVE * _rounding_of(Q, eps) + DEFINITE**0.5) * diagonal.where(diagonal > 0, 1.0).diag_embed()
    )


@dataclass
class Geometry:
    """Each matrix is shared, or has a first dim for the samples. None stands for the identity.

    `rows` is diag(`scale`) A L⁻ᵀ `basis`, and `hessian` is L⁻¹QL⁻ᵀ.
    """

    factor: Tensor | None
    basis: Tensor | None
    hessian: Tensor | None
    rows: Tensor
    scale: Tensor

    @classmethod
    def of(cls, Q: Tensor | None, A: Tensor, eps: float) -> "Geometry":
        """`eps` is that of the dtype in which Q came."""
        factor = basis = hessian = None
        if Q is not None:
            Q = (Q + Q.mT) / 2
            if (factor := _definite_factor(Q)) is None:
                factor = _filled_factor(Q, A, eps)
                half = torch.linalg.solve_triangular(factor, Q, upper=False)
                hessian = torch.linalg.solve_triangular(factor, half.mT, upper=False)
            A = torch.linalg.solve_triangular(factor.mT, A, upper=True, left=False)
        lengths = _lengths(A, -1)
        rows = A / lengths
        if hessian is None and 2 * rows.shape[-2] <= rows.shape[-1]:
            basis, triangle = torch.linalg.qr(rows.mT)
            rows = triangle.mT
        return cls(factor, basis, hessian, rows.contiguous(), 1 / lengths[..., 0])

    def _solve(self, vectors: Tensor, transposed: bool) -> Tensor:
        if self.factor is None:
            return vectors
        factor, shaped = (
            self.factor if transposed else self.factor.mT,
            vectors if self.factor.ndim == 2 else vectors[:, None],
        )
        return torch.linalg.solve_triangular(factor, shaped, upper=not transposed, left=False).reshape(vectors.shape)

    def inward(self, slope: Tensor) -> tuple[Tensor, Tensor | None]:
        """A gradient in x as one in w, and the part of it that the rows do not see."""
        slope = self._solve(slope, False)
        if self.basis is None:
            return slope, None
        return times(self.basis.mT, slope), slope

    def outward(self, w: Tensor, inner: Tensor, whole: Tensor | None) -> Tensor:
        """The x of w, given the results of `inward`: what the rows do not see is minimized freely."""
        return self._solve(w if self.basis is None or whole is None else times(self.basis, w + inner) - whole, True)

    def splitting(self, equal: Tensor, samples: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Each row's penalty ρ, and W with WᵀW = B (I + BᵀρB)⁻¹ Bᵀ for the `rows` B, both in float32."""
        crowding = max(1.0, self.rows.shape[-2] / self.rows.shape[-1]) ** 0.5
        rows, penalties = (
            pick(self.rows, samples).float(),
            torch.where(equal, EQUALITY_PENALTY, PENALTY / crowding).float(),
        )
        matrix = rows.mT @ (penalties[..., None] * rows)
        matrix.diagonal(0, -2, -1).add_(1)
        return penalties, torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix)[0], rows.mT, upper=False)
