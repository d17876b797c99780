"""The linear complementarity problem."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchprox import losses, sets
from torchprox._result import Result, Status
from torchprox.linalg._cg import conjugate_gradient, norm
from torchprox.linalg._maps import LinearMap, as_map, right_side
from torchprox.solvers._loop import Callback, Iterate, Loop, generator, normal
from torchprox.solvers._proximal_distance import Rho, distance_steps
from torchprox.solvers._variables import Variables

RESTARTS = 8


def _fischer(x: Tensor, y: Tensor) -> Tensor:
    """Zero exactly where x ≥ 0, y ≥ 0 and xy = 0. Written so that a small value keeps its digits."""
    length, total = torch.hypot(x, y), x + y
    return torch.where(total > 0, 2 * x * y / (total + length), total - length)


def _damped_solve(matrix: LinearMap, p: Tensor, q: Tensor, right: Tensor, damping: float) -> Tensor:
    """The Levenberg-Marquardt step for the Jacobian diag(p) + diag(q) A."""
    if matrix.dense is None:
        adjoint = matrix.T

        def normal_product(v: Tensor) -> Tensor:
            image = p * v + q * (matrix @ v)
            return p * image + adjoint @ (q * image) + damping * v

        return conjugate_gradient(normal_product, p * right + adjoint @ (q * right), tol=1e-6, max_iter=5000)[0]
    jacobian = q[:, None] * matrix.dense + p.diag()
    gram = jacobian.T @ jacobian
    gram.diagonal().add_(damping)
    return torch.linalg.solve_ex(gram, jacobian.T @ right).result


def _newton(matrix: LinearMap, b: Tensor, x: Tensor) -> Iterator[Tensor]:
    """Semismooth Newton steps on Fischer's function, for as long as they make progress."""
    residual, slow = _fischer(x, y := matrix @ x + b), 0
    while slow < 10:
        length, size = torch.hypot(x, y).clamp(min=1e-300), norm(residual)
        move = _damped_solve(matrix, 1 - x / length, 1 - y / length, -residual, 1e-14 + 1e-8 * min(size, 1.0))
        image = matrix @ move
        t = next(
            (
                t
                for t in (0.5**i for i in range(30))
                if norm(_fischer(x + t * move, y + t * image)) < (1 - 1e-4 * t) * size
            ),
            0,
        )
        if not t:
            return
        x = x + t * move
        residual = _fischer(x, y := matrix @ x + b)
        slow = slow + 1 if norm(residual) > 0.999 * size else 0
        yield x.where(x > y, 0.0) if norm(residual) < 1e-6 else x


def linear_complementarity(
    A: Any,
    b: Any,
    *,
    rho: Rho = None,
    tol: float = 1e-11,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> Result:
    """Find x ≥ 0 and y = Ax + b ≥ 0 with xᵀy = 0. It computes in float64.

    `x` and `y` are nonnegative and complementary exactly. `objective` is the residual ‖y − Ax − b‖, and
    `infeasibility` is that over ‖b‖. Newton's method solves a monotone problem that has a solution. Where it fails,
    the proximal distance method gives it new starts, and "stalled" says that none of them led to a solution.

    Args:
        rho: Run only the proximal distance method, update (19), with this `rho`.
    """
    loop, source = Loop("linear_complementarity", tol, max_iter, time_limit, callback, progress), generator(seed)
    dtype, given = as_map(A).dtype, as_map(A, dtype=torch.float64)
    b, n = right_side(b, "b", given), given.shape[0]
    if given.shape != (n, n):
        raise ValueError(f"A must be square, got shape {given.shape}")
    rows = given.row_norms()
    unit = norm(b / rows) / n**0.5 or 1.0
    matrix, target = given.scaled(1 / rows), b / rows / unit

    def report(x: Tensor, status: Status | None = None) -> Iterate:
        x = x.clamp(min=0) * unit
        x = x.where(x * rows >= given @ x + b, 0.0)
        image = given @ x + b
        y = image.clamp(min=0).where(x == 0, 0.0)
        miss = norm(y - image)
        return Iterate(x.to(dtype), miss, miss / (norm(b) or 1.0), status=status, extras={"y": y.to(dtype)})

    def by_distance(start: Tensor) -> Iterator[Tensor]:
        forward, backward = lambda v: matrix @ v[:n] - v[n:], lambda r: torch.cat([matrix.T @ r, -r])
        both = LinearMap((n, 2 * n), forward, backward, device=matrix.device)
        loss = losses.LeastSquares(
            both if matrix.dense is None else torch.cat([matrix.dense, -torch.ones_like(b).diag()], 1), -target
        )
        for point in distance_steps(loss, Variables(start), sets.Complementarity(), tol, rho=rho):
            yield point.x[:n]
            if point.status or point.error <= tol:
                return

    def steps() -> Iterator[Iterate]:
        yield report(x := torch.zeros_like(b))
        for attempt in range(RESTARTS + 1 if rho is None else 1):
            if attempt or rho is not None:
                for x in islice(by_distance(attempt * normal(b.repeat(2), source)), 200 if rho is None else None):
                    yield report(x)
            yield from map(report, _newton(matrix, target, x) if rho is None else ())
        yield report(x, Status.STALLED)

    return loop.run(steps())
