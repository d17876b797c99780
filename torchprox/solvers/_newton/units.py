"""The size of each variable, of each constraint and of the objective, from a few random products.

Each changes with the units of its own variable or constraint and with no other, so whatever is measured in them cannot
be fooled by a stiff direction.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.loop import normal
from torchprox.linalg._probing import Rows
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.solvers._newton.local import Local

PROBES = 8  # enough for a norm within a factor of two or three
ROUNDS, SPREAD = 8, 30  # each round of Ruiz's scaling halves the orders of magnitude between rows, down to this factor
NEAR_ZERO = 0.1  # a variable near zero gets this share of the move by which it alone would change the objective


def row_sizes(product: Rows, weights: Tensor, source: torch.Generator) -> Tensor:
    """The norms of the rows of A diag(weights)."""
    signs = normal(weights.expand(PROBES, -1), source).sign()
    return product(signs * weights).square().mean(0).sqrt()


def _curvatures(hessian: Rows, guess: Tensor, source: torch.Generator) -> Tensor:
    """The h for which the rows of H / √(h hᵀ) have unit norm: about its diagonal, and 0 for a row of zeros."""
    h = guess.where(guess > 0, 1.0)
    for _ in range(ROUNDS):
        sizes = row_sizes(hessian, h.rsqrt(), source) * h.rsqrt()
        live = sizes > 0
        h = torch.where(live, h * sizes, h)
        if not live.any() or sizes.max() < SPREAD * sizes[live].min():
            break
    return h * live


def _filled(sizes: Tensor) -> Tensor:
    """Zeros are replaced by the median of the others."""
    known = (sizes > 0) & sizes.isfinite()
    return sizes.where(known, sizes[known].median() if known.any() else 1.0)


@dataclass
class Units:
    """Over a move of `lengths`, the objective changes by about `value` and the entries of c by `rows`."""

    lengths: Tensor
    curvatures: Tensor
    rows: Tensor
    value: float

    @classmethod
    def at(cls, local: Local, source: torch.Generator, before: "Units | None" = None, settled: bool = False) -> "Units":
        """The units at a point. A length shrinks only at a `settled` one, and only as far as the objective allows:
        a variable that is small for now would otherwise get a penalty that keeps it small."""
        sizes, slope = local.x.abs(), local.slope.nan_to_num(0.0, 0.0, 0.0)
        h = _curvatures(local.F, 0 * sizes if before is None else before.curvatures, source)

        def change(lengths: Tensor) -> float:
            return norm(slope * lengths) + norm(h * lengths**2)

        at_zero = before is not None and not local.problem.landed(local.x, local.u).any()
        value = 0.0 if at_zero else change(sizes)
        if not value:  # the point has no size, so take what the best step in one variable would gain
            value = largest(torch.where(h > 0, slope**2 / h, 0.0))
        reach = NEAR_ZERO / (slope.abs() / value + (h / value).sqrt()) if value else torch.full_like(h, math.inf)
        if before is None:
            unknown = min(norm(sizes) / math.sqrt(len(sizes)), 1.0) or 1.0
            lengths = reach.where((h > 0) & reach.isfinite(), unknown)
        else:
            lengths = before.lengths.minimum(reach) if settled else before.lengths
        lengths = lengths.maximum(sizes)
        rows = _filled(row_sizes(local.J.forward, lengths, source) + local.miss.abs()) if len(local.c) else local.c
        value = change(lengths) or (norm(local.s * rows) if before is None else before.value)
        return cls(lengths, h, rows, value if 0 < value < math.inf else abs(local.value) or 1.0)

    @property
    def penalties(self) -> Tensor:
        """The ρ at which a violation of a row's own size costs as much as the objective changes."""
        return self.value / self.rows**2

    def rounding(self, local: Local, x: Tensor, eps: float) -> float:
        """How much rounding the entries of x by `eps` may change the objective, at a minimum."""
        slope = local.slope.nan_to_num(0.0, 0.0, 0.0)
        return eps * dot(slope.abs(), x.abs()) + eps**2 * dot(self.curvatures, x**2)
