"""The columns of a regression, centred if it has an intercept, and scaled to unit length."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._points import split
from torchprox.linalg._cg import norm
from torchprox.linalg._maps import as_map, right_side


class Design:
    """In float64. A sparse matrix stays sparse, and a column that is zero after centring stays zero."""

    def __init__(self, A: Any, b: Any, intercept: bool) -> None:
        given = as_map(A)
        self.dtype, matrix = given.dtype, as_map(given, dtype=torch.float64)
        self.raw, (n, d) = right_side(b, "b", matrix), matrix.shape
        self.sparse: Any = None if matrix.sparse is None else matrix.sparse.tocsc()
        self.means = (matrix.T @ torch.ones_like(self.raw)) / n if intercept else matrix.zeros(d)
        if self.sparse is None:
            matrix = (
                as_map(matrix.to_dense() - self.means)
                if intercept
                else as_map(matrix.to_dense())
                if matrix.dense is None
                else matrix
            )
            assert matrix.dense is not None
            squares = sum(block.square().sum(0) for block in split(matrix.dense, max(1, 100_000 // d)))
        else:
            counts, means = np.diff(self.sparse.indptr), self.means.cpu().numpy()
            columns = np.repeat(np.arange(d), counts)
            squares = np.bincount(columns, (self.sparse.data - means[columns]) ** 2, d) + (n - counts) * means**2
        lengths = torch.as_tensor(squares, device=matrix.device).sqrt()
        flat = lengths <= 16 * torch.finfo(self.dtype).eps * math.sqrt(n) * self.means.abs()
        self.matrix, self.scales = matrix, torch.where(flat, 0.0, 1 / lengths)
        self.level = float(self.raw.mean()) if intercept else 0.0
        self.unit = norm(self.raw - self.level) or 1.0
        self.b = (self.raw - self.level) / self.unit
        self.c = self.correlations(self.b[:, None])[0]

    def columns(self, index: Tensor) -> Tensor:
        """Some of the columns, as a dense matrix."""
        if self.matrix.dense is not None:
            return self.matrix.dense[:, index] * self.scales[index]
        block = torch.from_numpy(self.sparse[:, index.cpu().numpy()].toarray()).to(index.device)
        return (block - self.means[index]) * self.scales[index]

    def correlations(self, vectors: Tensor) -> Tensor:
        """The products of centred vectors with every column, as a row for each vector."""
        return self.matrix.T.rows(vectors.T) * self.scales

    def gram(self, index: Tensor) -> Tensor:
        """The Gram matrix of some columns, with 1 on the diagonal for a column of zeros too."""
        if self.sparse is None:
            return (lambda block: block.T @ block)(self.columns(index)).fill_diagonal_(1)
        block, means, scales = self.sparse[:, index.cpu().numpy()], self.means[index], self.scales[index]
        gram = torch.from_numpy((block.T @ block).toarray()).to(index.device) - len(self.b) * means.outer(means)
        return (gram * scales.outer(scales)).fill_diagonal_(1)
