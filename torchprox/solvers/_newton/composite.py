"""The problem that every general solver's can be written as: min f(x) + Σ gₖ(cₖ(x)), within bounds on x.

The augmented Lagrangian replaces each gₖ by its Moreau envelope at cₖ + y/ρ, which has a gradient. It is evaluated in
float64 whatever the user's dtype, since float32 cannot tell a flat valley from its floor.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._core.adapters import InDouble
from torchprox._core.operator import Operator, flatten
from torchprox._core.points import TINY, doubled, split
from torchprox.linalg._reductions import Map
from torchprox.solvers._methods.proximal_gradient import finite_value, is_indicator

FAR = 1e30  # a separable convex set is a box, whose bounds are the projections of ±FAR


@dataclass
class Term:
    """g(c(x)), where c is the identity unless it is given.

    `multiplier` is a guess of the subgradient of g at the answer. A nonconvex g keeps to its piece only for a penalty
    of at least `least_penalty`. `stiffness` multiplies each row's first penalty.
    """

    g: Operator
    c: Map | None = None
    multiplier: Tensor | None = None
    least_penalty: float = 0.0
    stiffness: Tensor | None = None

    @property
    def entrywise(self) -> bool:
        """Whether each entry may have a penalty of its own."""
        return self.g.separable


def in_double(function: Callable[..., Tensor], x: Tensor, *args: Any) -> Callable[..., Tensor]:
    """A function that takes x, as one that takes float64. If it insists on the dtype of x, it gets that."""

    def wide(*given: Any) -> Tensor:
        with InDouble():
            return doubled(function(*given))

    if x.dtype == doubled(x).dtype:
        return function
    try:
        wide(doubled(x), *args)
    except (RuntimeError, TypeError, ValueError, AssertionError):
        return lambda v, *rest: doubled(
            function(v.to(x), *(r.to(x) if isinstance(r, Tensor) and r.device != x.device else r for r in rest))
        )
    return wide


class Composite:
    """The functions in `smooth` add up to f. A returned point is an output of the prox of the term `landing`.

    If that term is a box, it becomes the bounds, and is kept exactly at every step. `curved` says that some cₖ is not
    linear, and `dtype` is that of a returned point.
    """

    def __init__(
        self,
        x: Tensor,
        smooth: Sequence[Map],
        terms: Sequence[Term],
        landing: Term | None,
        dtype: torch.dtype,
        curved: bool = False,
    ) -> None:
        self.smooth, self.dtype, self.curved = [in_double(f, x) for f in smooth], dtype, curved
        self.given, self.home = list(terms), landing
        self.lower, self.upper = (torch.full_like(doubled(x), end) for end in (-math.inf, math.inf))
        boxed = landing is not None and landing.entrywise and landing.g.convex and is_indicator(landing.g)
        if landing is not None and boxed:
            ends = (doubled(landing.g.prox(torch.full_like(x, end))) for end in (-FAR, FAR))
            self.lower, self.upper = (end.where(end.abs() < FAR / 2, end * math.inf) for end in ends)
        self.exact = all(term is landing for term in terms)  # a returned point is then feasible
        self.terms = [term for term in terms if not (boxed and term is landing)]
        self.landing = next((k for k, term in enumerate(self.terms) if term is landing), None)
        images = [x if term.c is None else term.c(x).detach() for term in self.terms]
        self.sizes = [len(image) for image in images]
        self.maps = [term.c and in_double(term.c, x) for term in self.terms]
        self.proxes = [in_double(term.g.prox, image, TINY) for term, image in zip(self.terms, images, strict=True)]
        self.entrywise = all(term.entrywise for term in self.terms)

    def with_multipliers(self, stacked: Tensor) -> "Composite":
        """The problem, with new multipliers in its terms."""
        for term, multiplier in zip(self.terms, self.blocks(stacked), strict=True):
            term.multiplier = multiplier
        return self

    def f(self, x: Tensor) -> Tensor:
        """The smooth part."""
        return sum((f(x) for f in self.smooth), x.new_zeros(()))

    def c(self, x: Tensor) -> Tensor:
        """Every cₖ(x), end to end."""
        if not self.maps:
            return x[:0]
        return flatten([x if c is None else c(x) for c in self.maps])

    def blocks(self, stacked: Tensor) -> Sequence[Tensor]:
        """Each term's part of a vector like c."""
        return split(stacked, self.sizes) if self.sizes else ()

    def prox(self, v: Tensor, rho: Tensor) -> Tensor:
        """The prox of every gₖ at the steps 1/ρ."""
        parts = zip(self.terms, self.proxes, self.blocks(v), self.blocks(1 / rho), strict=True)
        found = [prox(part, steps if term.entrywise else float(steps[0])) for term, prox, part, steps in parts]
        return flatten(found) if found else v

    def g(self, u: Tensor) -> float:
        """Σ gₖ, where indicators count as zero."""
        with InDouble():
            return sum(finite_value(term.g, part) for term, part in zip(self.terms, self.blocks(u), strict=True))

    def objective(self, x: Tensor) -> float:
        """f + Σ gₖ∘cₖ, where indicators count as zero."""
        return float(self.f(x).detach()) + self.g(self.c(x).detach())

    def clipped(self, x: Tensor) -> Tensor:
        """The nearest point within the bounds."""
        return x.clamp(self.lower, self.upper)

    def landed(self, x: Tensor, u: Tensor) -> Tensor:
        """The point to return. `u` is the output of `prox`."""
        return x if self.landing is None else self.blocks(u)[self.landing]
