"""Solves with the Newton matrix W + JᵀMJ + damping, on the entries that are free to move.

Conjugate gradients come first, since they need no matrix. Once they have failed, the matrix is formed and factored:
sparse if it is sparse, and dense if it is small enough.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.loop import Loop
from torchprox.linalg._iterative.cg import cg_steps
from torchprox.linalg._probing import Pattern, ProductMatrix
from torchprox.linalg._reductions import dot
from torchprox.linalg._ridge import cholesky_solve, definite_solver
from torchprox.solvers._newton.local import Local
from torchprox.solvers._newton.units import Units, row_sizes

SMALL = 128  # up to this many variables, one batch of products is quicker than iterating
LARGEST_DENSE, LARGEST_SPARSE = 3000, 200_000  # variables; beyond these, forming the matrix costs more than it saves
MOST_ENTRIES = 4e7  # of a dense Jacobian
TRIAL_STEPS, CG_STEPS = 150, 600  # of CG, while a factorization is still an option and once it is not
FORCING = 1e-4  # the fall of CG's squared residual at which a step is good enough, far from the answer
FLATTEST = 1e-10  # CG's residual is taken to lie along a direction of this curvature, for a unit diagonal
RIDGE = 10  # in units of eps, on a unit diagonal: just above the rounding of a factorization

Solve = Callable[[Tensor, float], tuple[Tensor, float] | None]
"""(b, accuracy) ↦ K⁻¹b, and by how much ⟨b, K⁻¹b⟩ / 2 may exceed that of the result. None if K is not definite."""


class System:
    """The Newton matrices of one run. `load` moves it to a point, and `solver` then prepares the solves."""

    def __init__(self, size: int, loop: Loop, source: torch.Generator) -> None:
        self.loop, self.source = loop, source
        self.hessian_pattern, self.jacobian_pattern = Pattern(), Pattern()
        self.forms = ["dense"] if size <= SMALL else ["iterative", "sparse", "dense"]

    def load(self, local: Local, units: Units) -> None:
        """Take the matrix at this point, in the first form that is possible. `diagonal` is the size of its rows."""
        self.local, self.units, (m, n) = local, units, local.J.shape
        if self.forms[:1] == ["sparse"] and not (n <= LARGEST_SPARSE and self._load_sparse()):
            self.forms.pop(0)
        if self.forms[:1] == ["dense"] and (n > LARGEST_DENSE or m * n > MOST_ENTRIES):
            self.forms.pop(0)
        # CG may fail before the next load, and the form after it has no matrix until then.
        self.form = self.forms[0] if self.forms else "iterative"
        if self.form == "dense":
            self.matrix: Any = ProductMatrix(local.hessian, local.hessian, (n, n), local.x).dense()
            self.diagonal = self.matrix.diagonal().abs()
        elif self.form == "iterative":  # M is nearly ρ times a projection, so M/√ρ is nearly its root
            pulled = row_sizes(lambda rows: local.J.adjoint(local.M(rows)), local.rho.rsqrt(), self.source)
            self.diagonal = units.curvatures + pulled**2

    def _load_sparse(self) -> bool:
        from scipy import sparse

        local = self.local
        if not local.problem.entrywise:
            return False
        if (hessian := self.hessian_pattern.sparse(local.W)) is None:
            return False
        self.matrix, self.border = hessian, sparse.csr_array((0, len(local.x)))
        if len(local.c):
            if (jacobian := self.jacobian_pattern.sparse(local.J)) is None:
                return False
            weights = local.M(torch.ones_like(local.c)[None])[0].clamp(min=0).sqrt().cpu().numpy()
            jacobian, full = sparse.diags_array(weights) @ jacobian, self.jacobian_pattern.full
            thin = jacobian[np.setdiff1d(np.arange(len(weights)), full)]
            self.matrix, self.border = hessian + thin.T @ thin, jacobian[full]
        diagonal = abs(self.matrix.diagonal()) + self.border.power(2).sum(0)
        self.diagonal = torch.from_numpy(diagonal).to(local.x)
        return True

    def solver(self, damping: Tensor, free: Tensor) -> Solve:
        """Solves with `damping` added to the diagonal. They work on the matrix scaled to a unit diagonal."""
        local, eps = self.local, torch.finfo(damping.dtype).eps
        flat = torch.where(self.diagonal > 0, 0.0, local.grad.abs().nan_to_num(0.0, 0.0) / self.units.lengths)
        sizes = self.diagonal + damping + flat
        scale = torch.where(free & (sizes > 0), sizes.rsqrt(), 0.0)
        added = damping * scale**2 + RIDGE * eps + (scale == 0)
        form, inverse = self.form, None
        if form == "dense":
            inverse = self._dense(scale, added)
        elif form == "sparse":
            inverse = self._sparse(scale, added)

        def solve(b: Tensor, accuracy: float) -> tuple[Tensor, float] | None:
            b = torch.where(scale > 0, b * scale, 0.0)
            if form != "iterative":
                return None if inverse is None else (inverse(b) * scale, 0.0)
            found = self._iterate(lambda v: scale * local.hessian((scale * v)[None])[0] + added * v, b, accuracy)
            if found is None:
                return None
            move, doubt = found
            return move * scale, doubt

        return solve

    def _dense(self, scale: Tensor, added: Tensor) -> Any:
        factor, failed = torch.linalg.cholesky_ex(self.matrix * scale * scale[:, None] + added.diag())
        return None if failed else lambda b: cholesky_solve(factor, b)

    def _sparse(self, scale: Tensor, added: Tensor) -> Any:
        from scipy import sparse

        both, shift = (sparse.diags_array(v.cpu().numpy()) for v in (scale, added))
        solve = definite_solver(both @ self.matrix @ both + shift, self.border @ both)

        def on_device(b: Tensor) -> Tensor:
            return torch.from_numpy(solve(b.cpu().numpy())).to(b)  # type: ignore[misc]

        return None if solve is None else on_device

    def _iterate(self, product: Callable[[Tensor], Tensor], b: Tensor, accuracy: float) -> tuple[Tensor, float] | None:
        """CG, until a step that matters is good enough, or one that does not is known to within `accuracy`."""
        x, first = torch.zeros_like(b), dot(b, b)
        remaining, steps, trying = first, cg_steps(product, b, dot), bool(self.forms)
        for _ in range(TRIAL_STEPS if trying else CG_STEPS):
            enough = remaining <= FORCING * first and dot(b, x) > 2 * accuracy
            if enough or remaining <= FLATTEST * accuracy or self.loop.expired():
                break
            x, remaining, _, curvature = next(steps)
            if not curvature > 0:
                return None
        else:
            self.forms = [form for form in self.forms if form != "iterative"]
        return x, remaining / (2 * FLATTEST) if math.isfinite(remaining) else math.inf
