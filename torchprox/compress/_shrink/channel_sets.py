"""The set of weights in which only some of a group's units are alive."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from torchprox._core.points import promote
from torchprox.functional._sparse import top_mask
from torchprox.sets._sparse import Budget, SupportSet


class Reader(NamedTuple):
    """A weight that takes units in. `units` has the unit of each of its layer's input channels, or `count` for none."""

    weight: Tensor
    units: Tensor

    def by_column(self, groups: int, width: int) -> Tensor:
        """The unit of each column of the weight's matrices, as (groups, 1, width). A kernel has several a channel."""
        channels = self.units.view(groups, 1, -1)
        return channels.repeat_interleave(width // channels.shape[2], 2)


class CoupledChannels(Budget):
    """At most k units are nonzero. `layout` has a dim of each tensor, and the unit of each index there, or `count`.

    Training needs only those tensors. `one_shot` also refits the `readers`, to make up for the units that go.
    """

    needs_data, vmappable = True, False
    prox_parameters = SupportSet.prox_parameters
    _readers: Sequence[Reader] = ()

    def __init__(self, k: int, count: int, layout: list[tuple[int, Tensor]], readers: Sequence[Reader] = ()) -> None:
        super().__init__(k, None)
        self.count, self._layout, self._readers = count, layout, readers

    def masks_of(self, kept: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The entries of each tensor that belong to the kept units. The last of `kept` is for those of none."""
        return [
            kept[units.to(kept.device)].expand_as(tensor.movedim(dim, -1)).movedim(-1, dim)
            for tensor, (dim, units) in zip(tensors, self._layout, strict=True)
        ]

    def support_masks(self, scores: Sequence[Tensor], tightness: float = 1.0) -> list[Tensor]:
        sizes = promote(scores[0]).new_zeros(self.count + 1)
        for score, (dim, units) in zip(scores, self._layout, strict=True):
            squares = promote(score).movedim(dim, -1).reshape(-1, len(units)).square().sum(0)
            sizes.index_add_(0, units.to(sizes.device), squares.to(sizes))
        kept = top_mask(sizes[None, :-1], self._count(self.count, tightness))[0]
        masks = self.masks_of(nn.functional.pad(kept, (0, 1), value=True), scores)
        return [mask.to(score.device) for mask, score in zip(masks, scores, strict=True)]
