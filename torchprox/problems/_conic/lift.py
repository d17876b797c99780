"""A conic program with semidefinite blocks in place of its second-order cones and its quadratic cost.

‖u‖ ≤ t is [t, uᵀ; u, tI] ⪰ 0. With P = FᵀF, the cost is a new variable t with [2t, (Fx)ᵀ; Fx, I] ⪰ 0.
"""

from typing import Any

import numpy as np

from torchprox.problems._conic.form import ConicForm

NULL = 1e-14  # an eigenvalue of P with a unit diagonal, over its size, that is the rounding of a zero


def _root(P: Any) -> Any:
    """An F with FᵀF = P."""
    from scipy import sparse

    used = np.flatnonzero(P.diagonal() > 0)
    roots = np.sqrt(P.diagonal()[used])
    scaling = sparse.csr_array((roots, (np.arange(len(used)), used)), shape=(len(used), P.shape[1]))
    if P.count_nonzero() == len(used):
        return scaling
    values, vectors = np.linalg.eigh(P[used][:, used].toarray() / roots / roots[:, None])
    kept = values > NULL * len(used)
    return sparse.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T) @ scaling


def _diagonal_places(size: int) -> np.ndarray:
    """Those of a packed block."""
    return np.append(0, np.cumsum(np.arange(size, 1, -1)))


def _arrow(size: int) -> Any:
    """The map from a second-order cone to its packed block, whose first column comes first."""
    from scipy import sparse

    rows = np.append(_diagonal_places(size), np.arange(1, size))
    columns = np.append(np.zeros(size, int), np.arange(1, size))
    values = np.append(np.ones(size), np.full(size - 1, 2**0.5))
    return sparse.csr_array((values, (rows, columns)), shape=(size * (size + 1) // 2, size))


class AsSemidefinite:
    """`form` is the new one."""

    def __init__(self, given: ConicForm) -> None:
        from scipy import sparse

        linear = given.zeros + given.nonnegative
        self.size, packed_rows = len(given.c), len(given.b) - linear - sum(given.second_order)
        arrows = {size: _arrow(size) for size in set(given.second_order)}
        parts = [sparse.eye_array(linear), *map(arrows.get, given.second_order), sparse.eye_array(packed_rows)]
        self.lift = sparse.block_diag(parts, "csr")
        c, A, b, blocks = given.c, self.lift @ given.A, self.lift @ given.b, [*given.second_order, *given.blocks]
        if given.P.count_nonzero():
            root = _root(given.P)
            size = root.shape[0] + 1
            constant = np.zeros(size * (size + 1) // 2)
            constant[_diagonal_places(size)[1:]] = 1
            corner, rest = sparse.csr_array(np.full((1, 1), -2.0)), sparse.csr_array((len(constant) - size, 1))
            A = sparse.block_array([[A, None], [None, corner], [-(2**0.5) * root, None], [None, rest]])
            c, b, blocks = np.append(c, 1.0), np.append(b, constant), [*blocks, size]
        P = sparse.csr_array((len(c), len(c)))
        self.form = ConicForm(P, c, sparse.csr_array(A), b, given.zeros, given.nonnegative, [], blocks)

    def variables(self, x: np.ndarray) -> np.ndarray:
        """Those of the given form."""
        return x[: self.size]

    def multipliers(self, z: np.ndarray) -> np.ndarray:
        """Those of the given form."""
        return self.lift.T @ z[: self.lift.shape[0]]
