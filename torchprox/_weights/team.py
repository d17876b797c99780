"""The ranks that train the same weights, each on its own batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._weights.shards import has_ranks, is_sharded, mesh_device


@dataclass
class Team:
    """Process groups whose product is the team, and the device on which they talk. No groups is one process alone."""

    groups: Sequence[Any] = ()
    device: torch.device | None = None

    @property
    def size(self) -> int:
        return math.prod(group.size() for group in self.groups)

    @property
    def rank(self) -> int:
        rank = 0
        for group in self.groups:
            rank = rank * group.size() + group.rank()
        return rank

    def total(self, value: Tensor) -> Tensor:
        """The sum over the ranks. It may overwrite `value`."""
        if not self.groups:
            return value
        summed = value.to(self.device).contiguous()
        for group in self.groups:
            torch.distributed.all_reduce(summed, group=group)
        return summed.to(value.device)

    def first(self, value: Tensor) -> Tensor:
        """The value that rank 0 has."""
        if not self.groups:
            return value
        return self.total(value.clone() if self.rank == 0 else torch.zeros_like(value))

    def share(
        self, count: int, prepare: Callable[[int], Any], solve: Callable[[Any], Tensor], blank: Callable[[int], Tensor]
    ) -> Iterator[Tensor]:
        """solve(prepare(i)) for each i, with each rank solving one in `size`.

        Every rank prepares every job, since that may gather tensors. `blank(i)` gives zeros like the result.
        """
        for start in range(0, count, self.size):
            batch = range(start, min(start + self.size, count))
            own = None
            for i in batch:
                job = prepare(i)
                own = job if i == start + self.rank else own
            solved = None if own is None else solve(own)
            for i in batch:
                yield self.total(solved if solved is not None and i == start + self.rank else blank(i))


ALONE = Team()


def has_many_ranks() -> bool:
    """Whether this process is one of several."""
    return has_ranks() and torch.distributed.get_world_size() > 1


def mesh_team(weights: Sequence[Tensor]) -> Team:
    """The ranks over which all of the weights are sharded, and otherwise this one alone."""
    meshes = {w.device_mesh if is_sharded(w) else None for w in weights}  # type: ignore[attr-defined]
    mesh = meshes.pop() if len(meshes) == 1 else None
    return Team() if mesh is None else Team(mesh.get_all_groups(), mesh_device(weights[0]))


def whole_team() -> Team:
    """All ranks of `torch.distributed`, or this process alone where there are none."""
    if not has_many_ranks():
        return Team()
    has_cpu = "cpu:" in torch.distributed.get_backend_config()  # `get_backend` is "undefined" if none was named
    device = torch.device("cpu") if has_cpu else torch.device("cuda", torch.cuda.current_device())
    return Team([torch.distributed.group.WORLD], device)
