"""Primal-dual splitting, for sums with terms that are composed with linear maps."""

from collections.abc import Sequence
from typing import Any

from torchprox._core.loop import PENALTY_TOL, Callback, Loop
from torchprox._core.operator import Operator, check_operator
from torchprox._core.result import Result
from torchprox.solvers._run.composed import composed_problem, solve_composed
from torchprox.solvers._run.variables import Function, Point, Variables


def primal_dual(
    f: Function | None,
    g: Operator | None,
    x0: Point,
    terms: Sequence[tuple[Operator, Any]] = (),
    *,
    differentiable: bool = False,
    check: bool = True,
    tol: float | None = None,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
) -> Result:
    """Minimize f(x) + g(x) + Σ h(Kx), for smooth f and convex g and h, by the method of Chambolle and Pock.

    A step takes one gradient of f, one prox of g and of each h, and one product with each K and its adjoint. The step
    sizes balance themselves. Total variation and `calculus.Composed` are taken apart into their own h and K, wherever
    they stand, so their prox is never solved for. An iteration is ten steps.

    `stationarity` is the duality gap over the objective. If g is a bounded box and f is an `Operator` or None, `bound`
    is a lower bound. `infeasibility` is the relative distance of Kx from an h that is a set.

    Args:
        f: An `Operator`, a function of x that returns one number, or None.
        g: An `Operator`, or None. If it is a set, or a sum with one set, the result lies exactly in that set.
        x0: The start: a real or complex tensor, or a tuple or dict of them.
        terms: Pairs (h, K). K is a linear function of x, a module, a deepinv `Physics`, a matrix that acts on the last
            dim, or None for the identity. Its adjoint comes from autograd.
        differentiable: Let `x` carry gradients to the tensors that operators hold and functions close over.
        check: Let Newton's method confirm the answer to a small problem, and finish a slow run.
        tol: What the figures have to meet. By default 1e-7 in float64 and 1e-4 otherwise.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.

    Returns:
        A `Result`, with x in the structure of x0.

    Examples:
        >>> f, jumps = tp.losses.MaskedSquares([0.0, 0.0, 4.0, 4.0]), (tp.penalties.L1(), torch.diff)
        >>> tp.solvers.primal_dual(f, tp.sets.Box(0, 3), torch.zeros(4), [jumps]).x.round(decimals=2)
        tensor([0.5000, 0.5000, 3.0000, 3.0000])
    """
    variables = Variables(x0)
    loop = Loop("primal_dual", tol, max_iter, time_limit, callback, progress, check)
    loop.default_tol(variables.dtype, *PENALTY_TOL)
    pairs: dict[str, tuple[Any, Any]] = {} if g is None else {"g": (g, None)}
    for index, term in enumerate(terms):
        if not isinstance(term, (tuple, list)) or len(term) != 2:
            raise TypeError(f"terms must be a list of pairs (h, K), got {term!r} in it")
        pairs[f"terms[{index}]"] = check_operator(term[0], f"h of terms[{index}]"), term[1]
    problem = composed_problem(variables, {} if f is None else {"f": f}, pairs)
    return solve_composed(problem, Result, loop, differentiable)
