"""One set on some tensors of a model, seen with the axes of their layers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchprox._core.operator import as_matrix
from torchprox._core.set import Set
from torchprox._weights.layers import (
    swap_axes,
)
from torchprox._weights.operators import contains, prox_in_turn
from torchprox._weights.shards import gathered, shard


class Site(NamedTuple):
    """Where a tensor sits in its model. A bare tensor has the defaults."""

    name: str | None = None  # for messages
    layer: nn.Module | None = None
    swap: int = 0  # the argument of `swap_axes` that puts its outputs first
    stacked: bool = False  # it holds one matrix for each expert
    is_bias: bool = False
    bias_key: str = ""  # the name of the bias that is added to its outputs
    is_table: bool = False  # an embedding looks its rows up
    optional: bool = False  # a recurrent layer, experts or a router that the user did not name one by one
    key: str = ""  # its name in the layer

    def bias(self) -> Tensor | None:
        """The bias that is added to the weight's outputs. It is looked up anew, since FSDP2 replaces it."""
        return getattr(self.layer, self.bias_key) if self.bias_key else None

    def matrices(self, tensor: Tensor) -> list[Tensor]:
        """A tensor of the weight's shape as its matrices or its kernel, outputs first."""
        pieces = [shard(piece, tensor) for piece in gathered(tensor)] if self.stacked else [tensor]
        return [swap_axes(piece, self.swap) for piece in pieces]

    def assembled(self, matrices: Sequence[Tensor]) -> Tensor:
        """The inverse of `matrices`."""
        pieces = [swap_axes(matrix, self.swap) for matrix in matrices]
        return shard(torch.stack(list(map(gathered, pieces))), pieces[0]) if self.stacked else pieces[0]

    def rows(self, tensor: Tensor) -> Tensor:
        """A full tensor of the weight's shape as one matrix with a row for each output, or as a batch of them."""
        if self.stacked:
            return tensor.mT if self.swap else tensor
        return as_matrix(swap_axes(tensor, self.swap))

    def from_rows(self, rows: Tensor, shape: torch.Size) -> Tensor:
        """The inverse of `rows`, for a weight of this shape."""
        if self.stacked:
            return rows.reshape(shape[0], shape[2], shape[1]).mT if self.swap else rows.reshape(shape)
        if self.swap:
            shape = torch.Size([shape[1] * self.swap, shape[0] // self.swap, *shape[2:]])
        return swap_axes(rows.reshape(shape), self.swap)


@dataclass(eq=False)
class WeightConstraint:
    """The `weights`, each seen as its site says, lie in `space`."""

    weights: list[Tensor]
    space: Set
    sites: list[Site] = field(default_factory=list)

    @property
    def views(self) -> list[Site]:
        """The sites. Where all entries form one vector their order is nothing to the set, so nothing is turned."""
        return self.sites if self.space.sees_axes else [Site()] * len(self.sites)

    @property
    def swaps(self) -> list[int]:
        """The `swap` of each view."""
        return [view.swap for view in self.views]

    def part(self, indices: Iterable[int]) -> "WeightConstraint":
        """The same set on some of the weights."""
        chosen = list(indices)
        return replace(self, weights=[self.weights[i] for i in chosen], sites=[self.sites[i] for i in chosen])

    def _turns(self) -> bool:
        return any(view.swap or view.stacked for view in self.views)

    def turned(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Tensors that are shaped as the weights, as the set sees them. Each expert becomes a tensor of its own."""
        if not self._turns():
            return tensors
        return [matrix for view, tensor in zip(self.views, tensors, strict=True) for matrix in view.matrices(tensor)]

    def turned_back(self, seen: Iterable[Tensor]) -> Iterator[Tensor]:
        """The inverse of `turned`."""
        rest = iter(seen)
        for view, weight in zip(self.views, self.weights, strict=True):
            yield view.assembled(list(islice(rest, len(weight) if view.stacked else 1)))

    def project(self, points: Sequence[Tensor]) -> Sequence[Tensor]:
        """The projection of points that are shaped as the weights. Read each result before changing its point."""
        nearest = prox_in_turn(self.space, self.turned(points), 1.0)
        return list(self.turned_back(nearest)) if self._turns() else nearest

    def holds(self) -> bool:
        """Whether the weights lie in the set."""
        return contains(self.space, self.turned(self.weights))
