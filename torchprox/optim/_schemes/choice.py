"""Which methods can serve a constraint. The choice goes by the set's public traits."""

from torch import Tensor

from torchprox._parameters.batches import entries
from torchprox._parameters.constraint import Constraint
from torchprox._parameters.layers import holds_matrices
from torchprox.calculus._sparse_grids import holds_zero, is_grid
from torchprox.optim._inner import is_entrywise, searches_lines
from torchprox.optim._schemes.base import Run, Scheme
from torchprox.optim._schemes.curvature_sets import (
    CurvatureGrid,
    CurvatureRank,
    CurvatureScaledGrid,
    CurvatureSharedRank,
    CurvatureSupport,
)
from torchprox.optim._schemes.global_cut import GlobalShrinkage
from torchprox.optim._schemes.latent_grid import LatentGrid
from torchprox.optim._schemes.low_rank import LowRank, RankMultiplier
from torchprox.optim._schemes.masking import Masking
from torchprox.optim._schemes.multiplier import Multiplier
from torchprox.optim._schemes.rising import PatternShrinkage, SupportShrinkage
from torchprox.optim._schemes.scaled_grid import ScaledLatentGrid
from torchprox.optim._schemes.shared_rank import SharedRank
from torchprox.sets._sparse import SupportSet

METHODS = "auto", "latent", "curvature", "mask", "subspace"


def sparse_grid_weights(constraints: list[Constraint]) -> set[Tensor]:
    """The weights with just one support and one grid. Rounding keeps zeros, so one can follow the other."""
    spaces: dict[Tensor, list] = {}
    for constraint in constraints:
        for w in constraint.weights:
            spaces.setdefault(w, []).append(constraint.space)
    pairs = {w: own for w, own in spaces.items() if len(own) == 2 and isinstance(own[1], SupportSet)}
    return {w for w, (grid, _) in pairs.items() if is_grid(grid) and holds_zero(grid)}


def _is_in_layers(constraint: Constraint) -> bool:
    named = all(site.layer is not None and holds_matrices(site.layer) for site in constraint.sites)
    return named and all(w.numel() and not w.is_complex() for w in constraint.weights)


def _latent_support(constraint: Constraint, space: SupportSet) -> type[Scheme]:
    if space.only_nonzeros(entries(constraint.weights)) is not None:
        return GlobalShrinkage
    return PatternShrinkage if PatternShrinkage.serves(constraint) else SupportShrinkage


def _all_schemes(constraint: Constraint, run: Run, overlaps: bool) -> list[type[Scheme]]:
    space, weights = constraint.space, constraint.weights
    is_simple = overlaps or run.schedule.paper or searches_lines(run.optimizer)
    if isinstance(space, SupportSet):
        if is_simple:
            return [Masking]
        has_layers = any(w.ndim > 1 for w in weights) and not any(w.is_complex() for w in weights)
        if not has_layers or run.supported.intersection(weights):  # a grid's latent weights are there already
            return [Masking, CurvatureSupport]
        return [Masking, CurvatureSupport, _latent_support(constraint, space)]
    if searches_lines(run.optimizer):
        return [Scheme]  # the envelope takes the steps, and needs only the projection
    if space.only_rank is not None:
        return [RankMultiplier] if overlaps else [LowRank, CurvatureRank]
    if space.factor_budget(entries(weights)) is not None and not overlaps:
        return [SharedRank, CurvatureSharedRank]
    if is_grid(space) and not is_simple:
        return [LatentGrid, CurvatureGrid] if space.scaled_grid is None else [ScaledLatentGrid, CurvatureScaledGrid]
    return [Scheme if space.separable and is_entrywise(run.optimizer) and not overlaps else Multiplier]


def schemes_for(constraint: Constraint, run: Run, overlaps: bool) -> dict[str, type[Scheme]]:
    """The schemes by name. The first is the home scheme, which can also keep the weights in the set once they land.

    `overlaps` says that another constraint has one of the same tensors.
    """
    found = {kind.name: kind for kind in _all_schemes(constraint, run, overlaps)}
    if run.schedule.paper or not _is_in_layers(constraint):
        found.pop("curvature", None)
    return found
