"""One set on some tensors of a model, seen with the axes of their layers."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchprox import sets
from torchprox._core.operator import Set, check_operator
from torchprox._parameters.layers import (
    Layers,
    is_layer,
    named_layers,
    normalized_directions,
    swap_axes,
    swapped_groups,
    tensor_names,
)
from torchprox._parameters.operators import contains, prox_in_turn
from torchprox.calculus import Intersection

Target = Tensor | nn.Module | Iterable[Tensor | nn.Module]


@dataclass(eq=False)
class Constraint:
    """`weights` lie in `space` once `swap_axes` has turned each by its entry of `swaps`."""

    weights: list[Tensor]
    space: Set
    swaps: list[int]

    def turned(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Tensors shaped as the weights in the axes that the set sees, or the reverse."""
        return list(map(swap_axes, tensors, self.swaps)) if any(self.swaps) else tensors

    def project(self, points: Sequence[Tensor]) -> Sequence[Tensor]:
        """The projection of points that are shaped as the weights. Read each result before changing its point."""
        return self.turned(prox_in_turn(self.space, self.turned(points), 1.0))

    def holds(self) -> bool:
        """Whether the weights lie in the set."""
        return contains(self.space, self.turned(self.weights))


class _Entry(NamedTuple):
    tensor: Tensor
    name: str | None = None  # for messages; None for a bare tensor
    swap: int = 0
    is_bias: bool = False


def _module_entries(module: nn.Module, known_as: str | None) -> list[_Entry]:
    """A container stands for the layers in it. A module with a weight of its own, such as an embedding, for itself."""
    own_weight = not is_layer(module) and "weight" in dict(module.named_parameters(recurse=False))
    layers = {known_as or "": module} if own_weight or known_as is not None else named_layers(module)
    if not layers:
        raise ValueError(f"a constrained module must have a weight, or layers in it, got {type(module).__name__}")
    entries = []
    for path, layer in layers.items():
        weights, biases = tensor_names(layer)
        for key in weights + biases:
            name = f"{path}.{key}" if path else f"the {key} of {type(layer).__name__}({layer.extra_repr()})"
            is_bias = key in biases
            entries.append(_Entry(getattr(layer, key), name, 0 if is_bias else swapped_groups(layer), is_bias))
    return entries


def _entries(target: Any) -> list[_Entry]:
    items = [target] if isinstance(target, (Tensor, nn.Module)) or not isinstance(target, Iterable) else list(target)
    names = target.names if isinstance(target, Layers) else {}
    entries: dict[Tensor, _Entry] = {}  # a tied weight counts once
    items = [part for item in items for part in (item if isinstance(item, nn.ParameterList) else [item])]
    for item in items:
        if not isinstance(item, (Tensor, nn.Module)):
            raise ValueError(f"a constraint must be on the optimizer's own parameters or on modules, got {item!r}")
        for entry in _module_entries(item, names.get(item)) if isinstance(item, nn.Module) else [_Entry(item)]:
            entries.setdefault(entry.tensor, entry)
    return list(entries.values())


def _checked(entries: list[_Entry], space: Set) -> Constraint:
    """The constraint, once a dry run has shown that the set fits the shapes."""
    # Where all entries form one vector their order is nothing to the set, and turning them would only cost time.
    has_axes = not space.separable and (
        not space.joins_parameters or isinstance(space, (sets.GroupSparse, sets.GroupL1Ball, sets.RankBudget))
    )
    constraint = Constraint([e.tensor for e in entries], space, [e.swap if has_axes else 0 for e in entries])
    shells = constraint.turned([torch.empty(w.shape, dtype=w.dtype, device="meta") for w in constraint.weights])
    for entry, shell in zip(entries, shells, strict=True) if not space.joins_parameters else ():
        try:
            space.check_parameters([shell])
        except ValueError as error:
            if entry.name is None:
                raise
            hint = "tp.nn.layers(model, exclude=[...]) leaves a layer out"
            raise ValueError(f"{space!r} does not fit {entry.name}: {error}; {hint}") from None
    space.check_parameters(shells)
    return constraint


def _for_set(entries: list[_Entry], space: Set) -> list[Constraint]:
    takes_biases = isinstance(space, sets.GroupSparse) and space._by_rows
    entries = [entry for entry in entries if takes_biases or not entry.is_bias]
    if not (isinstance(space, sets.NM) and space.dim == -1):
        return [_checked(entries, space)]
    along_inputs = copy.copy(space)
    along_inputs.dim = 1
    kernels = [e for e in entries if e.name is not None and e.tensor.ndim > 2]
    others = [e for e in entries if e.name is None or e.tensor.ndim <= 2]
    return [_checked(part, term) for part, term in ((others, space), (kernels, along_inputs)) if part]


def _check_trainable(entries: list[_Entry], constraints: list[Constraint], names: dict[Tensor, str]) -> None:
    # N:M leaves every row a nonzero, and a rank survives the scaling of rows. Other sets do not survive v / ‖v‖.
    rescalable = all(isinstance(c.space, (sets.NM, sets.Rank, sets.RankBudget)) for c in constraints)
    used = {w for constraint in constraints for w in constraint.weights}
    directions = normalized_directions([e.tensor for e in entries if e.name is None and not rescalable], names)
    for entry in entries:
        if entry.tensor not in used:
            continue
        name = entry.name or names.get(entry.tensor) or f"a tensor of shape {tuple(entry.tensor.shape)}"
        computed = entry.tensor not in names and not isinstance(entry.tensor, nn.Parameter)
        if (computed and (entry.name or entry.tensor.grad_fn)) or entry.tensor in directions:
            raise ValueError(
                f"{name} is computed, or is under a parametrization such as weight_norm, and a constraint must be on "
                "the optimizer's own parameters as the model uses them; remove the parametrization, or add the set "
                "to it with tp.nn.constrain"
            )
        if not entry.tensor.requires_grad and (entry.tensor in names or isinstance(entry.tensor, nn.Parameter)):
            raise ValueError(
                f"{name} is frozen (requires_grad=False), and a constraint would change it; "
                "leave it out, or unfreeze it"
            )
        if entry.tensor not in names:
            raise ValueError(f"a constraint must be on the inner optimizer's own parameters, and {name} is not one")


def checked_pairs(pairs: Any) -> list[tuple[Target, Set | Iterable[Set]]]:
    """A user's list of constraints, if it is one."""
    listed = list(pairs) if isinstance(pairs, Iterable) else [pairs]
    for pair in listed:
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(f"constraints must be a list of (tensors, set) pairs, got a {type(pair).__name__} in it")
    return listed


def resolved(target: Target, spaces: Set | Iterable[Set]) -> tuple[list[_Entry], list[Constraint]]:
    """The tensors that a user's pair names, and the constraints that it stands for."""
    entries = _entries(target)
    if not entries:
        raise ValueError("a constraint must be on one or more of the model's own parameters, got none")
    listed = spaces if isinstance(spaces, (list, tuple)) else [check_operator(spaces, "a set", Set)]
    terms = [check_operator(term, "a set", Set) for term in Intersection(*listed).terms]
    return entries, [constraint for term in terms for constraint in _for_set(entries, term)]


def constraints_on(target: Target, spaces: Set | Iterable[Set], names: dict[Tensor, str]) -> list[Constraint]:
    """`resolved`, for training. `names` has the parameters that are trained."""
    entries, constraints = resolved(target, spaces)
    _check_trainable(entries, constraints, names)
    return constraints
