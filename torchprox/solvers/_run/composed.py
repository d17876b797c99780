"""A user's sum of terms, sorted into what the primal-dual method takes: a smooth f, one g, and terms h(Kx)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.loop import Iterate, Loop, R
from torchprox._core.operator import Composition, Operator, check_operator
from torchprox._core.points import promote
from torchprox.calculus import Sum
from torchprox.calculus._dual_sums import as_composition
from torchprox.calculus._sums import terms_of, with_closed_prox
from torchprox.linalg._autograd import unread_gradient
from torchprox.linalg._data import is_sparse
from torchprox.linalg._functions import LinearFunction, as_real, from_real, noiseless
from torchprox.linalg._live import operand, over
from torchprox.linalg._maps import LinearMap
from torchprox.linalg._reductions import Map
from torchprox.solvers._methods.primal_dual import PrimalDual
from torchprox.solvers._methods.primal_dual_gap import Gap
from torchprox.solvers._newton.audit import Audit
from torchprox.solvers._newton.composite import Composite, Term
from torchprox.solvers._newton.system import LARGEST_DENSE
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


@dataclass
class ComposedSum:
    """The terms, on the vector of the variables. `known_convex` is False once f holds a plain function."""

    variables: Variables
    smooth: list[Map] = field(default_factory=list)
    g: Operator | None = None
    terms: list[Composition] = field(default_factory=list)
    known_convex: bool = True
    _plain: list[Operator] = field(default_factory=list)

    def add_smooth(self, f: Any, name: str) -> None:
        """A term that is used through its gradient."""
        self.smooth.append(self.variables.smooth_function(f, name))
        self.known_convex &= isinstance(f, Operator) and f.convex

    def add(self, op: Any, name: str) -> None:
        """A function of x itself. Each term of a sum goes where it needs no inner iteration."""
        if isinstance(op, (tuple, list)) and self.variables.single:
            op = Sum(*op)
        if not (isinstance(op, Operator) and self.variables.single):
            self._add_whole(op, name)
            return
        x = promote(self.variables.unpack(self.variables.start))
        for term in terms_of(op):
            if not term.convex:
                raise ValueError(f"{name} must be convex, got {term!r}")
            if term.is_smooth and not term.separable:  # its prox would be a solve
                self.add_smooth(term, name)
            elif (composition := term.composition(x)) is not None:
                self._add_composition(composition, name)
            else:
                self._plain.append(term)

    def _add_whole(self, op: Any, name: str) -> None:
        whole = self.variables.operator(op, name)
        if not whole.convex:
            raise ValueError(f"{name} must be convex, got {op!r}")
        if self.g is not None:
            self.terms.append(as_composition(self.g))
        self.g = whole

    def _add_composition(self, term: Composition, name: str) -> None:
        """One that acts on x in its own shape."""
        like = promote(self.variables.unpack(self.variables.start))
        image = term.forward(torch.zeros_like(like)).detach()

        def forward(vector: Tensor) -> Tensor:
            return released(as_real(term.forward(from_real(vector, like))).reshape(-1), vector)

        def adjoint(vector: Tensor) -> Tensor:
            return as_real(term.adjoint(from_real(vector, image))).reshape(-1).detach()

        self.terms.append(Composition(Variables(image).operator(term.outer, name), forward, adjoint, term.norm))

    def add_composed(self, h: Any, K: Any, name: str) -> None:
        """h(Kx), for K as the user has it."""
        if K is None:
            self.add(check_operator(h, f"h of {name}"), name)
            return
        if not check_operator(h, f"h of {name}").convex:
            raise ValueError(f"h of {name} must be convex, got {h!r}")
        function, start = _as_function(K, f"K of {name}"), self.variables.start
        if not callable(function):
            raise TypeError(f"K of {name} must be a matrix, a linear function or None, got {type(K).__name__}")
        with torch.no_grad():
            image = function(self.variables.unpack(torch.zeros_like(start)))
        if not isinstance(image, Tensor):
            raise TypeError(f"K of {name} must return one tensor, got {type(image).__name__}")

        def on_vector(vector: Tensor) -> Tensor:
            return released(as_real(function(self.variables.unpack(vector))).reshape(-1).to(vector.dtype), vector)

        linear = LinearFunction(on_vector, start, f"K of {name}", inner=self.variables.dtype)
        size = linear.as_matrix().norm() or 1.0
        inner = ComposedSum(Variables(promote(image)))
        inner.add(h, name)
        inner.finish()
        self.smooth += [partial(_after, f, on_vector) for f in inner.smooth]
        for term in inner.terms + ([] if inner.g is None else [as_composition(inner.g)]):
            forward, adjoint = partial(_after, term.forward, on_vector), partial(_after, linear.adjoint, term.adjoint)
            self.terms.append(Composition(term.outer, forward, adjoint, term.norm * size))

    def finish(self) -> None:
        """Join the terms on x itself into g, as far as their sum has a prox in closed form."""
        if self._plain:
            joined, others = with_closed_prox(self._plain)
            self.terms += [as_composition(self.variables.operator(op, "g")) for op in others]
            self._add_whole(joined, "g")
            self._plain = []

    def f(self, x: Tensor) -> Tensor:
        """The sum of the smooth terms."""
        return sum((f(x) for f in self.smooth[1:]), self.smooth[0](x))

    def model(self, point: Iterate) -> Composite:
        """The problem with the multipliers of a point, for Newton's method and for gradients."""
        saddle = point.hidden
        duals = [None] * len(self.terms) if saddle is None else [pair.subgradient for pair in saddle.pairs]
        terms = [Term(term.outer, term.forward, y) for term, y in zip(self.terms, duals, strict=True)]
        landing = None if self.g is None else Term(self.g, None, saddle and saddle.subgradient)
        return Composite(point.x, self.smooth, terms + ([landing] if landing else []), landing, self.variables.dtype)

    def iterates(self, loop: Loop, check: bool = True, duals: Sequence[Tensor] | None = None) -> Iterator[Iterate]:
        """Those of the primal-dual method, as vectors. With `check`, Newton's method audits a small problem."""
        self.finish()
        f, x = self.f if self.smooth else None, self.variables.start
        gap = Gap(f, self.g, self.terms, x, self.known_convex)
        steps = PrimalDual(f and unread_gradient(f), self.g, self.terms).iterates(x, gap, duals)
        if check and len(x) <= LARGEST_DENSE:
            return Audit(self.model, loop, by_gap=True)(steps)
        return (replace(point, model=partial(self.model, point)) for point in steps)

    def solve(self, kind: type[R], loop: Loop, differentiable: bool) -> R:
        """Run the method, and return x in the structure of x0."""
        variables = self.variables
        result = loop.run(kind, variables.unpacked(self.iterates(loop)), x0=variables.unpack(variables.start))
        if differentiable:
            attach(result, loop, variables)
        return result


def _after(second: Map, first: Map, x: Tensor) -> Tensor:
    return second(first(x))
