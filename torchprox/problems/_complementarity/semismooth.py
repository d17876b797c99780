"""Semismooth Newton steps for x ≥ 0, y = Ax + b ≥ 0 and xᵀy = 0.

Those on min(x, y) are the cheaper, and always arrive for an M-matrix. Those on the function of Fischer and Burmeister
arrive for any monotone problem that has a solution.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox._core.points import TINY_DOUBLE
from torchprox.linalg._iterative.cg import conjugate_gradient
from torchprox.linalg._maps import LinearMap
from torchprox.linalg._reductions import norm

LEAST_DAMPING, DAMPING = 1e-14, 1e-8  # enough for a singular Jacobian, and too little to slow the last steps
CG_TOL = 1e-6  # of a step's normal equations, which square the condition number
ARMIJO, HALVINGS = 1e-4, 30  # the textbook sufficient fall, and steps down to a billionth
SLOW, PATIENCE = 0.999, 10  # so many steps in a row that miss this factor end the run
ACTIVE_PATIENCE = 3  # such steps of the active set method, which may go round in circles
PIVOT = 0.1  # a diagonal pivot of this share of its column is kept, and with it the ordering that limits the fill
IDENTIFIED = 1e-6  # under this residual the smaller of each xᵢ and yᵢ is the one that is zero


def _fischer(x: Tensor, y: Tensor) -> Tensor:
    """Zero exactly where x ≥ 0, y ≥ 0 and xy = 0. Written so that a small value keeps its digits."""
    length, total = torch.hypot(x, y), x + y
    return torch.where(total > 0, 2 * x * y / (total + length), total - length)


def _sparse_solve(matrix: Any, right: Tensor) -> Tensor | None:
    """By LU on the host. None if the SciPy matrix is singular."""
    from scipy.sparse.linalg import splu

    try:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", PIVOT, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return torch.from_numpy(lu.solve(right.cpu().numpy())).to(right)


def active_set_steps(matrix: LinearMap, b: Tensor) -> Iterator[Tensor]:
    """Solve yᵢ = 0 for the entries with xᵢ > yᵢ, with the others at zero, for as long as that makes quick progress."""
    free, best, slow = b < 0, math.inf, 0
    while slow < ACTIVE_PATIENCE and free.any():
        if matrix.dense is None:
            part = _sparse_solve(matrix.sparse[free.cpu().numpy()][:, free.cpu().numpy()], -b[free])
        else:
            part = torch.linalg.solve_ex(matrix.dense[free][:, free], -b[free]).result
        if part is None or not part.isfinite().all():
            return
        x = torch.zeros_like(b).masked_scatter(free, part)
        yield x
        y = matrix @ x + b
        size, free = norm(torch.minimum(x, y)), x > y
        best, slow = min(best, size), 0 if size < SLOW * best else slow + 1


def _damped_solve(matrix: LinearMap, p: Tensor, q: Tensor, right: Tensor, damping: float) -> Tensor:
    """The Levenberg-Marquardt step for the Jacobian diag(p) + diag(q) A."""
    if matrix.sparse is not None:
        from scipy import sparse

        jacobian = matrix.scaled(q).sparse + sparse.diags_array(p.cpu().numpy() + damping)
        if (move := _sparse_solve(jacobian, right)) is not None:
            return move
    if matrix.dense is None:
        adjoint = matrix.T

        def normal_product(v: Tensor) -> Tensor:
            image = p * v + q * (matrix @ v)
            return p * image + adjoint @ (q * image) + damping * v

        return conjugate_gradient(normal_product, p * right + adjoint @ (q * right), tol=CG_TOL, max_iter=5000)[0]
    jacobian = q[:, None] * matrix.dense + p.diag()
    gram = jacobian.T @ jacobian
    gram.diagonal().add_(damping)
    return torch.linalg.solve_ex(gram, jacobian.T @ right).result


def _armijo(x: Tensor, y: Tensor, move: Tensor, image: Tensor, size: float) -> float:
    """The longest of the steps 1, ½, ¼, … that lowers the residual from `size`, or 0."""
    lengths = (0.5**i for i in range(HALVINGS))
    return next((t for t in lengths if norm(_fischer(x + t * move, y + t * image)) < (1 - ARMIJO * t) * size), 0.0)


def newton_steps(matrix: LinearMap, b: Tensor, x: Tensor) -> Iterator[Tensor]:
    """The steps from x, for as long as they make progress."""
    y = matrix @ x + b
    residual, slow = _fischer(x, y), 0
    while slow < PATIENCE:
        length, size = torch.hypot(x, y).clamp(min=TINY_DOUBLE), norm(residual)
        move = _damped_solve(
            matrix, 1 - x / length, 1 - y / length, -residual, LEAST_DAMPING + DAMPING * min(size, 1.0)
        )
        image = matrix @ move
        t = _armijo(x, y, move, image, size)
        if not t:
            return
        x = x + t * move
        y = matrix @ x + b
        residual = _fischer(x, y)
        slow = slow + 1 if norm(residual) > SLOW * size else 0
        yield x.where(x > y, 0.0) if norm(residual) < IDENTIFIED else x
