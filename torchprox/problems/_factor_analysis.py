"""Factor analysis, problem (FA) of Das Gupta, Stellato and Van Parys, reduced to its diagonal.

For a fixed d the best X is the projection of S − diag d, so the loss is a function of that matrix's eigenvalues. So is
the barrier −log det(S − diag d), and one decomposition gives the Newton step of both.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox import _checks
from torchprox._result import Result, Status
from torchprox.functional._matrix import leading
from torchprox.linalg._cg import dot, norm
from torchprox.linalg._maps import as_map, symmetric_map
from torchprox.solvers._loop import Callback, Iterate, Loop


@dataclass
class _Reduced:
    """S has unit norm. `slack` is added to the eigenvalues in the barrier, so that a singular S has an interior."""

    s: Tensor
    rank: int
    bound: float
    slack: float

    def spectrum(self, d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The descending eigenvalues of S − diag d, those of X, and their vectors."""
        values, vectors = (t.flip(-1) for t in torch.linalg.eigh(self.s - d.diag()))
        return values, leading(values.clamp(0, self.bound), self.rank), vectors

    def merit(self, d: Tensor, t: float) -> float:
        values, kept, _ = self.spectrum(d)
        barrier = (values + self.slack).log().sum() + d.log().sum()
        return float(((values - kept).square().sum() - t * barrier).nan_to_num(math.inf, math.inf))

    def newton(self, d: Tensor, t: float) -> tuple[Tensor, float]:
        """The step, with negative curvature turned positive, and the fall that its slope predicts."""
        values, kept, v = self.spectrum(d)
        excess, inverse = 2 * (values - kept), (v / (values + self.slack)) @ v.T
        grad = t * (inverse.diagonal() - 1 / d) - v.square() @ excess
        moving = (kept == 0) | (kept == self.bound)
        hessian = 2 * (v[:, moving] @ v[:, moving].T).square() + t * (inverse.square() + d.pow(-2).diag())
        for j in (~moving).nonzero()[:, 0].tolist():
            gaps = values - values[j]
            quotients = torch.where(moving & (gaps.abs() > 1e-9), excess / gaps, 0.0)
            hessian += 2 * ((v * quotients) @ v.T) * v[:, j].outer(v[:, j])
        scale = hessian.diagonal().abs().clamp(min=1e-30).rsqrt()
        curvatures, axes = torch.linalg.eigh(hessian * scale.outer(scale))
        step = -scale * (axes @ (axes.T @ (scale * grad) / curvatures.abs().clamp(min=1e-14)))
        return step, -dot(grad, step)

    def steps(self, d: Tensor, tol: float) -> Iterator[tuple[Tensor, float, bool]]:
        """d, a first-order estimate of how much lower the loss can go, and whether the search has failed."""
        count = 2 * len(d)
        t = 0.1 * max(self.merit(d, 0.0), 1e-6) / count
        while True:
            step, fall = self.newton(d, t)
            here, length = self.merit(d, t), 1.0
            while length > 1e-10 and not self.merit(d + length * step, t) <= here - 1e-4 * length * fall + 1e-16:
                length /= 2
            stuck, final = length <= 1e-10, count * t <= tol / 2
            yield d, fall + count * t, stuck and final
            d = d if stuck else d + length * step
            t = t / 5 if (fall <= t or stuck) and not final else t


def factor_analysis(
    S: Any,
    rank: int,
    bound: float | None = None,
    *,
    tol: float = 1e-10,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> Result:
    """Minimize ‖S − X − diag d‖² subject to X ⪰ 0, rank X ≤ rank, ‖X‖₂ ≤ bound, d ≥ 0 and S − diag d ⪰ 0.

    S is a covariance or correlation matrix. `x` is (X, d), `loadings` is L with X = LLᵀ, and `explained_variance` is
    tr X / tr(S − diag d). Every iterate is feasible. `stationarity` estimates how much lower the loss can go nearby,
    over ‖S‖². It computes in float64.
    """
    loop = Loop("factor_analysis", tol, max_iter, time_limit, callback, progress)
    dtype, s = as_map(S, "S").dtype, symmetric_map(S, "S").to_dense()
    rank, unit = _checks.integer(rank, "rank", 0, len(s)), norm(s) or 1.0
    least = float(torch.linalg.eigvalsh(s)[0]) / unit
    if least < -max(1e-9, 10 * torch.finfo(dtype).eps):
        raise ValueError(f"S must be positive semidefinite, got the eigenvalue {least * unit:.3g}")
    cap = math.inf if bound is None else _checks.number(bound, "bound") / unit
    model = _Reduced(s / unit, rank, cap, max(1e-11 - least, 0.0))

    def steps() -> Iterator[Iterate]:
        for d, gap, stuck in model.steps(s.new_full((len(s),), (least + model.slack) / 2), loop.tol):
            values, kept, vectors = model.spectrum(d)
            loadings = (vectors * (unit * kept).sqrt())[:, :rank]
            loadings = loadings * torch.where(loadings.sum(0) < 0, -1, 1)
            loss, x = norm(values - kept) ** 2 * unit**2, ((loadings @ loadings.T).to(dtype), (d * unit).to(dtype))
            point = Iterate(x, loss, max(0.0, min(least, 0.0) - float(values[-1])), gap, merit=loss)
            point.status, share = Status.STALLED if stuck else None, float(kept.sum() / values.sum().clamp(min=1e-300))
            point.extras = {"loadings": loadings.to(dtype), "explained_variance": share}
            yield point

    return loop.run(steps())
