"""Douglas-Rachford steps on the slack of min xᵀPx/2 + cᵀx subject to b − Ax ∈ K.

The method is close to that of O'Donoghue, "Operator splitting for a homogeneous embedding of the linear
complementarity problem", without the embedding.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._programs.splitting.cones import Cones
from torchprox.linalg._equilibration import ruiz
from torchprox.linalg._maps import LinearMap, as_map
from torchprox.linalg._reductions import Map, norm
from torchprox.linalg._sparse_factor import gram_of, is_full, solver_of
from torchprox.solvers._methods.splitting import Split, Splitting

RELAXATION = 1.5
EQUALITY = 30.0  # the weight of an equation's row, which is known to be active
ANCHOR = 0.03  # the weight of a row that ties a variable to its last value, so that the linear system is definite
GRAM_ENTRIES = 3e7  # beyond which the normal equations are not formed


def product_with(matrix: Any, device: torch.device) -> LinearMap:
    """A SciPy matrix as a map, which is dense if that is quicker."""
    return as_map(matrix.toarray() if is_full(matrix) else matrix, device=device)


def _gram_entries(counts: np.ndarray, size: int) -> float:
    return min(float(np.square(counts.astype(float)).sum()), float(size) ** 2)


class PenalizedSolve:
    """t ↦ the minimizer of γ(xᵀPx/2 + cᵀx) + ‖Ax − t‖²/2, with Ax. Each column has a row of A to itself."""

    def __init__(self, P: Any, c: Tensor, A: Any) -> None:
        self.P, self.c, self.device = P, c, c.device
        is_long = np.diff(A.indptr) > 1
        short, self.long = A[np.flatnonzero(~is_long)], A[np.flatnonzero(is_long)]
        self.diagonal = np.asarray(short.power(2).sum(0)).ravel()
        self.maps = [(m, m.T) for m in (product_with(part, self.device) for part in (short, self.long))]
        self.places = [torch.from_numpy(np.flatnonzero(mask)).to(self.device) for mask in (~is_long, is_long)]
        self.curvature, self.x, self.image = product_with(P, self.device), torch.zeros_like(c), c.new_zeros(A.shape[0])
        self.gamma: float | None = None

    def _factored(self, gamma: float) -> Map:
        """The normal equations in x, or in the long rows if those are fewer, or else both together."""
        from scipy import sparse

        long, device = self.long, self.device
        count, size = long.shape
        base = gamma * self.P + sparse.diags_array(self.diagonal)
        in_x = _gram_entries(np.diff(long.indptr), size)
        in_rows = _gram_entries(np.bincount(long.indices, minlength=size), count)
        if count and base.count_nonzero() == size and in_rows <= min(in_x, GRAM_ENTRIES):
            inverse = 1 / base.diagonal()
            scaled = sparse.hstack([long @ sparse.diags_array(inverse**0.5), sparse.eye_array(count)], "csr")
            inner, weights = solver_of(gram_of(scaled, device), device), torch.from_numpy(inverse).to(device)
            forward, adjoint = self.maps[1]
            return lambda r: weights * (r - adjoint @ inner(forward @ (weights * r)))  # Woodbury's identity
        if in_x <= GRAM_ENTRIES:
            gram = gram_of(long.T, device) if count else sparse.csr_array((size, size))
            return solver_of(
                gram + (torch.from_numpy(base.toarray()).to(device) if torch.is_tensor(gram) else base), device
            )
        from scipy.sparse.linalg import splu

        whole = sparse.block_array([[base, long.T], [long, -sparse.eye_array(count)]], format="csc")
        solve = splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        return lambda r: torch.from_numpy(solve(np.append(r.cpu().numpy(), np.zeros(count)))[:size]).to(device)

    def __call__(self, target: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
        if self.gamma is None or (gamma != self.gamma and self.P.nnz):
            self.solve, self.gamma = self._factored(gamma), gamma
        # A correction of the last x is solved for, so that the factor's error vanishes as the iteration settles.
        miss, slope = target - self.image, self.c + self.curvature @ self.x if self.P.nnz else self.c
        parts = [(places, maps) for places, maps in zip(self.places, self.maps, strict=True) if len(places)]
        self.x = self.x + self.solve(sum((adjoint @ miss[places] for places, (_, adjoint) in parts), -gamma * slope))
        self.image = torch.empty_like(target)
        for places, (forward, _) in parts:
            self.image[places] = forward @ self.x
        return self.x, self.image


class ConicSplitting:
    """The program in equilibrated units, with a free row for each variable that has no row to itself."""

    def __init__(self, P: Any, c: np.ndarray, A: Any, b: np.ndarray, cones: Cones, device: torch.device) -> None:
        from scipy import sparse

        start = torch.from_numpy(np.ones(len(c)))
        rows, columns = (v.numpy() for v in ruiz(as_map(abs(A)), start, cones.pooled))
        rows[: cones.zeros] *= EQUALITY
        self.cones, scale = cones, sparse.diags_array(columns)
        A = (sparse.diags_array(rows) @ A @ scale).tocsr()
        A.eliminate_zeros()
        loose = np.setdiff1d(np.arange(len(c)), A[np.flatnonzero(np.diff(A.indptr) == 1)].indices)
        anchors = ANCHOR * sparse.eye_array(len(c), format="csr")[loose]
        vectors = rows, columns, np.append(rows * b, np.zeros(len(loose))), columns * c
        self.rows, self.columns, self.b, self.c = (torch.from_numpy(v).to(device) for v in vectors)
        self.fit = PenalizedSolve((scale @ P @ scale).tocsr(), self.c, sparse.vstack([A, anchors], "csr"))

    def _first_gamma(self) -> float:
        """The size of a slack over that of a multiplier."""
        length = norm(torch.cat([self.b[: self.cones.zeros] / EQUALITY, self.b[self.cones.zeros :]])) or 1.0
        price = norm(self.c) + length * float(self.fit.P.diagonal().mean())
        return length / price if price else 1.0

    def steps(self) -> Iterator[Split]:
        """For ever. The first point of each is the slack in K."""

        def nearest_slack(v: Tensor, gamma: float) -> Tensor:
            return self.b - self.fit(self.b - v, gamma)[1]

        def project(v: Tensor, _: float) -> Tensor:
            return self.cones.project(v)

        run = Splitting(project, nearest_slack, self._first_gamma(), True, relaxation=RELAXATION, diagnoses=False)
        return run.steps(torch.zeros_like(self.b))

    def solution(self, state: Split) -> tuple[np.ndarray, np.ndarray]:
        """x, and the multiplier z of K with Px + c + Aᵀz = 0, in the user's units."""
        x = self.fit(self.b - (2 * state.x - state.z), state.gamma)[0]
        return (x * self.columns).cpu().numpy(), (-state.dual[: len(self.rows)] * self.rows).cpu().numpy()

    def rays(self, state: Split) -> tuple[np.ndarray, np.ndarray]:
        """How x and z change in a step. If the program has no solution, one of them tends to a proof."""
        move = state.y - state.x
        ahead, behind = (self.fit(self.b - v, state.gamma)[0] for v in (state.y + move, state.y))
        return ((ahead - behind) * self.columns).cpu().numpy(), (-move[: len(self.rows)] * self.rows).cpu().numpy()
