"""Shifted and least-norm solves for a batch of rows, from one factorization that serves every shift."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.iterate import iterate, outside_graphs, relative
from torchprox._core.points import has_double, widen
from torchprox._core.precision import full_precision
from torchprox._kernels import on_host
from torchprox.linalg._decompositions import eigh, thin_svd
from torchprox.linalg._iterative.cg import cg_steps
from torchprox.linalg._maps import LinearMap
from torchprox.linalg._reductions import Map

SHIFTED_TOL, SINGULAR_TOL = 1e-12, 1e-10  # of CG in float64; a system without a shift may be singular
SHIFT = 1e-13  # of a Gram matrix's diagonal, just above the rounding of its factorization
NULL = 1e-15  # times √n, a relative eigenvalue that is rounding
DENSE = 2000
"""A sparse system up to this size is decomposed as a dense one."""


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


class _Solve(torch.autograd.Function):
    """(shift I + step G)⁻¹ on rows, by CG. The gradient is a second solve."""

    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor, step: Tensor, gram: Map, shift: float) -> Tensor:
        first, found = _inner(rows, rows), cg_steps(lambda v: shift * v + step * gram(v), rows, _inner)
        steps = ((x, relative(remaining, first).sqrt()) for x, remaining, *_ in found)
        return iterate(steps, "conjugate gradients", SHIFTED_TOL if shift else SINGULAR_TOL, 100 + 10 * rows.shape[-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(inputs[1], output)
        ctx.gram, ctx.shift = inputs[2:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        step, output = ctx.saved_tensors
        solved = _Solve.apply(grad, step, ctx.gram, ctx.shift)
        return solved, -_inner(solved, ctx.gram(output)), None, None


class _HostSolve(torch.autograd.Function):
    """A symmetric solve by SciPy, on rows."""

    @staticmethod
    def forward(rows: Tensor, solve: Callable[[Any], Any]) -> Tensor:
        return torch.from_numpy(solve(rows.detach().numpy().T).T)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.solve = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return _HostSolve.apply(grad, ctx.solve), None


def cholesky_solve(factor: Tensor, b: Tensor) -> Tensor:
    """(LLᵀ)⁻¹b for a vector or columns. Two triangular solves do not copy L, as `torch.cholesky_solve` does."""
    half = torch.linalg.solve_triangular(factor, b.reshape(len(b), -1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).reshape(b.shape)


def sparse_solver(gram: Any) -> Callable[[Any], Any]:
    """A factorization of a SciPy Gram matrix, shifted just enough to let its rows depend on each other."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    shifted = gram + sparse.diags_array(SHIFT * gram.diagonal() + (gram.diagonal() == 0))
    return splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve


def definite_solver(matrix: Any, border: Any = None) -> Callable[[np.ndarray], np.ndarray] | None:
    """A solver for a SciPy `matrix` + BᵀB, which is never formed, or None unless it is positive definite."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    extra = 0 if border is None else border.shape[0]
    whole = sparse.block_array([[matrix, border.T], [border, -sparse.eye_array(extra)]]) if extra else matrix
    try:  # with pivots on the diagonal alone, their signs are those of the eigenvalues
        lu = splu(whole.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    if (lu.U.diagonal() <= 0).sum() != extra or (lu.perm_r != lu.perm_c).any():
        return None
    return (lambda b: lu.solve(np.append(b, np.zeros(extra)))[: len(b)]) if extra else lu.solve


@outside_graphs
def resolvent(gram: Map, rows: Tensor, step: Tensor) -> Tensor:
    """(I + step G)⁻¹ on rows, for a positive semidefinite G and a column of steps."""
    return _Solve.apply(widen(rows), widen(step), gram, 1.0).to(rows.dtype)


def through(rows: Tensor, left: Tensor, factors: Tensor, right: Tensor) -> Tensor:
    """rows · left · diag(factors) · rightᵀ."""
    with full_precision(rows):
        return (rows @ left.to(rows) * factors.to(rows)) @ right.to(rows).T


class Ridge:
    """Solves with AᵀA. A dense A gets an SVD, a small sparse one the eigenvectors of its Gram matrix, and others CG."""

    def __init__(self, matrix: LinearMap) -> None:
        if 0 in matrix.shape:
            raise ValueError(f"A must not be empty, got shape {matrix.shape}")
        self.matrix, self.wide = matrix, matrix.shape[0] <= matrix.shape[1]
        self.small = matrix if self.wide else matrix.T
        self.svd = None if matrix.dense is None else thin_svd(widen(matrix.dense))
        self.eigen: Any = None
        self.lu: Any = None
        if matrix.sparse is not None and min(matrix.shape) <= DENSE:
            self.eigen = eigh(self.small.like(widen(matrix.zeros(0))).gram())  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "lu": None}

    def _gram(self, rows: Tensor) -> Tensor:
        return self.small.rows(self.small.T.rows(rows))

    def _sparse_solve(self) -> Callable[[Any], Any]:
        if self.lu is None:
            rows = self.small.sparse.astype("float64")
            self.lu = sparse_solver(rows @ rows.T)
        return self.lu

    @outside_graphs
    def _solve(self, rows: Tensor, step: Tensor | None) -> Tensor:
        if self.eigen is not None:
            values, vectors = (t.to(rows.device) for t in self.eigen)
            kept = values > NULL * len(values) ** 0.5 * values[-1]
            factors = 1 / torch.where(kept, values, 1.0) if step is None else step / (1 + step * values.clamp(min=0))
            return through(rows, vectors, factors * kept, vectors)
        if step is not None:
            return step * resolvent(self._gram, rows, step)
        if self.matrix.sparse is not None and on_host(rows):
            return _HostSolve.apply(rows, self._sparse_solve())
        return _Solve.apply(rows, rows.new_ones(len(rows), 1), self._gram, 0.0)

    def correction(self, residual: Tensor, step: Tensor | None) -> Tensor:
        """(AᵀA + I/step)⁻¹Aᵀ on rows, for a column of steps. With no step it is the pseudo-inverse."""
        if not has_double(residual.device) and self.matrix.device.type == "cpu" != residual.device.type:
            return self.correction(widen(residual.cpu()), step if step is None else step.cpu()).to(residual)
        if self.svd is not None:
            left, values, right = (t.to(residual.device) for t in self.svd)
            if step is not None:
                return through(residual, left, step * values / (1 + step * values**2), right)
            kept = values > torch.finfo(values.dtype).eps * max(self.matrix.shape) * values[0]
            return through(residual, left, kept / torch.where(kept, values, 1.0), right)
        if self.wide:
            return self.matrix.T.rows(self._solve(residual, step))
        return self._solve(self.matrix.T.rows(residual), step)
