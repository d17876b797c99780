"""The prox of g(u) + Σ hₖ(Kₖu) by one iteration on the dual, with no iteration inside it.

This is the fast gradient projection of Beck and Teboulle, "Fast gradient-based algorithms for constrained total
variation image denoising and deblurring problems", for several terms.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.iterate import default_tol, outside_graphs, relative
from torchprox._core.operator import Composition, Operator
from torchprox._core.points import Points, promote, row_norms, split
from torchprox.functional._dual_steps import by_the_dual
from torchprox.functional._variation import IMAGE_TOL
from torchprox.linalg._functions import as_real, from_real


def as_composition(op: Operator) -> Composition:
    """An operator as the function of x itself that it is."""
    return Composition(op, lambda x: x, lambda y: y, 1.0)


@outside_graphs
def dual_prox(
    g: Operator | None, terms: Sequence[Composition], points: Points, step: Scalar, tol: float | None, max_iter: int
) -> Tensor:
    """The prox at `points`, whose batch dims come first, for one step size. The result is an output of g's prox."""
    x, count = promote(points.x), len(points.rows)
    blanks = [term.forward(torch.zeros_like(x)).detach() for term in terms]
    sizes = [as_real(blank).numel() // count for blank in blanks]
    # With these dual steps, the terms' maps together have a norm of at most 1.
    rates = [1 / (len(terms) * term.norm**2) for term in terms]
    length = row_norms(points.rows.detach())

    def unpacked(y: Tensor) -> list[Tensor]:
        return [from_real(part, blank) for part, blank in zip(split(y, sizes, 1), blanks, strict=True)]

    def packed(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([as_real(part).reshape(count, -1) for part in parts], 1)

    def primal(y: Tensor) -> Tensor:
        triples = zip(terms, rates, unpacked(y), strict=True)
        moved = x - sum(term.adjoint(part) * rate**0.5 for term, rate, part in triples)
        return moved if g is None else g.prox(moved, step)

    def forward(u: Tensor) -> Tensor:
        return packed([term.forward(u) * rate**0.5 for term, rate in zip(terms, rates, strict=True)])

    def conjugate_prox(y: Tensor) -> Tensor:
        """By Moreau's identity."""
        triples = zip(terms, rates, unpacked(y), strict=True)
        return y - packed([term.outer.prox(part / rate**0.5, step / rate) * rate**0.5 for term, rate, part in triples])

    def error(u: Tensor, move: Tensor) -> Tensor:
        return relative(row_norms(move), length + row_norms(points.to_rows(u)))

    tol = default_tol(x.dtype, *IMAGE_TOL) if tol is None else tol
    nearest = by_the_dual(primal, forward, conjugate_prox, packed(blanks), error, "the prox of a Sum", tol, max_iter)
    return points.finish(points.to_rows(nearest))
