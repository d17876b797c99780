"""The constraints Dᵢx ∈ Cᵢ of a proximal distance problem, stacked as one: Dx ∈ C."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.operator import Operator, check_operator, flatten
from torchprox._core.points import split
from torchprox._core.set import Set
from torchprox.linalg._live import operand
from torchprox.linalg._maps import LinearMap, as_map
from torchprox.linalg._reductions import norm
from torchprox.solvers._run.variables import Variables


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


class Stack:
    """Block i of Dx is rootᵢ Dᵢx. The roots carry the weights, and with `balance` bring each Dᵢ to norm 1."""

    def __init__(self, variables: Variables, constraints: Any, balance: bool = True) -> None:
        given, x = listed_constraints(constraints), variables.start
        self.maps: list[LinearMap | None] = [None if c.map is None else as_map(c.map, "D").like(x) for c in given]
        pairs = zip(given, self.maps, strict=True)
        self.learned = [operand(c.map, "D") if getattr(c.map, "requires_grad", False) else m for c, m in pairs]
        self.spaces, self.roots, self.sizes, self.bound = [], [], [], 0.0
        for c, matrix in zip(given, self.maps, strict=True):
            if matrix is not None and matrix.shape[1] != len(x):
                raise ValueError(f"D must have a column for each of the {len(x)} entries of x0, got {matrix.shape}")
            size = 1.0 if matrix is None else matrix.norm() or 1.0
            image = variables if matrix is None else Variables(x.new_zeros(matrix.shape[0]).view(c.shape or -1))
            self.spaces.append(image.operator(check_operator(c.space, "each of constraints", Set), "constraints"))
            self.roots.append(math.sqrt(checks.number(c.weight, "weight", strict=True)) / (size if balance else 1.0))
            self.sizes.append(len(image.start))
            self.bound += (self.roots[-1] * size) ** 2  # on ‖D‖², and equal to it without maps
        self.adjoints = [None if m is None else m.T for m in self.maps]
        self.plain, self.convex = all(m is None for m in self.maps), all(s.convex for s in self.spaces)
        own = [i for i, m in enumerate(self.maps) if m is None and (len(self.maps) == 1 or not self.spaces[i].convex)]
        self.home = own[0] if len(own) == 1 else None  # the only set on x itself, or the only nonconvex one

    def forward(self, x: Tensor) -> Tensor:
        """Dx."""
        return flatten([_times(r, x if m is None else m @ x) for m, r in zip(self.maps, self.roots, strict=True)])

    def adjoint(self, v: Tensor) -> Tensor:
        """Dᵀv."""
        blocks = zip(self.adjoints, self.roots, split(v, self.sizes), strict=True)
        first, *rest = (_times(r, part if m is None else m @ part) for m, r, part in blocks)
        return sum(rest, first)

    def project(self, v: Tensor, step: float = 1.0) -> Tensor:
        """The projection on C."""
        blocks = zip(self.spaces, self.roots, split(v, self.sizes), strict=True)
        return flatten([_times(r, space.prox(_times(1 / r, part))) for space, r, part in blocks])

    def landing(self, nearest: Tensor) -> Tensor | None:
        """The x in the set `home`, from a point of C."""
        if self.home is None:
            return None
        part, root = split(nearest, self.sizes)[self.home], self.roots[self.home]
        return part if root == 1 else self.spaces[self.home].prox(part / root)

    def distance(self, x: Tensor) -> float:
        """From Dx to C, as a length in x."""
        image = self.forward(x)
        return norm(image - self.project(image)) / math.sqrt(self.bound)


def _times(factor: float, v: Tensor) -> Tensor:
    return v if factor == 1 else torch.mul(v, factor)
