"""The weight in a set that best solves one layer's least-squares problem. `one_shot` and training both use it."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core.operator import GridShape
from torchprox._core.points import promote
from torchprox._core.set import Set
from torchprox._core.structure import Structure, structure_of
from torchprox._weights.continuation import descend_entries, refit, split_squares
from torchprox._weights.record import Record, grid_record
from torchprox._weights.statistics import Cutting, LayerStatistics, cut_inputs
from torchprox._weights.team import ALONE, Team
from torchprox.calculus import Intersection
from torchprox.calculus._sparse_grids import holds_zero
from torchprox.functional._low_bits.grids import SHIPPED, Grids, from_groups, has_halves, in_groups, search, short
from torchprox.functional._sparse_low_rank import begin, next_round
from torchprox.linalg._decompositions import thin_svd
from torchprox.linalg._exact_product import exact_product
from torchprox.sets._sparse import SupportSet

# Penalties, for a Gram matrix with a unit diagonal, and the steps at each. A support settles at a low penalty, and is
# then refitted exactly. Other sets have no such finish, so their penalty has to rise until the point stands still.
SUPPORT_SCHEDULE, SMALL_SCHEDULE = ((0.5, 6),), ((0.25, 8), (0.5, 14), (1.5, 4))
SMALL = 1 << 28  # multiplications in one step, below which a longer run costs next to nothing
OTHER_SCHEDULE = (0.1, 4), (0.2, 5), (0.4, 6), (0.7, 7), (1.2, 6), (2.5, 4), (6.0, 3)
GRID_SCHEDULE = (0.05, 4), (0.1, 6), (0.17, 8), (0.27, 10), (0.42, 10), (0.65, 8), (1.0, 6), (2.0, 4), (5.0, 3)
SCALES_FIXED_AT = 0.7  # the share of that run after which a grid's scales stand still, so that its codes can settle
SEARCH_PERIOD = 6  # steps between two searches for the scales of floats, which are too coarse to follow the weights
SPLIT_SCHEDULE, SPLIT_FINISHES = ((0.1, 12), (0.25, 14), (0.6, 8)), 2  # for a sparse part plus a low rank
RELAXATION = 1.3
TIGHT_AT = 0.6  # the share of the run over which a budget tightens
REFIT_STEPS, SMALL_REFIT_STEPS = 3, 12  # of conjugate gradients on a support
SWEEPS = 2  # of coordinate descent on a grid


class Fitted(NamedTuple):
    """A matrix or kernel, outputs first, and the factors or the grids that it was made from."""

    weight: Tensor
    record: Record = Record()


def _has_factors(terms: list[Set], layout: Cutting) -> bool:
    """Whether the matrix is fitted by its factors."""
    return len(terms) == layout.groups == 1 and structure_of(terms[0]).rank is not None


def _is_scale_free(terms: list[Set]) -> bool:
    """Whether the sets can be projected on when each input has a scale of its own."""
    others = [term for term in terms if not isinstance(term, SupportSet)]
    is_entrywise = all(term.separable or structure_of(term).grid is not None for term in others)
    return len(terms) - len(others) <= 1 and len(others) <= 1 and is_entrywise


def may_equilibrate(terms: list[Set], layout: Cutting) -> bool:
    """Whether each input may get a scale of its own."""
    return _has_factors(terms, layout) or _is_scale_free(terms)


def _by_blocks(factors: Tensor, matrix: Tensor) -> Tensor:
    """The rows of a matrix, cut into blocks as wide as the factors."""
    return cut_inputs(matrix.mT[None], len(factors)).mT


def whitened(statistics: LayerStatistics, outputs: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The free solution of a layer with one group, in units in which the inputs are white, and their Cholesky factors.

    `outputs` are the Cholesky factors of the blocks of a metric on the outputs.
    """
    root = torch.linalg.cholesky(statistics.gram)
    white = torch.linalg.solve_triangular(root.mT, statistics.pull, upper=True, left=False).transpose(0, 1).flatten(1)
    return white if outputs is None else (outputs.mT @ _by_blocks(outputs, white)).flatten(0, 1), root


def low_rank_factors(statistics: LayerStatistics, rank: int) -> tuple[Tensor, Tensor]:
    """Reduced-rank regression, which is exact: the `whitened` solution, projected on its outputs' principal axes."""
    layout, outputs = statistics.layout, statistics.outputs
    if outputs is not None and outputs.ndim == 1:
        outputs = (outputs / outputs.mean()).view(-1, 1, 1)
    white, root = whitened(statistics, outputs)
    left = thin_svd(white)[0][:, :rank]
    parts = cut_inputs((left.T @ white)[None], layout.blocks)
    right = (
        (torch.linalg.solve_triangular(root, parts, upper=False, left=False) / statistics.scale)
        .transpose(0, 1)
        .flatten(1)
    )
    if outputs is not None:
        left = torch.linalg.solve_triangular(outputs.mT, _by_blocks(outputs, left), upper=True).flatten(0, 1)
    return left[: layout.seen[0]], right[:, : layout.seen[1:].numel()]


def _is_small(statistics: LayerStatistics) -> bool:
    return statistics.pull.numel() * statistics.pull.shape[2] < SMALL


def on_mask(statistics: LayerStatistics, start: Tensor, mask: Tensor) -> Tensor:
    """The best weight within a mask, from a start in the units of the problem."""
    return (
        refit(
            statistics.gram, statistics.pull, start, mask, SMALL_REFIT_STEPS if _is_small(statistics) else REFIT_STEPS
        )
        / statistics.scale
    )


def on_support(statistics: LayerStatistics, choose: Callable[[Tensor, float], Tensor]) -> tuple[Tensor, Tensor]:
    """A sparse weight and its mask, in parts. `choose(scores, tightness)` gives the mask of the scores that stay."""
    layout, mask = statistics.layout, torch.ones_like(statistics.pull, dtype=torch.bool)

    def project(v: Tensor, done: float) -> Tensor:
        nonlocal mask
        mask = layout.cut(choose(statistics.weighted(layout.whole(v)), min(1.0, done / TIGHT_AT)))
        return v * mask

    schedule = SMALL_SCHEDULE if _is_small(statistics) else SUPPORT_SCHEDULE
    v = split_squares(
        statistics.gram, statistics.pull, statistics.dense * statistics.scale, project, schedule, RELAXATION
    )
    return on_mask(statistics, v, mask), mask


def _in_set(statistics: LayerStatistics, start: Tensor, nearest: Callable[[Tensor], Tensor]) -> Tensor:
    def project(v: Tensor, _: float) -> Tensor:
        return nearest(v / statistics.scale) * statistics.scale

    return (
        split_squares(statistics.gram, statistics.pull, start * statistics.scale, project, OTHER_SCHEDULE, RELAXATION)
        / statistics.scale
    )


def _on_support_and_rank(
    statistics: LayerStatistics, support: SupportSet, rank: int
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """The sparse part and the two factors, for a layer with one group. Each projection starts from the last."""
    rank = min(rank, *statistics.pull.shape[1:])

    def choose(scores: Tensor) -> Tensor:
        return support.support_masks([scores])[0]

    start = statistics.dense * statistics.scale
    split = begin(start[0], start[0] * choose(start[0]), rank, choose)

    def project(v: Tensor, _: float) -> Tensor:
        nonlocal split
        split = next_round(v[0], split, choose)
        return split.total()[None]

    split_squares(statistics.gram, statistics.pull, start, project, SPLIT_SCHEDULE, RELAXATION)
    sparse = split.sparse[None]
    mask = sparse != 0
    for _ in range(SPLIT_FINISHES):  # on a fixed support, each part is a plain fit to what the other leaves
        left, right = low_rank_factors(
            replace(statistics, pull=statistics.pull - sparse @ statistics.gram, outputs=None), rank
        )
        rest = replace(statistics, pull=statistics.pull - left @ (right * statistics.scale @ statistics.gram))
        sparse = on_mask(rest, sparse, mask) * statistics.scale
    return (sparse / statistics.scale)[0], (left, right)


def on_grids(statistics: LayerStatistics, start: Tensor, mask: Tensor, shape: GridShape) -> tuple[Tensor, Grids]:
    """A quantized weight in parts, with zeros outside the mask, and the grid of each of its groups."""
    layout, width = statistics.layout, statistics.layout.seen[1:].numel()

    def as_groups(parts: Tensor) -> Tensor:
        return in_groups(layout.whole(parts).flatten(1), shape.group, repeats=has_halves(shape.lowest))

    def as_parts(groups: Tensor) -> Tensor:
        return layout.cut(from_groups(groups, width))

    def project(v: Tensor, done: float) -> Tensor:
        groups = as_groups(v / statistics.scale * mask)
        if done < SCALES_FIXED_AT and shape.floats is None:
            grids.scale = short(grids.best_scale(groups, importance), SHIPPED)
        elif done < SCALES_FIXED_AT and next(calls) % SEARCH_PERIOD == 0:
            grids.scale = search(groups, shape, SHIPPED, importance).scale
        return as_parts(grids.nearest(groups)) * statistics.scale

    def for_each_entry(column: Tensor, fill: float) -> Tensor:
        return as_parts(column.expand_as(importance)).where(inside, fill)

    importance = as_groups((statistics.scale / statistics.scale.max()).square().expand_as(start))
    grids, calls = search(as_groups(start), shape, SHIPPED, importance), itertools.count(1)
    weight = (
        split_squares(statistics.gram, statistics.pull, start * statistics.scale, project, GRID_SCHEDULE, RELAXATION)
        / statistics.scale
    )
    inside = layout.cut(start.new_ones(layout.seen, dtype=torch.bool))
    entries = replace(grids, scale=for_each_entry(grids.scale, 1.0), lowest=for_each_entry(grids.lowest, 0.0))
    scaled = replace(entries, scale=entries.scale * statistics.scale * mask)
    weight = (
        descend_entries(statistics.gram, statistics.pull, weight * statistics.scale, scaled, SWEEPS) / statistics.scale
    )
    return entries.nearest(weight), grids


def _by_factors(statistics: LayerStatistics, structure: Structure, team: Team) -> Fitted:
    sparse, rank, layout = None, structure.rank or 0, statistics.layout
    if structure.kind == "sum":
        sparse, factors = _on_support_and_rank(statistics, structure.sparse, rank)
    else:
        factors = low_rank_factors(statistics, rank)
    # The factors are rounded first, so that thin layers and files in the model's dtype hold them exactly.
    left, right = (team.first(factor).to(layout.dtype) for factor in factors)
    weight = exact_product(left, right, layout.dtype)
    if sparse is not None:
        weight = (weight + team.first(sparse)).to(layout.dtype)
    return Fitted(weight.view(layout.seen), Record(factors=(left, right)))


def _by_projections(statistics: LayerStatistics, terms: list[Set]) -> tuple[Tensor, Record]:
    """The weight in parts. A support is chosen first, and the other sets act within it."""
    layout, weight = statistics.layout, statistics.dense
    supports = [term for term in terms if isinstance(term, SupportSet) and _is_scale_free(terms)]
    others = [term for term in terms if term not in supports]
    keeps_zeros = any(structure_of(term).kind == "grid" and holds_zero(term) for term in terms)
    mask = weight != 0 if keeps_zeros else torch.ones_like(weight, dtype=torch.bool)
    allowed = layout.whole(mask)

    def choose(scores: Tensor, tightness: float) -> Tensor:
        return supports[0].support_masks([scores * allowed], tightness)[0] & allowed

    if supports:
        weight, mask = on_support(statistics, choose)
    if not others:
        return weight, Record()
    space = others[0] if len(others) == 1 else Intersection(*others)
    if (shape := structure_of(space).grid) is not None:
        weight, grids = on_grids(statistics, weight, mask, shape)
        return weight, grid_record(grids, shape, layout.seen[0])

    def nearest(w: Tensor) -> Tensor:
        return layout.cut(space.prox_parameters([layout.whole(w * mask)], 1.0)[0])

    return nearest(_in_set(statistics, weight, nearest).to(layout.dtype)), Record()


def fit(statistics: LayerStatistics, terms: list[Set], team: Team = ALONE) -> Fitted:
    """The best weight in all of the sets, the same on every rank. A grid keeps the zeros that are there."""
    layout = statistics.layout
    if _has_factors(terms, layout):
        return _by_factors(statistics, structure_of(terms[0]), team)
    if terms:
        parts, record = _by_projections(statistics, terms)
    else:
        free = torch.cholesky_solve(statistics.pull.mT, torch.linalg.cholesky(statistics.gram)).mT
        parts, record = free / statistics.scale, Record()
    weight = promote(layout.whole(parts).to(layout.dtype))  # collectives on the CPU lack some half types
    return Fitted(team.first(weight).to(layout.dtype), record)
