"""k-means clustering through the low-rank form (26) of Peng and Wei's relaxation."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels, sets
from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.memory import require_arrays
from torchprox._core.points import require_double
from torchprox._core.result import Status
from torchprox.linalg._data import data
from torchprox.linalg._iterative.lbfgs import Oracle
from torchprox.linalg._reductions import dot, norm
from torchprox.problems._cluster.bound import lower_bound
from torchprox.results import ClusterResult
from torchprox.solvers._methods.ialm import Ialm
from torchprox.solvers._methods.lagrangian import Lagrangian, constrained_problem
from torchprox.solvers._run.variables import Variables

EXACT = 1e-24  # a cost, for data of unit norm, that is rounding
STARTS, QUICK_STARTS = 40, 10  # seedings beside the relaxation, which costs far more, and without it
START_NOISE = 0.05  # lifts the start off the boundary, where the spare columns would have no gradient
TOL = 1e-5  # the relaxation only has to be good enough to round


def _cost(points: Tensor, labels: Tensor, k: int) -> float:
    sums = points.new_zeros(k, points.shape[1]).index_add_(0, labels, points)
    return norm(points - (sums / labels.bincount(minlength=k).clamp(min=1)[:, None])[labels]) ** 2


def _best_of(points: Tensor, cloud: Tensor, k: int, count: int, source: torch.Generator, loop: Loop) -> Tensor:
    """The best labels that single-point moves reach from `count` seedings of `cloud`. Both are on the host."""
    found = []
    for draws in torch.rand(count, k, 2 + int(math.log(k)), generator=source, dtype=torch.float64, device="cpu"):
        found.append(_kernels.run("clusters.refine", points, _kernels.run("clusters.seed", cloud, draws), k))
        if loop.expired():
            break
    return min(found, key=lambda pair: pair[1])[0]


class _KMeansRelaxation(Lagrangian):
    """min 1 − ‖ZᵀV‖² subject to VVᵀ1 = 1. The gradient is written out, since autograd would take most of the time."""

    def __init__(self, z: Tensor, start: Tensor, k: int) -> None:
        self.z, space = z, sets.NonnegativeBall(math.sqrt(k))
        cost, rows = lambda v: 1 - (z.T @ v).square().sum(), lambda v: v @ v.sum(0) - 1
        super().__init__(constrained_problem(Variables(start), cost, rows, None, space))

    def oracle(self, y: Tensor, beta: float) -> Oracle:
        z, zt, ones = self.z, self.z.T.contiguous(), torch.ones_like(y)
        y, beta_rows = y / self.c_scale, beta / self.c_scale**2

        def evaluate(x: Tensor) -> tuple[float, Tensor]:
            v = x.view(len(z), -1)
            sums, image = ones @ v, zt @ v
            c = torch.addmv(ones, v, sums, beta=-1)
            pull = torch.addcmul(y, beta_rows, c)
            grad = torch.addmm(pull @ v, z, image, alpha=-2 / self.f_scale).addcmul_(pull[:, None], sums)
            value = torch.dot(c, y + pull) / 2 - image.square().sum() / self.f_scale
            return float(value) + 1 / self.f_scale, grad.view(-1)

        return evaluate


def cluster(
    points: Any,
    k: int,
    *,
    rank: int | None = None,
    starts: int | None = None,
    relax: bool = True,
    tol: float | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> ClusterResult:
    """Split the rows of `points` into k clusters with a low k-means cost. Memory is linear in their number.

    iALM solves min tr(D VVᵀ)/2 subject to VVᵀ1 = 1, ‖V‖² ≤ k and V ≥ 0, where D holds the squared distances. `factor`
    is V and `relaxation` its value; `infeasibility`, `stationarity` and `tol` concern V. The labels are the best that
    single-point moves reach from the start and from clusterings of the denoised points VVᵀ points. `centers` are the
    clusters' means. `bound` is below every partition's cost; above 1920 points it is only the spectral bound.

    Args:
        points: A row for each.
        k: The number of clusters.
        rank: The number of columns of V, by default 2k.
        starts: The number of k-means++ seedings, by default 40, and 10 without `relax`. V starts near the best.
        relax: False gives the labels alone, in about the time of k-means. There is then no V and no bound, and
            "converged" says that no single point can move to advantage.
        tol: What the figures have to meet. By default 1e-5.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `ClusterResult` whose x holds the labels, and whose objective is their k-means cost.

    Examples:
        >>> tp.problems.cluster([[0.0], [1.0], [10.0], [11.0]], 2).centers.flatten().sort().values.tolist()
        [0.5, 10.5]
    """
    require_double("cluster", points)
    loop, source = Loop("cluster", tol, max_iter, time_limit, callback, progress), generator(seed)
    given = data(points, "points", 2)
    loop.default_tol(given.dtype, TOL)
    n, k = len(given), checks.integer(k, "k", 1, len(given))
    rank = checks.integer(2 * k if rank is None else rank, "rank", k)
    require_arrays(n * (rank if relax else 1), loop.name, given.device)
    if starts is None:
        starts = STARTS if relax else QUICK_STARTS
    starts = checks.integer(starts, "starts", 1)
    z = given.double() - given.double().mean(0)
    unit = norm(z) ** 2
    z = z / (math.sqrt(unit) or 1.0)
    host = z.cpu()
    first = _best_of(host, host, k, starts, source, loop)

    def report(result: ClusterResult, labels: Tensor) -> None:
        sums = given.new_zeros(k, given.shape[1]).index_add_(0, labels, given)
        result.extras["centers"] = sums / labels.bincount(minlength=k).clamp(min=1)[:, None]
        result.x, result.objective = labels, _cost(given.double(), labels, k)

    if not relax:
        return loop.run(ClusterResult, [Iterate(first, 0.0)], lambda result: report(result, first.to(z.device)))
    members = torch.nn.functional.one_hot(first, rank).to(z)
    start = members / members.sum(0).clamp(min=1).sqrt()
    if _cost(host, first, k) > EXACT and k > 1:  # else that partition already solves the relaxation
        start = start + START_NOISE / math.sqrt(n) * normal(start, source).abs()
    model = _KMeansRelaxation(z, start, k)

    def steps() -> Iterator[Iterate]:
        for point in model.problem.variables.unpacked(Ialm(model, loop, source, "apgm", loop.tol, penalty=1.0).steps()):
            point.objective, point.extras = point.objective * unit, {}
            yield point

    def finish(result: ClusterResult) -> None:
        v = result.x
        denoised = _best_of(host, (v @ (v.T @ z)).cpu(), k, 1 + starts // 4, source, loop)
        labels = min(first, denoised, key=lambda labels: _cost(host, labels, k))
        relaxation = dot(v.T @ z.square().sum(1), v.sum(0)) - norm(z.T @ v) ** 2
        result.extras = {"factor": v.to(given.dtype), "relaxation": relaxation * unit}
        report(result, labels.to(z.device))
        bound = lower_bound(host, labels, k, loop, sampled=result.status != Status.INTERRUPTED)
        result.bound = min(bound * unit, result.objective)

    return loop.run(ClusterResult, steps(), finish)
