"""Sparse principal components with orthonormal loadings. The covariance matrix is never formed."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox import _checks
from torchprox import functional as P
from torchprox._result import Result
from torchprox.linalg._cg import largest, norm
from torchprox.linalg._maps import LinearMap, as_map, total_square
from torchprox.solvers._ialm import Ialm
from torchprox.solvers._lagrangian import Lagrangian
from torchprox.solvers._loop import Callback, Iterate, Loop, generator, normal
from torchprox.solvers._variables import Variables


class _Centred:
    """The data with its column means removed and of unit norm, as products. Sparse data stays sparse."""

    def __init__(self, matrix: LinearMap, center: bool) -> None:
        (n, p), self.sparse = matrix.shape, matrix.sparse
        self.means = matrix.T @ (matrix.zeros(n) + 1) / n if center else matrix.zeros(p)
        if matrix.sparse is None:
            matrix, self.means = as_map(matrix.to_dense() - self.means), 0 * self.means
        total = total_square(matrix)
        self.matrix, self.adjoint, self.total = matrix, matrix.T, total - n * norm(self.means) ** 2
        if not self.total > 1e-14 * total:
            raise ValueError("X must vary, but all of its rows are the same")

    def scores(self, u: Tensor) -> Tensor:
        return (self.matrix @ u - self.means @ u) / math.sqrt(self.total)

    def covariance(self, u: Tensor) -> Tensor:
        scores = self.scores(u)
        return (self.adjoint @ scores - self.means[:, None] * scores.sum(0)) / math.sqrt(self.total)

    def on(self, index: Tensor) -> "_Centred":
        """Only these columns, still as a share of the whole."""
        part = object.__new__(_Centred)
        stored = self.matrix.dense[:, index] if self.matrix.dense is not None else self.sparse[:, index.cpu().numpy()]
        part.matrix, part.means, part.total = as_map(stored, device=index.device), self.means[index], self.total
        return part


def _polar(v: Tensor) -> Tensor:
    """`project_stiefel` of a tall matrix that is far from singular, by its small Gram matrix."""
    values, vectors = torch.linalg.eigh(v.T @ v)
    return v @ ((vectors * values.rsqrt()) @ vectors.T) if values[0] > 1e-8 * values[-1] else P.project_stiefel(v)


def sparse_pca(
    X: Any,
    components: int,
    nonzeros: int,
    *,
    per_column: bool = True,
    center: bool = True,
    growth: float = 1.1,
    tol: float = 1e-6,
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
        per_column: If False, `nonzeros` is for the whole matrix.
        center: Remove the mean of each column first.
        growth: The factor by which ρ rises at each step.
    """
    loop, source = Loop("sparse_pca", tol, max_iter, time_limit, callback, progress), generator(seed)
    dtype, matrix = as_map(X, "X").dtype, as_map(X, "X", torch.float64)
    p, growth = matrix.shape[1], _checks.number(growth, "growth", 1.0, strict=True)
    q = _checks.integer(components, "components", 1, p)
    k = _checks.integer(nonzeros, "nonzeros", *((1, p) if per_column else (q, p * q)))
    cases, identity = _Centred(matrix, center), torch.eye(q, dtype=matrix.dtype, device=matrix.device)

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
            u = torch.linalg.qr(cases.covariance(u) + 1e-12 * u).Q
        values, turn = torch.linalg.eigh(u.T @ cases.covariance(u))
        u, rho = u @ turn[:, -q:], 0.02 * float(values[-1])
        yield report(near := sparse(u), math.inf)
        for count in range(1, 1 + math.ceil(math.log(1e4) / math.log(growth))):
            u, rho = _polar(cases.covariance(u) + rho * near), rho * growth
            near = sparse(u)
            if norm(u - near) < 1e-2:
                break
            if count % 10 == 0:
                yield report(near, math.inf)
        index = near.any(1).nonzero()[:, 0]
        part, mask = cases.on(index), near[index] != 0
        price = norm(part.scores(near[index])) ** 2 / q or 1.0
        model = Lagrangian(
            Variables(near[index]),
            lambda v: -part.scores(v * mask).square().sum() / price,
            lambda v: (v * mask).T @ (v * mask) - identity,
            None,
            None,
        )
        multipliers = (part.scores(near[index]).square().sum(0) / price).diag().flatten()  # exact without overlaps
        for point in Ialm(model, loop, source, "lbfgs", loop.tol, penalty=3.0, scale=False).steps(multipliers):
            found = report(torch.zeros_like(u).index_copy_(0, index, point.x * mask), point.stationarity)
            found.status = point.status
            yield found

    return loop.run(steps())
