"""Newton's method on active sets, for a batch of min wᵀHw/2 + cᵀw subject to low ≤ Bw ≤ high, with unit rows.

A guess of the active set costs one Cholesky factorization to solve exactly and to check.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprox._core.points import TINY_DOUBLE, row_norms
from torchprox._programs.program import pick
from torchprox.linalg._live import times

# The penalty σ of the active rows and the weight of the proximal term keep a factor's condition under about 1e12.
STIFF = 1e8
SINGULAR_STIFF, PROXIMAL = 1e5, 1e-7
REFINEMENTS = 3  # each shrinks the error by σ times the least eigenvalue of the active rows' Gram matrix
SINGLE_STIFF, SINGLE_ROUNDS = 1e4, 2  # a penalty that float32 can factor, and its solves for float64 residuals
DEPENDENT = 1e-12  # a relative singular value that is the rounding of a zero
SUM_NOISE = 1e-14  # of a sum, beside its terms; no smaller error is asked


@dataclass
class Whitened:
    """The samples that are being worked on. `hessian` is None for the identity, and is divided by `unit` if not."""

    hessian: Tensor | None
    rows: Tensor
    c: Tensor
    low: Tensor
    high: Tensor
    unit: Tensor

    def __getitem__(self, samples: Tensor | slice) -> "Whitened":
        vectors = (v[samples] for v in (self.c, self.low, self.high, self.unit))
        return Whitened(pick(self.hessian, samples), pick(self.rows, samples), *vectors)

    @property
    def stiff(self) -> float:
        """The penalty at which a few refinements meet the active rows."""
        return STIFF if self.hessian is None else SINGULAR_STIFF

    def curved(self, w: Tensor) -> Tensor:
        """Hw."""
        return w if self.hessian is None else times(self.hessian, w) / self.unit

    def from_free_point(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Bw at w = −c, its worst violation, and the limits from there in that unit, which float32 then holds."""
        start = times(self.rows, -self.c)
        size = (start - start.clamp(self.low, self.high)).abs().amax(1, keepdim=True) + TINY_DOUBLE
        return start, size, ((self.low - start) / size).float(), ((self.high - start) / size).float()

    def sides(self, values: Tensor) -> Tensor:
        """1 in the rows that lie above their bounds, −1 in those below, and 0 in the others. An equality is never 0."""
        above = values > self.high
        return torch.where(values < self.low, -1, above | (self.low == self.high)).to(torch.int8)

    def held(self, y: Tensor) -> Tensor:
        """The `sides` that these multipliers stand for."""
        return torch.where(y == 0, self.low == self.high, y.sign()).to(torch.int8)

    def factor(self, weights: Tensor, proximal: Tensor | float = PROXIMAL) -> Tensor:
        """The Cholesky factor of H + Bᵀ diag(weights) B."""
        matrix = (self.rows.mT * weights[:, None]) @ self.rows
        if self.hessian is not None:
            matrix.addcdiv_(self.hessian, self.unit[..., None])
        matrix.diagonal(0, 1, 2).add_(1.0 if self.hessian is None else proximal)
        return torch.linalg.cholesky_ex(matrix.mT, out=(matrix.mT, matrix.new_empty(len(matrix), dtype=torch.int32)))[0]

    def on_rows(
        self, factor: Tensor, weights: Tensor, c: Tensor, goal: Tensor, w: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The solution of Hw + c + Bᵀy = 0 and Bw = goal on the active rows, from w and y. They may be dependent.

        `weights` holds σ in those rows and 0 in the others, as for the `factor`.
        """
        y, goal = y.where(weights > 0, 0.0), goal.where(weights > 0, 0.0)
        for _ in range(REFINEMENTS if self.hessian is None else 3 * REFINEMENTS):
            miss = times(self.rows, w) - goal
            move = _solve(factor, self.curved(w) + c + times(self.rows.mT, y + weights * miss))
            w, y = w - move, y + weights * (miss - times(self.rows, move))
        return w, y

    def on_rows_exactly(self, active: Tensor, c: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        """`on_rows` by an SVD, for rows that are so nearly dependent that no penalty meets them."""
        rows = self.rows * active[..., None]
        inverse = torch.linalg.pinv(rows, rtol=DEPENDENT)
        free = torch.eye(c.shape[1], dtype=c.dtype, device=c.device) - inverse @ rows
        w = times(inverse, goal.where(active, 0.0))
        if self.hessian is not None:
            hessian = self.hessian / self.unit[..., None]
            least = DEPENDENT * hessian.abs().amax((-2, -1))  # at a vertex, `free` is nothing but rounding
            free = torch.linalg.pinv(free @ hessian @ free, atol=least, hermitian=True)
        w = w - times(free, self.curved(w) + c)
        return w, -times(inverse.mT, self.curved(w) + c)

    def single_factor(self, active: Tensor) -> Tensor:
        """`factor` in float32, for the penalty `SINGLE_STIFF` on the `active` rows."""
        return self._in_single().factor(SINGLE_STIFF * active.float())

    def _in_single(self) -> "Whitened":
        return replace(self, rows=self.rows.float())

    def on_rows_by_single(
        self, factor: Tensor, active: Tensor, c: Tensor, goal: Tensor, w: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`on_rows` with a `single_factor`, which solves for corrections. The caller has to check the result."""
        single, weights, y = self._in_single(), SINGLE_STIFF * active.float(), y.where(active, 0.0)
        for _ in range(SINGLE_ROUNDS):
            slope, miss = (part.float() for part in self.residuals(active, c, goal, w, y))
            move, rise = single.on_rows(factor, weights, slope, miss, torch.zeros_like(slope), torch.zeros_like(miss))
            w, y = w + move, y + rise
        return w, y

    def residuals(self, active: Tensor, c: Tensor, goal: Tensor, w: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Hw + c + Bᵀy, and goal − Bw on the active rows."""
        return self.curved(w) + c + times(self.rows.mT, y), (goal - times(self.rows, w)).where(active, 0.0)

    def errors(self, w: Tensor, y: Tensor, tol: float) -> Tensor:
        """Two columns: the relative violation, and the relative residual of stationarity and complementarity."""
        values, curved, slope = times(self.rows, w), self.curved(w), row_norms(self.c)
        floor = SUM_NOISE / max(tol, SUM_NOISE)
        length = row_norms(w) + floor * slope + TINY_DOUBLE
        outside = (values - values.clamp(self.low, self.high)).abs().amax(1, keepdim=True) / length
        slack = (values - (values + y).clamp(self.low, self.high)).abs().amax(1, keepdim=True) / length
        terms = length if self.hessian is None else slope + row_norms(curved) + TINY_DOUBLE
        left = row_norms(curved + self.c + times(self.rows.mT, y)) / (terms + floor * row_norms(y))
        return torch.cat([outside, slack.maximum(left)], 1).nan_to_num(math.inf)


def _solve(factor: Tensor, rows: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, rows[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
