"""Which units of each group of channels stay in `one_shot`."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.offload import values_of
from torchprox._weights.statistics import LayerStatistics
from torchprox._weights.team import Team
from torchprox.compress._one_shot.elimination import eliminate
from torchprox.compress._one_shot.statistics import SurveySums
from torchprox.compress._one_shot.targets import Target, Targets
from torchprox.compress._shrink.channel_sets import CoupledChannels, Reader


def surveyed_costs(
    space: CoupledChannels,
    reader: Reader,
    targets: Targets,
    statistics: dict[Tensor, list[SurveySums]],
    mover: DeviceMover,
) -> Tensor:
    """What each unit is worth to one of its readers, if the other units make up for nothing."""
    target = targets[reader.weight]
    scores = statistics[reader.weight][0].scores(target.matrices(mover)[0])
    columns = scores.reshape(target.groups, len(scores) // target.groups, -1).square().sum(1)
    units = reader.by_column(*columns.shape).to(columns.device)
    return columns.new_zeros(space.count + 1).index_add_(0, units.flatten(), columns.flatten())


class UnitChoice:
    """A group's units are chosen while its first reader is fitted, so that the choice knows what the other units can
    make up for there. Its later readers have a say through their scores."""

    def __init__(
        self, targets: Targets, statistics: dict[Tensor, list[SurveySums]], mover: DeviceMover, team: Team
    ) -> None:
        self.targets, self.statistics, self.mover, self.team = targets, statistics, mover, team
        self.kept: dict[CoupledChannels, Tensor] = {}

    def _decide(self, space: CoupledChannels, reader: Reader, problem: LayerStatistics, rows: int) -> Tensor:
        groups, outputs, width = problem.dense.shape
        factors = self.statistics[reader.weight][0].factors(problem.dense) / max(rows, 1) ** 0.5  # a survey has means
        elsewhere = factors.new_zeros(space.count + 1)
        for other in (other for other in space._readers if other is not reader):
            elsewhere += surveyed_costs(space, other, self.targets, self.statistics, self.mover).to(factors)
        units = reader.by_column(groups, width)[0, 0]  # all groups of a convolution have the same
        pull = problem.pull * factors.view(groups, outputs, 1)
        kept = eliminate(problem.gram, pull, units, elsewhere[:-1], space._count(space.count))
        return self.team.first(torch.nn.functional.pad(kept, (0, 1), value=True).int()).bool()

    def kept_columns(self, target: Target, problem: LayerStatistics, rows: int) -> Tensor | None:
        """The inputs that the target may still read, as (groups, 1, width), or None if it reads no group."""
        if target.weight not in self.targets.readers:
            return None
        groups, _, width = problem.dense.shape
        kept = torch.ones(groups, 1, width, dtype=torch.bool, device=problem.dense.device)
        for space, reader in self.targets.readers[target.weight]:
            if space not in self.kept:
                self.kept[space] = self._decide(space, reader, problem.only(kept), rows)
            kept &= self.kept[space].to(kept.device)[reader.by_column(groups, width).to(kept.device)]
        return kept

    def emptied(self, constraint: WeightConstraint) -> Iterator[tuple[Tensor, Tensor]]:
        """The constraint's tensors with zeros for the units that went. Nothing reads those any more."""
        space = constraint.space
        assert isinstance(space, CoupledChannels)
        for tensor, mask in zip(constraint.weights, space.masks_of(self.kept[space], constraint.weights), strict=True):
            values = values_of(tensor, self.mover.offloaded)
            yield tensor, values * mask.to(values.device)
