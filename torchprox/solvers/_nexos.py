"""NExOS: Das Gupta, Stellato and Van Parys, "Exterior-point optimization for sparse and low-rank optimization"."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox import _checks
from torchprox._operator import Operator, Set, check_operator
from torchprox._result import Result, Status
from torchprox.calculus import MoreauEnvelope, Regularized
from torchprox.linalg._autograd import with_gradient
from torchprox.linalg._cg import Map, norm
from torchprox.solvers._distance_rule import toward
from torchprox.solvers._douglas_rachford import split_steps
from torchprox.solvers._loop import Callback, Iterate, Loop, default_tol, generator, normal
from torchprox.solvers._scales import natural_step
from torchprox.solvers._splitting import Prox, Splitting, reflect
from torchprox.solvers._variables import Function, OnVector, Point, Variables


@dataclass
class Exterior:
    """Algorithms 1 and 2 on a batch of starts, a row each. `value` gives f of each row."""

    prox: Prox
    project: Map
    value: Map
    gamma: float
    mu: float
    mu_min: float
    inner_tol: float
    delta: float = 0.0
    shrink: float = 0.5
    beta: float = 0.0
    max_inner: int = 50

    def _penalty_prox(self, v: Tensor, gamma: float) -> Tensor:
        """The prox of dist² / (2μ) + β‖·‖²/2 (Lemma 1)."""
        kappa = 1 / (self.beta * gamma + 1)
        v = kappa * v if self.beta else v
        return toward(v, self.project(v), gamma * kappa, 1 / self.mu)

    def _inner(self, z: Tensor, expired: Callable[[], bool]) -> tuple[Tensor, Tensor]:
        """Algorithm 2: x and z of each row. A row whose gap is within the tolerance leaves the batch."""
        live = torch.arange(len(z), device=z.device)
        all_x, all_z = torch.empty_like(z), torch.empty_like(z)
        for count in range(1, self.max_inner + 1):
            x, y = reflect(self.prox, self._penalty_prox, z, self.gamma)
            z = z + (move := y - x)
            if count % 5 == 0 or count == self.max_inner or self.max_inner > 100:
                all_x[live], all_z[live] = x, z
                going = torch.linalg.vector_norm(move, dim=1) > self.inner_tol
                live, z = live[going], z[going]
                if len(z) == 0 or expired():
                    break
        return all_x, all_z

    def stages(self, z: Tensor, expired: Callable[[], bool]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Algorithm 1. After each μ: every start's point in the set, its objective, and its z."""
        z, live = z.clone(), torch.arange(len(z), device=z.device)
        points, values = torch.empty_like(z), z.new_empty(len(z))
        while len(live) and self.mu >= self.mu_min:
            x, z[live] = self._inner(z[live], expired)
            nearest = self.project(x)
            inside, outside = (self.value(v) + self.beta / 2 * v.square().sum(1) for v in (nearest, x))
            points[live], values[live] = nearest, inside.nan_to_num(math.inf, math.inf)
            live = live[(inside - outside - (x - nearest).square().sum(1) / (2 * self.mu)).abs() > self.delta]
            self.mu *= self.shrink
            yield points.clone(), values.clone(), z


def _on_rows(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def mapped(rows: Tensor, *step: float) -> Tensor:
        return function(rows[0], *step)[None] if len(rows) == 1 else torch.vmap(lambda v: function(v, *step))(rows)

    return mapped


def _looped(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda rows, *step: torch.stack([function(row, *step) for row in rows])


def _split_constraint(constraint: Any) -> tuple[Set, list[Set]]:
    """The set to land in, and further convex ones."""
    spaces = [
        check_operator(s, "constraint", Set)
        for s in (constraint if isinstance(constraint, (list, tuple)) else [constraint])
    ]
    spaces.sort(key=lambda s: s.convex)
    if not spaces or not all(s.convex for s in spaces[1:]):
        raise ValueError(f"constraint must be a set, or a list in which at most one is not convex, got {constraint}")
    return spaces[0], spaces[1:]


def nexos_steps(
    loss: OnVector, space: OnVector, z: Tensor, method: Exterior, loop: Loop, polish: bool
) -> Iterator[Iterate]:
    """The start, the best of the starts after each μ, and then that one's iterates with no penalty left."""
    start = space.prox(z[0])
    best, least = z[0], math.inf
    yield Iterate(start, float(loss._finite_part(start)), 0.0, math.inf, merit=math.inf)
    for points, values, states in method.stages(z, loop.expired):
        at = int(values.argmin())
        if float(values[at]) <= least or not polish:
            best, least = states[at].clone(), float(values[at])
            near = points[at]
        outside = 0.0 if loss._smooth else norm(loss.prox(points[at], 1e-30) - points[at]) / (norm(points[at]) or 1.0)
        point = Iterate(points[at], float(loss._finite_part(points[at])), outside, math.inf, merit=float(values[at]))
        point.extras, point.log = {"gamma": method.gamma}, {"gamma": method.gamma}
        yield point
    if polish and loss._smooth and least < math.inf:  # the z that stands for the best point itself
        best = near + method.gamma * with_gradient(loss._finite_part)(near)[1]
    ridged = space if not method.beta else Regularized(space, method.beta)
    splitting = Splitting(loss.prox, ridged.prox, method.gamma, False)
    for point in split_steps(loss, space, best, splitting, loop.tol):
        point.merit = point.objective if point.infeasibility <= loop.tol else math.inf
        point.status = point.status if polish else Status.STALLED
        yield point


def nexos(
    f: Function,
    x0: Point,
    constraint: Set | list[Set],
    *,
    starts: int = 16,
    gamma: float | None = None,
    mu: float | None = None,
    mu_min: float | None = None,
    shrink: float = 0.5,
    beta: float = 0.0,
    inner_tol: float | None = None,
    delta: float | None = None,
    max_inner: int = 50,
    smoothing: float | None = None,
    polish: bool = True,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> Result:
    """Minimize a convex f + beta ‖x‖²/2 over a nonconvex set, by a penalty dist² / (2μ) with a falling μ.

    `x` lies exactly in the set, and `objective` is f. `stationarity` is that of `douglas_rachford` on f and the set.
    The paper's run is `starts=1, gamma=1e-3, mu=2, mu_min=1e-8, beta=1e-8, inner_tol=1e-4, delta=1e-6,
    max_inner=1000, polish=False`. The defaults follow the data's scale.

    Args:
        constraint: A set, or a list of one such and convex ones, which join f. `infeasibility` is then theirs.
        starts: x0, and random points of the size of the answer. They run as one batch.
        mu, mu_min, shrink: μ starts at `mu`, by default 16 γ, and falls by the factor `shrink` down to `mu_min`.
        inner_tol, max_inner: End the iterations for one μ, by the gap ‖x − y‖.
        delta: A start is finished when its objective in the set is this near its penalized one.
        smoothing: The ν of the Moreau envelope that stands for a nonsmooth f. By default γ / 100.
        polish: Run the best start on to `tol` with no penalty left, which is Douglas-Rachford splitting.
        tol: By default 1e-8 in float64 and 1e-5 otherwise.
    """
    variables = Variables(x0)
    loop = Loop("nexos", default_tol(tol, variables.dtype, 1e-8, 1e-5), max_iter, time_limit, callback, progress)
    main, others = _split_constraint(constraint)
    loss, space, x = variables.with_prox(f, "f", others), variables.operator(main, "constraint"), variables.start
    count, source = _checks.integer(starts, "starts", 1), generator(seed)
    if gamma is None:
        gamma = (natural_step(variables.with_prox(f, "f"), x) or 2.0) / 2
    gamma = _checks.number(gamma, "gamma", strict=True)
    size = max(norm(space.prox(loss.prox(x, 10 * gamma))), norm(space.prox(x))) or 1.0

    def given(value: float | None, name: str, default: float) -> float:
        return default if value is None else _checks.number(value, name, strict=name.startswith(("mu", "smoothing")))

    smooth: Operator = loss
    if not loss._smooth or smoothing is not None:
        smooth = MoreauEnvelope(loss, given(smoothing, "smoothing", gamma / 100))
    batch = _on_rows if loss.maps_well and space.maps_well else _looped
    method = Exterior(batch(smooth.prox), batch(space.prox), batch(smooth._finite_part), gamma, 0.0, 0.0, 0.0)
    method.mu, method.mu_min = given(mu, "mu", 16 * gamma), given(mu_min, "mu_min", gamma / 64)
    method.inner_tol, method.delta = (
        given(inner_tol, "inner_tol", 1e-4 * size),
        given(delta, "delta", 1e-8 * size**2 / gamma),
    )
    method.beta, method.max_inner = _checks.number(beta, "beta"), _checks.integer(max_inner, "max_inner", 1)
    method.shrink = _checks.number(shrink, "shrink", 0, 0.999, strict=True)
    z = torch.cat([x[None], 2 * size / math.sqrt(len(x)) * normal(x.expand(count - 1, -1), source)])
    return loop.run(variables.unpacked(nexos_steps(loss, space, z, method, loop, polish)))
