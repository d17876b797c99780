"""The weight in a set that best solves one layer's least-squares problem. `one_shot` and training both use it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core.operator import GridShape
from torchprox._core.set import Set
from torchprox.calculus import Intersection
from torchprox.functional._grids import Grids, from_groups, has_halves, in_groups, search, short
from torchprox.functional._sparse_low_rank import begin, next_round
from torchprox.linalg._decompositions import thin_svd
from torchprox.solvers._methods.continuation import descend_entries, refit, split_squares

DEAD = 1e-3  # the spread that an input without any stands for, beside the median one
BAND = 256  # columns of the Gram matrix in one product, so that only its upper half is computed

# Penalties, for a Gram matrix with a unit diagonal, and the steps at each. A support settles at a low penalty, and is
# then refitted exactly. Other sets have no such finish, so their penalty has to rise until the point stands still.
SUPPORT_SCHEDULE, SMALL_SCHEDULE = ((0.5, 6),), ((0.25, 8), (0.5, 14), (1.5, 4))
SMALL = 1 << 28  # multiplications in one step, below which a longer run costs next to nothing
OTHER_SCHEDULE = (0.1, 4), (0.2, 5), (0.4, 6), (0.7, 7), (1.2, 6), (2.5, 4), (6.0, 3)
GRID_SCHEDULE = (0.05, 4), (0.1, 6), (0.17, 8), (0.27, 10), (0.42, 10), (0.65, 8), (1.0, 6), (2.0, 4), (5.0, 3)
SCALES_FIXED_AT = 0.7  # the share of that run after which a grid's scales stand still, so that its codes can settle
SPLIT_SCHEDULE, SPLIT_FINISHES = ((0.1, 12), (0.25, 14), (0.6, 8)), 2  # for a sparse part plus a low rank
RELAXATION = 1.3
TIGHT_AT = 0.6  # the share of the run over which a budget tightens
REFIT_STEPS, SMALL_REFIT_STEPS = 3, 12  # of conjugate gradients on a support
SWEEPS = 2  # of coordinate descent on a grid


@dataclass
class Fit:
    """min ⟨V, V gram⟩/2 − ⟨V, pull⟩ over V = weight × scale, for a batch of `Layout`'s parts. `dense` is the weight."""

    gram: Tensor
    pull: Tensor
    scale: Tensor
    dense: Tensor

    def only(self, kept: Tensor) -> "Fit":
        """The problem whose solution uses only the inputs that `kept` marks, as (parts, 1, width)."""
        gram = self.gram * (kept & kept.mT)
        gram.diagonal(0, 1, 2).copy_(self.gram.diagonal(0, 1, 2))
        return Fit(gram, self.pull * kept, self.scale, self.dense * kept)

    def free_solution(self) -> Tensor:
        """The best weight under no set."""
        return torch.cholesky_solve(self.pull.mT, torch.linalg.cholesky(self.gram)).mT / self.scale


@dataclass
class Layout:
    """How a weight, which its set sees in the shape `seen`, is cut into parts that each have a Gram matrix.

    Its outputs form `groups`, as in a grouped convolution. Its inputs form `blocks` of equal width, which are taken to
    be uncorrelated with each other. Zeros fill up the last block.
    """

    seen: torch.Size
    dtype: torch.dtype
    groups: int = 1
    blocks: int = 1

    def cut(self, weight: Tensor) -> Tensor:
        """The parts, as (groups × blocks, outputs, width)."""
        return cut_inputs(weight.reshape(self.groups, self.seen[0] // self.groups, -1), self.blocks)

    def whole(self, parts: Tensor) -> Tensor:
        """The inverse of `cut`."""
        rows = parts.unflatten(0, (self.groups, self.blocks)).transpose(1, 2).flatten(2)
        return rows[..., : self.seen[1:].numel()].reshape(self.seen)


def cut_inputs(rows: Tensor, blocks: int) -> Tensor:
    """(groups, rows, inputs) as (groups × blocks, rows, width)."""
    if blocks == 1:
        return rows
    padded = torch.nn.functional.pad(rows, (0, -rows.shape[2] % blocks))
    return padded.unflatten(2, (blocks, -1)).transpose(1, 2).flatten(0, 1)


def by_output(matrix: Tensor, factors: Tensor) -> Tensor:
    """A matrix or kernel, with each output multiplied by its factor."""
    return matrix * factors.view(-1, *[1] * (matrix.ndim - 1))


def add_to_gram(gram: Tensor, rows: Tensor) -> None:
    """Add rowsᵀ rows to the upper half of `gram`."""
    for start in range(0, rows.shape[2], BAND):
        gram[:, start : start + BAND, start:].baddbmm_(rows[..., start : start + BAND].mT, rows[..., start:])


def damping_for(inputs: int, rows: float, always: float, scarcity: float) -> float:
    """The pull to the dense weight, as a share of each input's variance. It is stronger when rows are few."""
    return always + scarcity * min(1.0, inputs / max(rows, 1))


def damped(gram: Tensor, cross: Tensor, weight: Tensor, share: float, rounding: Any, equilibrate: bool) -> Fit:
    """The problem min ‖X Wᵀ − Y‖² from gram = XᵀX and cross = YᵀX, with a pull to `weight` by `damping_for`'s share.

    An input whose square is not above `rounding` counts as dead. With `equilibrate` the result has a unit diagonal,
    and otherwise one scale for all inputs.
    """
    squares = gram.diagonal(0, 1, 2)[:, None]
    live = squares > rounding
    typical = squares[live].median() if live.any() else squares.new_ones(())
    squares = squares.where(live, DEAD**2 * typical)
    damping = squares * share
    scale = squares.sqrt() if equilibrate else squares.mean().sqrt().expand_as(squares)
    gram = gram * (live & live.mT)  # what a dead input shares with others is rounding too
    gram.diagonal(0, 1, 2).copy_((squares + damping)[:, 0])
    pull = cross * live + weight * (damping + squares * ~live)
    return Fit(gram.div_(scale).div_(scale.mT), pull / scale, scale, weight)


def is_scale_free(terms: list[Set]) -> bool:
    """Whether the sets can be projected on when each input has a scale of its own."""
    supports = [term for term in terms if isinstance(term, sets.SupportSet)]
    others = [term for term in terms if not isinstance(term, sets.SupportSet)]
    return len(supports) <= 1 and len(others) <= 1 and all(t.separable or t.scaled_grid is not None for t in others)


def _by_blocks(factors: Tensor, matrix: Tensor) -> Tensor:
    """The rows of a matrix, cut into blocks as wide as the factors."""
    return cut_inputs(matrix.mT[None], len(factors)).mT


def whitened(fit: Fit, outputs: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The free solution of a layer with one group, in units in which the inputs are white, and their Cholesky factors.

    `outputs` are the Cholesky factors of the blocks of a metric on the outputs.
    """
    root = torch.linalg.cholesky(fit.gram)
    white = torch.linalg.solve_triangular(root.mT, fit.pull, upper=True, left=False).transpose(0, 1).flatten(1)
    return white if outputs is None else (outputs.mT @ _by_blocks(outputs, white)).flatten(0, 1), root


def low_rank_factors(fit: Fit, rank: int, layout: Layout, outputs: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Reduced-rank regression, which is exact: the `whitened` solution, projected on its outputs' principal axes."""
    white, root = whitened(fit, outputs)
    left = thin_svd(white)[0][:, :rank]
    parts = cut_inputs((left.T @ white)[None], layout.blocks)
    right = (torch.linalg.solve_triangular(root, parts, upper=False, left=False) / fit.scale).transpose(0, 1).flatten(1)
    if outputs is not None:
        left = torch.linalg.solve_triangular(outputs.mT, _by_blocks(outputs, left), upper=True).flatten(0, 1)
    return left[: layout.seen[0]], right[:, : layout.seen[1:].numel()]


def _is_small(fit: Fit) -> bool:
    return fit.pull.numel() * fit.pull.shape[2] < SMALL


def on_mask(fit: Fit, start: Tensor, mask: Tensor) -> Tensor:
    """The best weight within a mask, from a start in the units of the problem."""
    return refit(fit.gram, fit.pull, start, mask, SMALL_REFIT_STEPS if _is_small(fit) else REFIT_STEPS) / fit.scale


def on_support(fit: Fit, choose: Callable[[Tensor, float], Tensor], layout: Layout) -> tuple[Tensor, Tensor]:
    """A sparse weight and its mask, in parts. `choose(scores, tightness)` gives the mask of the scores that stay."""
    mask = torch.ones_like(fit.pull, dtype=torch.bool)

    def project(v: Tensor, done: float) -> Tensor:
        nonlocal mask
        mask = layout.cut(choose(layout.whole(v), min(1.0, done / TIGHT_AT)))
        return v * mask

    schedule = SMALL_SCHEDULE if _is_small(fit) else SUPPORT_SCHEDULE
    v = split_squares(fit.gram, fit.pull, fit.dense * fit.scale, project, schedule, RELAXATION)
    return on_mask(fit, v, mask), mask


def _in_set(fit: Fit, start: Tensor, nearest: Callable[[Tensor], Tensor]) -> Tensor:
    def project(v: Tensor, _: float) -> Tensor:
        return nearest(v / fit.scale) * fit.scale

    return split_squares(fit.gram, fit.pull, start * fit.scale, project, OTHER_SCHEDULE, RELAXATION) / fit.scale


def on_support_and_rank(
    fit: Fit, support: sets.SupportSet, rank: int, layout: Layout
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """The sparse part and the two factors, for a layer with one group. Each projection starts from the last."""
    rank = min(rank, *fit.pull.shape[1:])

    def choose(scores: Tensor) -> Tensor:
        return support.support_masks([scores])[0]

    start = fit.dense * fit.scale
    split = begin(start[0], start[0] * choose(start[0]), rank, choose)

    def project(v: Tensor, _: float) -> Tensor:
        nonlocal split
        split = next_round(v[0], split, choose)
        return split.total()[None]

    split_squares(fit.gram, fit.pull, start, project, SPLIT_SCHEDULE, RELAXATION)
    sparse = split.sparse[None]
    mask = sparse != 0
    for _ in range(SPLIT_FINISHES):  # on a fixed support, each part is a plain fit to what the other leaves
        left, right = low_rank_factors(replace(fit, pull=fit.pull - sparse @ fit.gram), rank, layout)
        rest = replace(fit, pull=fit.pull - left @ (right * fit.scale @ fit.gram))
        sparse = on_mask(rest, sparse, mask) * fit.scale
    return (sparse / fit.scale)[0], (left, right)


def on_grids(fit: Fit, start: Tensor, mask: Tensor, shape: GridShape, layout: Layout) -> Tensor:
    """A quantized weight in parts, with zeros outside the mask."""
    width = layout.seen[1:].numel()

    def as_groups(parts: Tensor) -> Tensor:
        return in_groups(layout.whole(parts).flatten(1), shape.group, repeats=has_halves(shape.lowest))

    def as_parts(groups: Tensor) -> Tensor:
        return layout.cut(from_groups(groups, width))

    def project(v: Tensor, done: float) -> Tensor:
        groups = as_groups(v / fit.scale * mask)
        if done < SCALES_FIXED_AT:
            grids.scale = short(grids.best_scale(groups, importance), layout.dtype)
        return as_parts(grids.nearest(groups)) * fit.scale

    def for_each_entry(column: Tensor, fill: float) -> Tensor:
        return as_parts(column.expand_as(importance)).where(inside, fill)

    importance = as_groups((fit.scale / fit.scale.max()).square().expand_as(start))
    grids = search(as_groups(start), shape.levels - 1, layout.dtype, importance, shape.lowest)
    weight = split_squares(fit.gram, fit.pull, start * fit.scale, project, GRID_SCHEDULE, RELAXATION) / fit.scale
    inside = layout.cut(start.new_ones(layout.seen, dtype=torch.bool))
    entries = Grids(for_each_entry(grids.scale, 1.0), for_each_entry(grids.lowest, 0.0), grids.top, grids.halves)
    scaled = replace(entries, scale=entries.scale * fit.scale * mask)
    weight = descend_entries(fit.gram, fit.pull, weight * fit.scale, scaled, SWEEPS) / fit.scale
    return entries.nearest(weight)


def fitted(
    fit: Fit, terms: list[Set], layout: Layout, mask: Tensor | None = None, outputs: Tensor | None = None
) -> Tensor:
    """A weight in all of the sets, as they see it.

    A support is chosen first, within the `mask` if there is one, and the other sets act within it. `outputs` multiplies
    the errors of the outputs, which decides how they share the support.
    """
    supports = [term for term in terms if isinstance(term, sets.SupportSet) and is_scale_free(terms)]
    others = [term for term in terms if term not in supports]
    weight, mask = fit.dense, torch.ones_like(fit.dense, dtype=torch.bool) if mask is None else mask
    allowed = layout.whole(mask)

    def choose(scores: Tensor, tightness: float) -> Tensor:
        scores = scores if outputs is None else by_output(scores, outputs)
        return supports[0].support_masks([scores * allowed], tightness)[0] & allowed

    if supports:
        weight, mask = on_support(fit, choose, layout)
    if len(others) == 1 and others[0].scaled_grid is not None:
        weight = on_grids(fit, weight, mask, others[0].scaled_grid, layout)
    elif others:
        space = others[0] if len(others) == 1 else Intersection(*others)

        def nearest(w: Tensor) -> Tensor:
            return layout.cut(space.prox_parameters([layout.whole(w * mask)], 1.0)[0])

        weight = nearest(_in_set(fit, weight, nearest).to(layout.dtype))
    return layout.whole(weight.to(layout.dtype))
