"""Sparse factorizations for a problem on frames alone, such as a pose graph: its start, preconditioner and bound.

They are made on the host.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.loop import normal
from torchprox._core.points import TINY_DOUBLE
from torchprox._programs.factored.matrices import MatrixStack
from torchprox._programs.factored.model import QuadraticModel
from torchprox._programs.factored.rank import least_rank
from torchprox._programs.factored.spectrum import descents, ritz_pairs
from torchprox.linalg._iterative.lanczos import LeastEigenvalue
from torchprox.linalg._reductions import Map
from torchprox.linalg._ridge import definite_solver
from torchprox.linalg._sparse_factor import envelope

FILL = 100  # the most entries of the envelope, for each of the matrix
SHIFT = 1e-10  # of the cost's norm, which makes a semidefinite cost definite
ROUNDING = 4 * 2.0**-52  # of a factorization, beside the matrix's norm
FADED = 1e-280  # the length of a row of the start under which it has not been reached yet
FRUSTRATION = 0.1  # the start's cost over a random point's, under which the dual matrix is near enough to the cost
LADDER = 30  # between two shifts of the dual matrix that are tried
BLOCK, SOLVES = 4, 6  # columns and steps of the inverse iteration for directions of descent


def _inverse(matrix: Any, shift: Any) -> Map | None:
    """That of the matrix with this added to its diagonal, or None unless the sum is definite."""
    from scipy import sparse

    solve = definite_solver(matrix + sparse.diags_array(np.broadcast_to(shift, matrix.shape[0])))
    if solve is None:
        return None
    return lambda v: torch.from_numpy(np.ascontiguousarray(solve(v.numpy(force=True)))).to(v.device)


def _norm(matrix: Any) -> float:
    return float(abs(matrix).sum(1).max())


def _balancing(cost: Any, blocks: np.ndarray) -> np.ndarray:
    """The shift that makes the cost a connection Laplacian. Where the diagonal is fixed, it only adds a constant."""
    from scipy import sparse

    members = sparse.csr_array((np.ones(len(blocks)), (np.arange(len(blocks)), blocks)))
    squares = members.T @ (cost * cost) @ members
    squares.setdiag(0)
    return (squares.sqrt().sum(1) / np.sqrt(members.sum(0)))[blocks] - cost.diagonal()


class CostFactor:
    """`solve` is the inverse of the cost, or of a dual matrix, with a small shift."""

    def __init__(self, model: QuadraticModel, matrices: MatrixStack, solve: Map, source: torch.Generator) -> None:
        self.model, self.matrices, self.solve, self.source = model, matrices, solve, source
        self.start, self.frustration = torch.empty(0, device="cpu"), math.inf

    @classmethod
    def of(cls, model: QuadraticModel, matrices: MatrixStack, source: torch.Generator) -> "CostFactor | None":
        """None if there are other constraints, if the fill may be large, or if the cost says little of the solution."""
        if not model.frames or model.kept < len(model.b) or model.face is not None or matrices.has_terms:
            return None
        cost = matrices.assembled(np.eye(1, 1 + model.kept)[0])
        if not cost.data.any() or envelope(cost).sum() > FILL * cost.nnz:
            return None
        rows = np.arange(model.size)
        blocks, is_fixed = rows.copy(), np.zeros(model.size, bool)
        for frames in model.frames:
            own = rows[frames.rows.cpu() if isinstance(frames.rows, Tensor) else frames.rows]
            blocks[own], is_fixed[own] = own[:: frames.height].repeat(frames.height), True
        floor = SHIFT * _norm(cost)
        shift = _balancing(cost, np.unique(blocks, return_inverse=True)[1]) if is_fixed.all() else 0.0
        if (solve := _inverse(cost, shift + floor)) is None:
            return None
        found = cls(model, matrices, solve, source)
        found.start = found._grown(cost, blocks, is_fixed)
        u = found.start.cpu().numpy()
        squares = np.square(u).sum(1)
        value, typical = np.vdot(cost @ u, u) + (shift * squares).sum(), ((cost.diagonal() + shift) * squares).sum()
        found.frustration = (value + floor * squares.sum()) / squares.sum()
        return found if value <= FRUSTRATION * typical else None

    def _grown(self, cost: Any, blocks: np.ndarray, is_fixed: np.ndarray) -> Tensor:
        """The chordal start: the least-squares fit to one frame in each part of the graph, made orthogonal.

        Noise makes that fit fade with the distance. So it is made again from the rows that it has reached.
        """
        from scipy.sparse.csgraph import connected_components

        model, fixed = self.model, np.flatnonzero(is_fixed)
        noise = normal(model.b.new_empty(model.size, max(least_rank(model), 2)), self.source)
        seeds = fixed[np.unique(connected_components(cost, False)[1][fixed], return_index=True)[1]]
        is_reached, count = torch.from_numpy(np.isin(blocks, blocks[seeds])).to(noise.device), 0
        labels, is_framed = (torch.from_numpy(v).to(noise.device) for v in (blocks, is_fixed))
        for frames in model.frames:
            frames.project(noise)
        u = noise
        while count < (count := int(is_reached.sum())) < model.size:
            u = self.solve(u * is_reached[:, None])
            sizes = u.new_zeros(model.size).index_add_(0, labels, u.abs().sum(1))[labels]
            u, is_reached = u / sizes.where(is_framed, 1.0)[:, None], sizes > FADED
            for frames in model.frames:
                is_reached[frames.rows] &= frames.project(u)
            u = u.where(is_reached[:, None], noise)
        return u

    def least(self, weights: Tensor, allowed: float, expired: Callable[[], bool]) -> LeastEigenvalue:
        """The dual matrix is above −δ if it has a Cholesky factor with that shift. `allowed` is tried first."""
        dual = self.matrices.assembled(weights.cpu().numpy())
        rounding = ROUNDING * _norm(dual)
        first = shift = max(allowed, rounding, TINY_DOUBLE)
        while (solve := _inverse(dual, shift)) is None:
            if expired() or not shift < _norm(dual):
                return LeastEigenvalue(-_norm(dual), -shift, 0, lambda: self.start[:, :0])
            shift *= LADDER
        if shift <= self.frustration:  # unlike the cost, it has the slowest modes of a long chain right
            self.solve = solve
        if shift == first:
            return LeastEigenvalue(-shift - rounding, 0.0, 0, lambda: self.start[:, :0])
        apply, block = self.model.operator(weights), normal(weights.new_empty(self.model.size, BLOCK), self.source)
        for _ in range(SOLVES):
            values, block = ritz_pairs(apply, solve(block))
        estimate = min(float(values[0]), -shift / LADDER)
        return LeastEigenvalue(-shift - rounding, estimate, 0, lambda: descents(values, block))
