"""The columns of a regression, centred if it has an intercept, and scaled to unit length."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox.linalg._centred import Centred
from torchprox.linalg._maps import as_map, right_side
from torchprox.linalg._reductions import norm


class Design:
    """In float64. A sparse matrix stays sparse, and a column that is zero after centring stays zero."""

    def __init__(self, A: Any, b: Any, intercept: bool) -> None:
        given = as_map(A)
        self.dtype, matrix = given.dtype, as_map(given, dtype=torch.float64)
        self.raw, n = right_side(b, "b", matrix), matrix.shape[0]
        self.centred = Centred(matrix, intercept)
        self.means, lengths = self.centred.means, self.centred.column_squares().sqrt()
        flat = lengths <= 16 * torch.finfo(self.dtype).eps * math.sqrt(n) * self.means.abs()
        self.scales = torch.where(flat, 0.0, 1 / lengths)
        self.level = float(self.raw.mean()) if intercept else 0.0
        self.unit = norm(self.raw - self.level) or 1.0
        self.b = (self.raw - self.level) / self.unit
        self.c = self.correlations(self.b[:, None])[0]

    def columns(self, index: Tensor) -> Tensor:
        """Some of the columns, as a dense matrix."""
        return self.centred.select(index).to_dense() * self.scales[index]

    def correlations(self, vectors: Tensor) -> Tensor:
        """The products of centred vectors with every column, as a row for each vector."""
        return self.centred.adjoint.rows(vectors.T) * self.scales

    def gram(self, index: Tensor) -> Tensor:
        """The Gram matrix of some columns, with 1 on the diagonal for a column of zeros too."""
        scales = self.scales[index]
        return (self.centred.select(index).gram() * scales.outer(scales)).fill_diagonal_(1)
