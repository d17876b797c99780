"""Keys, Zhou and Lange, "Proximal distance algorithms: theory and practice"."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from torchprox._core import checks
from torchprox._core.loop import PENALTY_TOL, Callback, Iterate, Loop
from torchprox._core.operator import Operator, check_operator
from torchprox._core.set import Set
from torchprox.linalg._autograd import with_gradient
from torchprox.losses import Smooth
from torchprox.results import DistanceResult
from torchprox.solvers._methods.distance import Distance
from torchprox.solvers._methods.distance_penalty import (
    DistancePenalty,
    constraint_terms,
    landing_term,
    listed_constraints,
)
from torchprox.solvers._newton.audit import Audit
from torchprox.solvers._problem import Problem, Term
from torchprox.solvers._run.implicit import attach
from torchprox.solvers._run.scales import curvature, natural_step
from torchprox.solvers._run.variables import Function, Point, Variables

NONCONVEX_START = 0.05  # a first ρ this far under the curvature of f lets f choose the part of the set

Rho = float | Callable[[int], float] | None


def distance_problem(
    f: Function, variables: Variables, constraints: Any, domain: Set | None = None, balance: bool = True
) -> Problem:
    """The constraints are the first terms. The last is the domain, or a nonsmooth f with the domain folded in."""
    terms, loss = constraint_terms(variables, constraints, balance), variables.with_prox(f, "f")
    problem = Problem(variables, [loss.finite_total] if loss.is_smooth else [], terms, landing_term(terms))
    problem.f_is_convex = loss.convex
    if domain is not None or not loss.is_smooth:
        folded = [] if domain is None else [check_operator(domain, "domain", Set)]
        own = variables.operator(domain, "domain") if loss.is_smooth else variables.with_prox(f, "f", folded)
        problem.home = len(terms) if problem.home is None else problem.home
        terms.append(Term(own, weight=sum(term.weight * term.norm**2 for term in terms)))
    if problem.home is None:
        problem.home = next((k for k, term in enumerate(terms) if term.c is None and term.g.separable), None)
    return problem


def distance_steps(
    f: Function,
    variables: Variables,
    constraints: Any,
    loop: Loop,
    domain: Set | None = None,
    method: str = "auto",
    rho: Rho = None,
    shift: bool = True,
    accelerate: bool = True,
    audited: bool = True,
) -> Iterator[Iterate]:
    """The iterates of `proximal_distance`, as vectors. A problem that has a measure of its own needs no audit."""
    problem, x = distance_problem(f, variables, constraints, domain, balance=not callable(rho)), variables.start
    penalty = DistancePenalty(problem.terms[: len(listed_constraints(constraints))], x)
    folded = [] if domain is None else [domain]
    has_prox = isinstance(f, Operator) and not isinstance(f, Smooth)
    if checks.choice(method, "method", ("auto", "prox", "gradient", "newton")) == "auto":
        cheap = isinstance(f, Operator) and has_prox and (f.separable or not f.is_smooth)
        method = "prox" if cheap or (has_prox and penalty.plain and not folded and f.convex) else "gradient"  # type: ignore[union-attr]
    if method == "newton" and folded:
        raise ValueError("method must not be 'newton' when a domain is given")
    smooth, term = None, None
    if method == "prox":
        term = variables.with_prox(f, "f", folded)
        natural = 1 / (natural_step(variables.with_prox(f, "f"), x) or 1.0)
    else:
        smooth = variables.smooth_function(f, "f")
        term = variables.operator(folded[0], "domain") if folded else None
        natural = curvature(with_gradient(smooth), x)
    run = Distance(smooth, term, penalty, natural / penalty.bound, loop.tol, method == "newton", accelerate)
    region = None if domain is None else variables.operator(domain, "domain")
    if callable(rho):
        steps = run.scheduled(x, lambda k: checks.number(rho(k), "rho", strict=True))
    else:
        default = run.natural * (1.0 if penalty.convex else NONCONVEX_START)
        first = default if rho is None else checks.number(rho, "rho", strict=True)
        splits = smooth is None and shift and penalty.plain and penalty.convex and term is not None and term.convex
        if splits:
            steps = run.splitting(x, first)
        else:
            steps = run.adaptive(x if region is None else region.prox(x), first, shift)
    if audited:
        steps = Audit(problem, loop, finish=shift and not callable(rho), impatient=problem.f_is_convex)(steps)
    yield from (replace(point, method=point.method or "proximal_distance") for point in steps)


def proximal_distance(
    f: Function,
    x0: Point,
    constraints: Any,
    *,
    domain: Set | None = None,
    method: str = "auto",
    rho: Rho = None,
    shift: bool = True,
    accelerate: bool = True,
    differentiable: bool = False,
    check: bool = True,
    tol: float | None = None,
    max_iter: int = 20_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> DistanceResult:
    """Minimize f over an intersection of sets, through the penalty ρ Σ wᵢ dist(Dᵢx, Cᵢ)² / 2.

    `x` lies exactly in the set if there is only one, or only one nonconvex one, and it is on x itself. `infeasibility`
    bounds the distance to the others, over ‖x‖. `stationarity` is the KKT residual, relative to the size of its terms.

    Args:
        f: An `Operator`, or a function of x that returns one number.
        x0: The start: a tensor, or a tuple or dict of tensors.
        constraints: A set or a list. An entry may be `(set, weight)`, `(set, D)` for Dx ∈ set, or a `Constraint`.
        domain: A set that is folded into f and not penalized.
        method: The step. "prox" is the exact one, "gradient" is (3) and "newton" is (4). "auto" takes the prox of an
            `Operator` where that is in closed form, and otherwise the gradient.
        rho: The first ρ, which by default follows the curvature of f and then adapts. A function of the iteration
            number, such as `lambda k: 2.0 ** (k // 100)`, runs the paper's Algorithm 1 on that schedule.
        shift: Move a multiplier into the penalty, so that a finite ρ is exact. Without, expect about four digits.
        accelerate: Use Nesterov's momentum, with restarts.
        differentiable: Let `x` carry gradients to the tensors that operators hold and functions close over.
        check: Get a second opinion before saying "converged". False trusts the residual, and is quicker.
        tol: What the figures have to meet. By default 1e-7 in float64 and 1e-4 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `DistanceResult`, with x in the structure of x0.

    Examples:
        >>> f = tp.losses.MaskedSquares([3.0, 1.0])
        >>> sets = [tp.sets.Simplex(3.0), tp.sets.Box(0, 2)]
        >>> tp.solvers.proximal_distance(f, torch.zeros(2), sets).x.round(decimals=2)
        tensor([2., 1.])
    """
    variables = Variables(x0)
    loop = Loop("proximal_distance", tol, max_iter, time_limit, callback, progress, check)
    loop.default_tol(variables.dtype, *PENALTY_TOL)
    steps = distance_steps(f, variables, constraints, loop, domain, method, rho, shift, accelerate)
    result = loop.run(DistanceResult, variables.unpacked(steps), x0=variables.unpack(variables.start))
    if differentiable:
        attach(result, loop, distance_problem(f, variables, constraints, domain, balance=not callable(rho)))
    return result
