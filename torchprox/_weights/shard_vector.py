"""Sharded parameters that form one point."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.operator import unflatten
from torchprox._core.points import squares, widen
from torchprox._weights.selection import top_masks
from torchprox._weights.shards import joined, local, shard, total
from torchprox.calculus._layout import Layout


class Shards(Layout):
    """Sharded parameters as the vector of this rank's entries, with sums and selections over all ranks."""

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        return super().flatten(list(map(local, tensors)))

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        return list(map(joined, self._pieces(vector), self.parameters))

    def _pieces(self, vector: Tensor) -> list[Tensor]:
        return unflatten(vector, list(map(local, self.parameters)))

    def spread(self, make: Callable[[int, Tensor], Tensor]) -> Tensor:
        """The vector of make(i, parameter), each a full tensor that exists only until this rank has its part."""
        return self.flatten([shard(make(i, p), p) for i, p in enumerate(self.parameters)])

    def part(self, argument: Scalar) -> Scalar:
        if not isinstance(argument, Tensor):
            return argument
        argument, sizes = argument.to(self.parameters[0].device), [p.numel() for p in self.parameters]
        if argument.numel() == 1:
            return argument.reshape(())
        pieces = argument.split(sizes) if len(sizes) > 1 else [argument.expand(self.parameters[0].shape)]
        return self.spread(lambda i, p: pieces[i].reshape(p.shape))

    def agree(self, error: Tensor) -> Tensor:
        return total([error] * len(self.parameters), self.parameters) / len(self.parameters)

    def total(self, function: Callable[[Tensor], Tensor], vector: Tensor) -> Tensor:
        """The sum over all ranks of a function that is itself a sum over entries."""
        return total(list(map(function, self._pieces(vector))), self.parameters)

    def sum(self, vector: Tensor) -> Tensor:
        """The sum of the entries on all ranks."""
        return self.total(torch.sum, widen(vector))

    def norm(self, vector: Tensor) -> Tensor:
        """The Euclidean norm of the entries on all ranks."""
        return self.total(lambda piece: squares(widen(piece)).sum(), vector).sqrt()

    def top(self, scores: Tensor, k: int) -> Tensor:
        """True at the k largest magnitudes of all ranks."""
        return self.flatten(list(top_masks(self.unflatten(scores), k)))
