"""The weight in a set that best solves one layer's problem."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core.operator import Set
from torchprox.calculus import Intersection
from torchprox.compress._moments import Fit
from torchprox.compress._quantized import Grids, Quantized, search
from torchprox.linalg._decompositions import thin_svd
from torchprox.solvers._methods.continuation import descend_entries, refit, split_squares

# Penalties, for a Gram matrix with a unit diagonal, and the steps at each. A support settles at a low penalty, and is
# then refitted exactly. Other sets have no such finish, so their penalty has to rise until the point stands still.
SUPPORT_SCHEDULE, SMALL_SCHEDULE = ((0.5, 6),), ((0.25, 8), (0.5, 14), (1.5, 4))
SMALL = 1 << 28  # multiplications in one step, below which a longer run costs next to nothing
OTHER_SCHEDULE = (0.1, 4), (0.2, 5), (0.4, 6), (0.7, 7), (1.2, 6), (2.5, 4), (6.0, 3)
RELAXATION = 1.3
TIGHT_AT = 0.6  # the share of the run over which a budget tightens
REFIT_STEPS, SMALL_REFIT_STEPS = 3, 12  # of conjugate gradients on a support
SWEEPS = 2  # of coordinate descent on a grid


@dataclass
class Shape:
    """The shape in which a set sees the weight, which the problem holds as (groups, outputs, inputs), and its dtype."""

    seen: torch.Size
    dtype: torch.dtype


def is_scale_free(terms: list[Set]) -> bool:
    """Whether the sets can be projected on when each input has a scale of its own."""
    supports = [term for term in terms if isinstance(term, sets.SupportSet)]
    others = [term for term in terms if not isinstance(term, sets.SupportSet)]
    return len(supports) <= 1 and len(others) <= 1 and all(t.separable or isinstance(t, Quantized) for t in others)


def low_rank_factors(fit: Fit, rank: int) -> tuple[Tensor, Tensor]:
    """Reduced-rank regression, which is exact: the free solution, projected on its outputs' principal axes."""
    root = torch.linalg.cholesky(fit.gram[0])
    whitened = torch.linalg.solve_triangular(root.T, fit.pull[0], upper=True, left=False)
    axes = thin_svd(whitened)[0][:, :rank]
    return axes, torch.linalg.solve_triangular(root, axes.T @ whitened, upper=False, left=False) / fit.scale[0]


def _on_support(fit: Fit, space: sets.SupportSet, shape: Shape) -> tuple[Tensor, Tensor]:
    mask = torch.ones_like(fit.pull, dtype=torch.bool)

    def project(v: Tensor, done: float) -> Tensor:
        nonlocal mask
        mask = space.support_masks([v.reshape(shape.seen)], min(1.0, done / TIGHT_AT))[0].reshape(v.shape)
        return v * mask

    is_small = fit.pull.numel() * fit.pull.shape[2] < SMALL
    schedule, steps = (SMALL_SCHEDULE, SMALL_REFIT_STEPS) if is_small else (SUPPORT_SCHEDULE, REFIT_STEPS)
    v = split_squares(fit.gram, fit.pull, fit.dense * fit.scale, project, schedule, RELAXATION)
    return refit(fit.gram, fit.pull, v, mask, steps) / fit.scale, mask


def _in_set(fit: Fit, start: Tensor, nearest: Callable[[Tensor], Tensor]) -> Tensor:
    def project(v: Tensor, _: float) -> Tensor:
        return nearest(v / fit.scale) * fit.scale

    return split_squares(fit.gram, fit.pull, start * fit.scale, project, OTHER_SCHEDULE, RELAXATION) / fit.scale


def _on_grids(fit: Fit, start: Tensor, mask: Tensor, space: Quantized, dtype: torch.dtype) -> Tensor:
    groups, top = space._groups, 2**space.bits - 1
    grids = search(groups(start), top, dtype, groups((fit.scale / fit.scale.max()).square().expand_as(start)))
    weight = _in_set(fit, start, lambda w: grids.nearest(groups(w * mask)).view(w.shape))
    scale, lowest = (t.view(*start.shape[:2], -1).mT.contiguous() for t in (grids.scale, grids.lowest))
    length, kept = start.shape[2] // scale.shape[1], mask.mT.contiguous()

    def nearest(column: Tensor, j: int) -> Tensor:
        own = Grids(scale[:, j // length], lowest[:, j // length], top)
        return own.nearest(column * kept[:, j] / fit.scale[..., j]) * fit.scale[..., j]

    weight = descend_entries(fit.gram, fit.pull, weight * fit.scale, nearest, SWEEPS) / fit.scale
    return grids.nearest(groups(weight)).view(start.shape)


def fitted(fit: Fit, terms: list[Set], shape: Shape) -> Tensor:
    """A weight in all of the sets, as they see it. A support is chosen first, and the other sets act within it."""
    support = (
        next((term for term in terms if isinstance(term, sets.SupportSet)), None) if is_scale_free(terms) else None
    )
    others, weight = [term for term in terms if term is not support], fit.dense
    mask = torch.ones_like(weight, dtype=torch.bool)
    if support is not None:
        weight, mask = _on_support(fit, support, shape)
    if len(others) == 1 and isinstance(others[0], Quantized):
        weight = _on_grids(fit, weight, mask, others[0], shape.dtype)
    elif others:
        space = others[0] if len(others) == 1 else Intersection(*others)

        def nearest(w: Tensor) -> Tensor:
            return space.prox_parameters([(w * mask).reshape(shape.seen)], 1.0)[0].reshape(w.shape)

        weight = nearest(_in_set(fit, weight, nearest).to(shape.dtype))
    return weight.to(shape.dtype).reshape(shape.seen)
