"""What a factor can use of the constraints' patterns: matrices of rank one, and norms and angles that are fixed."""

from functools import partial

import numpy as np
import torch

from torchprox._programs.factored.manifold import Manifold
from torchprox.problems._sdp.structure import Table

RANK_ONE = 1e-14  # the relative difference from a product aaᵀ that is rounding
LARGEST_BLOCK = 16  # rows that are kept orthogonal by a decomposition at each step


def rank_one_pivots(
    owner: np.ndarray, row: np.ndarray, column: np.ndarray, value: np.ndarray, count: int
) -> np.ndarray:
    """For each matrix a row p with A = aₚaₚᵀ / Aₚₚ, where aₚ is that row, or −1. A single entry gains nothing by it."""
    size, on_diagonal = int(row.max(initial=0)) + 1, row == column
    sizes, pivots, heights = np.bincount(owner[on_diagonal], minlength=count), np.full(count, -1), np.ones(count)
    pivots[owner[on_diagonal]], heights[owner[on_diagonal]] = row[on_diagonal], value[on_diagonal]
    pivots[(np.bincount(owner, minlength=count) != sizes**2) | (sizes < 2)] = -1
    owner, row, column, value = (v[pivots[owner] >= 0] for v in (owner, row, column, value))
    own = row == pivots[owner]
    keys = (owner * size + column)[own]
    order = np.argsort(keys)
    left, right = (
        value[own][order].take(np.searchsorted(keys[order], owner * size + at), mode="clip") for at in (row, column)
    )
    pivots[owner[abs(left * right / heights[owner] - value) > RANK_ONE * abs(value)]] = -1
    return pivots


def _orthogonal_sets(table: Table, totals: np.ndarray, counts: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The sets of rows of one fixed length `totals` with Xᵢⱼ = 0 for each pair, and the constraints that say so."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    zero = np.append((counts == 2) & (table.b == 0) & (table.side == 0), False)[table.owner]
    zero &= (table.row < table.column) & (totals[table.row] > 0) & (totals[table.row] == totals[table.column])
    at = np.flatnonzero(zero)
    at = at[np.unique(table.row[at] * table.size + table.column[at], return_index=True)[1]]
    pairs = sparse.coo_array((np.ones(len(at)), (table.row[at], table.column[at])), shape=(table.size,) * 2)
    labels = connected_components(pairs, False)[1]
    sizes, edges = np.bincount(labels), np.bincount(labels[table.row[at]], minlength=labels.max() + 1)
    sizes = np.where((2 * edges == sizes * (sizes - 1)) & (sizes <= LARGEST_BLOCK), sizes, 1)[labels]
    order = np.argsort(labels, kind="stable")
    return [order[sizes[order] == n].reshape(-1, n) for n in np.unique(sizes[sizes > 1])], at[sizes[table.row[at]] > 1]


def manifold_of(table: Table, order: np.ndarray, unit: float, device: torch.device) -> Manifold | None:
    """That of the equalities that fix an entry of the diagonal, a sum of them, or a block that is a multiple of I.

    It is for a model with unit matrices, whose constraint k is row `order[k]` of the table, and with X = `unit` UUᵀ.
    """
    m, own = len(table.b), table.owner >= 0
    owner, row, value = table.owner[own], table.row[own], table.value[own]
    counts, firsts = np.bincount(owner, minlength=m), np.searchsorted(owner, np.arange(m))
    unlike = (row != table.column[own]) | (value != value[firsts[owner]]) | (value * table.b[owner] <= 0)
    sums = np.flatnonzero((np.bincount(owner, unlike, m) == 0) & (counts > 0) & (table.side == 0))
    groups, slopes = np.full(table.size, -1), np.full(m, np.inf)
    totals: list[float] = []
    for k in sums[np.argsort(counts[sums], kind="stable")]:  # where two overlap, the smaller is kept
        rows = row[firsts[k] : firsts[k] + counts[k]]
        if (groups[rows] < 0).all():
            groups[rows] = len(totals)
            totals.append(table.b[k] / value[firsts[k]] / unit)
            slopes[k] = totals[-1] / counts[k]
    if not totals:
        return None
    groups[groups < 0] = len(totals)
    alone = np.append(totals, 0.0)[groups] * (np.bincount(groups)[groups] == 1)
    blocks, entries = _orthogonal_sets(table, alone, counts)
    slopes[table.owner[entries]] = alone[table.row[entries]]
    at = np.isfinite(slopes[owner])
    unit_values = value[at] / np.sqrt(np.bincount(owner[at], value[at] ** 2, m))[owner[at]]
    nonzeros = order.argsort()[owner[at]], row[at], table.column[own][at], unit_values
    place = partial(torch.as_tensor, device=device)
    return Manifold(
        place(groups),
        place(np.array(totals)),
        list(map(place, blocks)),
        place(slopes[order]),
        list(map(place, nonzeros)),
    )
