"""The constraints Dᵢx ∈ Cᵢ of a proximal distance problem, and the squared distance to them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.operator import Operator, check_operator, flatten
from torchprox._core.points import split
from torchprox._core.set import Set
from torchprox.linalg._live import LiveMatrix, Matrix, operand
from torchprox.linalg._maps import as_map
from torchprox.linalg._reductions import norm
from torchprox.solvers._problem import Term
from torchprox.solvers._run.variables import Variables, released


@dataclass
class Constraint:
    """Dx ∈ space, as a constraint of `proximal_distance` or `problems.convex_program`.

    Args:
        space: The set.
        map: D: a dense or sparse matrix or a `linalg.LinearMap`, on the entries of x in row-major order. By default the
            identity.
        weight: That of the squared distance.
        shape: That of Dx, if the set is not one of vectors.

    Examples:
        >>> f = tp.losses.MaskedSquares([3.0, 1.0])
        >>> rising = tp.solvers.Constraint(tp.sets.Nonnegative(), torch.tensor([[-1.0, 1.0]]))
        >>> tp.solvers.proximal_distance(f, torch.zeros(2), rising).x.round(decimals=2)
        tensor([2., 2.])
    """

    space: Set
    map: Any = None
    weight: float = 1.0
    shape: tuple[int, ...] | None = None


def _constraint(given: Any) -> Constraint:
    """A set, or a tuple of a set with a weight, a map or both, in any order."""
    if isinstance(given, Constraint):
        return given
    parts = list(given) if isinstance(given, tuple) else [given]
    spaces: list[Any] = [p for p in parts if isinstance(p, Operator)]
    weights = [p for p in parts if isinstance(p, (int, float))]
    maps = [p for p in parts if not isinstance(p, (Operator, int, float))]
    if len(spaces) != 1 or len(weights) > 1 or len(maps) > 1:
        raise TypeError(f"each of constraints must be a set, (set, weight), (set, D) or a Constraint, got {given!r}")
    return Constraint(spaces[0], maps[0] if maps else None, weights[0] if weights else 1.0)


def listed_constraints(constraints: Any) -> list[Constraint]:
    """One constraint, or a list or a tuple of them, in any of their spellings."""
    several = isinstance(constraints, list) or (
        isinstance(constraints, tuple) and all(isinstance(c, (Set, Constraint, tuple)) for c in constraints)
    )
    if several and not constraints:
        raise ValueError("constraints must hold at least one set, got none")
    return [_constraint(c) for c in (constraints if several else [constraints])]


def _product(matrix: Matrix, x: Tensor) -> Tensor:
    return released(matrix.rows(x[None])[0], x) if isinstance(matrix, LiveMatrix) else matrix.like(x) @ x


def _term(given: Constraint, variables: Variables, balance: bool) -> Term:
    """With `balance`, the weight also brings D to norm 1."""
    x, space = variables.start, check_operator(given.space, "each of constraints", Set)
    weight = checks.number(given.weight, "weight", strict=True)
    if given.map is None:
        return Term(variables.operator(space, "constraints"), weight=weight)
    matrix = as_map(given.map, "D").like(x)
    if matrix.shape[1] != len(x):
        raise ValueError(f"D must have a column for each of the {len(x)} entries of x0, got {matrix.shape}")
    image, size = Variables(x.new_zeros(matrix.shape[0]).view(given.shape or -1)), matrix.norm() or 1.0
    forward = partial(_product, operand(given.map, "D") if getattr(given.map, "requires_grad", False) else matrix)
    weight = weight / size**2 if balance else weight
    return Term(image.operator(space, "constraints"), forward, matrix.T.__matmul__, size, weight=weight)


def constraint_terms(variables: Variables, constraints: Any, balance: bool = True) -> list[Term]:
    """The user's constraints, as the terms of a `Problem`."""
    return [_term(given, variables, balance) for given in listed_constraints(constraints)]


def landing_term(terms: Sequence[Term]) -> int | None:
    """The place of the only set, or of the only nonconvex one, if it is on x itself."""
    own = [k for k, term in enumerate(terms) if term.c is None and (len(terms) == 1 or not term.g.convex)]
    return own[0] if len(own) == 1 else None


class DistancePenalty:
    """dist(Dx, C)², where block i of Dx is cᵢ(x) times the root of that term's weight."""

    def __init__(self, terms: Sequence[Term], x: Tensor) -> None:
        self.terms, self.home = terms, landing_term(terms)
        self.roots, self.sizes = [math.sqrt(term.weight) for term in terms], [len(term.forward(x)) for term in terms]
        self.bound = sum(term.weight * term.norm**2 for term in terms)  # on ‖D‖², and equal to it without maps
        self.plain, self.convex = all(term.c is None for term in terms), all(term.g.convex for term in terms)

    def _blocks(self, v: Tensor) -> Iterator[tuple[Term, float, Tensor]]:
        return zip(self.terms, self.roots, split(v, self.sizes), strict=True)

    def forward(self, x: Tensor) -> Tensor:
        """Dx."""
        return flatten([_times(root, term.forward(x)) for term, root in zip(self.terms, self.roots, strict=True)])

    def adjoint(self, v: Tensor) -> Tensor:
        """Dᵀv."""
        first, *rest = (_times(root, term.backward(part)) for term, root, part in self._blocks(v))
        return sum(rest, first)

    def project(self, v: Tensor, step: float = 1.0) -> Tensor:
        """The projection on C."""
        return flatten([_times(r, term.g.prox(_times(1 / r, part))) for term, r, part in self._blocks(v)])

    def multipliers(self, v: Tensor, rho: float) -> list[Tensor]:
        """Those of the terms, where ρv is the penalty's gradient in Dx."""
        return [_times(rho * root, part) for _, root, part in self._blocks(v)]

    def landing(self, nearest: Tensor) -> Tensor | None:
        """The x in the set `home`, from a point of C."""
        if self.home is None:
            return None
        term, root, part = list(self._blocks(nearest))[self.home]
        return part if root == 1 else term.g.prox(part / root)

    def distance(self, x: Tensor) -> float:
        """From Dx to C, as a length in x."""
        image = self.forward(x)
        return norm(image - self.project(image)) / math.sqrt(self.bound)


def _times(factor: float, v: Tensor) -> Tensor:
    return v if factor == 1 else torch.mul(v, factor)
