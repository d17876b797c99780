"""The inexact augmented Lagrangian method for functions written in torch."""

from typing import Any

from torch import Tensor

from torchprox._core import checks
from torchprox.results import IalmResult
from torchprox.solvers._methods.ialm_rule import DUAL_STEPS
from torchprox.solvers._methods.ialm_steps import Ialm
from torchprox.solvers._methods.lagrangian import Lagrangian
from torchprox.solvers._run.loop import PENALTY_TOL, Callback, Loop, generator
from torchprox.solvers._run.variables import Function, Point, Variables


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
        inner: "lbfgs", "apgm" (the only one that takes `prox`), or "trust-region", which stops only at second-order
            points and reports the `least_eigenvalue` of the augmented Lagrangian's Hessian.
        multipliers: Those of an earlier result, to start from with its x as x0.
        penalty: The first β, such as an earlier result's.
        growth: The factor by which the penalty β rises.
        dual_step: "classical" is σ = β. "paper" is Algorithm 1 with σ₁ = `sigma`, by default `penalty`; with
            `scale=False` it runs on the functions as given.
        sigma: The paper's σ₁.
        scale: Bring f and each constraint to unit size first.
        regularity: Add the ratio of the paper's condition (18) to the history.
        max_inner: The most steps in one inner solve. `max_iter` counts inner solves.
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
    loop = Loop("ialm", tol, max_iter, time_limit, callback, progress)
    loop.default_tol(variables.dtype, *PENALTY_TOL)
    if checks.choice(inner, "inner", ("auto", "lbfgs", "apgm", "trust-region")) == "auto":
        inner = "lbfgs" if prox is None else "apgm"
    if prox is not None and inner != "apgm":
        raise ValueError(f"inner must be 'apgm' or 'auto' when prox is given, got {inner!r}")
    method = Ialm(
        Lagrangian(variables, f, eq, ineq, prox),
        loop,
        generator(seed),
        inner,
        loop.tol,
        checks.choice(dual_step, "dual_step", DUAL_STEPS),
        checks.number(penalty, "penalty", strict=True),
        checks.number(growth, "growth", 1.0),
        None if sigma is None else checks.number(sigma, "sigma", strict=True),
        scale,
        regularity,
        checks.integer(max_inner, "max_inner", 1),
    )
    if multipliers is not None:
        multipliers = checks.tensor(multipliers, "multipliers").detach().to(variables.start).reshape(-1)
        if len(multipliers) != method.problem.count:
            raise ValueError(f"multipliers must hold {method.problem.count} values, got {len(multipliers)}")
    return loop.run(IalmResult, method.steps(multipliers))
