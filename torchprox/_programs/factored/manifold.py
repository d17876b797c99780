"""Constraints that a factor keeps exactly: rows of a fixed length, and blocks of such rows that are orthogonal."""

import torch
from torch import Tensor

from torchprox.linalg._decompositions import eigh

SOUND = 1e-4  # the least ratio of a block's singular values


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

    def retract(self, u: Tensor) -> Tensor:
        """The nearest blocks, in place. Returns the singular values that they had, in ascending order.

        Gram and Schmidt's method would be quicker, but it turns a smooth twist of a chain of poses into noise.
        """
        own = self._of(u)
        if self.height == 1:
            values = torch.linalg.vector_norm(own, dim=2)
            own.mul_(self.lengths / values[..., None])
        else:
            squares, vectors = eigh((own @ own.mT).nan_to_num(0.0, 0.0, 0.0))
            values = squares.sqrt()
            own.copy_(vectors * (self.lengths / values[:, None]) @ vectors.mT @ own)
        self._put(u, own)
        return values

    def project(self, u: Tensor) -> Tensor:
        """`retract` from any distance. Returns for each row whether its block had a clear nearest one."""
        values = self.retract(u)
        return (values[:, 0] > SOUND * values[:, -1]).repeat_interleave(self.height)
