"""The last check of an SDP, on the user's data and the factor that is returned."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchprox._core.loop import generator
from torchprox._core.points import TINY_DOUBLE
from torchprox._programs.judge import CUTS, GAIN
from torchprox._programs.sizes import relative_misses, smallest, yardstick
from torchprox.linalg._iterative.lanczos import least_eigenvalue, recurrence
from torchprox.linalg._maps import as_map
from torchprox.problems._sdp.structure import Answer, Table

PROOF = 1e-6  # the relative error of a ray; in a cone that curves, one comes with fewer digits than in an LP
TRIED = 3  # parts that gain the most along a ray
LARGEST = 1000  # rows of a matrix that is decomposed; a larger one gets Lanczos


class Figures(NamedTuple):
    """`violations` are absolute and signed. `relative` has them over each row's own terms."""

    cost: float
    scale: float
    violations: np.ndarray
    relative: np.ndarray


def _violations(table: Table, values: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((values - b) * table.side >= 0, values - b, 0.0)


def primal_figures(table: Table, answer: Answer) -> Figures:
    """An entry of X counts as large as its two diagonal entries allow, since that is how well it is known."""
    (values, terms), (columns, rows) = table.products(answer.u.cpu().numpy()), table.scales
    violations, unit = _violations(table, values[:-1], table.b), smallest(torch.from_numpy(table.b * rows[:-1]))
    misses, own_terms, b, scales = map(torch.from_numpy, (violations, terms[:-1], table.b, rows[:-1]))
    relative = relative_misses(misses, own_terms, b, unit / scales).numpy()
    least_cost = smallest(torch.from_numpy((table.value * columns[table.row] * columns[table.column])[table.owner < 0]))
    cost, sizes = (torch.tensor(v, device="cpu") for v in (values[-1], terms[-1]))
    return Figures(float(cost), float(yardstick(cost, sizes, least_cost * unit)), violations, relative)


def _least_eigenvalue(matrix: Any) -> float:
    """Of a sparse symmetric matrix."""
    if matrix.shape[0] <= LARGEST:
        return float(np.linalg.eigvalsh(matrix.toarray())[0])
    product, like = as_map(matrix).__matmul__, torch.from_numpy(matrix.diagonal())
    return least_eigenvalue(recurrence(product), like, generator(0), lambda low, at: at - low <= PROOF).estimate


def _combined(table: Table, values: np.ndarray) -> Any:
    from scipy import sparse

    return sparse.csr_array((values, (table.row, table.column)), shape=(table.size, table.size))


def _worst_part(table: Table, weights: np.ndarray, floors: np.ndarray | float) -> float:
    """How far Σ weightsₖAₖ is from semidefinite, with each row over its own terms. The cost's weight comes last."""
    from scipy.sparse.csgraph import connected_components

    values = weights[table.owner] * table.value
    if not np.isfinite(values).all():
        return math.inf
    terms = np.maximum(_row_terms(table, values), floors)
    scales = np.where(terms > 0, terms, 1.0) ** -0.5
    matrix = _combined(table, values * scales[table.row] * scales[table.column])
    labels = connected_components(matrix != 0, directed=False)[1]
    sizes, worst = np.bincount(labels)[labels], float(np.max(-matrix.diagonal(), initial=0.0))
    order = np.lexsort((labels, sizes))
    for size in np.unique(sizes[sizes > 1]):
        rows = order[sizes[order] == size]
        worst = max(worst, -_least_of_blocks(matrix[rows][:, rows], size))
    return worst


def _least_of_blocks(matrix: Any, size: int) -> float:
    """The least eigenvalue of a sparse matrix that has blocks of this size along its diagonal."""
    if size > LARGEST:
        return min(_least_eigenvalue(matrix[at : at + size, at : at + size]) for at in range(0, matrix.shape[0], size))
    entries, blocks = matrix.tocoo(), np.zeros((matrix.shape[0], size))
    linked = entries.data != 0
    blocks[entries.row[linked], entries.col[linked] % size] = entries.data[linked]
    return float(np.linalg.eigvalsh(blocks.reshape(-1, size, size)).min())


def _row_terms(table: Table, values: np.ndarray) -> np.ndarray:
    """The size of the terms in each row of a sum of the matrices, in the units of its diagonal entry."""
    columns = table.scales[0]
    return np.bincount(table.row, np.abs(values) * columns[table.column] / columns[table.row], table.size)


def dual_residual(table: Table, answer: Answer) -> float:
    """That of C − Σ yᵢAᵢ ⪰ 0, for a problem of several parts. A large part must not hide a small one that has a ray."""
    columns, costs = table.scales[0], _row_terms(table, table.value * (table.owner < 0))
    least = float(smallest(torch.from_numpy(costs * columns**2))) / columns**2
    return _worst_part(table, np.append(-answer.y.cpu().numpy(), 1.0), least)


def contradiction(table: Table, ray: np.ndarray) -> np.ndarray | None:
    """A y with −Σ yᵢAᵢ ⪰ 0 < bᵀy, or None. A ray that relies on a bound on tr X gets the rows that give that bound."""
    found = _in_some_part(table, ray)
    if found is not None or table.identity_fit is None or not np.isfinite(ray).all():
        return found
    least = _least_eigenvalue(_combined(table, np.append(-ray, 0.0)[table.owner] * table.value))
    return _in_some_part(table, ray + min(least, 0.0) * table.identity_fit[1])


def _in_some_part(table: Table, ray: np.ndarray) -> np.ndarray | None:
    (count, labels), ray = table.parts, np.where(ray * table.side <= 0, ray, 0.0)
    labels, sizes = labels[table.size :], np.abs(ray) / table.scales[1][:-1]
    largest = np.zeros(count)
    np.maximum.at(largest, labels, sizes)
    gains = np.bincount(labels, table.b * ray, count) / np.bincount(labels, np.abs(table.b * ray), count).clip(
        TINY_DOUBLE
    )
    for part in np.argsort(-gains)[:TRIED]:
        for cut in CUTS:
            y = np.where((labels == part) & (sizes > cut * largest[labels]), ray, 0.0)
            if table.b @ y > GAIN * np.abs(table.b * y).sum() and _worst_part(table, np.append(-y, 0.0), 0.0) <= PROOF:
                return y
    return None


def endless_direction(table: Table, factor: np.ndarray) -> np.ndarray | None:
    """The part U of a factor for which the cost falls along UUᵀ and no limit is ever met, or None."""
    (count, labels), sizes = table.parts, np.square(factor).sum(1) / table.scales[0] ** 2
    of_rows, largest = labels[: table.size], np.zeros(count)
    np.maximum.at(largest, of_rows, sizes)
    for cut in CUTS:
        u = factor * (sizes > cut * largest[of_rows])[:, None]
        values, terms = table.products(u)
        blocked = np.abs(_violations(table, values[:-1], 0 * table.b)) > PROOF * terms[:-1]
        is_free = np.bincount(labels[table.size :], blocked, count) == 0
        u = u * is_free[of_rows, None]
        values, terms = table.products(u)
        if -values[-1] > PROOF * terms[-1]:
            return u
    return None
