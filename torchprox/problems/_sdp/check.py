"""The last check of an SDP, on the user's data and the factor that is returned."""

from typing import NamedTuple

import numpy as np
import torch

from torchprox._core.points import TINY_DOUBLE
from torchprox.problems._sdp.structure import Answer, Table
from torchprox.problems._verdict import CUTS, GAIN, negative_share, relative_misses, smallest, yardstick

PROOF = 1e-6  # the relative error of a ray; in a cone that curves, one comes with fewer digits than in an LP
TRIED = 3  # parts that gain the most along a ray
LARGEST = 2000  # rows of a part of the dual matrix, up to which its eigenvalues are computed here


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
    given = map(torch.from_numpy, (violations, terms[:-1], table.b))
    relative = relative_misses(*given, unit / torch.from_numpy(rows[:-1])).numpy()
    least_cost = smallest(torch.from_numpy((table.value * columns[table.row] * columns[table.column])[table.owner < 0]))
    cost, sizes = (torch.tensor(v, device="cpu") for v in (values[-1], terms[-1]))
    return Figures(float(cost), float(yardstick(cost, sizes, least_cost * unit)), violations, relative)


def _worst_part(table: Table, weights: np.ndarray, floors: np.ndarray | float) -> float:
    """How far Σ weightsₖAₖ is from semidefinite, with each row over its own terms. The cost's weight comes last."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    values, shape = weights[table.owner] * table.value, (table.size, table.size)
    terms = np.maximum(_row_terms(table, values), floors)
    matrix = sparse.csr_array((values, (table.row, table.column)), shape=shape)
    labels = connected_components(matrix != 0, directed=False)[1]
    sizes = np.bincount(labels)
    single = (sizes[labels] == 1) & (terms > 0)
    worst = float(np.max(-matrix.diagonal()[single] / terms[single], initial=0.0))
    for members in np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1]):
        if 1 < len(members) <= LARGEST:
            worst = max(worst, negative_share(matrix[members][:, members].toarray(), terms[members]))
    return worst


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
    """The part y of a ray with −Σ yᵢAᵢ ⪰ 0 < bᵀy, or None."""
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
