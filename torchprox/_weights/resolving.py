"""From the user's pairs of modules and sets to checked constraints on tensors."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchprox._core.convexity import correct_convexity
from torchprox._core.operator import check_operator
from torchprox._core.set import Set
from torchprox._weights.constraint import Site, WeightConstraint
from torchprox._weights.layers import (
    Layers,
    expert_names,
    holds_matrices,
    is_layer,
    matrix_layers,
    swapped_groups,
    tensor_names,
    warn_left_out,
)
from torchprox.calculus import Intersection

Target = Tensor | nn.Module | Iterable[Tensor | nn.Module]
T = TypeVar("T")
Entries = dict[Tensor, Site]


def layer_entries(layer: nn.Module, path: str, listed: Layers | None) -> Entries:
    """The sites of a layer's own weights and biases."""
    weights, biases = tensor_names(layer)
    keys, entries = weights + biases, {}
    if isinstance(layer, (nn.RNNBase, nn.RNNCellBase)):
        keys.sort(key=lambda key: key.replace("bias", "weight"))  # a bias belongs to the weight that it follows
    for key in keys:
        tensor, is_bias, own_bias = getattr(layer, key), key in biases, key.replace("weight", "bias")
        entries[tensor] = Site(
            name=f"{path}.{key}" if path else f"the {key} of {type(layer).__name__}({layer.extra_repr()})",
            layer=layer,
            swap=0 if is_bias else swapped_groups(layer),
            stacked=key in expert_names(layer),
            is_bias=is_bias,
            bias_key=own_bias if own_bias in biases and not is_bias else "",
            is_table=listed is not None and tensor in listed.tables,
            optional=bool(path) and not is_layer(layer),
            key=key,
        )
    return entries


def _module_entries(module: nn.Module, listed: Layers | None) -> list[Entries]:
    """A container stands for the layers in it. A module with a weight of its own, such as an embedding, for itself."""
    if listed is not None and module in listed.names:
        return [layer_entries(module, listed.names[module], listed)]
    if not holds_matrices(module) and "weight" in dict(module.named_parameters(recurse=False)):
        return [layer_entries(module, "", None)]
    layers = matrix_layers(module, mention_embeddings=True)
    if not layers:
        raise ValueError(f"a constrained module must have a weight, or layers in it, got {type(module).__name__}")
    return [layer_entries(layer, path, layers) for layer, path in layers.names.items()]


def _entries(target: Any) -> Entries:
    items = [target] if isinstance(target, (Tensor, nn.Module)) or not isinstance(target, Iterable) else list(target)
    items = [part for item in items for part in (item if isinstance(item, nn.ParameterList) else [item])]
    entries: Entries = {}
    for item in items:
        if isinstance(item, nn.Module):
            found = _module_entries(item, target if isinstance(target, Layers) else None)
        elif isinstance(item, Tensor):
            found = [{item: Site()}]
        else:
            raise ValueError(f"a constraint must be on the optimizer's own parameters or on modules, got {item!r}")
        for tensor, site in (pair for own in found for pair in own.items()):
            if tensor not in entries or entries[tensor].is_table:  # a tied weight counts once
                entries[tensor] = site
    return entries


def _shells(constraint: WeightConstraint) -> Sequence[Tensor]:
    return constraint.turned([torch.empty(w.shape, dtype=w.dtype, device="meta") for w in constraint.weights])


class Misfit(ValueError):
    """Sets that do not fit their layers, with one of the `causes` for each."""

    def __init__(self, causes: list[str]) -> None:
        super().__init__(causes)
        self.causes = causes

    def __str__(self) -> str:
        return ";\n".join(self.causes) + "; tp.nn.layers(model, exclude=[...]) leaves a layer out"


def all_fitting(resolve: Callable[..., list[T]], jobs: Iterable[tuple[Any, ...]]) -> list[T]:
    """The results of `resolve(*job)` for all jobs, or one error that lists every layer that a set does not fit."""
    found: list[T] = []
    causes: list[str] = []
    for job in jobs:
        try:
            found += resolve(*job)
        except Misfit as misfit:
            causes += misfit.causes
    if causes:
        raise Misfit(causes)
    return found


def _checked(entries: Entries, space: Set) -> list[WeightConstraint]:
    """The constraint, once a dry run has shown that the set fits the shapes. There is none if no tensor is left."""
    constraint, fitting = WeightConstraint(list(entries), space, list(entries.values())), []
    causes = []
    for i, site in enumerate(constraint.sites):
        try:
            if not space.joins_parameters:
                space.check_parameters(_shells(constraint.part([i]))[:1])
            fitting.append(i)
        except ValueError as error:
            if site.name is None:
                raise
            if site.optional:
                warn_left_out([site.name], f"{space!r} does not fit it: {error}")
            else:
                causes.append(f"{space!r} does not fit {site.name}: {error}")
    if causes:
        raise Misfit(causes)
    constraint = constraint.part(fitting)
    space.check_parameters(_shells(constraint))
    return [constraint] if constraint.weights else []


def _for_set(entries: Entries, space: Set) -> list[WeightConstraint]:
    entries = {tensor: site for tensor, site in entries.items() if space.takes_biases or not site.is_bias}
    parts, on_kernels = [(entries, space)], space.on_kernels()
    if on_kernels is not space:
        kernels = {t: site for t, site in entries.items() if site.layer is not None and t.ndim > 2 and not site.stacked}
        parts = [({t: site for t, site in entries.items() if t not in kernels}, space), (kernels, on_kernels)]
    return all_fitting(_checked, [(part, term) for part, term in parts if part])


def _is_direction(name: str, names: set[str]) -> bool:
    """Whether this is the name of the v of `weight_norm`, whose weight is g v / ‖v‖."""
    return name.endswith(".original1") or (name.endswith("_v") and f"{name[:-1]}g" in names)


def _check_trainable(constraints: list[WeightConstraint], names: dict[Tensor, str]) -> None:
    rescalable, known = all(c.space.survives_row_scaling for c in constraints), set(names.values())
    entries = {w: site for c in constraints for w, site in zip(c.weights, c.sites, strict=True)}
    for tensor, site in entries.items():
        name = site.name or names.get(tensor) or f"a tensor of shape {tuple(tensor.shape)}"
        computed = tensor not in names and not isinstance(tensor, nn.Parameter)
        if (computed and (site.name or tensor.grad_fn)) or (
            site.name is None and not rescalable and _is_direction(name, known)
        ):
            raise ValueError(
                f"{name} is computed, or is under a parametrization such as weight_norm, and a constraint must be on "
                "the optimizer's own parameters as the model uses them; remove the parametrization, or add the set "
                "to it with tp.nn.constrain"
            )
        if not tensor.requires_grad and (tensor in names or isinstance(tensor, nn.Parameter)):
            raise ValueError(
                f"{name} is frozen (requires_grad=False), and a constraint would change it; "
                "leave it out, or unfreeze it"
            )
        if tensor not in names:
            raise ValueError(f"a constraint must be on the inner optimizer's own parameters, and {name} is not one")


def checked_pairs(pairs: Any) -> list[tuple[Target, Set | Iterable[Set]]]:
    """A user's list of constraints, if it is one."""
    listed = list(pairs) if isinstance(pairs, Iterable) else [pairs]
    for pair in listed:
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(f"constraints must be a list of (tensors, set) pairs, got a {type(pair).__name__} in it")
    return listed


def resolved(
    target: Target,
    spaces: Set | Iterable[Set],
    leave_out: Callable[[Tensor, Site], bool] = lambda tensor, site: False,
    reason: str = "",
) -> list[WeightConstraint]:
    """The constraints that a user's pair stands for. The tensors that `leave_out` picks get a warning instead."""
    entries = _entries(target)
    if not entries:
        raise ValueError("a constraint must be on one or more of the model's own parameters, got none")
    dropped = {tensor: site for tensor, site in entries.items() if leave_out(tensor, site)}
    warn_left_out([str(site.name) for site in dropped.values() if not site.is_bias], reason)
    entries = {tensor: site for tensor, site in entries.items() if tensor not in dropped}
    listed = spaces if isinstance(spaces, (list, tuple)) else [check_operator(spaces, "a set", Set)]
    terms = [check_operator(term, "a set", Set) for term in Intersection(*listed).terms]
    return all_fitting(_for_set, [(entries, term) for term in terms])


def constraints_on(target: Target, spaces: Set | Iterable[Set], names: dict[Tensor, str]) -> list[WeightConstraint]:
    """`resolved`, for training. `names` has the parameters that are trained."""

    def is_untrained(tensor: Tensor, site: Site) -> bool:
        return site.optional and not (tensor.requires_grad and tensor in names)

    constraints = resolved(target, spaces, is_untrained, "frozen, or not among the optimizer's parameters")
    _check_trainable(constraints, names)
    for constraint in constraints:
        correct_convexity(constraint.space, _shells(constraint), constraint.weights[0].device)
    return constraints


def without_tables(constraints: list[WeightConstraint]) -> list[WeightConstraint]:
    """Without the heads that are tied to an embedding which the user did not name. A budget would empty its rows."""
    names = [str(site.name) for constraint in constraints for site in constraint.sites if site.is_table]
    if not names:
        return constraints
    warn_left_out(list(dict.fromkeys(names)), "tied to an embedding; name that embedding too, to constrain both")
    parts = (c.part(i for i, site in enumerate(c.sites) if not site.is_table) for c in constraints)
    return [part for part in parts if part.weights]
