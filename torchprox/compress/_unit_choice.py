"""Which units of each group of channels stay in `one_shot`."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchprox._parameters.constraint import Constraint
from torchprox._parameters.fitting import Fit, Layout, by_output, on_support
from torchprox._parameters.team import Team
from torchprox.compress._capture.ferry import Ferry
from torchprox.compress._channel_sets import CoupledChannels, Reader
from torchprox.compress._offload import values_of
from torchprox.compress._survey import Statistics
from torchprox.compress._targets import Target, Targets


def unit_costs(scores: Tensor, reader: Reader, groups: int, count: int) -> Tensor:
    """The sum of the squared scores in the columns of each unit, and last in those of none."""
    columns = scores.reshape(groups, len(scores) // groups, -1).square().sum(1)
    units = reader.by_column(groups, columns.shape[1]).to(columns.device)
    return columns.new_zeros(count + 1).index_add_(0, units.flatten(), columns.flatten())


def surveyed_costs(
    space: CoupledChannels, reader: Reader, targets: Targets, statistics: dict[Tensor, list[Statistics]], ferry: Ferry
) -> Tensor:
    """What each unit is worth to one of its readers, if the other units make up for nothing."""
    target = targets[reader.weight]
    scores = statistics[reader.weight][0].scores(target.matrices(ferry)[0])
    return unit_costs(scores, reader, target.groups, space.count)


class UnitChoice:
    """A group's units are chosen while its first reader is fitted, so that the choice knows what the other units can
    make up for there. Its later readers have a say through their scores."""

    def __init__(self, targets: Targets, statistics: dict[Tensor, list[Statistics]], ferry: Ferry, team: Team) -> None:
        self.targets, self.statistics, self.ferry, self.team = targets, statistics, ferry, team
        self.kept: dict[CoupledChannels, Tensor] = {}

    def _decide(self, target: Target, fit: Fit, layout: Layout, rows: int) -> None:
        undecided = [(space, reader) for space, reader in self.targets.readers[target.weight] if space not in self.kept]
        if not undecided:
            return
        factors = self.statistics[target.weight][0].factors(fit.dense) / max(rows, 1) ** 0.5  # a survey has means
        surveyed = partial(surveyed_costs, targets=self.targets, statistics=self.statistics, ferry=self.ferry)
        elsewhere = {
            space: sum(surveyed(space, other).to(factors) for other in space._readers if other is not reader)
            for space, reader in undecided
        }

        def choose(scores: Tensor, tightness: float) -> Tensor:
            for space, reader in undecided:
                costs = unit_costs(by_output(scores, factors), reader, layout.groups, space.count)
                self.kept[space] = space.kept_units(costs + elsewhere[space], tightness)
            return layout.whole(self._columns(target, fit).expand_as(fit.dense))

        on_support(fit, choose, layout)
        for space, _ in undecided:
            self.kept[space] = self.team.first(self.kept[space].int()).bool()

    def _columns(self, target: Target, fit: Fit) -> Tensor:
        groups, _, width = fit.dense.shape
        kept = torch.ones(groups, 1, width, dtype=torch.bool, device=fit.dense.device)
        for space, reader in self.targets.readers[target.weight]:
            kept &= self.kept[space].to(kept.device)[reader.by_column(groups, width).to(kept.device)]
        return kept

    def kept_columns(self, target: Target, fit: Fit, layout: Layout, rows: int) -> Tensor | None:
        """The inputs that the target may still read, as (groups, 1, width), or None if it reads no group."""
        if target.weight not in self.targets.readers:
            return None
        self._decide(target, fit, layout, rows)
        return self._columns(target, fit)

    def emptied(self, constraint: Constraint) -> Iterator[tuple[Tensor, Tensor]]:
        """The constraint's tensors with zeros for the units that went. Nothing reads those any more."""
        space = constraint.space
        assert isinstance(space, CoupledChannels)
        for tensor, mask in zip(constraint.weights, space.masks_of(self.kept[space], constraint.weights), strict=True):
            values = values_of(tensor, self.ferry.shelves)
            yield tensor, values * mask.to(values.device)
