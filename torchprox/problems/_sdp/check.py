"""The last check of an SDP, on the user's data and the factor that is returned."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox._core.loop import generator
from torchprox._core.points import TINY_DOUBLE
from torchprox._programs.judge import CUTS, GAIN
from torchprox._programs.sizes import relative_misses, smallest, yardstick
from torchprox.linalg._iterative.lanczos import least_eigenvalue, recurrence
from torchprox.problems._sdp.structure import Answer, Table

PROOF = 1e-6  # the relative error of a ray; in a cone that curves, one comes with fewer digits than in an LP
TRIED = 3  # parts that gain the most along a ray
LARGEST = 1000  # rows of a matrix that is decomposed; a larger one gets Lanczos


class Figures(NamedTuple):
    """`violations` are absolute and signed. `relative` has them over each row's own terms.

    `terms` is the size of the cost's terms, and `zero` what the gap is relative to if the optimum is zero.
    """

    cost: float
    terms: float
    zero: float
    violations: Tensor
    relative: Tensor


def _violations(table: Table, values: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((values - b) * table.side >= 0, values - b, 0.0)


def primal_figures(table: Table, answer: Answer) -> Figures:
    """An entry of X counts as large as its two diagonal entries allow, since that is how well it is known."""
    values, sizes = table.products(answer.u.cpu().numpy())
    violations, terms, b = map(torch.from_numpy, (_violations(table, values[:-1], table.b), sizes, table.b))
    scales = torch.from_numpy(table.scales[1][:-1])
    unit, least_cost = table.least_side, smallest(torch.from_numpy(table.scaled_entries(table.owner < 0)))
    zero = yardstick(0 * terms[-1], terms[-1], least_cost * unit)
    relative = relative_misses(violations, terms[:-1], b, unit / scales)
    return Figures(float(values[-1]), float(terms[-1]), float(zero), violations, relative)


def _least_eigenvalue(product: Any, size: int) -> float:
    """Of a symmetric matrix, by its product with dense ones."""
    if size <= LARGEST:
        return float(np.linalg.eigvalsh(product(np.eye(size)))[0])
    advance = recurrence(lambda v: torch.from_numpy(product(v.numpy()[:, None])[:, 0]))
    like = torch.empty(size, dtype=torch.float64, device="cpu")
    return least_eigenvalue(advance, like, generator(0), lambda low, at: at - low <= PROOF).estimate


def _least_of_sum(table: Table, weights: np.ndarray, scales: np.ndarray) -> float:
    """The least eigenvalue of Σ weightsₖAₖ, scaled on both sides."""
    apply, lift, both = table.matrices.operator(torch.from_numpy(weights)), table.matrices.lifted, scales[:, None]
    return _least_eigenvalue(lambda v: both * apply(lift(torch.from_numpy(both * v))).numpy(), table.size)


def _worst_part(table: Table, weights: np.ndarray, floors: np.ndarray | float) -> float:
    """How far Σ weightsₖAₖ is from semidefinite, with each row over its own terms. The cost's weight comes last."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    terms = np.maximum(_row_terms(table, weights), floors)
    if not np.isfinite(terms).all():
        return math.inf
    scales = np.where(terms > 0, terms, 1.0) ** -0.5
    if table.matrices.has_terms:
        return max(-_least_of_sum(table, weights, scales), 0.0)
    matrix = sparse.diags_array(scales) @ table.matrices.assembled(weights) @ sparse.diags_array(scales)
    labels = connected_components(matrix != 0, directed=False)[1]
    sizes, worst = np.bincount(labels)[labels], float(np.max(-matrix.diagonal(), initial=0.0))
    order = np.lexsort((labels, sizes))
    for size in np.unique(sizes[sizes > 1]):
        rows = order[sizes[order] == size]
        worst = max(worst, -_least_of_blocks(matrix.tocsr()[rows][:, rows], size))
    return worst


def _least_of_blocks(matrix: Any, size: int) -> float:
    """The least eigenvalue of a sparse matrix that has blocks of this size along its diagonal."""
    if size > LARGEST:
        parts = (matrix[at : at + size, at : at + size] for at in range(0, matrix.shape[0], size))
        return min(_least_eigenvalue(part.__matmul__, size) for part in parts)
    entries, blocks = matrix.tocoo(), np.zeros((matrix.shape[0], size))
    linked = entries.data != 0
    blocks[entries.row[linked], entries.col[linked] % size] = entries.data[linked]
    return float(np.linalg.eigvalsh(blocks.reshape(-1, size, size)).min())


def _row_terms(table: Table, weights: np.ndarray) -> np.ndarray:
    """The size of the terms in each row of a sum of the matrices, in the units of its diagonal entry."""
    columns = table.scales[0]
    return table.row_terms(weights, columns) / columns


def dual_residual(table: Table, answer: Answer) -> float:
    """That of C − Σ yᵢAᵢ ⪰ 0, for a problem of several parts. A large part must not hide a small one that has a ray."""
    columns, costs = table.scales[0], _row_terms(table, np.append(0 * table.b, 1.0))
    least = float(smallest(torch.from_numpy(costs * columns**2))) / columns**2
    return _worst_part(table, np.append(-answer.y.cpu().numpy(), 1.0), least)


def contradiction(table: Table, ray: np.ndarray) -> np.ndarray | None:
    """A y with −Σ yᵢAᵢ ⪰ 0 < bᵀy, or None. A ray that relies on a bound on tr X gets the rows that give that bound."""
    found = _in_some_part(table, ray)
    if found is not None or table.identity_fit is None or not np.isfinite(ray).all():
        return found
    least = _least_of_sum(table, np.append(-ray, 0.0), np.ones(table.size))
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
