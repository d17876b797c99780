"""A data matrix less its column means."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.points import split
from torchprox.linalg._maps import LinearMap, as_map

BLOCK = 100_000  # entries that are squared at a time, so that the data is not held twice


class Centred:
    """X − 1 meansᵀ. A dense X is centred once. A sparse one stays sparse, and its products subtract the `offsets`."""

    def __init__(self, matrix: LinearMap, center: bool) -> None:
        n, p = matrix.shape
        self.means = self.offsets = matrix.T @ (matrix.zeros(n) + 1) / n if center else matrix.zeros(p)
        self.sparse: Any = None if matrix.sparse is None else matrix.sparse.tocsc()
        if self.sparse is None:
            matrix = as_map(matrix.to_dense() - self.means) if center or matrix.dense is None else matrix
            self.offsets = matrix.zeros(p)
        self.matrix, self.adjoint = matrix, matrix.T

    def __matmul__(self, columns: Tensor) -> Tensor:
        return self.matrix @ columns - self.offsets @ columns

    def transposed(self, columns: Tensor) -> Tensor:
        """The transpose's product."""
        return self.adjoint @ columns - self.offsets[:, None] * columns.sum(0)

    def select(self, index: Tensor) -> "Centred":
        """Only these columns."""
        part = copy.copy(self)
        part.sparse = None if self.sparse is None else self.sparse[:, index.cpu().numpy()]
        stored = self.matrix.to_dense()[:, index] if self.sparse is None else part.sparse
        part.matrix = as_map(stored, device=index.device)
        part.adjoint, part.means, part.offsets = part.matrix.T, self.means[index], self.offsets[index]
        return part

    def to_dense(self) -> Tensor:
        """The centred matrix itself."""
        return self.matrix.to_dense() - self.offsets

    def gram(self) -> Tensor:
        """The inner products of the columns."""
        return self.adjoint.gram() - self.matrix.shape[0] * self.offsets.outer(self.offsets)  # type: ignore[operator]

    def column_squares(self) -> Tensor:
        """Each column's sum of squares, with no cancellation."""
        n, p = self.matrix.shape
        if self.sparse is None:
            return torch.stack(
                [rows.square().sum(0) for rows in split(self.matrix.to_dense(), max(1, BLOCK // p))]
            ).sum(0)
        counts, means = np.diff(self.sparse.indptr), self.means.cpu().numpy()
        columns = np.repeat(np.arange(p), counts)
        squares = np.bincount(columns, (self.sparse.data - means[columns]) ** 2, p) + (n - counts) * means**2
        return torch.from_numpy(squares).to(self.matrix.device)
