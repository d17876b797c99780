"""A user's sum of terms, sorted into a `Problem` for the primal-dual method: a smooth f, one g, and terms h(Kx)."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.loop import Iterate, Loop, R
from torchprox._core.operator import Composition, Operator
from torchprox._core.points import promote
from torchprox.calculus import Sum
from torchprox.calculus._sums import terms_of, with_closed_prox
from torchprox.linalg._data import is_sparse
from torchprox.linalg._functions import LinearFunction, as_real, from_real, noiseless
from torchprox.linalg._live import operand, over
from torchprox.linalg._maps import LinearMap
from torchprox.linalg._reductions import Map
from torchprox.solvers._methods.primal_dual import PrimalDual
from torchprox.solvers._newton.audit import Audit
from torchprox.solvers._newton.system import LARGEST_DENSE
from torchprox.solvers._problem import Problem, Term
from torchprox.solvers._run.implicit import attach
from torchprox.solvers._run.variables import Variables, released


def nests_an_iteration(op: Any, variables: Variables) -> bool:
    """Whether `op` is convex and has a term h(Kx), such as total variation, whose own prox is an iteration."""
    if not (variables.single and isinstance(op, (Operator, tuple, list))):
        return False
    whole = op if isinstance(op, Operator) else Sum(*op)
    x = variables.unpack(variables.start)
    return whole.convex and any(term.composition(x) is not None for term in terms_of(whole))


def _as_function(K: Any, name: str) -> Any:
    """A matrix as the function that applies it to the last dim."""
    if not (isinstance(K, (Tensor, np.ndarray, list, LinearMap)) or is_sparse(K)):
        return noiseless(K)
    matrix = operand(K, name)

    def product(x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or x.shape[-1:] != (matrix.shape[1],):
            raise ValueError(f"{name} has {matrix.shape[1]} columns, so x0 must be a tensor with that last dim")
        rows = over(matrix, tuple(x.shape[:-1])).rows(promote(x).reshape(-1, x.shape[-1]))
        return rows.reshape(*x.shape[:-1], -1)

    return product


def _add_smooth(problem: Problem, f: Any, name: str) -> None:
    problem.smooth.append(problem.variables.smooth_function(f, name))
    problem.f_is_convex &= isinstance(f, Operator) and f.convex


def _add_home(problem: Problem, op: Any, name: str) -> None:
    whole = problem.variables.operator(op, name)
    if not whole.convex:
        raise ValueError(f"{name} must be convex, got {op!r}")
    problem.home = len(problem.terms)
    problem.terms.append(Term(whole))


def _on_the_vector(term: Composition, like: Tensor, name: str) -> Term:
    """A composition that acts on x in its own shape, as a term."""
    image = term.forward(torch.zeros_like(like)).detach()

    def forward(vector: Tensor) -> Tensor:
        return released(as_real(term.forward(from_real(vector, like))).reshape(-1), vector)

    def adjoint(vector: Tensor) -> Tensor:
        return as_real(term.adjoint(from_real(vector, image))).reshape(-1).detach()

    return Term(Variables(image).operator(term.outer, name), forward, adjoint, term.norm)


def _add_sum(problem: Problem, op: Any, name: str) -> list[Operator]:
    """Put each term of a function of x where it needs no inner iteration. Returns those that have a plain prox."""
    variables = problem.variables
    if isinstance(op, (tuple, list)) and variables.single:
        op = Sum(*op)
    if not (isinstance(op, Operator) and variables.single):
        _add_home(problem, op, name)
        return []
    x, plain = promote(variables.unpack(variables.start)), []
    for term in terms_of(op):
        if not term.convex:
            raise ValueError(f"{name} must be convex, got {term!r}")
        if term.is_smooth and not term.separable:  # its prox would be a solve
            _add_smooth(problem, term, name)
        elif (composition := term.composition(x)) is not None:
            problem.terms.append(_on_the_vector(composition, x, name))
        else:
            plain.append(term)
    return plain


def _add_composed(problem: Problem, h: Any, K: Any, name: str) -> None:
    """h(Kx), for K as the user has it."""
    variables = problem.variables
    if not h.convex:
        raise ValueError(f"h of {name} must be convex, got {h!r}")
    function = _as_function(K, f"K of {name}")
    if not callable(function):
        raise TypeError(f"K of {name} must be a matrix, a linear function or None, got {type(K).__name__}")
    with torch.no_grad():
        image = function(variables.unpack(torch.zeros_like(variables.start)))
    if not isinstance(image, Tensor):
        raise TypeError(f"K of {name} must return one tensor, got {type(image).__name__}")
    if not image.numel():  # as the differences of one entry
        return

    def on_vector(vector: Tensor) -> Tensor:
        return released(as_real(function(variables.unpack(vector))).reshape(-1).to(vector.dtype), vector)

    linear = LinearFunction(on_vector, variables.start, f"K of {name}", inner=variables.dtype)
    size, outer = linear.as_matrix().norm() or 1.0, composed_problem(Variables(promote(image)), {}, {name: (h, None)})
    problem.smooth += [partial(_after, f, on_vector) for f in outer.smooth]
    for term in outer.terms:
        forward, adjoint = partial(_after, term.forward, on_vector), partial(_after, linear.adjoint, term.backward)
        problem.terms.append(Term(term.g, forward, adjoint, term.norm * size))


def composed_problem(variables: Variables, smooth: dict[str, Any], pairs: dict[str, tuple[Any, Any]]) -> Problem:
    """The sum of the `smooth` functions and of h(Kx) for each pair (h, K), all under their names in the user's call."""
    problem, plain = Problem(variables, f_is_convex=True), []
    for name, f in smooth.items():
        _add_smooth(problem, f, name)
    for name, (h, K) in pairs.items():
        if K is None:
            plain += _add_sum(problem, h, name)
        else:
            _add_composed(problem, h, K, name)
    if plain:  # they make one g, as far as their sum has a prox in closed form
        joined, others = with_closed_prox(plain)
        problem.terms += [Term(variables.operator(op, "g")) for op in others]
        _add_home(problem, joined, "g")
    return problem


def solve_composed(problem: Problem, kind: type[R], loop: Loop, differentiable: bool) -> R:
    """Run the primal-dual method, which Newton's method audits on a small problem."""
    variables = problem.variables

    def steps() -> Iterator[Iterate]:
        points = PrimalDual(problem).iterates()
        yield from Audit(problem, loop, by_gap=True)(points) if len(variables.start) <= LARGEST_DENSE else points

    result = loop.run(kind, variables.unpacked(steps()), x0=variables.unpack(variables.start))
    if differentiable:
        attach(result, loop, problem)
    return result


def _after(second: Map, first: Map, x: Tensor) -> Tensor:
    return second(first(x))
