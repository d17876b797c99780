"""k-means clustering through the low-rank form (26) of Peng and Wei's relaxation."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels, sets
from torchprox._core import checks
from torchprox._core.points import TINY_DOUBLE
from torchprox.linalg._data import data
from torchprox.linalg._lbfgs import Oracle
from torchprox.linalg._reductions import dot, norm
from torchprox.results import ClusterResult
from torchprox.solvers._methods.ialm_steps import Ialm
from torchprox.solvers._methods.lagrangian import Lagrangian
from torchprox.solvers._run.loop import Callback, Iterate, Loop, generator, normal
from torchprox.solvers._run.variables import Variables

EXACT = 1e-24  # a cost, for data of unit norm, that is rounding
START_NOISE = 0.05  # lifts the start off the boundary, where the spare columns would have no gradient
TOL = 1e-5  # the relaxation only has to be good enough to round


def _cost(points: Tensor, labels: Tensor, k: int) -> float:
    sums = points.new_zeros(k, points.shape[1]).index_add_(0, labels, points)
    return norm(points - (sums / labels.bincount(minlength=k).clamp(min=1)[:, None])[labels]) ** 2


def _seeded(points: Tensor, k: int, source: torch.Generator) -> Tensor:
    """Labels by the greedy k-means++ rule: each centre is the best of a few, drawn by squared distance."""
    labels, nearest = torch.zeros(len(points), dtype=torch.long, device="cpu"), torch.ones_like(points[:, 0])
    for j in range(k):
        tries = torch.multinomial(nearest + TINY_DOUBLE, 2 + int(math.log(k)) if j else 1, True, generator=source)
        gaps = torch.cdist(points[tries], points).square_()
        gaps = gaps[gaps.minimum(nearest).sum(1).argmin()]
        labels[gaps < nearest] = j
        nearest = gaps.minimum(nearest) if j else gaps
    return labels


def _refined(points: Tensor, labels: Tensor, k: int) -> Tensor:
    return _kernels.run("search.refine_clusters", points, labels, k)


class _Relaxation(Lagrangian):
    """min 1 − ‖ZᵀV‖² subject to VVᵀ1 = 1. The gradient is written out, since autograd would take most of the time."""

    def __init__(self, z: Tensor, start: Tensor, k: int) -> None:
        self.z, space = z, sets.NonnegativeBall(math.sqrt(k))
        super().__init__(
            Variables(start), lambda v: 1 - (z.T @ v).square().sum(), lambda v: v @ v.sum(0) - 1, None, space
        )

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
    starts: int = 40,
    tol: float | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> ClusterResult:
    """Split the rows of `points` into k clusters with a low k-means cost. No n × n matrix is formed.

    iALM solves min tr(D VVᵀ)/2 subject to VVᵀ1 = 1, ‖V‖² ≤ k and V ≥ 0, where D holds the squared distances. `factor`
    is V and `relaxation` its value; `infeasibility`, `stationarity` and `tol` concern V. The labels are the best that
    single-point moves reach from the start and from clusterings of the denoised points VVᵀ points. `centers` are the
    clusters' means.

    Args:
        points: A row for each.
        k: The number of clusters.
        rank: The number of columns of V, by default 2k.
        starts: The number of k-means++ seedings. V starts near the best of them.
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
    loop, source = Loop("cluster", tol, max_iter, time_limit, callback, progress), generator(seed)
    given = data(points, "points", 2)
    loop.default_tol(given.dtype, TOL)
    n, k = len(given), checks.integer(k, "k", 1, len(given))
    rank, starts = checks.integer(2 * k if rank is None else rank, "rank", k), checks.integer(starts, "starts", 1)
    z = given.double() - given.double().mean(0)
    unit = norm(z) ** 2
    z = z / (math.sqrt(unit) or 1.0)
    host = z.cpu()

    def best_of(cloud: Tensor, count: int, found: list[Tensor]) -> Tensor:
        while len(found) < count and not (found and loop.expired()):
            found.append(_refined(host, _seeded(cloud, k, source), k))
        return min(found, key=lambda labels: _cost(host, labels, k))

    first = best_of(host, starts, [])
    members = torch.nn.functional.one_hot(first, rank).to(z)
    start = members / members.sum(0).clamp(min=1).sqrt()
    if _cost(host, first, k) > EXACT and k > 1:  # else that partition already solves the relaxation
        start = start + START_NOISE / math.sqrt(n) * normal(start, source).abs()
    model = _Relaxation(z, start, k)

    def steps() -> Iterator[Iterate]:
        for point in Ialm(model, loop, source, "apgm", loop.tol, penalty=1.0).steps():
            point.objective, point.extras = point.objective * unit, {}
            yield point

    def finish(result: ClusterResult) -> None:
        v = result.x
        labels = best_of((v @ (v.T @ z)).cpu(), 2 + starts // 4, [first]).to(z.device)
        sums = given.new_zeros(k, given.shape[1]).index_add_(0, labels, given)
        relaxation = dot(v.T @ z.square().sum(1), v.sum(0)) - norm(z.T @ v) ** 2
        result.extras = {"factor": v.to(given.dtype), "relaxation": relaxation * unit}
        result.extras["centers"] = sums / labels.bincount(minlength=k).clamp(min=1)[:, None]
        result.x, result.objective = labels, _cost(given.double(), labels, k)

    return loop.run(ClusterResult, steps(), finish)
