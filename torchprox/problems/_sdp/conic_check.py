"""The last check of a conic program, min cᵀx + offset subject to b − Ax ∈ K, on the data that the model gave."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchprox.linalg._maps import as_map
from torchprox.linalg._reductions import largest
from torchprox.problems._verdict import (
    GAIN,
    NOISE,
    Polyhedron,
    cleaned,
    relative_misses,
    smallest,
    thresholds,
    yardstick,
)

PROOF = 1e-5  # the relative error of a ray that has come back through the elimination of variables
DUAL_SLACK = 100  # times `tol` for one column's residual, which only has to rule out a ray; the gap has its real cost
T = torch.from_numpy


def _unpacked(entries: np.ndarray, size: int) -> np.ndarray:
    """The symmetric matrix of a packed triangle."""
    (i, j), matrix = np.triu_indices(size), np.zeros((size, size))
    matrix[i, j] = matrix[j, i] = entries * np.where(i == j, 1, 0.5**0.5)
    return matrix


def _negative_share(matrix: np.ndarray, terms: np.ndarray) -> float:
    """How far a symmetric matrix is from semidefinite, once each row is scaled by the size of its own terms."""
    scales = np.where(terms > 0, terms, 1.0) ** -0.5
    scaled = matrix * scales * scales[:, None]
    return max(-float(np.linalg.eigvalsh(scaled)[0]), 0.0) if np.isfinite(scaled).all() else np.inf


@dataclass
class ConicProgram:
    """K is `zeros` zeros, `nonnegative` entries, and the packed semidefinite `blocks`. An entry's b may be inf."""

    c: np.ndarray
    A: Any
    b: np.ndarray
    zeros: int
    nonnegative: int
    blocks: Sequence[int]
    offset: float = 0.0

    def __post_init__(self) -> None:
        from scipy import sparse

        self.A, self.linear = sparse.csr_array(self.A), self.zeros + self.nonnegative
        places, endless = np.arange(len(self.b)), np.full(len(self.c), np.inf)
        low, high = np.where(places < self.zeros, self.b, -np.inf), np.where(places < self.linear, self.b, np.inf)
        self.limits = Polyhedron(as_map(self.A), T(low), T(high), T(-endless), T(endless))
        self.limits.unit = smallest(T(self.b) * self.limits.rows)
        self.finite_b = np.where(np.isfinite(self.b), self.b, 0.0)

    def spans(self) -> Iterator[tuple[int, slice]]:
        """The size and the rows of each block."""
        start = self.linear
        for size in self.blocks:
            yield size, slice(start, start := start + size * (size + 1) // 2)

    def distances(self) -> tuple[np.ndarray, list[float]]:
        """For each row, how far x can go from the origin before it binds; and the distances at which to cut off."""
        lengths = np.sqrt(self.A.power(2) @ self.limits.columns.numpy() ** 2)
        sizes = self.finite_b / np.where(lengths > 0, lengths, np.inf)
        distances = np.where(np.arange(len(sizes)) >= self.zeros, sizes.clip(0), 0.0)
        for size, rows in self.spans():
            room = np.linalg.eigvalsh(_unpacked(self.b[rows], size))[0] if self.b[rows].any() else 0.0
            distances[rows] = max(room, 0.0) / (lengths[rows].max() or np.inf)
        forced = np.abs(sizes[(distances == 0) & (sizes != 0)])
        return distances, thresholds(T(distances), float(np.median(forced)) if len(forced) else 0.0)

    def _outside(self, slack: np.ndarray, terms: np.ndarray) -> float:
        """How far the blocks of a vector are from semidefinite, each row over its own terms."""
        shares = (_negative_share(_unpacked(slack[at], n), _unpacked(terms[at], n).sum(1)) for n, at in self.spans())
        return max(shares, default=0.0)

    def in_dual_cone(self, z: np.ndarray) -> np.ndarray:
        """The nearest multipliers that have the right signs."""
        z = np.where(np.isfinite(self.b), z, 0.0)
        z[self.zeros : self.linear] = z[self.zeros : self.linear].clip(0)
        for size, rows in self.spans():
            (values, vectors), (i, j) = np.linalg.eigh(_unpacked(z[rows], size)), np.triu_indices(size)
            if values[0] < 0:
                z[rows] = ((vectors * values.clip(0)) @ vectors.T)[i, j] * np.where(i == j, 1, 2**0.5)
        return z

    def _terms(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(abs(self.A) @ np.abs(x), NOISE * self.limits.reach(T(x))[1].numpy())

    def errors(self, x: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        """The worst relative violation, and the larger of the relative gap and the dual residual."""
        if not (np.isfinite(x).all() and np.isfinite(z).all()):
            return np.inf, np.inf
        limits, slack, z = self.limits, self.finite_b - self.A @ x, self.in_dual_cone(z)
        terms = self._terms(x) + np.abs(self.finite_b)
        for size, rows in self.spans():  # the smallest datum stands in for a diagonal entry that vanishes
            diagonal = rows.start + np.flatnonzero(np.subtract(*np.triu_indices(size)) == 0)
            floors = (limits.unit / limits.rows).numpy()[diagonal] * (self.b[diagonal] == 0)
            terms[diagonal] = np.maximum(terms[diagonal], floors)
        infeasibility = max(largest(limits.violations(T(x))), self._outside(slack, terms))

        c, slope, least_cost = T(self.c), T(self.c + self.A.T @ z), smallest(T(self.c) * limits.columns)
        residuals = relative_misses(slope, T(abs(self.A).T @ np.abs(z)), c, least_cost / limits.columns)
        products = [z[: self.linear] * slack[: self.linear], [z[at] @ slack[at] for _, at in self.spans()]]
        gap = np.abs(np.concatenate(products)).sum() + float(slope.abs() @ T(x).abs())
        sizes = min(np.abs(self.c) @ np.abs(x), np.abs(self.finite_b) @ np.abs(z))
        scale = yardstick(c @ T(x) + self.offset, c.new_tensor(sizes), least_cost * limits.unit)
        return infeasibility, max(gap / float(scale), largest(residuals) / DUAL_SLACK)

    def proves_infeasible(self, ray: np.ndarray) -> bool:
        """Whether the ray is a z of the right signs with Aᵀz = 0 > bᵀz."""
        rows = self.limits.rows
        for part in cleaned(T(ray), largest(T(ray) / rows) * rows):
            z = self.in_dual_cone(part.numpy())
            # An entry of a block is known as well as the largest one in it.
            sizes = np.abs(z)
            for _, at in self.spans():
                sizes[at] = sizes[at].max()
            is_null = (np.abs(self.A.T @ z) <= PROOF * (abs(self.A).T @ sizes)).all()
            if is_null and -self.finite_b @ z > GAIN * (np.abs(self.finite_b) @ np.abs(z)):
                return True
        return False

    def proves_endless(self, ray: np.ndarray) -> bool:
        """Whether the cost falls along the ray, and no limit is ever met."""
        columns, places = self.limits.columns, np.arange(len(self.b))
        for part in cleaned(T(ray), largest(T(ray) / columns) * columns):
            d = part.numpy()
            slack, terms = -(self.A @ d), abs(self.A) @ np.abs(d)
            misses = np.where(places < self.zeros, np.abs(slack), -slack) * np.isfinite(self.b)
            is_free = (misses <= PROOF * terms)[: self.linear].all() and self._outside(slack, terms) <= PROOF
            if is_free and -self.c @ d > GAIN * (np.abs(self.c) @ np.abs(d)):
                return True
        return False
