"""A model's coupled channels, as constraints for `one_shot` and for training."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchprox._core import checks
from torchprox._weights.capture.batches import check_batch, evaluating
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.watcher import watched
from torchprox._weights.layers import Excluded, named_layers, swapped_groups, warn_left_out
from torchprox._weights.team import Team
from torchprox.compress._one_shot.survey import survey
from torchprox.compress._one_shot.targets import Targets, constraints_in
from torchprox.compress._one_shot.unit_choice import surveyed_costs
from torchprox.compress._shrink.call import working_copy
from torchprox.compress._shrink.channel_sets import CoupledChannels, Reader
from torchprox.compress._shrink.coupling import Coupling, Group
from torchprox.compress._shrink.flow.layers import Side
from torchprox.compress._shrink.flow.tracer import ONE_PATH
from torchprox.compress._shrink.surgery import is_depthwise
from torchprox.compress._shrink.units import Removal
from torchprox.compress._shrink.widths import Price, allowed_counts, counts_within
from torchprox.sets._sparse import SupportSet

Pair = tuple[list[Tensor], CoupledChannels]


def _places(side: Side, group: Group, like: Tensor) -> Tensor:
    """For each channel of the side, the number of its unit in the group, or their count if it is of another."""
    places = np.where(np.isin(side.ids, group.units), np.searchsorted(group.units, side.ids), len(group.units))
    return torch.from_numpy(places).to(like.device)


def _pair(group: Group, own: dict[nn.Module, Any]) -> Pair:
    """The constraint that keeps all units of a group, on the modules that `own` gives for the group's."""
    tensors, layout = list[Tensor](), []
    for side in group.writers:
        for tensor in own[side.module].parameters(recurse=False):
            units, swap = _places(side, group, tensor), swapped_groups(side.module) if tensor.ndim > 1 else 0
            tensors.append(tensor)
            if swap and is_depthwise(side.module):
                layout.append((0, units[:: tensor.shape[1]]))
            elif swap:  # it stores its inputs first, and all of its groups have the same units
                layout.append((1, units[: tensor.shape[1]]))
            else:
                layout.append((0, units))
    readers = [Reader(own[side.module].weight, _places(side, group, own[side.module].weight)) for side in group.readers]
    return tensors, CoupledChannels(len(group.units), len(group.units), layout, readers)


def _removable(twin: nn.Module, batch: Any, groups: list[Group], same_path: bool) -> list[bool]:
    """Whether `shrink` can remove units that are zero. It cannot, say, if the code has their number written in it."""
    itself = {module: module for module in twin.modules()}
    for tensors, space in (_pair(group, itself) for group in groups):
        kept = torch.arange(space.count + 1, device="cpu") >= space.count // 2
        for tensor, mask in zip(tensors, space.masks_of(kept, tensors), strict=True):
            tensor.mul_(mask.to(tensor.device))
    removal = Removal(twin, batch, same_path)
    removal.run()
    return [len(removal.coupling.writers[group.writers[0].module].ids) < len(group.writers[0].ids) for group in groups]


def _warn_of_doubts(coupling: Coupling, names: dict[nn.Module, str]) -> None:
    doubted = defaultdict(list)
    for layer in coupling.inputs:
        reason = coupling.reasons[coupling.pinned[coupling.writers[layer].ids[0]]]
        if reason is not None and reason.endswith(ONE_PATH):
            doubted[reason].append(names[layer])
    for reason, layers in doubted.items():
        warn_left_out([f"the channels of {layers[0]}", *layers[1:]], reason)


def _unit_costs(model: nn.Module, batch: Any, pairs: list[Pair]) -> list[np.ndarray]:
    mover = DeviceMover(model, None)
    targets = Targets(model, constraints_in(pairs), mover)
    with evaluating(model), watched(model):
        statistics = survey(model, targets, [batch], mover, Team())
        costs = [[surveyed_costs(space, r, targets, statistics, mover) for r in space._readers] for _, space in pairs]
    return [sum(part.cpu().double() for part in parts)[:-1].numpy() for parts in costs]  # type: ignore[index]


def _check_budget(budgets: dict[str, Any]) -> tuple[str, float]:
    given = {name: value for name, value in budgets.items() if value is not None}
    if len(given) != 1:
        raise ValueError(f"give exactly one of density, parameters and flops, got {given or 'none'}")
    name, value = given.popitem()
    return name, checks.number(value, name, 0.0, 1.0)


def channels(
    model: nn.Module,
    batch: Any,
    density: float | None = None,
    parameters: float | None = None,
    flops: float | None = None,
    multiple: int = 1,
    *,
    exclude: Excluded = (),
    same_path: bool = False,
) -> list[tuple[list[Tensor], SupportSet]]:
    """Constraints that keep some units of each group of coupled channels, so that `shrink` can remove the rest.

    A group is the hidden units between two layers, the channels of a residual sum, or the heads of an attention module.
    A unit's rows, biases and norm entries vanish together. The model's own outputs are in no group. Give one of the
    three budgets. With `parameters` or `flops`, the groups that the model's predictions on the batch depend on most
    keep the most.

    Args:
        model: It is left as it is.
        batch: One input of the model: a tensor, a tuple or a dict.
        density: The share of each group's units to keep. At least one stays.
        parameters: The share of the whole model's parameters to keep.
        flops: The share of the whole model's floating-point operations on the batch to keep.
        multiple: A layer that loses channels keeps a multiple of so many.
        exclude: Modules, their names or patterns of names, whose layers keep all of their outputs.
        same_path: As for `shrink`.

    Returns:
        Pairs of tensors and a set, for `one_shot` or `optim.ProximalDistance`.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.ReLU(), torch.nn.Linear(6, 2))
        >>> tp.compress.channels(model, torch.randn(8, 4), 0.5)[0][1]
        CoupledChannels(k=3, count=6)
    """
    kind, budget = _check_budget({"density": density, "parameters": parameters, "flops": flops})
    allowed, multiple = set(named_layers(model, exclude).values()), checks.integer(multiple, "multiple", 1)
    with working_copy(model) as twin:
        own = dict(zip(twin.modules(), model.modules(), strict=True))
        coupling = Coupling(twin, check_batch(batch, "batch"), checks.flag(same_path, "same_path"))
        _warn_of_doubts(coupling, {module: name for name, module in twin.named_modules()})
        groups = [g for g in coupling.groups if len(g.units) > 1]
        groups = [g for g in groups if all(own[s.module] in allowed for s in g.writers if s.module in coupling.inputs)]
        price = None if kind == "density" else Price(twin, batch, coupling, groups, kind == "flops")
        pairs = [_pair(group, own) for group in groups]
        usable = np.flatnonzero(_removable(twin, batch, groups, same_path))
    pairs, ladders = [pairs[i] for i in usable], [allowed_counts(groups[i], multiple) for i in usable]
    if price is None:
        counts = [ladder[np.abs(ladder - round(budget * ladder[-1])).argmin()] for ladder in ladders]
    else:
        price.shares = price.shares[..., usable]
        least = price.share(np.array([ladder[-1] - ladder[0] for ladder in ladders]))
        if least > budget:
            raise ValueError(f"{kind} must be at least {least:.3g}, which the narrowest layers take, got {budget}")
        counts = counts_within(budget, price, ladders, _unit_costs(model, batch, pairs) if pairs else [])
    for (_, space), count in zip(pairs, counts, strict=True):
        space.k = int(count)
    return list(pairs)
