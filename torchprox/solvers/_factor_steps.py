"""Exact block steps for matrix factorizations, in torch, with their CPU kernels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox import _kernels


def coordinate_sweeps(gram: Tensor, right: Tensor, x: Tensor, sweeps: int) -> Tensor:
    """Proximal steps, one row of x at a time, on min xᵀ gram x / 2 − rightᵀx over x ≥ 0 for each column."""
    if _kernels.accepts(x):
        return _kernels.run("factors.coordinate_sweeps", gram, right, x, sweeps)
    x, inverse = x.clone(), 1 / gram.diagonal().clamp(min=1e-30)
    for k in list(range(len(x))) * sweeps:
        x[k] = (x[k] + (right[k] - gram[k] @ x) * inverse[k]).clamp(min=0)
    return x


@dataclass
class Rows:
    """Observed entries, grouped by row as in CSR form. An entry may be repeated."""

    indptr: Tensor
    indices: Tensor
    values: Tensor

    def regress(self, values: Tensor, other: Tensor, ridge: Tensor, old: Tensor) -> tuple[Tensor, float, float]:
        """Each row's ridge regression on the rows of `other` that it names, the error of `old`, and the gain."""
        if _kernels.accepts(old):
            return _kernels.run("factors.ridge_rows", self.indptr, self.indices, values, other, ridge, old)
        gram, slope, error = ridge.diag().repeat(len(old), 1, 1), -ridge * old, old.new_zeros(())
        size = max(1, 4_000_000 // old.shape[1] ** 2)
        for first in range(0, len(values), size):
            places = torch.arange(first, min(first + size, len(values)), device=old.device)
            rows, features = torch.searchsorted(self.indptr, places, right=True) - 1, other[self.indices[places]]
            residual = values[places] - (features * old[rows]).sum(1)
            gram = gram.index_add_(0, rows, features[:, :, None] * features[:, None, :])
            slope, error = slope.index_add_(0, rows, features * residual[:, None]), error + residual.square().sum()
        move = torch.linalg.solve_ex(gram, slope).result
        return old + move, *torch.stack([error, (move * slope).sum()]).tolist()
