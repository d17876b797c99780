"""The last check of a conic program, min xᵀPx/2 + cᵀx + offset subject to b − Ax ∈ K, on the model's own data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.result import Status
from torchprox.linalg._decompositions import eigenvalues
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
from torchprox.results import SdpResult
from torchprox.solvers._conic.cones import Cones, Group, unpacked

PROOF = 1e-5  # the relative error of a ray that has come back through the elimination of variables
FLAT = 1e-14  # of its terms, a curvature along a ray that is rounding
DUAL_SLACK = 100  # times `tol` for one column's residual, which only has to rule out a ray; the gap has its real cost
T = torch.from_numpy


def _negative_share(matrices: Tensor, terms: Tensor) -> float:
    """How far symmetric matrices are from semidefinite, once each row is scaled by the size of its own terms."""
    scales = terms.where(terms > 0, 1.0).rsqrt()
    scaled = matrices * scales[:, None] * scales[:, :, None]
    return max(-float(eigenvalues(scaled).min()), 0.0) if scaled.isfinite().all() else np.inf


def _room(group: Group, rows: Tensor) -> Tensor:
    """How far inside each of the cones a row lies: its least eigenvalue."""
    if group.is_matrix:
        return eigenvalues(unpacked(rows, group.size))[:, 0]
    return rows[:, 0] - rows[:, 1:].norm(dim=1)


@dataclass
class ConicAnswer:
    """`error` is the worse of the two figures of the last check. `result` is that of the last run, if there was one."""

    status: Status
    x: np.ndarray
    z: np.ndarray
    error: float = np.inf
    result: SdpResult | None = None


@dataclass
class ConicProgram:
    """K is laid out as in `Cones`. An entry's b may be inf. P is a SciPy matrix, or None for zeros."""

    c: np.ndarray
    A: Any
    b: np.ndarray
    zeros: int
    nonnegative: int
    blocks: Sequence[int]
    offset: float = 0.0
    second_order: Sequence[int] = ()
    P: Any = None

    def __post_init__(self) -> None:
        from scipy import sparse

        self.A, self.linear = sparse.csr_array(self.A), self.zeros + self.nonnegative
        self.P = sparse.csr_array((len(self.c),) * 2 if self.P is None else self.P)
        self.cones = Cones(self.zeros, self.nonnegative, self.second_order, self.blocks, torch.device("cpu"))
        self.magnitudes = abs(self.A)
        places, endless = np.arange(len(self.b)), np.full(len(self.c), np.inf)
        low, high = np.where(places < self.zeros, self.b, -np.inf), np.where(places < self.linear, self.b, np.inf)
        self.limits = Polyhedron(as_map(self.A), T(low), T(high), T(-endless), T(endless))
        self.limits.unit = smallest(T(self.b) * self.limits.rows)
        self.finite_b = np.where(np.isfinite(self.b), self.b, 0.0)

    def kept_cones(self, rows: np.ndarray) -> tuple[int, int, list[int], list[int]]:
        """The arguments of `Cones` for a mask of rows, which takes or leaves each cone whole."""
        kept, start = [], self.linear
        for sizes, is_matrix in (self.second_order, False), (self.blocks, True):
            lengths = [n * (n + 1) // 2 if is_matrix else n for n in sizes]
            starts = start + np.cumsum([0, *lengths])
            kept.append([n for n, first in zip(sizes, starts, strict=False) if rows[first]])
            start = starts[-1]
        return int(rows[: self.zeros].sum()), int(rows[self.zeros : self.linear].sum()), kept[0], kept[1]

    def distances(self) -> tuple[np.ndarray, list[float]]:
        """For each row, how far x can go from the origin before it binds; and the distances at which to cut off."""
        lengths = np.sqrt(self.A.power(2) @ self.limits.columns.numpy() ** 2)
        sizes = self.finite_b / np.where(lengths > 0, lengths, np.inf)
        distances = np.where(np.arange(len(sizes)) >= self.zeros, sizes.clip(0), 0.0)
        widest = self.cones.pooled(lengths)
        for group in self.cones.groups:
            rows = group.rows.numpy()
            room = _room(group, T(self.finite_b[rows])).numpy()[:, None] if self.b[rows].any() else 0.0
            distances[rows] = np.maximum(room, 0.0) / np.where(widest[rows] > 0, widest[rows], np.inf)
        forced = np.abs(sizes[(distances == 0) & (sizes != 0)])
        return distances, thresholds(T(distances), float(np.median(forced)) if len(forced) else 0.0)

    def _outside(self, slack: np.ndarray, terms: np.ndarray) -> float:
        """How far a vector is outside the cones that are not linear, each row of a block over its own terms."""
        shares = [0.0]
        for group in self.cones.groups:
            own, sizes = T(slack)[group.rows], T(terms)[group.rows]
            if group.is_matrix:
                shares.append(_negative_share(unpacked(own, group.size), unpacked(sizes, group.size).sum(2)))
            else:
                shares.append(float((-_room(group, own) / sizes.norm(dim=1)).nan_to_num(0.0).max()))
        return max(shares)

    def in_dual_cone(self, z: np.ndarray) -> np.ndarray:
        """The nearest multipliers that have the right signs. Those inside a cone keep all of their digits."""
        z = np.where(np.isfinite(self.b), z, 0.0)
        z[self.zeros : self.linear] = z[self.zeros : self.linear].clip(0)
        for group in self.cones.groups:
            rows = group.rows[_room(group, T(z)[group.rows]) < 0]
            if len(rows):
                z[rows.numpy()] = group.project(T(z)[rows]).numpy()
        return z

    def _terms(self, x: np.ndarray) -> np.ndarray:
        """Those of each row of b − Ax. The smallest datum stands in for a cone's diagonal entry that vanishes."""
        limits = self.limits
        terms = np.maximum(self.magnitudes @ np.abs(x), NOISE * limits.reach(T(x))[1].numpy()) + np.abs(self.finite_b)
        floors = (limits.unit / limits.rows).numpy() * (self.b == 0)
        for group in self.cones.groups:
            places = np.flatnonzero(np.subtract(*np.triu_indices(group.size)) == 0) if group.is_matrix else [0]
            diagonal = group.rows.numpy()[:, places]
            terms[diagonal] = np.maximum(terms[diagonal], floors[diagonal])
        return terms

    def value(self, x: np.ndarray) -> float:
        """The objective, without the offset."""
        return float(x @ (self.P @ x / 2 + self.c))

    def errors(self, x: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        """The worst relative violation, and the larger of the relative gap and the dual residual."""
        if not (np.isfinite(x).all() and np.isfinite(z).all()):
            return np.inf, np.inf
        limits, slack, z = self.limits, self.finite_b - self.A @ x, self.in_dual_cone(z)
        infeasibility = max(largest(limits.violations(T(x))), self._outside(slack, self._terms(x)))

        c, curved = T(self.c), self.P @ x
        slope, pulls = T(self.c + curved + self.A.T @ z), T(abs(self.P) @ np.abs(x) + self.magnitudes.T @ np.abs(z))
        curvatures = T(self.P.diagonal()) * limits.columns**2 * limits.unit
        least_cost = smallest(torch.cat([c * limits.columns, curvatures]))
        residuals = relative_misses(slope, pulls, c, least_cost / limits.columns)
        products = z * slack
        of_cones = sum(float(T(products)[group.rows].sum(1).abs().sum()) for group in self.cones.groups)
        gap = np.abs(products[: self.linear]).sum() + of_cones + float(slope.abs() @ T(x).abs())
        if not self.c.any():  # a sum of squares, whose optimum is at least zero
            gap = min(gap, self.value(x))
        sizes = min(np.abs(self.c) @ np.abs(x), np.abs(self.finite_b) @ np.abs(z)) + abs(x @ curved)
        scale = yardstick(c.new_tensor(self.value(x) + self.offset), c.new_tensor(sizes), least_cost * limits.unit)
        return infeasibility, max(gap / float(scale), largest(residuals) / DUAL_SLACK)

    def proves_infeasible(self, ray: np.ndarray) -> bool:
        """Whether the ray is a z of the right signs with Aᵀz = 0 > bᵀz."""
        rows = self.limits.rows
        for part in cleaned(T(ray), largest(T(ray) / rows) * rows):
            z = self.in_dual_cone(part.numpy())
            # An entry of a block is known as well as the largest one in it.
            sizes = self.cones.pooled(np.abs(z))
            is_null = (np.abs(self.A.T @ z) <= PROOF * (self.magnitudes.T @ sizes)).all()
            if is_null and -self.finite_b @ z > GAIN * (np.abs(self.finite_b) @ np.abs(z)):
                return True
        return False

    def proves_endless(self, ray: np.ndarray) -> bool:
        """Whether the cost falls along the ray, and no limit is ever met."""
        columns, places = self.limits.columns, np.arange(len(self.b))
        for part in cleaned(T(ray), largest(T(ray) / columns) * columns):
            d = part.numpy()
            slack, terms = -(self.A @ d), self.magnitudes @ np.abs(d)
            misses = np.where(places < self.zeros, np.abs(slack), -slack) * np.isfinite(self.b)
            is_free = (misses <= PROOF * terms)[: self.linear].all() and self._outside(slack, terms) <= PROOF
            is_flat = d @ (self.P @ d) <= FLAT * (np.abs(d) @ (abs(self.P) @ np.abs(d)))
            if is_free and is_flat and -self.c @ d > GAIN * (np.abs(self.c) @ np.abs(d)):
                return True
        return False
