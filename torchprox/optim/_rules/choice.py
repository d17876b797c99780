"""Which rule takes a constraint's weights to their set, and why."""

from typing import NamedTuple

from torch import Tensor

from torchprox._core.structure import Structure, structure_of
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.layers import EMBEDDINGS, holds_matrices
from torchprox.calculus._sparse_grids import holds_zero
from torchprox.compress._one_shot.targets import readers_of
from torchprox.optim._inner import groups_of, is_entrywise, optimizer_of, searches_lines
from torchprox.optim._rules.base import Rule, Run
from torchprox.optim._rules.hold import Hold
from torchprox.optim._rules.latent import Latent
from torchprox.optim._rules.multiplier import Multiplier
from torchprox.optim._rules.refit import Refit
from torchprox.optim._rules.spheres import is_sphere

METHODS = "auto", "latent", "curvature", "mask", "subspace"
RULES = {
    "projection": Rule,
    "mask": Hold,
    "subspace": Hold,
    "latent": Latent,
    "curvature": Refit,
    "multiplier": Multiplier,
}

# The reach from which latent weights do better than another method, as measured on small networks.
OVER_MASK, OVER_CURVATURE = 3.0, 5.5  # under a support
OVER_CURVATURE_ON_GRID = {2: 0.02, 3: 0.06, 4: 0.1}  # by its levels: few of them leave a projection little to work with
OVER_CURVATURE_ON_FINE_GRID = 0.3


class Choice(NamedTuple):
    """The method to start with and the reason for it. From the reach `latent_from` on, "latent" takes over."""

    method: str
    reason: str
    latent_from: float | None = None


def sparse_grid_weights(constraints: list[WeightConstraint]) -> set[Tensor]:
    """The weights with just one grid and then one support. Rounding keeps zeros, so one can follow the other."""
    spaces: dict[Tensor, list] = {}
    for constraint in constraints:
        for w in constraint.weights:
            spaces.setdefault(w, []).append(constraint.space)
    kinds = {w: [structure_of(space).kind for space in own] for w, own in spaces.items()}
    return {w for w, own in spaces.items() if kinds[w] == ["grid", "support"] and holds_zero(own[0])}


def _can_refit(constraint: WeightConstraint, run: Run) -> bool:
    """Whether `one_shot` can fit it, and the set is one that the weights come to gradually."""
    space, readers, trained = constraint.space, readers_of(constraint), groups_of(run.optimizer)
    if space.convex or space.moves_freely or not all(w.numel() and not w.is_complex() for w in constraint.weights):
        return False
    if readers:
        return all(w in trained and w.requires_grad for w in readers)
    return all(isinstance(s.layer, EMBEDDINGS) or (s.layer and holds_matrices(s.layer)) for s in constraint.sites)


def methods_for(constraint: WeightConstraint, run: Run, overlaps: bool) -> list[str]:
    """The methods that can serve a constraint. The first can also keep the weights in the set once they land.

    `overlaps` says that another constraint has one of the same tensors.
    """
    space, weights, kind = constraint.space, constraint.weights, structure_of(constraint.space).kind
    has_own_steps = run.schedule.paper or searches_lines(run.optimizer)
    is_simple = overlaps or has_own_steps
    # A joint fit to other sets on one tensor takes thousands of projections, so there only a support is refitted.
    refit = (
        ["curvature"] if _can_refit(constraint, run) and not (has_own_steps if kind == "support" else is_simple) else []
    )
    if kind == "support":
        has_layers = any(w.ndim > 1 for w in weights) and not any(w.is_complex() for w in weights)
        has_grid = run.supported.intersection(weights)  # whose latent weights are there already
        return ["mask", *refit, *(["latent"] if has_layers and not (is_simple or has_grid) else [])]
    if searches_lines(run.optimizer):
        return ["projection"]  # the envelope takes the steps, and needs only the projection
    if kind == "rank" and not overlaps:
        return ["subspace", *refit]
    if kind == "grid" and not is_simple:
        return ["latent", *refit]
    is_entrywise_too = space.separable and is_entrywise(optimizer_of(run.optimizer, weights)) and not overlaps
    is_on_sphere = is_sphere(constraint) and not is_simple and run.schedule.pull is None and run.schedule.land is None
    return ["projection" if is_entrywise_too or is_on_sphere else "multiplier", *refit]


def _long_reach(structure: Structure, other: str) -> float:
    """The reach from which "latent" is chosen over the other method."""
    if structure.kind == "support":
        return OVER_MASK if other == "mask" else OVER_CURVATURE
    levels = max(OVER_CURVATURE_ON_GRID) if structure.grid is None else structure.grid.levels
    return OVER_CURVATURE_ON_GRID.get(levels, OVER_CURVATURE_ON_FINE_GRID)


def choose(constraint: WeightConstraint, run: Run, methods: list[str], obstacle: str | None) -> Choice:
    """One of `methods_for` the constraint. `obstacle` says why it cannot be refitted after all."""
    schedule, home = run.schedule, methods[0]
    if schedule.method in methods and not (schedule.method == "curvature" and obstacle):
        return Choice(schedule.method, "method= names it")
    if schedule.method == "latent" and run.supported.intersection(constraint.weights):
        return Choice(home, "it masks the latent weights of the grid")
    if schedule.paper:
        return Choice(home, "rho= takes the paper's steps until the landing")
    if len(methods) == 1:
        return Choice(home, "no other serves this set on these tensors")
    if schedule.pull is not None:
        return Choice(home, "pull= is given")
    has_quick_copy = "latent" in methods and Latent(constraint, run, False).can_replay
    if "curvature" not in methods:
        method, reason = home, "the layers of the tensors are not known"
    elif not schedule.metric:
        method, reason = home, "metric=False"
    elif obstacle is not None:
        method, reason = home, obstacle
    else:
        method, reason = "curvature", "it keeps the most of a trained model"
    # Bare tensors often have an exact gradient, under which a mask settles sooner than a slow dense copy.
    if "latent" not in methods or method == "latent" or (method == "mask" and not has_quick_copy):
        return Choice(method, reason)
    return Choice(method, f"the steps are short, and {reason}", _long_reach(structure_of(constraint.space), method))
