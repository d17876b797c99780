"""Sparse principal components with orthonormal loadings. The covariance matrix is never formed."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.memory import require_arrays
from torchprox._core.points import require_double
from torchprox._core.result import Result
from torchprox.linalg._centred import Centred
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._maps import LinearMap, as_map
from torchprox.linalg._reductions import largest, norm
from torchprox.solvers._methods.ialm import Ialm
from torchprox.solvers._methods.lagrangian import Lagrangian, constrained_problem
from torchprox.solvers._run.variables import Variables

CONSTANT = 1e-14  # a variance this small beside the means' square is their rounding
WELL_CONDITIONED = 1e-8  # a Gram matrix with a larger relative eigenvalue keeps half of the digits
JITTER = 1e-12  # keeps the power steps' basis whole where the data has a lower rank
FIRST_RHO, RHO_RANGE = 0.02, 1e4  # ρ starts at this share of the largest variance, and may rise by this factor
SETTLED = 1e-2  # a distance to the sparse set at which the support no longer changes
PENALTY = 3.0  # β for iALM, above the curvature of a variance that is scaled to 1
TOL = 1e-6  # the loadings are then orthonormal to about the digits of float32


class _Cases(NamedTuple):
    """Centred data, and the total variance that its scores are a share of."""

    data: Centred
    total: float

    def scores(self, u: Tensor) -> Tensor:
        return self.data @ u / math.sqrt(self.total)

    def covariance(self, u: Tensor) -> Tensor:
        return self.data.transposed(self.scores(u)) / math.sqrt(self.total)


def _cases(matrix: LinearMap, center: bool) -> _Cases:
    data = Centred(matrix, center)
    total = float(data.column_squares().sum())
    if not total > CONSTANT * matrix.shape[0] * norm(data.offsets) ** 2:
        raise ValueError("X must vary, but all of its rows are the same")
    return _Cases(data, total)


def _polar(v: Tensor) -> Tensor:
    """`project_stiefel` of a tall matrix that is far from singular, by its small Gram matrix."""
    values, vectors = eigh(v.T @ v)
    return (
        v @ ((vectors * values.rsqrt()) @ vectors.T)
        if values[0] > WELL_CONDITIONED * values[-1]
        else P.project_stiefel(v)
    )


def sparse_pca(
    X: Any,
    components: int,
    nonzeros: int,
    *,
    per_column: bool = True,
    center: bool = True,
    growth: float = 1.1,
    tol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> Result:
    """Maximize ‖XU‖² / ‖X‖² over p × `components` loadings U with UᵀU = I and `nonzeros` in each column.

    The rows of X are cases. The proximal distance update U ← P(SU + ρ P_sparse(U)) finds the support, from the leading
    singular vectors, and iALM then solves for the values on it. `x` has its zeros exactly. `infeasibility` is the
    largest entry of UᵀU − I, and `stationarity` is that of `solvers.ialm` on the support. It computes in float64.

    Args:
        X: The data, dense or sparse.
        components: The columns of U.
        nonzeros: In each column.
        per_column: If False, `nonzeros` is for the whole matrix.
        center: Remove the mean of each column first.
        growth: The factor by which ρ rises at each step.
        tol: What the figures have to meet. By default 1e-6.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `Result` whose x is U, and whose objective is the share of the variance that it explains.

    Examples:
        >>> X = torch.tensor([[3.0, 4.0, 0.1], [-3.0, -4.0, 0.1], [0.0, 0.0, -0.2]])
        >>> tp.problems.sparse_pca(X, 1, 2).x.abs().round(decimals=2).T
        tensor([[0.6000, 0.8000, 0.0000]])
    """
    require_double("sparse_pca", X)
    loop, source = Loop("sparse_pca", tol, max_iter, time_limit, callback, progress), generator(seed)
    dtype, matrix = as_map(X, "X").dtype, as_map(X, "X", torch.float64)
    loop.default_tol(dtype, TOL)
    p, growth = matrix.shape[1], checks.number(growth, "growth", 1.0, strict=True)
    q = checks.integer(components, "components", 1, p)
    require_arrays(q * sum(matrix.shape), loop.name, matrix.device)
    k = checks.integer(nonzeros, "nonzeros", *((1, p) if per_column else (q, p * q)))
    cases, identity = _cases(matrix, center), torch.eye(q, dtype=matrix.dtype, device=matrix.device)

    def sparse(u: Tensor) -> Tensor:
        if per_column:
            return P.project_sparse(u, k, 0)
        favoured = u.abs().scatter(0, u.abs().argmax(0, keepdim=True), 2.0)  # a unit column needs an entry
        return u * (P.project_sparse(favoured, k) != 0)

    def report(u: Tensor, stationarity: float) -> Iterate:
        gram, scores = u.T @ u, cases.scores(u)
        explained = float((torch.linalg.pinv(gram, hermitian=True) * (scores.T @ scores)).sum())
        point = Iterate(
            u[:, scores.norm(dim=0).argsort(descending=True)].to(dtype),
            explained,
            largest(gram - identity),
            stationarity,
        )
        point.merit = max(point.infeasibility, loop.tol)
        return point

    def steps() -> Iterator[Iterate]:
        u = normal(matrix.zeros(p, min(p, q + 5)), source)
        for _ in range(6):
            u = torch.linalg.qr(cases.covariance(u) + JITTER * u).Q
        values, turn = eigh(u.T @ cases.covariance(u))
        u, rho = u @ turn[:, -q:], FIRST_RHO * float(values[-1])
        near = sparse(u)
        yield report(near, math.inf)
        for count in range(1, 1 + math.ceil(math.log(RHO_RANGE) / math.log(growth))):
            u, rho = _polar(cases.covariance(u) + rho * near), rho * growth
            near = sparse(u)
            if norm(u - near) < SETTLED:
                break
            if count % 10 == 0:
                yield report(near, math.inf)
        index = near.any(1).nonzero()[:, 0]
        part, mask = _Cases(cases.data.select(index), cases.total), near[index] != 0
        price = norm(part.scores(near[index])) ** 2 / q or 1.0
        model = constrained_problem(
            Variables(near[index]),
            lambda v: -part.scores(v * mask).square().sum() / price,
            lambda v: (v * mask).T @ (v * mask) - identity,
        )
        multipliers = (part.scores(near[index]).square().sum(0) / price).diag().flatten()  # exact without overlaps
        method = Ialm(Lagrangian(model), loop, source, "lbfgs", loop.tol, penalty=PENALTY, scale=False)
        for point in model.variables.unpacked(method.steps(multipliers)):
            found = report(torch.zeros_like(u).index_copy_(0, index, point.x * mask), point.stationarity)
            found.status = point.status
            yield found

    return loop.run(Result, steps())
