"""NExOS: Das Gupta, Stellato and Van Parys, "Exterior-point optimization for sparse and low-rank optimization"."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import FINE, Callback, Iterate, Loop, generator, normal
from torchprox._core.operator import Operator, check_operator
from torchprox._core.points import TINY
from torchprox._core.result import Status
from torchprox._core.set import Set
from torchprox.calculus import MoreauEnvelope, Regularized
from torchprox.linalg._autograd import unread_gradient, with_gradient
from torchprox.linalg._reductions import norm
from torchprox.results import SplittingResult
from torchprox.solvers._douglas_rachford import split_problem, split_steps
from torchprox.solvers._forward_backward import gradient_steps
from torchprox.solvers._methods.nexos import Exterior, TrackedProx
from torchprox.solvers._methods.proximal_gradient import StepSize, apgm
from torchprox.solvers._methods.splitting import Splitting
from torchprox.solvers._newton.audit import Audit
from torchprox.solvers._run.scales import natural_step
from torchprox.solvers._run.variables import Function, OnVector, Point, Variables

# The defaults, in units of γ and of the answer's size.
FIRST_MU, LAST_MU = 16, 1 / 64  # from a penalty that hardly binds to one that leaves only polishing
SMOOTHING = 100  # γ over ν, so that the envelope's prox is nearly that of f
INNER_TOL, DELTA = 1e-4, 1e-8  # a gap that does not change the support any more, and its square
MAX_INNER = 50
# Where gradient steps stand for the prox: those that come first, γ over the natural step, and iterations for one μ.
# Longer searches found no better supports on logistic losses.
DESCENT, TRACKED_GAMMA, TRACKED_INNER = 12, 4, 3
SLOWEST_SHRINK = 0.999  # nearer to 1, μ would not arrive
PAPER = {"gamma": 1e-3, "mu": 2.0, "mu_min": 1e-8, "beta": 1e-8, "inner_tol": 1e-4, "delta": 1e-6, "max_inner": 1000}


def _on_rows(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def mapped(rows: Tensor, *step: float) -> Tensor:
        return function(rows[0], *step)[None] if len(rows) == 1 else torch.vmap(lambda v: function(v, *step))(rows)

    return mapped


def _looped(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda rows, *step: torch.stack([function(row, *step) for row in rows])


def _batched(function: Callable[..., Tensor], x: Tensor) -> Callable[..., Tensor]:
    """The function on rows, under `vmap` if it allows that."""
    try:
        _on_rows(function)(torch.stack([x, x]))
    except (RuntimeError, NotImplementedError):
        return _looped(function)
    return _on_rows(function)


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


def _descended(loss: OnVector, space: OnVector, x: Tensor, step: float) -> Tensor:
    """A point of the set after a few projected gradient steps, which shows the size and the curvature of an answer."""
    x = space.prox(x)
    steps = apgm(unread_gradient(loss.finite_total), x, space, StepSize(step))
    return [x, *(found.x for found in islice(steps, DESCENT))][-1]


def nexos_steps(
    loss: OnVector, space: OnVector, z: Tensor, method: Exterior, loop: Loop, polish: bool
) -> Iterator[Iterate]:
    """The start, the best of the starts after each μ, and then that one's iterates with no penalty left."""
    start = space.prox(z[0])
    best, near, least = z[0], start, math.inf
    yield Iterate(start, float(loss.finite_total(start)), 0.0, math.inf, merit=math.inf)
    for points, values, states in method.stages(z, loop.expired):
        at = int(values.argmin())
        if float(values[at]) <= least or not polish:
            best, least = states[at].clone(), float(values[at])
            near = points[at]
        outside = 0.0 if loss.is_smooth else norm(loss.prox(points[at], TINY) - points[at]) / (norm(points[at]) or 1.0)
        point = Iterate(points[at], float(loss.finite_total(points[at])), outside, math.inf, merit=float(values[at]))
        point.extras, point.log = {"gamma": method.gamma}, {"gamma": method.gamma}
        yield point
    variables = Variables(z[0])
    ridged = space if not method.beta else variables.operator(Regularized(space, method.beta), "constraint")
    audit = Audit(split_problem(variables, loss, ridged), loop)
    if isinstance(method.prox, TrackedProx):  # with no cheap prox, gradient steps are the quicker way on
        descent = gradient_steps(unread_gradient(loss.finite_total), ridged, near)
        for point in audit(descent):
            ridge = method.beta / 2 * norm(point.x) ** 2
            yield replace(point, objective=point.objective - ridge, extras={"gamma": method.gamma})
        return
    if polish and loss.is_smooth and least < math.inf:  # the z that stands for the best point itself
        best = near + method.gamma * with_gradient(loss.finite_total)(near)[1]
    splitting = Splitting(loss.prox, ridged.prox, method.gamma, False)
    steps = split_steps(loss, space, best, splitting, loop.tol)
    for point in audit(steps) if polish else steps:
        point.merit = point.objective if point.infeasibility <= loop.tol else math.inf
        point.status = point.status if polish else Status.STALLED
        yield point


def nexos(
    f: Function,
    x0: Point,
    constraint: Set | list[Set],
    *,
    rule: str = "auto",
    starts: int | None = None,
    gamma: float | None = None,
    mu: float | None = None,
    mu_min: float | None = None,
    shrink: float = 0.5,
    beta: float | None = None,
    inner_tol: float | None = None,
    delta: float | None = None,
    max_inner: int | None = None,
    smoothing: float | None = None,
    polish: bool | None = None,
    check: bool = True,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> SplittingResult:
    """Minimize a convex f + beta ‖x‖²/2 over a nonconvex set, by a penalty dist² / (2μ) with a falling μ.

    `x` lies exactly in the set, and `objective` is f. `stationarity` is that of `douglas_rachford` on f and the set.
    The defaults follow the data's scale.

    Args:
        f: An `Operator`, or a function of x that returns one number.
        x0: The start: a tensor, or a tuple or dict of tensors.
        constraint: A set, or a list of one such and convex ones, which join f. `infeasibility` is then theirs.
        rule: "paper" makes the published settings the defaults: `starts=1, gamma=1e-3, mu=2, mu_min=1e-8, beta=1e-8,
            inner_tol=1e-4, delta=1e-6, max_inner=1000, polish=False`. They suit only data on the paper's scale.
        starts: x0, and random points of the size of the answer, by default 16 in all. They run as one batch.
        gamma: The step of the splitting. Unless it is given, the prox of a smooth f that has no formula is not solved
            for, but followed by one gradient step in each iteration.
        mu: The first μ, by default 16 γ.
        mu_min: The last μ, by default γ / 64.
        shrink: The factor by which μ falls.
        beta: The weight of the ridge, by default 0.
        inner_tol: The gap ‖x − y‖ that ends the iterations for one μ.
        delta: A start is finished when its objective in the set is this near its penalized one.
        max_inner: The most iterations for one μ. By default 50, and 3 where gradient steps stand for the prox.
        smoothing: The ν of the Moreau envelope that stands for a nonsmooth f. By default γ / 100.
        polish: Run the best start on to `tol` with no penalty left, which is Douglas-Rachford splitting.
            It is on by default.
        check: Get a second opinion before saying "converged". False trusts the residual, and is quicker.
        tol: What the figures have to meet. By default 1e-8 in float64 and 1e-5 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `SplittingResult`, with x in the structure of x0.

    Examples:
        >>> f = tp.losses.MaskedSquares([3.0, 1.0])
        >>> tp.solvers.nexos(f, torch.zeros(2), tp.sets.Sparse(1)).x.round(decimals=2)
        tensor([3., 0.])
    """
    variables = Variables(x0)
    loop = Loop("nexos", tol, max_iter, time_limit, callback, progress, check)
    loop.default_tol(variables.dtype, *FINE)
    main, others = _split_constraint(constraint)
    loss, space, x = variables.with_prox(f, "f", others), variables.operator(main, "constraint"), variables.start
    is_paper = checks.choice(rule, "rule", ("auto", "paper")) == "paper"
    polish = not is_paper if polish is None else polish
    count = checks.integer((1 if is_paper else 16) if starts is None else starts, "starts", 1)

    def given(value: float | None, name: str, default: Any = None) -> Any:
        if value is None:
            return PAPER.get(name, default) if is_paper else default
        if name == "max_inner":
            return checks.integer(value, name, 1)
        return checks.number(value, name, strict=name.startswith(("gamma", "mu", "smoothing")))

    gamma = given(gamma, "gamma")
    lacks_formula = any(op is not None and op.solves_for_prox for op in loss.ops)
    tracked = polish and gamma is None and smoothing is None and loss.is_smooth and lacks_formula
    if gamma is None:
        gamma = (natural_step(variables.with_prox(f, "f"), x) or 2.0) / 2
    near = _descended(loss, space, x, gamma) if tracked else space.prox(loss.prox(x, 10 * gamma))
    size = max(norm(near), norm(space.prox(x))) or 1.0
    if tracked:
        gamma = TRACKED_GAMMA * (natural_step(loss, near) or gamma)
    smooth: Operator = loss
    if not loss.is_smooth or smoothing is not None:
        smooth = MoreauEnvelope(loss, given(smoothing, "smoothing", gamma / SMOOTHING))
    batch = _on_rows if loss.vmappable and space.vmappable else _looped
    method = Exterior(batch(smooth.prox), batch(space.prox), batch(smooth.finite_total), gamma, 0.0, 0.0, 0.0)
    if tracked:
        method.value = _batched(loss.finite_total, x)
        method.prox, method.project = TrackedProx(method.value, 1 / gamma), _batched(space.prox, x)
    method.mu, method.mu_min = given(mu, "mu", FIRST_MU * gamma), given(mu_min, "mu_min", LAST_MU * gamma)
    method.inner_tol = given(inner_tol, "inner_tol", INNER_TOL * size)
    method.delta = given(delta, "delta", DELTA * size**2 / gamma)
    method.beta = given(beta, "beta", 0.0)
    method.max_inner = given(max_inner, "max_inner", TRACKED_INNER if tracked else MAX_INNER)
    method.shrink = checks.number(shrink, "shrink", 0, SLOWEST_SHRINK, strict=True)
    z = torch.cat(
        [
            (near if tracked else x)[None],
            2 * size / math.sqrt(len(x)) * normal(x.expand(count - 1, -1), generator(seed)),
        ]
    )
    return loop.run(SplittingResult, variables.unpacked(nexos_steps(loss, space, z, method, loop, polish)))
