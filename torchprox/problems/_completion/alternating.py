"""Alternating ridge regressions on the observed entries of a matrix, with a ridge that follows the noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.loop import Iterate
from torchprox._core.points import TINY_DOUBLE
from torchprox.linalg._decompositions import eigh, thin_svd

PRODUCTS = 4_000_000  # entries of the Gram matrices' terms that are held at a time
ZERO_ENERGY, LEAST_ENERGY = (
    1e-14,
    1e-200,
)  # a squared error, or a relative eigenvalue, that is zero; and one for all zeros
OVERSAMPLED = 1.5  # entries for each unknown from which they can decide the factors by themselves
LEAST_RIDGE = 1e-10  # keeps a row with too few entries solvable
OFFSET_RIDGE = 8  # times the noise's variance: an offset is trusted from about so many entries on


def _ridge_rows(indptr: Tensor, indices: Tensor, values: Tensor, other: Tensor, ridge: Tensor, old: Tensor) -> Any:
    gram, slope, error = ridge.diag().repeat(len(old), 1, 1), -ridge * old, old.new_zeros(())
    size = max(1, PRODUCTS // old.shape[1] ** 2)
    for first in range(0, len(values), size):
        places = torch.arange(first, min(first + size, len(values)), device=old.device)
        rows, features = torch.searchsorted(indptr, places, right=True) - 1, other[indices[places]]
        residual = values[places] - (features * old[rows]).sum(1)
        gram = gram.index_add_(0, rows, features[:, :, None] * features[:, None, :])
        slope, error = slope.index_add_(0, rows, features * residual[:, None]), error + residual.square().sum()
    move = torch.linalg.solve_ex(gram, slope).result
    return old + move, *torch.stack([error, (move * slope).sum()]).tolist()


@dataclass
class Rows:
    """Observed entries, grouped by row as in CSR form. An entry may be repeated."""

    indptr: Tensor
    indices: Tensor
    values: Tensor

    def regress(self, values: Tensor, other: Tensor, ridge: Tensor, old: Tensor) -> tuple[Tensor, float, float]:
        """Each row's ridge regression on the rows of `other` that it names, the error of `old`, and the gain."""
        return _kernels.dispatch(
            "factors.ridge_rows", _ridge_rows, self.indptr, self.indices, values, other, ridge, old
        )


def _balanced(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The factors of the same product with the least total square, and its singular values."""
    (a, p), (b, q) = eigh(left.T @ left), eigh(right.T @ right)
    a, b = (v.clamp(min=ZERO_ENERGY * float(v[-1]) + LEAST_ENERGY).sqrt() for v in (a, b))
    turn, values, back = thin_svd((p * a).T @ (q * b))
    return left @ (p / a @ turn * values.sqrt()), right @ (q / b @ back * values.sqrt()), values


@dataclass
class AlternatingFit:
    """The values are centred and of unit size. A side is a factor, with its offsets as a last column if it has any."""

    by_row: Rows
    by_column: Rows
    rank: int
    offsets: bool
    ridge: float | None

    def _update(self, rows: Rows, own: Tensor, other: Tensor, ridges: Tensor) -> tuple[Tensor, float, float]:
        if not self.offsets:
            return rows.regress(rows.values, other, ridges, own)
        features = other.clone()
        features[:, -1] = 1
        return rows.regress(rows.values - other[:, -1].index_select(0, rows.indices), features, ridges, own)

    def _ridges(self, noise: float, least: float, like: Tensor) -> Tensor:
        """The spectral norm that noise of this size would have, and less where the weakest factor stands above it."""
        count = len(self.by_row.values)
        m, n = (int(rows.indptr.diff().count_nonzero()) for rows in (self.by_row, self.by_column))
        level = noise * (math.sqrt(count / m) + math.sqrt(count / n))
        if not self.offsets and count > OVERSAMPLED * self.rank * (m + n):
            level /= 2
        ridge = (
            level * min(1.0, level / max(least * count / (m * n), TINY_DOUBLE)) if self.ridge is None else self.ridge
        )
        return like.new_tensor([ridge] * self.rank + [OFFSET_RIDGE * noise**2] * self.offsets).clamp(min=LEAST_RIDGE)

    def steps(self, right: Tensor) -> Iterator[Iterate]:
        """Each iterate has its right side solved exactly, so what the next left side gains is its stationarity."""
        rank, count = self.rank, len(self.by_row.values)
        right = torch.nn.functional.pad(right, (0, int(self.offsets)))
        ridges = self._ridges(1.0, float(right[:, rank - 1].square().sum()), right)
        zeros = right.new_zeros(len(self.by_row.indptr) - 1, right.shape[1])
        left, noise = self._update(self.by_row, zeros, right, ridges)[0], None
        while True:
            left[:, :rank], right[:, :rank], values = _balanced(left[:, :rank], right[:, :rank])
            before, ridges = ridges, ridges if noise is None else self._ridges(noise, float(values[-1]), right)
            right = self._update(self.by_column, right, left, ridges)[0]
            new, error, gain = self._update(self.by_row, left, right, ridges)
            penalty = float(ridges @ (left.square().sum(0) + right.square().sum(0)))
            floor = ZERO_ENERGY * count
            drift = (
                0.0 if error <= floor else float((ridges[0] / before[0]).log()) ** 2 * min(1.0, penalty / error) / 10
            )
            point = Iterate((left, right), error, 0.0, gain / (error + floor), residual=drift, merit=-count)
            point.extras["ridge"] = float(ridges[0])
            yield point
            left, right, noise = new, right.clone(), math.sqrt(error / count)
