"""The inexact augmented Lagrangian method for functions written in torch."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import PENALTY_TOL, Callback, Iterate, Loop, generator
from torchprox.results import IalmResult
from torchprox.solvers._methods.ialm import DUAL_STEPS, Ialm
from torchprox.solvers._methods.lagrangian import Lagrangian, constrained_problem, exact_penalty, violation
from torchprox.solvers._newton.audit import Audit
from torchprox.solvers._newton.constraints import newton_steps, report
from torchprox.solvers._newton.outer import Multipliers
from torchprox.solvers._newton.system import LARGEST_SPARSE
from torchprox.solvers._newton.widened import Widened
from torchprox.solvers._run.implicit import attach
from torchprox.solvers._run.variables import Function, Point, Variables

FEW_VARIABLES = 1000  # up to here a dense Newton matrix costs less than the gradients that it saves
CONSTRAINED = 0.1  # so many constraints for each variable suggest a discretization, whose matrix is sparse


def _suits_newton(lagrangian: Lagrangian) -> bool:
    n, entrywise = len(lagrangian.start), lagrangian.g is None or lagrangian.g.separable
    return n <= FEW_VARIABLES or (entrywise and CONSTRAINED * n <= lagrangian.count and n <= LARGEST_SPARSE)


def _steps(method: Ialm, multipliers: Tensor | None, newton: bool, finish: bool) -> Iterator[Iterate]:
    """Newton's method if it suits. Where it fails, the first-order one starts afresh, and also finds out why."""
    lagrangian, problem, loop = method.lagrangian, method.lagrangian.problem, method.loop

    def first_order() -> Iterator[Iterate]:
        for point in method.steps(multipliers):
            if point.merit is None and point.infeasibility <= math.sqrt(loop.tol):
                outside = violation(lagrangian.constraints(point.x).detach(), lagrangian.equalities)
                point.merit = exact_penalty(point.objective, outside, point.extras["multipliers"])
            yield point

    steps = Audit(problem, loop, finish, False, lambda estimate: report(lagrangian, estimate, loop.tol))(first_order())
    start = next(steps)
    yield start
    if newton:
        guesses = [None if term.c is None else multipliers for term in problem.terms]
        widened = Widened(problem.at(replace(start, multipliers=guesses)), lagrangian.start)
        yield from newton_steps(lagrangian, Multipliers(widened, loop, method.penalty))
    yield from steps


def ialm(
    f: Function,
    x0: Point,
    eq: Any = None,
    ineq: Any = None,
    prox: Any = None,
    inner: str = "auto",
    *,
    multipliers: Tensor | None = None,
    penalty: float = 10.0,
    growth: float = 4.0,
    dual_step: str = "classical",
    sigma: float | None = None,
    scale: bool = True,
    regularity: bool = False,
    max_inner: int = 2000,
    differentiable: bool = False,
    check: bool = True,
    tol: float | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> IalmResult:
    """Minimize f(x) + g(x) subject to eq(x) = 0 and ineq(x) ≤ 0, by the inexact augmented Lagrangian method.

    `infeasibility` is the largest violation. `stationarity` is the largest entry of ∇f + ∂g + Jᵀy, over max(1, ‖∇f‖∞),
    where y is the result's `multipliers`: those of `eq`, then those of `ineq`.

    Args:
        f: An `Operator`, or a function of x that returns one number.
        x0: The start: a tensor, or a tuple or dict of tensors.
        eq: A function of x that returns tensors, or a list of such functions.
        ineq: Likewise.
        prox: The operator g. For a tuple or dict x0, also one operator for each tensor.
        inner: "newton" (for a convex `prox` or none), "apgm" (for any), "lbfgs", or "trust-region", which stops only at
            second-order points and reports the `least_eigenvalue` of the augmented Lagrangian's Hessian. "auto" is
            "newton" for up to 1000 variables and for discretizations, and a first-order method where that fails.
        multipliers: Those of an earlier result, to start from with its x as x0.
        penalty: The first β, such as an earlier result's. With the defaults of `dual_step` and `scale`, it is cut
            tenfold, at most twice, where it only slows a first-order inner solve.
        growth: The factor by which the penalty β rises.
        dual_step: "classical" is σ = β. "paper" is Algorithm 1 with σ₁ = `sigma`, by default `penalty`; with
            `scale=False` it runs on the functions as given.
        sigma: The paper's σ₁.
        scale: Bring f and each constraint to unit size first.
        regularity: Add the ratio of the paper's condition (18) to the history.
        max_inner: The most steps in one inner solve. `max_iter` counts inner solves.
        differentiable: Let `x` carry gradients to the tensors that `prox` holds and the functions close over.
        check: Get a second opinion before saying "converged". False trusts the residual, and is quicker.
        tol: What the figures have to meet. By default 1e-7 in float64 and 1e-4 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        An `IalmResult`, with x in the structure of x0.

    Examples:
        >>> result = tp.solvers.ialm(lambda x: x.sum(), torch.tensor([1.0, 0.0]), eq=lambda x: x @ x - 2)
        >>> result.x.round(decimals=2), result.multipliers.round(decimals=2)
        (tensor([-1., -1.]), tensor([0.5000]))
    """
    variables = Variables(x0)
    loop = Loop("ialm", tol, max_iter, time_limit, callback, progress, check)
    loop.default_tol(variables.dtype, *PENALTY_TOL)
    checks.choice(inner, "inner", ("auto", "newton", "lbfgs", "apgm", "trust-region"))
    if prox is not None and inner in ("lbfgs", "trust-region"):
        raise ValueError(f"inner must be 'newton', 'apgm' or 'auto' when prox is given, got {inner!r}")
    as_published = checks.choice(dual_step, "dual_step", DUAL_STEPS) == "paper" or not scale or regularity
    problem = constrained_problem(variables, f, eq, ineq, prox)
    convex = problem.g is None or problem.g.convex
    if inner == "newton" and (as_published or not convex):
        raise ValueError("inner='newton' needs a convex prox, and the defaults of dual_step, scale and regularity")
    first_order = "lbfgs" if prox is None else "apgm"
    method = Ialm(
        Lagrangian(problem),
        loop,
        generator(seed),
        first_order if inner in ("auto", "newton") else inner,
        loop.tol,
        dual_step,
        checks.number(penalty, "penalty", strict=True),
        checks.number(growth, "growth", 1.0),
        None if sigma is None else checks.number(sigma, "sigma", strict=True),
        scale,
        regularity,
        checks.integer(max_inner, "max_inner", 1),
    )
    if multipliers is not None:
        multipliers = checks.tensor(multipliers, "multipliers").detach().to(variables.start).reshape(-1)
        if len(multipliers) != method.lagrangian.count:
            raise ValueError(f"multipliers must hold {method.lagrangian.count} values, got {len(multipliers)}")
    free = inner in ("auto", "newton") and not as_published
    newton = inner == "newton" or (free and convex and _suits_newton(method.lagrangian))
    steps = _steps(method, multipliers, newton, finish=free)
    result = loop.run(IalmResult, variables.unpacked(steps), x0=variables.unpack(variables.start))
    if differentiable:
        attach(result, loop, problem)
    return result
