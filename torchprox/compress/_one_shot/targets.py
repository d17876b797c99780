"""The weights that `one_shot` is to change, each with its sets, checked before any is touched."""

from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchprox import sets
from torchprox._core.set import Set
from torchprox._core.structure import structure_of
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.constraint import Site, WeightConstraint
from torchprox._weights.layers import EMBEDDINGS, holds_matrices, swap_axes, tensor_names
from torchprox._weights.offload import tied_names, values_of
from torchprox._weights.resolving import all_fitting, checked_pairs, layer_entries, resolved
from torchprox.compress._shrink.channel_sets import CoupledChannels, Reader


@dataclass(eq=False)
class Target:
    """The parameter `key` of a layer. Fused experts have several matrices, and `terms` has the sets of each.

    `bias` may be refitted. `row_bias` has to vanish with a row, as `GroupSparse` asks.
    """

    name: str
    key: str
    weight: Tensor
    site: Site
    bias: Tensor | None
    terms: list[list[Set]] = field(default_factory=list)
    row_bias: Tensor | None = None

    @property
    def groups(self) -> int:
        """The blocks of outputs that each have inputs of their own."""
        return getattr(self.site.layer, "groups", 1)

    @property
    def is_table(self) -> bool:
        """Whether it is an embedding, which has a row for each token and no inputs."""
        return isinstance(self.site.layer, EMBEDDINGS)

    def matrices(self, mover: DeviceMover) -> list[Tensor]:
        """Its matrices or its kernel, outputs first, on the device that computes."""
        return self.site.matrices(mover.values(self.weight))

    def add_term(self, index: int, space: Set, swap: int) -> None:
        """Put a set on one of the matrices, which it sees turned by `swap`."""
        if swap != self.site.swap:
            space = _turned(space, self.site.swap, is_matrix=self.weight.ndim - self.site.stacked == 2)
        self.terms[index].append(space)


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


def _turned(space: Set, swap: int, is_matrix: bool) -> Set:
    structure = structure_of(space)
    if is_matrix and structure.kind == "rank":  # a transpose has the same rank
        return space
    if is_matrix and structure.kind == "sum":
        return sets.SparsePlusLowRank(_TurnedSupport(structure.sparse, swap), structure.rank or 0)
    return (_TurnedSupport if isinstance(space, sets.SupportSet) else _Turned)(space, swap)


def constraints_in(pairs: Any) -> list[WeightConstraint]:
    """Those that the user's pairs stand for."""
    return all_fitting(resolved, checked_pairs(pairs))


def readers_of(constraint: WeightConstraint) -> list[Tensor]:
    """The weights that take in the units of a pair from `compress.channels`."""
    return (
        [reader.weight for reader in constraint.space._readers] if isinstance(constraint.space, CoupledChannels) else []
    )


class _Owner(NamedTuple):
    name: str
    module: nn.Module
    key: str


class Targets(dict[Tensor, Target]):
    """`shared` has the constraints that several matrices meet together, and `channels` those of `compress.channels`.
    Neither kind is in the `terms` yet. Only the biases in `free` are refitted, by default all."""

    def __init__(
        self,
        model: nn.Module,
        constraints: Sequence[WeightConstraint],
        mover: DeviceMover,
        free: Container[Tensor] | None = None,
    ) -> None:
        super().__init__()
        self._free = free
        self.shared: list[WeightConstraint] = []
        self.channels: list[WeightConstraint] = []
        self.readers: dict[Tensor, list[tuple[CoupledChannels, Reader]]] = {}  # the groups that each weight reads
        self._owners, self._mover = _owners(model), mover
        self._spaces: dict[Target, list[Set]] = defaultdict(list)
        for constraint in constraints:
            if isinstance(constraint.space, CoupledChannels) and constraint.space._readers:
                self._add_channels(constraint, constraint.space)
            else:
                self._add(constraint)
        if not self:
            raise ValueError("constraints must hold at least one (layers, set) pair, got none")
        for target, spaces in self._spaces.items():
            _check_together(target, spaces)

    def _check_owned(self, tensor: Tensor) -> None:
        if tensor not in self._owners:
            raise ValueError(
                f"a constrained weight of shape {tuple(tensor.shape)} is not a parameter of the model; if it is "
                "computed, as under weight_norm, remove that parametrization first"
            )

    def target(self, weight: Tensor) -> Target:
        """The weight's target, which is made when it is first asked for."""
        if weight in self:
            return self[weight]
        self._check_owned(weight)
        _check_owners(self._owners[weight])
        name, layer, key = self._owners[weight][0]
        _check_values(name, values_of(weight, self._mover.offloaded))
        site = layer_entries(layer, "", None)[weight]
        bias = site.bias()
        is_own = bias is not None and len(self._owners.get(bias, ())) == 1
        is_own = is_own and (self._free is None or bias in self._free)
        terms: list[list[Set]] = [[] for _ in range(len(weight) if site.stacked else 1)]
        self[weight] = Target(name, key, weight, site, bias if is_own else None, terms)
        return self[weight]

    def _add_channels(self, constraint: WeightConstraint, space: CoupledChannels) -> None:
        for tensor in constraint.weights:
            self._check_owned(tensor)
        for reader in space._readers:
            self.target(reader.weight)
            self.readers.setdefault(reader.weight, []).append((space, reader))
        self.channels.append(constraint)

    def _add(self, constraint: WeightConstraint) -> None:
        space, listed = constraint.space, set(constraint.weights)
        by_rows = space.takes_biases
        constraint = constraint.part(i for i, w in enumerate(constraint.weights) if w.ndim > 1 or not by_rows)
        own = list(map(self.target, constraint.weights))
        matrices = sum(len(target.terms) for target in own)
        is_rank_budget = structure_of(space).factor_entries is not None  # even one matrix needs its rank
        is_shared = space.joins_parameters and (matrices > 1 or is_rank_budget)
        for target, swap in zip(own, constraint.swaps, strict=True):
            if by_rows and target.site.bias() in listed:
                target.row_bias = target.site.bias()
            self._spaces[target].append(space)
            for index in range(0 if is_shared else len(target.terms)):
                target.add_term(index, space, swap)
        if is_shared:
            self.shared.append(constraint)

    def _covered(self) -> set[Tensor]:
        return {*self, *(tensor for constraint in self.channels for tensor in constraint.weights)}

    def changed(self) -> set[Tensor]:
        """The parameters that a fit may change."""
        return self._covered() | {target.bias for target in self.values() if target.bias is not None}

    def untouched(self) -> float:
        """The share of the model's parameters that no set is on."""
        return 1 - sum(map(torch.numel, self._covered())) / sum(map(torch.numel, self._owners))


def _owners(model: nn.Module) -> dict[Tensor, list[_Owner]]:
    """The modules that hold each parameter. Of two placeholders for one tied tensor, only the first is a key."""
    owners: dict[Tensor, list[_Owner]] = defaultdict(list)
    for path, module in model.named_modules():
        for key, parameter in module.named_parameters(recurse=False):
            owners[parameter].append(_Owner(f"{path}.{key}".lstrip("."), module, key))
    for names in tied_names(model).items():
        copy, original = map(model.get_parameter, names)
        if copy is not original:
            owners[original] = owners[copy] = owners[original] + owners[copy]
    return dict(owners)


def _check_owners(owners: list[_Owner]) -> None:
    hint = "tp.nn.layers(model, exclude=[...]) leaves a layer out"
    tables = [owner.name for owner in owners if isinstance(owner.module, EMBEDDINGS)]
    layers = [name for name, module, key in owners if holds_matrices(module) and key in tensor_names(module)[0]]
    for name in (owner.name for owner in owners):
        if name not in layers and name not in tables:
            tied = f", and {layers[0]} is tied to it" if layers else ""
            raise ValueError(
                f"{name} is not the weight of a Linear, a convolution or another known layer{tied}; {hint}"
            )
    if tables and layers:
        raise ValueError(f"{tables[0]} is an embedding, and {layers[0]} is tied to it, so no fit serves both; {hint}")


def _check_values(name: str, weight: Tensor) -> None:
    if not weight.is_floating_point() or weight.is_meta or not weight.isfinite().all():
        raise ValueError(f"{name} must hold finite real numbers")


def _check_together(target: Target, spaces: list[Set]) -> None:
    is_sparse = any(isinstance(space, sets.SupportSet) for space in spaces)
    zeros = partial(torch.zeros_like, target.weight, device="cpu" if target.weight.is_meta else None)
    for space in spaces:
        if is_sparse and space.separable and space.project(zeros()).any():
            raise ValueError(f"{space!r} must hold zero, since {target.name} is also to be sparse")
        if structure_of(space).kind == "sum" and (len(spaces) > 1 or target.groups > 1):
            raise ValueError(f"{space!r} must be the only set on {target.name}, whose layer must have groups=1")
