"""The Schur complement ⟨Aᵢ, W Aⱼ W⟩ of equally large blocks, in whichever of two ways their sparsity makes cheaper."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.linalg._data import from_scipy

CHUNK = 2**18  # entries of a temporary on the CPU, which then stays in the cache
CHUNK_OFF_CPU = 2**25
# Costs, in multiplications of a dense product: an entry of a sparse product, an entry that is moved, and a call.
SPARSE, MOVED, CALL = 8, 25, 200_000


def _operand(matrix: Any, device: torch.device) -> Tensor:
    dense = SPARSE * matrix.nnz > matrix.shape[0] * matrix.shape[1]
    return torch.from_numpy(matrix.toarray()).to(device) if dense else from_scipy(matrix, device)


def _product_cost(entries: int, full: int) -> float:
    return float(min(SPARSE * entries, full))


class ByProducts:
    """Form each W Aⱼ W, in one batch over the blocks. It suits small blocks, and matrices with many nonzero rows.

    The arguments are the nonzeros of both triangles, of `count` blocks with `size` rows.
    """

    def __init__(
        self,
        owner: np.ndarray,
        block: np.ndarray,
        i: np.ndarray,
        j: np.ndarray,
        value: np.ndarray,
        count: int,
        size: int,
        device: torch.device,
    ) -> None:
        span = owner.max() + 1
        pairs, at = np.unique(block * span + owner, return_inverse=True)
        slots = np.arange(len(pairs)) - np.searchsorted(pairs // span, pairs // span)
        self.count, self.size, self.width, self.device = count, size, int(slots.max()) + 1, device
        self.owners = np.zeros((count, self.width), np.int64)  # a block with fewer matrices is padded with zeros
        self.owners[pairs // span, slots] = pairs % span
        self.entries = value, block, slots[at], i * size + j
        each = count * size**2 * (2 * size + 4 * MOVED) + _product_cost(len(value), count**2 * self.width * size**2)
        self.cost = self.width * (each + 2 * MOVED * count * self.width)

    @cached_property
    def _parts(self) -> tuple[Tensor, list[tuple[Tensor, Tensor, Tensor]], Tensor]:
        from scipy import sparse

        (value, block, slot, place), area = self.entries, self.size**2
        shape = self.count * self.width, self.count * area
        flat = sparse.coo_array((value, (block * self.width + slot, block * area + place)), shape=shape)
        step = max((CHUNK if self.device.type == "cpu" else CHUNK_OFF_CPU) // (self.count * area), 16)
        chunks = []
        for first in range(0, self.width, step):
            chosen, width = (slot >= first) & (slot < first + step), min(step, self.width - first)
            rows, columns = np.divmod(place[chosen], self.size)
            places = ((block[chosen] * self.size + rows) * self.size + columns) * width + slot[chosen] - first
            parts = places, value[chosen], self.owners[:, first : first + step]
            chunks.append(tuple(torch.from_numpy(part).to(self.device) for part in parts))
        return _operand(flat, self.device), chunks, torch.from_numpy(self.owners).to(self.device)  # type: ignore[return-value]

    def contributions(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Rows, columns and values that broadcast, and add up. `weights` holds the W of each block."""
        (flat, chunks, owners), count, size = self._parts, self.count, self.size
        for places, values, own in chunks:
            width = own.shape[1]
            matrices = weights.new_zeros(count * size**2 * width).index_copy_(0, places, values)
            half = (weights @ matrices.view(count, size, -1)).view(count, size, size, width)
            both = weights @ half.transpose(1, 2).reshape(count, size, -1)
            yield owners[:, :, None], own[:, None], (flat @ both.view(-1, width)).view(count, -1, width)

    def add_to(self, schur: Tensor, weights: Tensor) -> None:
        """Adds both triangles."""
        for rows, columns, values in self.contributions(weights):
            schur.view(-1).index_add_(0, (rows * len(schur) + columns).view(-1), values.reshape(-1))


class ByTerms:
    """Write each matrix of one block as a few terms e vᵀ + v eᵀ, with e a unit vector, and pair up the terms.

    An entry goes to the fuller of its two rows, so an arrow, as in a Lyapunov inequality, is a single term.
    """

    def __init__(
        self, owner: np.ndarray, i: np.ndarray, j: np.ndarray, value: np.ndarray, size: int, device: torch.device
    ) -> None:
        from scipy import sparse

        keys, at, counts = np.unique(owner * size + i, return_inverse=True, return_counts=True)
        own, other = counts[at], counts[np.searchsorted(keys, owner * size + j)]
        kept = (own > other) | ((own == other) & (i <= j))
        keys, term = np.unique((owner * size + i)[kept], return_inverse=True)
        halved = np.where(i == j, value / 2, value)[kept]
        self.vectors = sparse.csr_array((halved, (term, j[kept])), shape=(len(keys), size))
        self.owners, self.rows, self.device = keys // size, keys % size, device
        each = 2 * _product_cost(len(halved), len(keys) * size) + 8 * MOVED * len(keys)
        self.cost = len(keys) * each / 2 + 20 * CALL

    @cached_property
    def _parts(self) -> tuple[Any, ...]:
        step = max((CHUNK if self.device.type == "cpu" else CHUNK_OFF_CPU) // len(self.rows), 64)
        starts = np.unique(np.searchsorted(self.owners, self.owners[::step]))  # a chunk holds whole matrices
        tails = [_operand(self.vectors[first:], self.device) for first in starts]
        indices = (torch.from_numpy(v).to(self.device) for v in (self.owners, self.rows))
        return *indices, [*starts.tolist(), len(self.rows)], tails

    def add_to(self, schur: Tensor, weights: Tensor) -> None:
        """Adds the lower triangle, and only some of the upper."""
        owners, rows, ends, tails = self._parts
        images = tails[0] @ weights
        for first, end, vectors in zip(ends, ends[1:], tails, strict=False):
            of_units, of_vectors, later = (
                weights[rows[first:end]].T.contiguous(),
                images[first:end].T.contiguous(),
                rows[first:],
            )
            pairs = (vectors @ of_vectors).mul_(of_units.index_select(0, later))
            pairs.addcmul_(vectors @ of_units, of_vectors.index_select(0, later))
            low, high = int(self.owners[first]), int(self.owners[end - 1]) + 1
            summed = pairs.new_zeros(len(schur) - low, end - first).index_add_(0, owners[first:] - low, pairs, alpha=2)
            schur[low:, low:high].index_add_(1, owners[first:end] - low, summed)


class Blocks:
    """The cheaper way for `count` blocks, and its `cost` in multiplications."""

    def __init__(
        self,
        owner: np.ndarray,
        block: np.ndarray,
        i: np.ndarray,
        j: np.ndarray,
        value: np.ndarray,
        count: int,
        size: int,
        device: torch.device,
    ) -> None:
        self.together: ByProducts | None = None
        self.by_products: ByProducts | None = None  # which a sparse Schur complement needs, whatever it costs
        self.each: dict[int, ByTerms] = {}
        self.cost = 0.0
        if not len(value):
            return
        self.together = self.by_products = ByProducts(owner, block, i, j, value, count, size, device)
        self.cost = self.together.cost
        if self.cost > 20 * CALL * count:
            order = np.argsort(block, kind="stable")
            parts = np.split(order, np.flatnonzero(np.diff(block[order])) + 1)
            each = {int(block[at[0]]): ByTerms(owner[at], i[at], j[at], value[at], size, device) for at in parts}
            if (cost := sum(terms.cost for terms in each.values())) < self.cost:
                self.together, self.each, self.cost = None, each, cost

    def add_to(self, schur: Tensor, weights: Tensor) -> None:
        """Adds at least the lower triangle."""
        if self.together is not None:
            self.together.add_to(schur, weights)
        for block, terms in self.each.items():
            terms.add_to(schur, weights[block])
