"""The problem that every general solver takes: min f(x) + Σ gₖ(cₖ(x)), on the vector of the user's variables.

A method reads what it needs from it, and yields `Iterate`s with a multiplier for each term. The second opinion and the
implicit gradient take the same problem at such a point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.loop import Iterate
from torchprox._core.operator import Operator
from torchprox._core.set import Set
from torchprox.linalg._autograd import with_gradient
from torchprox.linalg._reductions import Map, unread
from torchprox.solvers._run.variables import Variables

FAR = 1e30  # a separable convex set is a box, whose bounds are the projections of ±FAR


def is_indicator(g: Operator) -> bool:
    """Whether g is a set, or sets on the parts of a vector."""
    return isinstance(g, Set) or getattr(g, "is_set", False)


def is_box(g: Operator) -> bool:
    """Whether g only bounds each entry."""
    return is_indicator(g) and g.separable and g.convex


def unread_value(g: Operator | None, x: Tensor) -> Scalar:
    """g at an output of its prox, left on the device. For a set that is zero."""
    return 0.0 if g is None or is_indicator(g) else unread(g.finite_total(x))


def finite_value(g: Operator | None, x: Tensor) -> float:
    """`unread_value`, as a number."""
    return float(unread_value(g, x))


@dataclass(eq=False)
class Term:
    """g(c(x)), where c is the identity unless it is given."""

    g: Operator
    c: Map | None = None
    adjoint: Map | None = None  # of a linear c, for the methods that need it
    norm: float = 1.0  # at least that of a linear c
    is_curved: bool = False  # whether c is not linear
    weight: float = 1.0  # multiplies a method's penalty on this term
    stiffness: Tensor | None = None  # multiplies the first penalty of Newton's method on each row
    multiplier: Tensor | None = None  # a guess of the subgradient of g at the answer
    least_penalty: float = 0.0  # under which a nonconvex g would not keep to its piece

    def forward(self, x: Tensor) -> Tensor:
        """c(x)."""
        return x if self.c is None else self.c(x)

    def backward(self, y: Tensor) -> Tensor:
        """cᵀy."""
        return y if self.adjoint is None else self.adjoint(y)


@dataclass
class Problem:
    """The functions in `smooth` add up to f. A returned point is an output of the prox of the term numbered `home`."""

    variables: Variables
    smooth: list[Map] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    home: int | None = None
    f_is_convex: bool = False  # as far as is known, which a bound needs

    @classmethod
    def of(cls, variables: Variables, smooth: Sequence[Map], g: Operator | None) -> "Problem":
        """min f + g."""
        return cls(variables, list(smooth)) if g is None else cls(variables, list(smooth), [Term(g)], 0)

    @property
    def g(self) -> Operator | None:
        """The operator of the home term."""
        return None if self.home is None else self.terms[self.home].g

    @property
    def others(self) -> list[Term]:
        """Every term but that one."""
        return [term for k, term in enumerate(self.terms) if k != self.home]

    def f(self, x: Tensor) -> Tensor:
        """The smooth part."""
        first, *rest = [f(x) for f in self.smooth] or [x.new_zeros(())]
        return sum(rest, first)

    def at(self, point: Iterate) -> "Problem":
        """With the multipliers and the penalty of a point in its terms.

        A last term on x itself needs no multiplier from the method, since ∇f + Σ Jₖᵀyₖ = 0 gives it.
        """
        given = list(point.multipliers)
        if len(given) == len(self.terms) - 1 and self.terms[-1].c is None:
            pairs = [(term, y) for term, y in zip(self.terms, given, strict=False) if y is not None]
            given.append(-with_gradient(lambda x: sum((t.forward(x) @ y for t, y in pairs), self.f(x)))(point.x)[1])
        given += [None] * (len(self.terms) - len(given))
        terms = [
            replace(term, multiplier=y, least_penalty=0.0 if term.g.convex else point.penalty * term.weight)
            for term, y in zip(self.terms, given, strict=True)
        ]
        return replace(self, terms=terms)
