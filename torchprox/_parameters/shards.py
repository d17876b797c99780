"""Tensors that FSDP has sharded as `DTensor`s: their parts, sums and selections. A plain tensor is its own part."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.operator import unflatten
from torchprox._core.points import squares, widen
from torchprox.calculus._layout import Layout

DIGIT = 11  # bits of the cut that one histogram decides


def is_sharded(x: Any) -> bool:
    """Whether `x` is a `DTensor`, without importing that."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(x, module.DTensor)


def has_ranks() -> bool:
    """Whether `torch.distributed` is running."""
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def local(x: Any) -> Any:
    """This rank's part."""
    return x.to_local() if is_sharded(x) else x


def gathered(x: Any) -> Any:
    """The full tensor, on every rank."""
    return x.full_tensor() if is_sharded(x) else x


def shard(full: Tensor, like: Any) -> Tensor:
    """A tensor that every rank holds in full, sharded as `like` is, without communication."""
    if not is_sharded(like) or is_sharded(full):
        return full
    distribute = sys.modules["torch.distributed.tensor"].distribute_tensor
    return distribute(full.contiguous(), like.device_mesh, like.placements, src_data_rank=None).clone()


def joined(part: Tensor, like: Any) -> Tensor:
    """This rank's part, as a tensor that is sharded as `like` is."""
    if not is_sharded(like):
        return part
    kind = sys.modules["torch.distributed.tensor"].DTensor
    return kind.from_local(part, like.device_mesh, like.placements, shape=like.shape, stride=like.stride())


def _groups(x: Any) -> tuple[Any, ...]:
    """The process groups across which the parts of `x` differ."""
    dims = enumerate(x.placements) if is_sharded(x) else ()
    return tuple(x.device_mesh.get_group(i) for i, placement in dims if not placement.is_replicate())


def _mesh_device(x: Any) -> torch.device:
    """Where collectives on `x` have to run. Its parts lie elsewhere if FSDP offloads them."""
    kind = x.device_mesh.device_type
    return local(x).device if local(x).device.type == kind else torch.device(kind)


def total(values: Sequence[Tensor], tensors: Sequence[Tensor]) -> Tensor:
    """The sum over ranks and tensors, of a value of each tensor's local part. Replicas count once."""
    sums: dict[tuple[Any, ...], Tensor] = {}
    home = next((_mesh_device(x) for x in tensors if is_sharded(x)), values[0].device)
    for value, x in zip(values, tensors, strict=True):
        sums[_groups(x)] = sums.get(_groups(x), 0) + value.to(home)
    for groups, value in sums.items():
        for group in groups:
            torch.distributed.all_reduce(value, group=group)
    return torch.stack(list(sums.values())).sum(0).to(values[0].device)


def _before(count: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of a count over the ranks that hold earlier parts of `x`, and over all of them."""
    earlier = torch.zeros_like(count)
    for group in reversed(_groups(x)):
        counts = count.new_zeros(group.size(), device=_mesh_device(x))
        counts[group.rank()] = count
        torch.distributed.all_reduce(counts, group=group)
        counts = counts.to(count.device)
        earlier, count = earlier + counts[: group.rank()].sum(), counts.sum()
    return earlier, count


def _select(scores: Sequence[Tensor], k: int) -> tuple[list[Tensor], Tensor, Tensor]:
    """The bits of the magnitudes, those of the k-th largest, and how many of the top k equal it.

    Only histograms of the bits cross between ranks.
    """
    double = any(s.real.dtype == torch.float64 for s in map(local, scores))
    real, word, width = (torch.float64, torch.int64, 63) if double else (torch.float32, torch.int32, 31)
    keys = [local(s).detach().abs().to(real).reshape(-1).view(word) & (2**width - 1) for s in scores]
    cut, wanted = keys[0].new_zeros(()), keys[0].new_full((), k, dtype=torch.long)
    while width:
        bits = min(DIGIT, width)
        width -= bits
        digits = [((key >> width) - (cut << bits)).clamp_(-1, 2**bits).long() + 1 for key in keys]
        empty = wanted.new_zeros(2**bits + 2)
        counts = total([empty.index_add(0, d, wanted.new_ones(1).expand_as(d)) for d in digits], scores)[1:-1]
        above = counts.sum() - counts.cumsum(0)
        digit = (above >= wanted).sum().clamp(max=2**bits - 1)
        cut, wanted = (cut << bits) + digit.to(word), wanted - above.gather(0, digit[None])[0]
    return keys, cut, wanted


def sharded_kth(scores: Sequence[Tensor], k: int) -> Tensor:
    """The k-th largest magnitude over all entries of all shards."""
    cut = _select(scores, k)[1]
    return cut.view(torch.float64 if cut.dtype == torch.int64 else torch.float32)


def top_masks(scores: Sequence[Tensor], k: int) -> list[Tensor]:
    """`top_mask` over all entries of all shards."""
    keys, cut, wanted = _select(scores, k)
    masks = []
    for key, score in zip(keys, scores, strict=True):
        tied = key == cut
        earlier, everywhere = _before(tied.sum(), score)
        mask, wanted = (key > cut) | (tied & (tied.cumsum(0) <= wanted - earlier)), wanted - everywhere
        masks.append(joined(mask.view(local(score).shape), score))
    return masks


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
        return self.flatten(top_masks(self.unflatten(scores), k))
