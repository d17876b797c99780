"""A `Problem` as Newton's method sees it: its terms end to end, within bounds on x.

The augmented Lagrangian replaces each gₖ by its Moreau envelope at cₖ + y/ρ, which has a gradient. It is evaluated in
float64 whatever the user's dtype, since float32 cannot tell a flat valley from its floor.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.adapters import InDouble
from torchprox._core.operator import flatten
from torchprox._core.points import TINY, doubled, split
from torchprox.solvers._problem import FAR, Problem, finite_value, is_box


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


class Widened:
    """A problem in float64, near x. A home term that is a box becomes the bounds, and is kept exactly at every step.

    `curved` says that some cₖ is not linear, and `dtype` is that of a returned point.
    """

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.smooth, self.dtype = [in_double(f, x) for f in problem.smooth], problem.variables.dtype
        self.curved = any(term.is_curved for term in problem.terms)
        self.exact = not problem.others  # a returned point is then feasible
        self.lower, self.upper = (torch.full_like(doubled(x), end) for end in (-math.inf, math.inf))
        self.terms, self.landing, self.boxed = problem.terms, problem.home, None
        if problem.g is not None and is_box(problem.g):
            ends = (doubled(problem.g.prox(torch.full_like(x, end))) for end in (-FAR, FAR))
            self.lower, self.upper = (end.where(end.abs() < FAR / 2, end * math.inf) for end in ends)
            self.terms, self.landing, self.boxed = problem.others, None, problem.home
        images = [x if term.c is None else term.c(x).detach() for term in self.terms]
        self.sizes = [len(image) for image in images]
        self.maps = [term.c and in_double(term.c, x) for term in self.terms]
        self.proxes = [in_double(term.g.prox, image, TINY) for term, image in zip(self.terms, images, strict=True)]
        self.entrywise = all(term.g.separable for term in self.terms)

    def listed(self, stacked: Tensor) -> list[Tensor | None]:
        """Multipliers that lie end to end, as one for each of the problem's terms. The bounds have none."""
        multipliers: list[Tensor | None] = list(self.blocks(stacked))
        if self.boxed is not None:
            multipliers.insert(self.boxed, None)
        return multipliers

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
        found = [prox(part, steps if term.g.separable else float(steps[0])) for term, prox, part, steps in parts]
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
