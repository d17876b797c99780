"""Best-subset regression: NExOS from many starts, then swaps, on a working set of columns."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.points import require_double
from torchprox._core.result import Status
from torchprox.functional._sparse import keep_marked, top_mask
from torchprox.linalg._data import data
from torchprox.linalg._reductions import largest, norm
from torchprox.problems._regression import subsets
from torchprox.problems._regression.design import Design
from torchprox.results import RegressionResult
from torchprox.solvers._methods.nexos import Exterior

DEPENDENT = 1e-12  # a relative singular value of the support's columns that is rounding
BOUNDED_TOL = 1e-14  # of the bounded fit, which is an active-set method and ends exactly
# NExOS on unit columns and a unit b, where one setting suits all data. Swaps finish the job, so it need not be exact.
GAMMA, FIRST_MU, LAST_MU, INNER_TOL = 0.5, 4.0, 0.05, 1e-3
TOL = 1e-8  # the fit on a support is a direct solve
WORKING = 400  # columns in the working set, beside those of the support


@dataclass
class _SupportSearch:
    design: Design
    k: int
    limits: Tensor | None
    starts: int
    swaps: bool
    loop: Loop
    source: torch.Generator

    def _refit(self, support: Tensor) -> Iterate:
        design, columns = self.design, self.design.columns(support)
        x = torch.linalg.pinv(columns, rtol=DEPENDENT) @ design.b
        cap = torch.full_like(x, math.inf) if self.limits is None else self.limits[support]
        if (x.abs() > cap).any():
            from scipy.optimize import lsq_linear

            host = [t.cpu().numpy() for t in (columns, design.b, cap)]
            x = torch.from_numpy(lsq_linear(host[0], host[1], (-host[2], host[2]), "bvls", BOUNDED_TOL).x).to(x.device)
        residual = design.b - columns @ x
        error = largest(x - (x + columns.T @ residual).clamp(-cap, cap))
        full = torch.zeros_like(design.c).index_copy_(0, support, x) * design.scales * design.unit
        loss = (norm(residual) * design.unit) ** 2
        return Iterate(full, loss, 0.0, error, merit=loss, residual=math.inf)

    def _nexos(self, gram: Tensor, c: Tensor, limits: Tensor | None) -> Tensor:
        """The supports that the starts end on."""
        identity, k = torch.eye(len(c), dtype=c.dtype, device=c.device), self.k
        inverse = torch.linalg.inv(identity + GAMMA * gram).float()
        pull, gram, c = GAMMA * c.float() @ inverse, gram.float(), c.float()
        cap = None if limits is None else limits.float()

        def project(v: Tensor) -> Tensor:
            return keep_marked(v, top_mask(v, k)) if cap is None else P.project_sparse_box(v, k, -cap, cap, -1)

        def value(v: Tensor) -> Tensor:
            return (v * (v @ gram / 2 - c)).sum(1)

        def prox(v: Tensor, _: float) -> Tensor:
            return torch.addmm(pull, v, inverse)

        method = Exterior(prox, project, value, GAMMA, FIRST_MU, LAST_MU, INNER_TOL, max_inner=10 if self.swaps else 50)
        z = normal(c.expand(self.starts, -1), self.source) / math.sqrt(k)
        z[0] = 0
        *_, (points, _, _) = method.stages(z, self.loop.expired)
        return points.abs().topk(k).indices

    def _improve(self, work: Tensor, support: Tensor, explore: bool) -> Tensor:
        """The best support within the columns `work`, whose first ones are those of `support`."""
        gram, c = self.design.gram(work), self.design.c[work]
        limits = None if self.limits is None else self.limits[work]
        found = subsets.grow(gram, c, torch.arange(len(support), device=c.device), self.k)[None]
        if explore and self.starts:
            found = subsets.distinct(torch.cat([found, self._nexos(gram, c, limits)]))
        if self.swaps:
            found = torch.cat([found, subsets.swap(gram, c, found, None, self.loop.expired)])
        values = subsets.fit(gram, c, found, limits)
        if self.swaps and limits is not None and values.min() > subsets.fit(gram, c, found, None).min() + subsets.GAIN:
            found = subsets.distinct(found)
            found = found[subsets.fit(gram, c, found, limits).argsort()[:16]]
            found = subsets.swap(gram, c, found, limits, self.loop.expired)
            values = subsets.fit(gram, c, found, limits)
        return work[found[values.argmin()]]

    def _working_set(self, support: Tensor) -> Tensor:
        """The support, then the columns that would do the most good in it, added or swapped in."""
        design, d = self.design, len(self.design.c)
        scores = -design.c.abs()
        if len(support) and d > WORKING + 2 * self.k:
            rows = design.correlations(design.columns(support))
            block = rows[:, support].fill_diagonal_(1 + subsets.DEPENDENT)
            _, added, swapped = subsets.exchanges(block[None], rows[None], design.c, support[None])
            scores = torch.minimum(*(v.argsort().argsort() for v in (added[0], swapped[0].amin(0)))).to(scores)
        return torch.cat([support, scores.index_fill(0, support, math.inf).argsort()])[: min(d, WORKING + 2 * self.k)]

    def steps(self, support: Tensor) -> Iterator[Iterate]:
        """One iterate for each working set. The last has no swap with any column that helps."""
        point, whole = self._refit(support), len(self.design.c) <= WORKING + 2 * self.k
        explore, last = whole, self.k == 0
        while True:
            yield replace(point, residual=0.0, status=Status.STALLED) if last else replace(point)
            new = self._improve(self._working_set(support), support, explore)
            trial = self._refit(new)
            better = len(support) < self.k or trial.objective < point.objective - subsets.GAIN * self.design.unit**2
            support, point = (new, trial) if better else (support, point)
            last = whole or (not better and (explore or not self.starts))
            explore = explore or not better


def _solve(
    design: Design, k: int, bound: Any, x0: Tensor | None, starts: Any, swaps: bool, loop: Loop, seed: Any
) -> RegressionResult:
    d, limits, cap = len(design.c), None, None
    k = checks.integer(k, "k", 0, d)
    loop.default_tol(design.dtype, TOL)
    if bound is not None:
        cap = checks.broadcast(bound, "bound", design.c, strict=True)
        limits = cap / (design.scales.masked_fill(design.scales == 0, 1) * design.unit)
    starts = (
        min(64, 2_000_000 // (1 + k * k * min(d, WORKING + 2 * k)))
        if starts is None
        else checks.integer(starts, "starts")
    )
    size = torch.zeros_like(design.c) if x0 is None else (x0 / design.scales).nan_to_num(0.0, 0.0, 0.0).abs()
    support = size.topk(min(k, int(size.count_nonzero()))).indices

    def steps() -> Iterator[Iterate]:
        for point in _SupportSearch(design, k, limits, starts, swaps, loop, generator(seed)).steps(support):
            point.extras = {
                "intercept": design.level - float(design.means @ point.x),
                "support": point.x.nonzero()[:, 0],
            }
            point.x = point.x.to(design.dtype) if cap is None else P.project_linf_ball(point.x.to(design.dtype), cap)
            yield point

    return loop.run(RegressionResult, steps())


def sparse_regression(
    A: Any,
    b: Any,
    k: int,
    bound: Any = None,
    *,
    intercept: bool = False,
    starts: int | None = None,
    swaps: bool = True,
    x0: Any = None,
    tol: float | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> RegressionResult:
    """Minimize ‖Ax − b‖² over x with at most k nonzeros and |xᵢ| ≤ bound. It computes in float64.

    `support` holds the indices of the nonzeros. "converged" means that the search ended, and that x is the best fit on
    its support: `stationarity` is the largest correlation of the residual with a column of it. That does not prove the
    support the best one.

    Args:
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: The response.
        k: The most nonzeros.
        bound: A number, a vector or None.
        intercept: Fit a free constant as well, which is returned as `intercept`.
        starts: NExOS starts, beside forward selection. By default 64, and fewer for a large k. 0 is the quickest.
        swaps: Exchange single columns for as long as that helps.
        x0: Coefficients whose support is a start.
        tol: What the figures have to meet. By default 1e-8, and no finer than the input's dtype resolves.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `RegressionResult`.

    Examples:
        >>> tp.problems.sparse_regression(torch.eye(3), [3.0, -1.0, 2.0], 2).x
        tensor([3., 0., 2.])
    """
    require_double("sparse_regression", A, b)
    loop = Loop("sparse_regression", tol, max_iter, time_limit, callback, progress)
    design = Design(A, b, intercept)
    if x0 is not None:
        x0 = data(x0, "x0", 1, like=design.c)
        if x0.shape != design.c.shape:
            raise ValueError(f"x0 must have one entry for each of the {len(design.c)} columns, got {len(x0)}")
    return _solve(design, k, bound, x0, starts, swaps, loop, seed)


def sparse_regression_path(
    A: Any,
    b: Any,
    ks: int | Iterable[int],
    bound: Any = None,
    *,
    intercept: bool = False,
    starts: int | None = None,
    swaps: bool = True,
    tol: float | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> list[RegressionResult]:
    """`sparse_regression` for each k of `ks`, or for 1 to `ks`, each started from the last. Limits are for each k.

    Args:
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        b: The response.
        ks: The sizes, or the largest of them.
        bound: A number, a vector or None.
        intercept: Fit a free constant as well.
        starts: NExOS starts, beside forward selection.
        swaps: Exchange single columns for as long as that helps.
        tol: What the figures have to meet. By default 1e-8, and no finer than the input's dtype resolves.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `RegressionResult` for each k.

    Examples:
        >>> [round(r.objective, 3) for r in tp.problems.sparse_regression_path(torch.eye(3), [3.0, -1.0, 2.0], 3)]
        [5.0, 1.0, 0.0]
    """
    require_double("sparse_regression_path", A, b)
    design, results = Design(A, b, intercept), list[RegressionResult]()
    sizes = ks if isinstance(ks, Iterable) else range(1, checks.integer(ks, "ks", 1) + 1)
    for k in [checks.integer(k, "each of ks", 0, len(design.c)) for k in sizes]:
        loop = Loop("sparse_regression", tol, max_iter, time_limit, callback, progress)
        results.append(_solve(design, k, bound, results[-1].x.double() if results else None, starts, swaps, loop, seed))
        if results[-1].status == Status.INTERRUPTED:
            break
    return results
