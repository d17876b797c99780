"""What a factor can use of the constraints' patterns: norms and angles that are fixed, and ⟨aaᵀ, X⟩ = 0."""

from typing import NamedTuple

import numpy as np

from torchprox.problems._sdp.structure import Table

LARGEST_BLOCK = 16  # rows that are kept orthogonal by a decomposition at each step
FACE_VECTORS, FACE_ENTRIES = 256, 5e7  # the most vectors of a face, and of their entries, since they are held dense


class FixedBlocks(NamedTuple):
    """Sets of `rows` on which X is `squares` times I, by these `constraints` on each set's upper triangle."""

    rows: np.ndarray
    squares: np.ndarray
    constraints: np.ndarray


def fixed_blocks(table: Table) -> list[FixedBlocks]:
    """One for each size, from the equalities that fix an entry of the diagonal, or set one beside it to zero."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    n, starts = table.size, table.matrices.table.indptr[:-1]
    single = (np.diff(starts) == 1) & (table.side == 0)
    fixing = starts[:-1][single & (table.b != 0)]
    fixing = fixing[table.row[fixing] == table.column[fixing]]
    fixing = fixing[(table.row[fixing] < n) & (table.value[fixing] * table.b[table.owner[fixing]] > 0)]
    if not len(fixing):
        return []
    squares = np.zeros(table.matrices.pattern.size)
    fixing = fixing[np.unique(table.row[fixing], return_index=True)[1]]
    squares[table.row[fixing]] = table.b[table.owner[fixing]] / table.value[fixing]

    zeros = starts[:-1][single & (table.b == 0)]
    i, j = table.row[zeros], table.column[zeros]
    zeros = zeros[(i < j) & (squares[i] > 0) & (squares[i] == squares[j])]
    at = np.append(fixing, zeros)
    places, first = np.unique(table.row[at].astype(np.int64) * n + table.column[at], return_index=True)
    at = at[first]
    labels = connected_components(sparse.coo_array((np.ones(len(at)), np.divmod(places, n)), shape=(n, n)), False)[1]
    sizes, entries = np.bincount(labels), np.bincount(labels[table.row[at]], minlength=labels.max() + 1)
    is_whole = (2 * entries == sizes * (sizes + 1)) & (sizes <= LARGEST_BLOCK)
    heights = np.where(is_whole, sizes, 1)[labels] * (squares[:n] > 0)
    found, order = [], np.argsort(np.where(is_whole[labels], labels, 0), kind="stable")
    for height in np.unique(heights[heights > 0]):
        rows = np.flatnonzero(heights == 1) if height == 1 else order[heights[order] == height]
        rows, (i, j) = rows.reshape(-1, height), np.triu_indices(height)
        constraints = table.owner[at[places.searchsorted(rows[:, i] * n + rows[:, j])]]
        found.append(FixedBlocks(rows, squares[rows[:, 0]], constraints))
    return found


def null_constraints(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The sign of each constraint that says Σ ‖Uᵀa‖² ≤ 0 over its terms, or else zero; and those vectors, as rows."""
    signs, terms = np.zeros(len(table.b)), np.flatnonzero((table.row >= table.size) & (table.owner >= 0))
    owners, inverse = np.unique(table.owner[terms], return_inverse=True)
    votes = np.bincount(inverse, np.sign(table.value[terms]), len(owners))
    is_semidefinite = np.abs(votes) == np.diff(table.matrices.table.indptr)[owners]
    signs[owners] = np.sign(votes) * (is_semidefinite & (table.b[owners] == 0) & (votes * table.side[owners] >= 0))
    terms = terms[signs[table.owner[terms]] != 0]
    if len(terms) > min(FACE_VECTORS, FACE_ENTRIES / table.size):
        signs, terms = 0 * signs, terms[:0]
    return signs, table.matrices.vectors[table.row[terms] - table.size].toarray() * np.abs(
        table.value[terms, None]
    ) ** 0.5
