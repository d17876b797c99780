"""The weights that `one_shot` is to change, each with its sets, checked before any is touched."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import sets
from torchprox._core.operator import Set
from torchprox._parameters.constraint import Constraint, Site, checked_pairs, resolved
from torchprox._parameters.layers import holds_matrices, is_layer, swap_axes, swapped_groups, tensor_names

UNFIT = "one_shot does not fit recurrent layers, fused experts or their routers"


@dataclass(eq=False)
class Target:
    """`bias` may be refitted. `row_bias` has to vanish with a row, as `GroupSparse` asks."""

    name: str
    weight: Tensor
    swap: int
    bias: Tensor | None
    terms: list[Set] = field(default_factory=list)
    row_bias: Tensor | None = None

    @property
    def seen(self) -> Tensor:
        """The weight, outputs first."""
        return swap_axes(self.weight.detach(), self.swap)


class _Turned(Set):
    """A set that was put on a weight as it is stored, inputs first, for that weight with its outputs first."""

    def __init__(self, space: Set, swap: int) -> None:
        self.space, self.swap, self.convex, self.separable = space, swap, space.convex, space.separable

    def project(self, x: Tensor) -> Tensor:
        return swap_axes(self.space.prox_parameters([swap_axes(x, self.swap)], 1.0)[0], self.swap)


class _TurnedSupport(_Turned, sets.SupportSet):
    space: sets.SupportSet

    def support_masks(self, scores: Any, tightness: float = 1.0) -> list[Tensor]:
        return [swap_axes(self.space.support_masks([swap_axes(scores[0], self.swap)], tightness)[0], self.swap)]


def add_term(target: Target, space: Set, swap: int) -> None:
    """Put a set on the target, which it sees turned by `swap`."""
    if swap != target.swap:
        space = (_TurnedSupport if isinstance(space, sets.SupportSet) else _Turned)(space, target.swap)
    target.terms.append(space)


def _target(weight: Tensor, owners: dict[Tensor, list[tuple[str, nn.Module, str]]]) -> Target:
    if weight not in owners:
        raise ValueError(
            f"a constrained weight of shape {tuple(weight.shape)} is not a parameter of the model; if it is computed, "
            "as under weight_norm, remove that parametrization first"
        )
    name, layer, _ = owners[weight][0]
    for other, module, key in owners[weight]:
        if not (is_layer(module) and key in tensor_names(module)[0]):
            layers = [path for path, owner, _ in owners[weight] if is_layer(owner) and path != other]
            tied = f", and {layers[0]} is tied to it" if layers else ""
            raise ValueError(
                f"{other} is not the weight of a Linear or a convolution{tied}; "
                "tp.nn.layers(model, exclude=[...]) leaves a layer out"
            )
    if not weight.is_floating_point() or weight.is_meta or not weight.isfinite().all():
        raise ValueError(f"{name} must hold finite real numbers")
    bias = next((getattr(layer, key) for key in tensor_names(layer)[1]), None)
    return Target(name, weight, swapped_groups(layer), bias if len(owners.get(bias, ())) == 1 else None)  # type: ignore[arg-type]


def _check_zero(target: Target, spaces: list[Set]) -> None:
    for space in spaces if any(isinstance(space, sets.SupportSet) for space in spaces) else ():
        if space.separable and space.project(torch.zeros_like(target.weight)).any():
            raise ValueError(f"{space!r} must hold zero, since {target.name} is also to be sparse")


def _is_unfit(_: Tensor, site: Site) -> bool:
    return site.layer is not None and holds_matrices(site.layer) and not is_layer(site.layer)


def targets_of(model: nn.Module, pairs: Any) -> tuple[dict[Tensor, Target], list[Constraint]]:
    """The targets, and the constraints that share a budget among several, which are not yet in their `terms`."""
    owners: dict[Tensor, list[tuple[str, nn.Module, str]]] = defaultdict(list)
    for path, module in model.named_modules():
        for key, parameter in module.named_parameters(recurse=False):
            owners[parameter].append((f"{path}.{key}".lstrip("."), module, key))
    targets: dict[Tensor, Target] = {}
    shared, spaces = [], defaultdict(list)
    for constraint in (c for target, space in checked_pairs(pairs) for c in resolved(target, space, _is_unfit, UNFIT)):
        space, listed = constraint.space, set(constraint.weights)
        by_rows = isinstance(space, sets.GroupSparse) and space._by_rows
        kept = constraint.part(i for i, w in enumerate(constraint.weights) if w.ndim > 1 or not by_rows)
        joint = space.joins_parameters and (len(kept.weights) > 1 or isinstance(space, sets.RankBudget))
        for weight, swap in zip(kept.weights, kept.swaps, strict=True):
            target = targets[weight] = targets.get(weight) or _target(weight, owners)
            target.row_bias = target.bias if by_rows and target.bias in listed else target.row_bias
            spaces[target].append(space)
            if not joint:
                plain = isinstance(space, sets.Rank) and weight.ndim == 2  # a transpose has the same rank
                add_term(target, space, target.swap if plain else swap)
        shared += [kept] if joint else []
    if not targets:
        raise ValueError("constraints must hold at least one (layers, set) pair, got none")
    for target, own in spaces.items():
        _check_zero(target, own)
    return targets, shared
