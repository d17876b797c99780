"""A model's coupled channels, as constraints for training."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core import checks
from torchprox._core.points import promote
from torchprox._parameters.layers import named_layers
from torchprox.compress._capture.batches import check_batch, evaluating
from torchprox.compress._coupling import Group, coupled
from torchprox.compress._surgery import is_channelwise, output_axis
from torchprox.compress._units import on_trial, outputs_of, remove, still_gives
from torchprox.functional._sparse import top_mask
from torchprox.sets._sparse import Budget, SupportSet


class CoupledChannels(Budget):
    """At most k units are nonzero. `layout` has a dim of each tensor, and the unit of each index there, or `count`."""

    needs_data, vmappable = True, False
    prox_parameters = SupportSet.prox_parameters

    def __init__(self, k: int, count: int, layout: list[tuple[int, Tensor]]) -> None:
        super().__init__(k, None)
        self.count, self._layout = count, layout

    def support_masks(self, scores: Sequence[Tensor], tightness: float = 1.0) -> list[Tensor]:
        pairs = [(s.movedim(dim, -1), units.to(s.device)) for s, (dim, units) in zip(scores, self._layout, strict=True)]
        sizes = promote(scores[0]).new_zeros(self.count + 1)
        for score, units in pairs:
            sizes.index_add_(0, units, promote(score).reshape(-1, len(units)).square().sum(0).to(sizes))
        kept = nn.functional.pad(top_mask(sizes[None, :-1], self._count(self.count, tightness))[0], (0, 1), value=True)
        return [
            kept[units].expand_as(s).movedim(-1, dim) for (s, units), (dim, _) in zip(pairs, self._layout, strict=True)
        ]


def _is_removable(model: nn.Module, batch: Any, group: Group) -> bool:
    """Whether the model is the same without a unit that nothing reads. It is not, say, across a softmax."""
    with on_trial(group):
        for member in group.readers:
            weight = member.module.weight.detach().clone()
            weight.movedim(1 - output_axis(member.module), 0)[member.places[member.units == 0]] = 0
            member.module.weight = nn.Parameter(weight)
        reference = outputs_of(model, batch)
        remove(group, torch.arange(group.count, device="cpu") == 0)
        return still_gives(model, batch, reference)


def channels(
    model: nn.Module, batch: Any, density: float, exclude: Iterable[nn.Module | str] | nn.Module | str = ()
) -> list[tuple[list[Tensor], SupportSet]]:
    """Constraints that keep a share of each group of coupled channels, so that `shrink` can remove the rest.

    A group is the hidden units between two layers, the channels of a residual sum, or the heads of an attention module.
    A unit's rows, biases and BatchNorm entries vanish together. The model's own outputs are in no group. This needs the
    extra `compress`.

    Args:
        model: It is left as it is.
        batch: One input of the model: a tensor, a tuple or a dict.
        density: The share of each group's units to keep. At least one stays.
        exclude: Modules, or their names, whose layers keep all of their outputs.

    Returns:
        Pairs of tensors and a set, for `optim.ProximalDistance`.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.ReLU(), torch.nn.Linear(6, 2))
        >>> tp.compress.channels(model, torch.randn(8, 4), 0.5)[0][1]
        CoupledChannels(k=3, count=6)
    """
    allowed, density = set(named_layers(model, exclude).values()), checks.number(density, "density", 0.0, 1.0)
    twin = copy.deepcopy(model)
    own = dict(zip(twin.modules(), model.modules(), strict=True))
    with evaluating(twin):
        groups = [g for g in coupled(twin, check_batch(batch, "batch")) if g.count > 1]
        groups = [
            g for g in groups if all(own[m.module] in allowed for m in g.writers) and _is_removable(twin, batch, g)
        ]
    pairs: list[tuple[list[Tensor], SupportSet]] = []
    for group in groups:
        tensors, layout = list[Tensor](), []
        for member in group.writers + group.passers:
            for tensor in own[member.module].parameters(recurse=False):
                dim = 0 if tensor.ndim == 1 or is_channelwise(member.module) else output_axis(member.module)
                units = torch.full((tensor.shape[dim],), group.count, device="cpu").index_copy_(
                    0, member.places, member.units
                )
                tensors.append(tensor)
                layout.append((dim, units.to(tensor.device)))
        pairs.append((tensors, CoupledChannels(max(1, round(density * group.count)), group.count, layout)))
    return pairs
