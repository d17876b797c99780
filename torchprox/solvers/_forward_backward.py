"""Forward-backward splitting: the proximal gradient method."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import FINE, Callback, Iterate, Loop
from torchprox._core.operator import Operator
from torchprox._core.points import TINY, TINY_DOUBLE
from torchprox._core.result import Status
from torchprox.linalg._autograd import unread_gradient
from torchprox.linalg._iterative.lbfgs import Oracle
from torchprox.linalg._reductions import norm
from torchprox.results import CertifiedResult
from torchprox.solvers._methods.proximal_gradient import StepSize, apgm
from torchprox.solvers._newton.audit import Audit
from torchprox.solvers._problem import Problem, finite_value
from torchprox.solvers._run.composed import composed_problem, nests_an_iteration, solve_composed
from torchprox.solvers._run.implicit import attach
from torchprox.solvers._run.rank_bound import RankBound
from torchprox.solvers._run.scales import UNBOUNDED, ZERO_SIZE, HeldLength, curvature
from torchprox.solvers._run.variables import Function, Point, Variables

STEP_RANGE = 100  # a step that backtracking has cut further than this below the natural one does not excuse a residual


def gradient_steps(
    oracle: Oracle, g: Operator | None, x: Tensor, step: float | None = None, accelerate: bool = True
) -> Iterator[Iterate]:
    """The start, then every step. The stationarity is ‖∇f + ∂g‖ over the larger of ‖∇f‖ and ‖x‖ / step."""
    size = StepSize(step or 1 / curvature(oracle, x), fixed=step is not None)
    inside = x if g is None else g.prox(x, TINY)
    x = x if size.fixed else inside
    first = float(oracle(inside)[0]) + finite_value(g, inside)
    point = Iterate(inside, first, 0.0, math.inf, merit=first, log={"step": size.value}, penalty=1 / size.value)
    yield point
    reach, floor, natural = HeldLength(), 0.0, size.value
    for new, value, _, miss, length, slope in apgm(oracle, x, g, size, accelerate):
        floor = floor or ZERO_SIZE * max(length, norm(x))
        span = reach(max(length, floor)) if size.fixed else max(length, floor)  # a free step grows along a ray
        error = miss / max(span / max(size.value, natural / STEP_RANGE), slope, TINY_DOUBLE)
        natural = min(natural, STEP_RANGE * size.value) if value < first - abs(first) / 2 else natural
        point = Iterate(new, value, 0.0, error, merit=value, log={"step": size.value}, penalty=1 / size.value)
        point.method = "forward_backward"
        if length > UNBOUNDED * floor and value < first:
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
    differentiable: bool = False,
    check: bool = True,
    tol: float | None = None,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> CertifiedResult:
    """Minimize f + g, for smooth f, by x ← prox(x − step ∇f(x), step). Either may be nonconvex.

    `stationarity` is ‖∇f + ∂g‖ / max(‖∇f‖, ‖x‖ / step). If g is a `NormWithRank` or a `LowRankNorm` and f is a convex
    `Operator`, `bound` is a lower bound, and `certified` says that it meets the objective.

    If g is convex and holds total variation or a `Composed` term, each prox would be an iteration of its own. Then
    `primal_dual` runs instead, unless you give `step` or turn `accelerate` off.

    Args:
        f: An `Operator`, or a function of x that returns one number.
        g: An `Operator`, or None.
        x0: The start: a tensor, or a tuple or dict of tensors.
        step: A fixed step. By default it is found by backtracking, and may grow again.
        accelerate: Use Nesterov's momentum, which restarts whenever it does not help.
        differentiable: Let `x` carry gradients to the tensors that operators hold and functions close over.
        check: Get a second opinion before saying "converged". False trusts the residual, and is quicker.
        tol: What the figures have to meet. By default 1e-8 in float64 and 1e-5 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `CertifiedResult`, with x in the structure of x0.

    Examples:
        >>> f = tp.losses.MaskedSquares([3.0, 1.0])
        >>> tp.solvers.forward_backward(f, tp.penalties.L1(), torch.zeros(2)).x.round(decimals=2)
        tensor([2., 0.])
    """
    variables = Variables(x0)
    loop = Loop("forward_backward", tol, max_iter, time_limit, callback, progress, check)
    loop.default_tol(variables.dtype, *FINE)
    step = None if step is None else checks.number(step, "step", strict=True)
    if step is None and accelerate and nests_an_iteration(g, variables):
        problem = composed_problem(variables, {"f": f}, {"g": (g, None)})
        return solve_composed(problem, CertifiedResult, loop, differentiable)
    smooth, term = variables.smooth_function(f, "f"), None if g is None else variables.operator(g, "g")
    problem = Problem.of(variables, [smooth], term)
    oracle = variables.closed_oracle(f) or unread_gradient(smooth)
    loss = smooth if isinstance(smooth, Operator) else None
    bound = None if term is None else RankBound.of(term, loss, loop.tol)

    def steps() -> Iterator[Iterate]:
        audit = Audit(problem, loop, finish=step is None and accelerate)
        for point in audit(gradient_steps(oracle, term, variables.start, step, accelerate)):
            if bound is not None:
                bound.update(point, point.x, oracle(point.x)[1])
            yield point

    result = loop.run(CertifiedResult, variables.unpacked(steps()), x0=variables.unpack(variables.start))
    if differentiable:
        attach(result, loop, problem)
    return result
