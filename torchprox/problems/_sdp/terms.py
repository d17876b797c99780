"""Terms w aaᵀ of an SDP's matrices: those that the user names, and those that hide in a dense block."""

from typing import Any, NamedTuple

import numpy as np

from torchprox.linalg._data import data, to_scipy

FEWEST = 136  # entries of a triangle, that of 16 rows, under which a term would save nothing
VOTERS = 5  # rows whose median gives the vector, so that a few entries of a sparse part do not spoil it
ROUNDING = 1e-14  # the relative difference from w aᵢaⱼ that counts as none
LEFT = 0.25  # the share of a block's entries that may remain beside its term


class Terms(NamedTuple):
    """Term t adds weight[t] aaᴴ to the matrix numbered matrix[t]. Its vector a is row t of a SciPy matrix."""

    matrix: np.ndarray
    weight: np.ndarray
    vectors: Any


def joined(parts: list[Terms], size: int) -> Terms:
    """As one."""
    from scipy import sparse

    matrix, weight, vectors = zip(
        Terms(np.zeros(0, np.int64), np.zeros(0), sparse.csr_array((0, size))), *parts, strict=True
    )
    return Terms(np.concatenate(matrix), np.concatenate(weight), sparse.vstack(vectors, format="csr"))


def checked_terms(outer: Any, blocks: list[int], count: int) -> Terms:
    """The user's `outer`, for a problem of `count` matrices."""
    if not isinstance(outer, (tuple, list)) or len(outer) != 3:
        raise ValueError("outer must be a tuple (matrix, weight, vectors), with an entry and a row for each term")
    matrix, weight = (
        data(v, f"the {name} of outer", 1).cpu().double().numpy()
        for v, name in zip(outer, ("matrix", "weight"), strict=False)
    )
    given = outer[2] if hasattr(outer[2], "shape") else np.asarray(outer[2])
    vectors = to_scipy(given.real if "complex" in str(given.dtype) else given, "the vectors of outer").astype(float)
    if "complex" in str(given.dtype):
        vectors = vectors + 1j * to_scipy(given.imag, "the vectors of outer")
    vectors.eliminate_zeros()
    shape = len(matrix), sum(map(abs, blocks))
    if vectors.shape != shape or weight.shape != matrix.shape:
        found = f"{len(weight)} weights and vectors of the shape {vectors.shape}"
        raise ValueError(f"outer must have {len(matrix)} weights and vectors of the shape {shape}, got {found}")
    if not ((matrix == matrix.round()) & (matrix >= 0) & (matrix < count)).all():
        raise ValueError(f"the matrix of each term of outer must be a whole number from 0 to {count - 1}")
    # A diagonal block is as many blocks of one row.
    starts = np.cumsum(np.abs(blocks)) - np.abs(blocks)
    labels = np.where(np.repeat(blocks, np.abs(blocks)) > 0, starts.repeat(np.abs(blocks)), np.arange(shape[1]))
    firsts = vectors.indptr[:-1].repeat(np.diff(vectors.indptr))
    if (labels[vectors.indices] != labels[vectors.indices[firsts]]).any():
        raise ValueError("each vector of outer must lie within one block, and have one nonzero if that is diagonal")
    return Terms(matrix.astype(np.int64), weight, vectors)


@np.errstate(all="ignore")
def _leading_term(block: np.ndarray) -> tuple[float, np.ndarray]:
    """The w and a for which w aaᴴ has most of the entries of a dense block, if there are any such."""
    if np.iscomplexobj(block):
        pivot = np.abs(block.diagonal()).argmax()
        return block[pivot, pivot].real, block[:, pivot] / block[pivot, pivot]
    voters = np.linspace(0, len(block) - 1, VOTERS).astype(int)
    rows = block[voters]
    a = np.median(rows / np.median((rows / rows[0])[:, rows[0] != 0], 1, keepdims=True), 0)
    a /= np.abs(a).max()
    return float(np.median((rows / np.outer(a[voters], a))[:, a != 0])), a


def _split(row: np.ndarray, column: np.ndarray, value: np.ndarray) -> tuple[Any, ...] | None:
    """The weight, rows and vector of a block's term, and the entries that remain. None if it has no such term."""
    from scipy import sparse

    rows = np.union1d(row, column)
    if 4 * len(value) < len(rows) ** 2 or len(rows) < VOTERS:
        return None
    block = sparse.coo_array(
        (value, (rows.searchsorted(row), rows.searchsorted(column))), shape=(len(rows),) * 2
    ).toarray()
    block += np.triu(block, 1).conj().T
    if not block.any(1).all():
        return None
    weight, a = _leading_term(block)
    if not np.isfinite(weight * a).all():
        return None
    rest = block - np.outer(weight * a, a.conj())
    i, j = np.triu(np.abs(rest) > ROUNDING * np.abs(block)).nonzero()
    return (weight, rows, a, rows[i], rows[j], rest[i, j]) if len(i) <= LEFT * len(value) else None


def found_terms(entries: list[np.ndarray], block: np.ndarray, size: int) -> tuple[list[np.ndarray], list[Terms]]:
    """Take the terms out of `entries`: the matrix, row, column and value of each nonzero of the upper triangles."""
    from scipy import sparse

    matrix, row, column, value = entries
    at = np.flatnonzero((np.bincount(matrix) >= FEWEST)[matrix])
    keys = matrix[at].astype(np.int64) * size + block[at]
    order = np.argsort(keys, kind="stable")
    bounds = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    kept, terms, rests = np.ones(len(value), bool), [], []
    for group in np.flatnonzero(np.diff(bounds) >= FEWEST):
        own = at[order[bounds[group] : bounds[group + 1]]]
        if (found := _split(row[own], column[own], value[own])) is not None:
            weight, rows, a, *rest = found
            terms.append(
                Terms(matrix[own[:1]], np.array([weight]), sparse.csr_array((a, rows, [0, len(a)]), (1, size)))
            )
            rests.append([np.full(len(rest[0]), matrix[own[0]]), *rest])
            kept[own] = False
    if not terms:
        return entries, []
    return [np.concatenate([whole[kept], *added]) for whole, *added in zip(entries, *rests, strict=True)], terms


def embedded_terms(terms: Terms, real_rows: np.ndarray, imaginary_rows: np.ndarray, size: int) -> Terms:
    """aaᴴ is the two real terms of a and of ia, each with its real and imaginary parts in those rows."""
    from scipy import sparse

    entries = sparse.vstack([terms.vectors, 1j * terms.vectors]).tocoo()
    ends = np.tile(entries.row, 2), np.append(real_rows[entries.col], imaginary_rows[entries.col])
    values = np.append(entries.data.real, entries.data.imag)
    vectors = sparse.csr_array((values, ends), shape=(entries.shape[0], size))
    vectors.eliminate_zeros()
    # In a diagonal block both parts share one row, where the two terms add up to twice |a|².
    is_diagonal = np.bincount(entries.row, (real_rows == imaginary_rows)[entries.col], entries.shape[0]) > 0
    return Terms(np.tile(terms.matrix, 2), np.tile(terms.weight, 2) / (1 + is_diagonal), vectors)
