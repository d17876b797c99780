"""Forward-backward splitting: the proximal gradient method."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchprox import _checks
from torchprox._operator import Operator
from torchprox._result import Result, Status
from torchprox.linalg._autograd import with_gradient
from torchprox.linalg._cg import norm, norms
from torchprox.linalg._lbfgs import Oracle
from torchprox.solvers._apgm import StepSize, apgm, finite_value
from torchprox.solvers._loop import Callback, Iterate, Loop, default_tol
from torchprox.solvers._rank_bound import RankBound
from torchprox.solvers._scales import Reach, curvature
from torchprox.solvers._variables import Function, Point, Variables


def gradient_steps(
    oracle: Oracle, g: Operator | None, x: Tensor, step: float | None = None, accelerate: bool = True
) -> Iterator[Iterate]:
    """The start, then every step. The stationarity is ‖∇f + ∂g‖ over the larger of ‖∇f‖ and ‖x‖ / step."""
    size = StepSize(step or 1 / curvature(oracle, x), fixed=step is not None)
    inside = x if g is None else g.prox(x, 1e-30)
    x = x if size.fixed else inside
    first = oracle(inside)[0] + finite_value(g, inside)
    point, floor, natural = Iterate(inside, first, 0.0, math.inf), 0.0, size.value
    yield point
    grad, reach = x, Reach()

    def watched(x: Tensor) -> tuple[float, Tensor]:
        nonlocal grad
        value, grad = oracle(x)
        return value, grad

    for new, value, residual in apgm(watched, x, g, size, accelerate):
        length, miss, slope = norms(new, residual, grad)
        floor = floor or 1e-6 * max(length, norm(x))  # stands for the size of an answer that is zero
        span = reach(max(length, floor)) if size.fixed else max(length, floor)  # a free step grows along a ray
        error = miss / max(span / max(size.value, natural / 100), slope, 1e-300)
        natural = min(natural, 100 * size.value) if value < first - abs(first) / 2 else natural
        point = Iterate(new, value, 0.0, error, merit=value, log={"step": size.value})
        if length > 1e20 * floor and value < first:
            point.status = Status.UNBOUNDED
        yield point
    moved = math.isfinite(point.stationarity) or math.isfinite(first + norm(oracle(x)[1]))
    point.status = Status.STALLED if moved else Status.NONFINITE
    yield point


def forward_backward(
    f: Function,
    g: Operator | None,
    x0: Point,
    *,
    step: float | None = None,
    accelerate: bool = True,
    tol: float | None = None,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> Result:
    """Minimize f + g, for smooth f, by x ← prox(x − step ∇f(x), step). Either may be nonconvex.

    `stationarity` is ‖∇f + ∂g‖ / max(‖∇f‖, ‖x‖ / step). If g is a `NormWithRank` or a `LowRankNorm` and f
    is a convex `Operator`, `bound` is a lower bound, and `certified` says that it meets the objective.

    Args:
        step: A fixed step. By default it is found by backtracking, and may grow again.
        accelerate: Use Nesterov's momentum, which restarts whenever it does not help.
        tol: By default 1e-8 in float64 and 1e-5 otherwise.
    """
    variables = Variables(x0)
    loop = Loop(
        "forward_backward", default_tol(tol, variables.dtype, 1e-8, 1e-5), max_iter, time_limit, callback, progress
    )
    step = None if step is None else _checks.number(step, "step", strict=True)
    smooth, term = variables.smooth_function(f, "f"), None if g is None else variables.operator(g, "g")
    oracle = with_gradient(smooth)
    bound = None if term is None else RankBound.of(term, smooth if isinstance(smooth, Operator) else None, loop.tol)

    def steps() -> Iterator[Iterate]:
        for point in gradient_steps(oracle, term, variables.start, step, accelerate):
            if bound is not None:
                bound.update(point, point.x, oracle(point.x)[1])
            yield point

    return loop.run(variables.unpacked(steps()))
