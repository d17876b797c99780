"""NIPS: Sra, "Nonconvex proximal splitting: batch and incremental algorithms"."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import FINE, Callback, Iterate, Loop
from torchprox.linalg._reductions import norm
from torchprox.results import NipsResult
from torchprox.solvers._methods.nips import MINOR_STEPS, Nips
from torchprox.solvers._newton.audit import Audit
from torchprox.solvers._problem import Problem
from torchprox.solvers._run.variables import Function, Point, Variables


def nips(
    terms: Function | Sequence[Function | Callable[[Any], tuple[Tensor, Any]]],
    x0: Point,
    prox: Any = None,
    *,
    step: float | None = None,
    minor: str = "corrected",
    check: bool = True,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> NipsResult:
    """Minimize f₁ + … + f_T + g, for smooth terms that need not be convex. One term gives the batch method.

    An iteration is a cycle through the terms. A term may return (value, gradient), with a gradient that is inexact; the
    run then ends as "stalled", at a residual in proportion to the error. `residual` is ‖x − prox(x − ∇f, 1)‖ (equation
    12). `stationarity`, which has to meet `tol`, is the same at the step 1/L, over ‖x‖.

    Args:
        terms: A smooth function or `Operator`, or a list of them.
        x0: The start: a tensor, or a tuple or dict of tensors.
        prox: The operator g, or a list of operators to add.
        step: A fixed step. By default it adapts, and stays above a floor.
        minor: The steps within a cycle. "prox" and "none" are the paper's, and "scaled" takes the prox of g / T; at a
            step that does not vanish, each of these stops short of the solution. "corrected" also replaces each term's
            gradient at the cycle's start by their mean, and converges. It keeps T gradients in memory.
        check: Get a second opinion before saying "converged". False trusts the residual, and is quicker.
        tol: What the figures have to meet. By default 1e-8 in float64 and 1e-5 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `NipsResult`, with x in the structure of x0.

    Examples:
        >>> terms = [lambda x: (x - 1).square().sum(), lambda x: (x - 4).square().sum()]
        >>> tp.solvers.nips(terms, torch.zeros(1), tp.penalties.L1(2.0)).x.round(decimals=2)
        tensor([2.])
    """
    variables = Variables(x0)
    loop = Loop("nips", tol, max_iter, time_limit, callback, progress, check)
    loop.default_tol(variables.dtype, *FINE)
    functions = list(terms) if isinstance(terms, (list, tuple)) else [terms]
    if not functions:
        raise ValueError("terms must hold at least one function, got none")
    oracles = [variables.oracle(term, "each of terms") for term in functions]
    smooth = [variables.differentiable(term, "each of terms") for term in functions]
    problem = Problem.of(variables, smooth, None if prox is None else variables.operator(prox, "prox"))
    run = Nips(problem, oracles, checks.choice(minor, "minor", ("corrected", *MINOR_STEPS)))
    fixed = None if step is None else checks.number(step, "step", strict=True)

    def steps() -> Iterator[Iterate]:
        finish = fixed is None and minor == "corrected" and not any(map(variables.has_own_gradient, functions))
        for point in Audit(problem, loop, finish)(run.steps(fixed)):
            if not point.log:  # a point of Newton's method
                point.extras["residual"] = norm(point.x - run.prox(point.x - run.measure(point.x)[2], 1.0))
                point.log = point.extras
            yield point

    return loop.run(NipsResult, variables.unpacked(steps()), x0=variables.unpack(variables.start))
