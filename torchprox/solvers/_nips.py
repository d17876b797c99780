"""NIPS: Sra, "Nonconvex proximal splitting: batch and incremental algorithms"."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import FINE, Callback, Iterate, Loop
from torchprox._core.operator import Operator
from torchprox._core.points import TINY, TINY_DOUBLE
from torchprox._core.result import Status
from torchprox.linalg._lbfgs import Oracle, noise
from torchprox.linalg._reductions import norm, norms
from torchprox.results import NipsResult
from torchprox.solvers._methods.nips_rule import MINOR_STEPS, nips_update
from torchprox.solvers._methods.proximal_gradient import finite_value
from torchprox.solvers._newton.audit import Audit, forward_backward_model
from torchprox.solvers._newton.composite import Composite
from torchprox.solvers._newton.quick import Split
from torchprox.solvers._run.scales import UNBOUNDED, ZERO_SIZE, Reach, curvature
from torchprox.solvers._run.variables import Function, Point, Variables

IMPROVED = 0.99  # a residual has to fall by this factor to count as lower
CLEAR = 1e3  # a fall of the objective has to be this many times its rounding
GROWTH = 1.1  # of a step that was accepted at once
HALVINGS = 60  # of a step that raises the objective
POWER_STEPS = 6  # toward each term's largest curvature
PATIENCE = 100  # cycles with neither a lower residual nor a lower objective, after which the errors have won


@dataclass
class _Run:
    terms: list[Oracle]
    g: Operator | None
    minor: str

    def prox(self, x: Tensor, step: float) -> Tensor:
        return x if self.g is None else self.g.prox(x, step)

    def measure(self, x: Tensor) -> tuple[float, list[Tensor], Tensor]:
        """f + g, each term's gradient, and their sum."""
        values, grads = zip(*(term(x) for term in self.terms), strict=True)
        return sum(values) + finite_value(self.g, x), list(grads), torch.stack(grads).sum(0)

    def cycle(self, x: Tensor, grads: list[Tensor], total: Tensor, step: float) -> Tensor:
        """Iteration (31). The corrections add up to zero over the cycle, so they move only its minor steps."""
        state: dict[str, Any] = {}
        count, corrected = len(self.terms), self.minor == "corrected"
        for t, term in enumerate(self.terms):
            grad = term(x)[1] if t else grads[0]
            grad = grad + (total / count - grads[t]) if corrected else grad
            minor = "scaled" if corrected else self.minor
            (x,) = nips_update([x], [grad], [state], lambda v, s: [self.prox(v[0], s)], step, count, minor)
        return x

    def steps(self, x: Tensor, fixed: float | None) -> Iterator[Iterate]:
        x = self.prox(x, TINY)
        curvatures = [curvature(term, x, POWER_STEPS) for term in self.terms]
        safe = 1 / sum(curvatures)
        step = fixed or (1 / max(curvatures) if self.minor == "corrected" else safe)
        (value, grads, total), floor, reach = self.measure(x), 0.0, Reach()
        first, lowest, least, idle = value, math.inf, math.inf, 0
        while True:
            unit = fixed or max(min(step, safe), step / len(self.terms))
            length, move, residual = norms(x, *(x - self.prox(x - s * total, s) for s in (unit, 1.0)))
            floor = floor or ZERO_SIZE * (length + move)
            error = move / max(reach(length) if fixed else length, floor, TINY_DOUBLE)
            idle = 0 if error < IMPROVED * least or value < lowest - CLEAR * noise(value, x) else idle + 1
            lowest, least = min(lowest, value), min(least, error)
            figures = {"residual": residual, "step": step}
            status = Status.STALLED if idle > PATIENCE else None
            if length > UNBOUNDED * floor > 0:  # along a ray, or because a fixed step is too long
                status = Status.UNBOUNDED if value < first else Status.STALLED
            yield Iterate(x, value, 0.0, error, merit=value, status=status, extras=figures, log=figures)
            for attempt in range(HALVINGS):
                new = self.cycle(x, grads, total, step)
                found = self.measure(new)
                # Below a safe step, a rise is put down to the gradients' errors, so that the step does not vanish.
                allowed = value + noise(value, x) if step > safe / 2 else max(first, value) + noise(first, x)
                if fixed or found[0] <= allowed:
                    step *= GROWTH if not fixed and not attempt and found[0] < value - CLEAR * noise(value, x) else 1.0
                    break
                step /= 2
            x, (value, grads, total) = new, found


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
    run = _Run(
        [variables.oracle(term, "each of terms") for term in functions],
        None if prox is None else variables.operator(prox, "prox"),
        checks.choice(minor, "minor", ("corrected", *MINOR_STEPS)),
    )
    fixed = None if step is None else checks.number(step, "step", strict=True)
    smooth = [variables.differentiable(term, "each of terms") for term in functions]

    def model(point: Iterate) -> Composite:
        return forward_backward_model(smooth, run.g, point.x, point.extras["step"], variables.dtype)

    def steps() -> Iterator[Iterate]:
        finish = fixed is None and minor == "corrected" and not any(map(variables.has_own_gradient, functions))
        split = Split(lambda x: sum((f(x) for f in smooth[1:]), smooth[0](x)), run.g)
        audit = Audit(model, loop, finish, run.g is None or run.g.convex, split=split)
        for point in audit(run.steps(variables.start, fixed)):
            if not point.log:  # a point of Newton's method
                point.extras["residual"] = norm(point.x - run.prox(point.x - run.measure(point.x)[2], 1.0))
                point.log = point.extras
            yield point

    return loop.run(NipsResult, variables.unpacked(steps()), x0=variables.unpack(variables.start))
