"""Constraints that a factor keeps exactly: rows of a fixed length, and blocks of such rows that are orthogonal."""

import torch
from torch import Tensor

SOUND = 1e-3  # the least share of a row that has to lie outside the span of those before it


class Frames:
    """Blocks of `height` rows with UᵢUᵢᵀ = squaresᵢ I. `rows` lists their rows, block by block.

    Their constraints are those of each block's upper triangle, row by row, as positive matrices of norm 1.
    """

    def __init__(self, rows: Tensor | slice, height: int, squares: Tensor) -> None:
        self.rows, self.height = rows, height
        self.divisors, self.lengths = -squares[:, None], squares.sqrt()[:, None, None]
        i, j = torch.triu_indices(height, height, device=squares.device)
        units = torch.eye(height, dtype=squares.dtype, device=squares.device)
        halves = (units[i, :, None] * units[j, None]).flatten(1) + (units[j, :, None] * units[i, None]).flatten(1)
        self.basis = halves / halves.norm(dim=1, keepdim=True)  # those matrices, as rows
        self.count = len(squares) * len(i)

    def _of(self, u: Tensor) -> Tensor:
        return u[self.rows].unflatten(0, (-1, self.height))

    def _put(self, u: Tensor, blocks: Tensor) -> None:
        if isinstance(self.rows, Tensor):  # a slice has given a view
            u[self.rows] = blocks.flatten(0, 1)

    def make_tangent(self, u: Tensor, v: Tensor, y: Tensor) -> None:
        """Add Σ yᵢAᵢU to V, with the y that makes the sum tangent at U. Both V and y are overwritten."""
        own, other, y = self._of(u), self._of(v), y.view(len(self.divisors), -1)
        if self.height == 1:
            torch.div((other @ own.mT)[:, 0], self.divisors, out=y)
            other.addcmul_(y[..., None], own)
        else:
            torch.div((other @ own.mT).flatten(1) @ self.basis.T, self.divisors, out=y)
            other.baddbmm_((y @ self.basis).view(-1, self.height, self.height), own)
        self._put(v, other)

    def retract(self, u: Tensor) -> None:
        """Gram and Schmidt's method on each block, in place."""
        own = self._of(u)
        if self.height == 1:
            own.mul_(self.lengths / torch.linalg.vector_norm(own, dim=2, keepdim=True))
        else:
            factor = torch.linalg.cholesky_ex(own @ own.mT).L
            torch.mul(torch.linalg.solve_triangular(factor, own, upper=False), self.lengths, out=own)
        self._put(u, own)

    def is_sound(self, u: Tensor) -> Tensor:
        """For each of the rows, whether its block is far enough from singular for `retract`."""
        own = self._of(u)
        own = own / own.abs().amax((1, 2), keepdim=True)
        pivots = torch.linalg.cholesky_ex(own @ own.mT)
        return ((pivots.info == 0) & (pivots.L.diagonal(0, 1, 2).amin(1) > SOUND)).repeat_interleave(self.height)
