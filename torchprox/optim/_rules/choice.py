"""Which rule takes a constraint's weights to their set, and why."""

from typing import NamedTuple

from torch import Tensor

from torchprox._core.structure import Structure, structure_of
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.layers import holds_matrices
from torchprox.calculus._sparse_grids import holds_zero
from torchprox.optim._inner import is_entrywise, searches_lines
from torchprox.optim._rules.base import Rule, Run
from torchprox.optim._rules.hold import Hold
from torchprox.optim._rules.latent import Latent
from torchprox.optim._rules.multiplier import Multiplier
from torchprox.optim._rules.refit import Refit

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


def _is_in_layers(constraint: WeightConstraint) -> bool:
    named = all(site.layer is not None and holds_matrices(site.layer) for site in constraint.sites)
    return named and all(w.numel() and not w.is_complex() for w in constraint.weights)


def methods_for(constraint: WeightConstraint, run: Run, overlaps: bool) -> list[str]:
    """The methods that can serve a constraint. The first can also keep the weights in the set once they land.

    `overlaps` says that another constraint has one of the same tensors.
    """
    space, weights, kind = constraint.space, constraint.weights, structure_of(constraint.space).kind
    is_simple = overlaps or run.schedule.paper or searches_lines(run.optimizer)
    refit = ["curvature"] if _is_in_layers(constraint) and not is_simple else []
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
    return ["projection" if space.separable and is_entrywise(run.optimizer) and not overlaps else "multiplier"]


def _long_reach(structure: Structure, other: str) -> float:
    """The reach from which "latent" is chosen over the other method."""
    if structure.kind == "support":
        return OVER_MASK if other == "mask" else OVER_CURVATURE
    levels = max(OVER_CURVATURE_ON_GRID) if structure.grid is None else structure.grid.levels
    return OVER_CURVATURE_ON_GRID.get(levels, OVER_CURVATURE_ON_FINE_GRID)


def choose(constraint: WeightConstraint, run: Run, methods: list[str], has_team: bool) -> Choice:
    """One of `methods_for` the constraint. Without a team, ranks would gather different statistics and drift apart."""
    schedule, home = run.schedule, methods[0]
    if schedule.method in methods:
        return Choice(schedule.method, "method= names it")
    if schedule.paper:
        return Choice(home, "rho= takes the paper's steps until the landing")
    if len(methods) == 1:
        return Choice(home, "no other serves this set on these tensors")
    if schedule.pull is not None:
        return Choice(home, "pull= is given")
    has_quick_copy = "latent" in methods and Latent(constraint, run, False).can_replay
    if schedule.capturable:
        return Choice("latent" if has_quick_copy else home, "capturable=True, and a replay cannot change its method")
    if "curvature" not in methods:
        method, reason = home, "the layers of the tensors are not known"
    elif not schedule.metric:
        method, reason = home, "metric=False"
    elif not has_team:
        method, reason = home, "neither DDP, FSDP2 nor group= says which ranks train these weights"
    else:
        method, reason = "curvature", "it keeps the most of a trained model"
    # Bare tensors often have an exact gradient, under which a mask settles sooner than a slow dense copy.
    if "latent" not in methods or method == "latent" or (method == "mask" and not has_quick_copy):
        return Choice(method, reason)
    return Choice(method, f"the steps are short, and {reason}", _long_reach(structure_of(constraint.space), method))
