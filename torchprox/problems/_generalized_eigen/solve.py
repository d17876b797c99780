"""The generalized eigenvalue problem (66), for several vectors at once."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.points import TINY_DOUBLE, require_double
from torchprox._core.result import Status
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._iterative.lanczos import least_eigenvalue, recurrence
from torchprox.linalg._maps import LinearMap, as_map, symmetric_map
from torchprox.linalg._reductions import largest, norm
from torchprox.problems._generalized_eigen.sparse_eigen import Pencil
from torchprox.results import EigenResult
from torchprox.solvers._methods.ialm import Ialm
from torchprox.solvers._methods.lagrangian import Lagrangian, constrained_problem
from torchprox.solvers._run.variables import Variables

INNER_SHARE = 1e-2  # iALM measures entries and we measure columns, so it must not stop first
GAP_SHARE = 1e-2  # of the spectrum, a gap that the estimate of the error allows for
TOL = 1e-9  # near what a direct method leaves, so that the two methods agree
DIRECT = 4000  # up to this size, decomposing dense data is quicker than iterating on it


def _cholesky(matrix: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        raise ValueError("B must be positive definite, but it has a direction with xᵀBx ≤ 0")
    return factor


def _pairs(c: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """All eigenpairs of a dense pencil, ascending."""
    factor = _cholesky(b)
    half = torch.linalg.solve_triangular(factor, c, upper=False)
    values, vectors = eigh(torch.linalg.solve_triangular(factor, half.T, upper=False))
    return values, torch.linalg.solve_triangular(factor.T, vectors, upper=True)


def _whitening(b: LinearMap, source: torch.Generator) -> LinearMap:
    """A map W that brings WᵀBW near the identity: B's inverse Cholesky factor, or its diagonal's inverse root."""
    if b.dense is not None:
        identity = torch.eye(b.shape[0], dtype=b.dtype, device=b.device)
        return as_map(torch.linalg.solve_triangular(_cholesky(b.dense).T, identity, upper=True))
    diagonal = b.zeros(b.shape[0]) + 1 if b.sparse is None else torch.from_numpy(b.sparse.diagonal()).to(b.device)
    scale = diagonal.clamp(min=TINY_DOUBLE).rsqrt()
    advance = recurrence(lambda v: scale * (b @ (scale * v)))
    least = least_eigenvalue(advance, scale, source, lambda lower, at: lower > 0 or at <= 0, 1000)
    _cholesky(scale.new_full((1, 1), min(least.estimate, float(diagonal.min()))))
    return LinearMap(b.shape, scale[:, None].mul, scale[:, None].mul, columns=True, dtype=b.dtype, device=b.device)


def _whitened_error(c: LinearMap, b: LinearMap, white: LinearMap, probe: Tensor, x: Tensor, values: Tensor) -> float:
    """An estimate of the eigenvalues' relative error, which is quadratic in the residual of the whitened pencil.

    The reported residual is relative to the norms of C and B, and so can hide the variables that are in small units.
    """
    typical, image = norm(white.T @ (c @ (white @ probe))) / norm(white.T @ (b @ (white @ probe))), b @ x
    sizes = ((typical + values.abs()) * (white.T @ image).norm(dim=0)).clamp(min=TINY_DOUBLE)
    return largest((white.T @ (c @ x - image * values)).norm(dim=0) / sizes) ** 2 / GAP_SHARE


def _by_lanczos(
    c: LinearMap, b: LinearMap, sign: float, probe: Tensor, source: torch.Generator, ritz: Callable[..., Iterate]
) -> Iterator[Iterate]:
    """The iterates for a sparse C and a stored B, on the pencil scaled to a unit diagonal of B."""
    from scipy import sparse

    metric = b.sparse if b.dense is None else sparse.csr_array(b.dense.cpu().numpy())
    _cholesky(probe.new_full((1, 1), float(metric.diagonal().min())))
    scale = sparse.diags_array(1 / metric.diagonal() ** 0.5)
    pencil = Pencil(sign * scale @ c.sparse @ scale, scale @ metric @ scale, source.initial_seed())
    for vectors, final in chain([(probe.cpu().numpy(), False)], pencil.least(probe.shape[1])):
        point = ritz(torch.from_numpy(scale @ vectors).to(probe), Status.STALLED if final else None)
        point.merit, point.excess = sign * point.objective, None if final else math.inf
        yield point
    yield replace(point, status=Status.STALLED)


def generalized_eigen(
    C: Any,
    B: Any,
    k: int = 1,
    largest: bool = False,
    *,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> EigenResult:
    """The k smallest or largest solutions of Cx = λBx, for symmetric C and positive definite B. It computes in float64.

    `x` is n × k with XᵀBX = I, and `eigenvalues` start from the extreme one. `stationarity` is the largest ‖Cx − λBx‖ /
    ((‖C‖ + |λ| ‖B‖) ‖x‖), with the norms estimated from below. Each matrix is dense, sparse or a `linalg.LinearMap`.
    For float32 input the figures are those of x before it is rounded to float32.

    Args:
        C: A symmetric matrix.
        B: A positive definite one.
        k: The number of pairs.
        largest: Take the largest in place of the smallest.
        method: "ialm" minimizes tr(XᵀCX) subject to XᵀBX = I. "direct" decomposes the matrices. "auto" is "direct" up
            to 4000 rows if both are dense, and up to 500 otherwise. Beyond that, a sparse C gets the Lanczos method on
            the host, shifted and inverted where factoring is cheap, and any other gets "ialm".
        tol: What the figures have to meet. By default 1e-9, and no finer than the input's dtype resolves.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        An `EigenResult` whose x holds the vectors as columns.

    Examples:
        >>> tp.problems.generalized_eigen(torch.tensor([3.0, 2.0, -1.0]).diag(), 2 * torch.eye(3), k=2).eigenvalues
        tensor([-0.5000,  1.0000])
    """
    require_double("generalized_eigen", C, B)
    loop, source = Loop("generalized_eigen", tol, max_iter, time_limit, callback, progress), generator(seed)
    dtype, c = as_map(C, "C").dtype, symmetric_map(C, "C")
    loop.default_tol(dtype, TOL)
    b, n, sign = symmetric_map(B, "B", c.device), c.shape[0], -1.0 if largest else 1.0
    if b.shape != c.shape:
        raise ValueError(f"B must have the shape of C, {c.shape}, got {b.shape}")
    k, dense = checks.integer(k, "k", 1, n), c.dense is not None and b.dense is not None
    checks.choice(method, "method", ("auto", "ialm", "direct"))
    probe = normal(c.zeros(n, k), source)
    c_norm, b_norm = (max(norm(m @ probe) / norm(probe), TINY_DOUBLE) for m in (c, b))

    def ritz(x: Tensor, status: Status | None = None, white: LinearMap | None = None) -> Iterate:
        values, turn = _pairs(sign * x.T @ (c @ x), x.T @ (b @ x))
        point = _figures(c, b, x @ turn, sign * values, c_norm, b_norm, dtype, status)
        point.residual = 0.0 if white is None else _whitened_error(c, b, white, probe, x @ turn, sign * values)
        return point

    if method == "direct" or (method == "auto" and n <= (DIRECT if dense else DIRECT // 8)):
        return loop.run(EigenResult, [ritz(_pairs(sign * c.to_dense(), b.to_dense())[1][:, :k], Status.STALLED)])
    if method == "auto" and c.sparse is not None and (b.sparse is not None or b.dense is not None) and 4 * k < n:
        return loop.run(EigenResult, _by_lanczos(c, b, sign, probe, source, ritz))
    white = _whitening(b, source)
    start = torch.linalg.qr(probe).Q
    start = start @ _pairs(start.T @ start, (white @ start).T @ (b @ (white @ start)))[1]
    size = max(norm(c @ (white @ start)) * norm(white @ start) / k, TINY_DOUBLE)
    identity = torch.eye(k, dtype=c.dtype, device=c.device)

    def cost(v: Tensor) -> Tensor:
        x = white @ v
        return sign / size * (x * (c @ x)).sum()

    def overlap(v: Tensor) -> Tensor:
        x = white @ v
        return x.T @ (b @ x) - identity

    def steps() -> Iterator[Iterate]:
        model = Lagrangian(constrained_problem(Variables(start), cost, overlap))
        for point in Ialm(model, loop, source, "lbfgs", INNER_SHARE * loop.tol / math.sqrt(n), scale=False).steps():
            x = torch.linalg.qr(white @ point.x.view_as(start)).Q
            yield ritz(x, point.status and Status.STALLED, white)

    return loop.run(EigenResult, steps())


def _figures(
    c: LinearMap, b: LinearMap, x: Tensor, values: Tensor, c_norm: float, b_norm: float, dtype: Any, status: Any
) -> Iterate:
    image = b @ x
    residual = (c @ x - image * values).norm(dim=0) / ((c_norm + values.abs() * b_norm) * x.norm(dim=0))
    overlap = x.T @ image
    overlap.diagonal().sub_(1)
    point = Iterate(x.to(dtype), float(values.sum()), largest(overlap), largest(residual), status=status)
    point.extras = {"eigenvalues": values.to(dtype)}
    return point
