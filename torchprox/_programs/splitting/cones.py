"""A product of cones on one vector. Cones of one kind and size form a batch.

The vector holds zeros, nonnegative entries, second-order cones with their height first, and semidefinite blocks. A
block is its lower triangle by columns, with the entries off the diagonal times √2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchprox.functional import project_psd, project_second_order_cone
from torchprox.linalg._decompositions import eigh

LARGE = 32  # rows of a matrix from which it pays to use only the eigenvectors of one sign
EIGH = 12  # the cost of an eigendecomposition, in products of the matrix with itself


def positive_part(matrices: Tensor) -> Tensor:
    """`project_psd` on a batch that is symmetric up to rounding, and quicker on one large matrix."""
    if len(matrices) > 1 or matrices.shape[-1] < LARGE or not matrices.sum().isfinite():
        return project_psd(matrices)
    matrix = (matrices[0] + matrices[0].T) / 2
    values, vectors = eigh(matrix)
    count = int((values < 0).sum())
    if 2 * count < len(values):
        return matrix.addmm_(vectors[:, :count] * values[:count], vectors[:, :count].T, alpha=-1)[None]
    return ((vectors[:, count:] * values[count:]) @ vectors[:, count:].T)[None]


@cache
def _layout(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The packed place of each entry of a matrix, the flat place of each packed entry, and the packed weights."""
    i, j = np.triu_indices(size)
    places = np.empty((size, size), np.int64)
    places[i, j] = places[j, i] = np.arange(len(i))
    parts = places.ravel(), i * size + j, np.where(i == j, 1, 2**0.5)
    return tuple(torch.from_numpy(part).to(device) for part in parts)  # type: ignore[return-value]


def unpacked(rows: Tensor, size: int) -> Tensor:
    """The symmetric matrices of packed rows."""
    places, _, weights = _layout(size, rows.device)
    return (rows / weights).index_select(1, places).view(-1, size, size)


def packed(matrices: Tensor) -> Tensor:
    """The inverse of `unpacked`."""
    _, places, weights = _layout(matrices.shape[-1], matrices.device)
    return matrices.flatten(1).index_select(1, places) * weights


@dataclass
class EqualCones:
    """Cones of one `size`. `rows` has a row of places in the vector for each."""

    is_matrix: bool
    size: int
    rows: Tensor

    def project(self, rows: Tensor) -> Tensor:
        """The nearest points, a row each."""
        if self.is_matrix:
            return packed(positive_part(unpacked(rows, self.size)))
        return project_second_order_cone(rows.roll(-1, 1), -1).roll(1, 1)


class Cones:
    """`second_order` and `blocks` have the sizes of those cones."""

    def __init__(
        self, zeros: int, nonnegative: int, second_order: Sequence[int], blocks: Sequence[int], device: torch.device
    ) -> None:
        self.zeros, self.linear, self.groups = zeros, zeros + nonnegative, []
        end = self.linear
        for is_matrix, given in (False, second_order), (True, blocks):
            sizes = np.array(given, np.int64)
            lengths = sizes * (sizes + 1) // 2 if is_matrix else sizes
            starts, end = end + np.cumsum(lengths) - lengths, end + int(lengths.sum())
            for size, length in zip(np.unique(sizes), np.unique(lengths), strict=True):
                rows = starts[sizes == size, None] + np.arange(length)
                self.groups.append(EqualCones(is_matrix, int(size), torch.from_numpy(rows).to(device)))
        self.size = end

    def project_dual(self, v: Tensor) -> Tensor:
        """The nearest point of the dual cone, in which the zeros are free. Entries past the cones stay as they are."""
        nearest = v.clone()
        nearest[self.zeros : self.linear].clamp_(min=0)
        for group in self.groups:
            nearest[group.rows] = group.project(v[group.rows])
        return nearest

    def project(self, v: Tensor) -> Tensor:
        """The nearest point."""
        nearest = self.project_dual(v)
        nearest[: self.zeros] = 0
        return nearest

    def pooled(self, sizes: Tensor) -> Tensor:
        """With the largest size throughout each cone, since its rows cannot be scaled apart."""
        sizes = sizes.clone()
        for rows in (group.rows.to(sizes.device) for group in self.groups):
            sizes[..., rows] = sizes[..., rows].amax(-1, keepdim=True)
        return sizes
