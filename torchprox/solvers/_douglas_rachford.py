"""Douglas-Rachford splitting."""

from collections.abc import Iterator

from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import FINE, Callback, Iterate, Loop
from torchprox._core.operator import Operator
from torchprox.linalg._reductions import Map
from torchprox.results import SplittingResult
from torchprox.solvers._methods.splitting import Splitting
from torchprox.solvers._newton.audit import Audit
from torchprox.solvers._problem import Problem, Term
from torchprox.solvers._run.composed import composed_problem, nests_an_iteration, solve_composed
from torchprox.solvers._run.implicit import attach
from torchprox.solvers._run.rank_bound import RankBound
from torchprox.solvers._run.scales import natural_step
from torchprox.solvers._run.variables import Function, OnVector, Point, Variables


def _firmness(op: OnVector) -> int:
    """How much it matters that the returned point is this term's own output."""
    if not op.convex:
        return 3
    return 2 if op.is_set else int(not op.is_smooth)


def split_steps(f: OnVector, g: OnVector, z: Tensor, method: Splitting, tol: float) -> Iterator[Iterate]:
    """The iterates of `method` on f + g, as vectors."""
    from_f = _firmness(f) > _firmness(g)
    on_f, on_g = RankBound.of(f, g, tol), RankBound.of(g, f, tol)
    for state in method.steps(z):
        x, other = (state.x, g) if from_f else (state.y, f)
        objective = float(f.finite_total(x) + g.finite_total(x))
        point = Iterate(x, objective, 0.0 if other.is_smooth else state.gap, state.stationarity, status=state.status)
        point.residual, point.extras, point.log = state.gap, {"gamma": state.gamma}, {"gamma": state.gamma}
        point.merit, point.penalty = objective if other.is_smooth else None, 1 / state.gamma
        point.multipliers = ([] if f.is_smooth else [state.dual]) + ([] if g.is_smooth else [state.slope])
        if on_f is not None:
            on_f.update(point, state.y, state.slope)
        elif on_g is not None:
            on_g.update(point, state.x, state.dual)
        yield point


def split_problem(variables: Variables, f: OnVector, g: OnVector) -> Problem:
    """f + g, with a term for each that is not smooth."""
    rough, firm = [op for op in (f, g) if not op.is_smooth], f if _firmness(f) > _firmness(g) else g
    smooth: list[Map] = [op.finite_total for op in (f, g) if op.is_smooth]
    return Problem(variables, smooth, [Term(op) for op in rough], rough.index(firm) if firm in rough else None)


def _by_primal_dual(
    f: Function, g: Function, variables: Variables, loop: Loop, differentiable: bool
) -> SplittingResult:
    given = {"f": f, "g": g}
    pairs = {name: (term, None) for name, term in given.items() if isinstance(term, (Operator, tuple, list))}
    problem = composed_problem(variables, {name: given[name] for name in given if name not in pairs}, pairs)
    result = solve_composed(problem, SplittingResult, loop, differentiable)
    steps = [step for step in result.history.get("step", ()) if step is not None]
    result.extras["gamma"] = steps[-1] if steps else 1.0
    return result


def douglas_rachford(
    f: Function,
    g: Function,
    x0: Point,
    *,
    gamma: float | None = None,
    relaxation: float = 1.0,
    adaptive: bool = True,
    differentiable: bool = False,
    check: bool = True,
    tol: float | None = None,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> SplittingResult:
    """Minimize f + g by X = prox_γf(Z), Y = prox_γg(2X − Z), Z ← Z + relaxation (Y − X), from Z = x0.

    `x` is the output of the nonconvex term, or else of the set or the nonsmooth term. `infeasibility` is ‖X − Y‖ / ‖X‖
    unless the other term is smooth, and `stationarity` is the sum of the two subgradients, relative to their size. If
    one term is a `NormWithRank` or a `LowRankNorm` and the other is convex, `bound` is a lower bound, and `certified`
    says that it meets the objective, which proves x a global minimizer.

    If a convex problem holds total variation or a `Composed` term, each prox would be an iteration of its own. Then
    `primal_dual` runs instead, unless you give `gamma` or turn `adaptive` off.

    Args:
        f: An `Operator`, or a function of x that returns one number.
        g: Likewise.
        x0: The start: a tensor, or a tuple or dict of tensors.
        gamma: The first γ. By default it follows the terms' scale.
        relaxation: Between 0 and 2.
        adaptive: Adjust γ, and accelerate a convex problem. False is the plain iteration.
        differentiable: Let `x` carry gradients to the tensors that operators hold and functions close over.
        check: Get a second opinion before saying "converged". False trusts the residual, and is quicker.
        tol: What the figures have to meet. By default 1e-8 in float64 and 1e-5 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `SplittingResult`, with x in the structure of x0.

    Examples:
        >>> f = tp.losses.MaskedSquares([3.0, 1.0])
        >>> tp.solvers.douglas_rachford(f, tp.sets.Sparse(1), torch.zeros(2)).x.round(decimals=2)
        tensor([3., 0.])
    """
    variables = Variables(x0)
    loop = Loop("douglas_rachford", tol, max_iter, time_limit, callback, progress, check)
    loop.default_tol(variables.dtype, *FINE)
    if not 0 < checks.number(relaxation, "relaxation") < 2:
        raise ValueError(f"relaxation must lie between 0 and 2, got {relaxation}")
    first, second = variables.with_prox(f, "f"), variables.with_prox(g, "g")
    gamma = None if gamma is None else checks.number(gamma, "gamma", strict=True)
    is_free = gamma is None and adaptive and first.convex and second.convex
    if is_free and (nests_an_iteration(f, variables) or nests_an_iteration(g, variables)):
        return _by_primal_dual(f, g, variables, loop, differentiable)

    only_sets = first.is_set and second.is_set  # there is then no objective to be wrong about
    if only_sets and differentiable:
        raise ValueError("differentiable must be False for two sets, since any common point solves that problem")

    problem = split_problem(variables, first, second)

    def steps() -> Iterator[Iterate]:
        terms, z = sorted((first, second), key=lambda op: (not op.is_smooth, op.is_set)), variables.start
        step = gamma or natural_step(terms[0], z) or natural_step(terms[1], z) or 1.0
        method = Splitting(first.prox, second.prox, step, first.convex and second.convex, adaptive, relaxation)
        found = split_steps(first, second, z, method, loop.tol)
        yield from found if only_sets else Audit(problem, loop, adaptive, method.convex)(found)

    result = loop.run(SplittingResult, variables.unpacked(steps()), x0=variables.unpack(variables.start))
    if differentiable:
        attach(result, loop, problem)
    return result
