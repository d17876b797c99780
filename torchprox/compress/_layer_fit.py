"""The new values of one matrix, from its moments and its sets."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.set import Set
from torchprox._parameters.fitting import Fit, Layout, fitted, is_scale_free, low_rank_factors, on_support_and_rank
from torchprox._parameters.team import Team
from torchprox.calculus._sparse_grids import holds_zero, is_grid
from torchprox.linalg._exact_product import exact_product
from torchprox.sets._sparse_low_rank import Factors


@dataclass
class Fitted:
    """A matrix or kernel, outputs first, and the factors of its low-rank part if it has one."""

    weight: Tensor
    factors: Factors | None = None


def has_factors(terms: list[Set], layout: Layout) -> bool:
    """Whether the matrix is fitted by its factors."""
    if not len(terms) == layout.groups == 1:
        return False
    return terms[0].only_rank is not None or terms[0].sparse_and_rank is not None


def may_equilibrate(terms: list[Set], layout: Layout) -> bool:
    """Whether each input may get a scale of its own."""
    return has_factors(terms, layout) or is_scale_free(terms)


def _by_factors(fit: Fit, space: Set, layout: Layout, outputs: Tensor | None, team: Team) -> Fitted:
    sparse = None
    if space.sparse_and_rank is not None:
        sparse, factors = on_support_and_rank(fit, *space.sparse_and_rank, layout)
    else:
        assert space.only_rank is not None
        metric = None if outputs is None else (outputs / outputs.mean()).view(-1, 1, 1)
        factors = low_rank_factors(fit, space.only_rank, layout, metric)
    # The factors are rounded first, so that thin layers and files in the model's dtype hold them exactly.
    left, right = (team.first(factor).to(layout.dtype) for factor in factors)
    weight = exact_product(left, right, layout.dtype)
    if sparse is not None:
        weight = (weight + team.first(sparse)).to(layout.dtype)
    return Fitted(weight.view(layout.seen), (left, right))


def fit_matrix(fit: Fit, terms: list[Set], layout: Layout, outputs: Tensor | None, team: Team) -> Fitted:
    """The same on every rank. `outputs` multiplies the errors of the outputs. A grid keeps the zeros that are there."""
    if has_factors(terms, layout):
        return _by_factors(fit, terms[0], layout, outputs, team)
    if not terms:
        weight = layout.whole(fit.free_solution()).to(layout.dtype)
    else:
        keeps_zeros = any(is_grid(term) and holds_zero(term) for term in terms)
        weight = fitted(fit, terms, layout, fit.dense != 0 if keeps_zeros else None, outputs)
    return Fitted(team.first(weight.to(torch.promote_types(weight.dtype, torch.float32))).to(layout.dtype))
