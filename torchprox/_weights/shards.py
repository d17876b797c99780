"""Tensors that FSDP has sharded as `DTensor`s: their parts, and sums over them. A plain tensor is its own part."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor


def is_sharded(x: Any) -> bool:
    """Whether `x` is a `DTensor`, without importing that."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(x, module.DTensor)


def is_fsdp_module(module: Any) -> bool:
    """Whether FSDP2 has put its hooks on this module."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return fsdp is not None and isinstance(module, fsdp.FSDPModule)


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


def constant_like(x: Tensor, value: float, dtype: torch.dtype | None = None) -> Tensor:
    """`torch.full_like` that takes no memory, since all entries are one. `clone` gives each its own."""
    part = local(x)
    return joined(part.new_full((), value, dtype=dtype).expand(part.shape), x)


def _groups(x: Any) -> tuple[Any, ...]:
    """The process groups across which the parts of `x` differ."""
    dims = enumerate(x.placements) if is_sharded(x) else ()
    return tuple(x.device_mesh.get_group(i) for i, placement in dims if not placement.is_replicate())


def mesh_device(x: Any) -> torch.device:
    """Where collectives on `x` have to run. Its parts lie elsewhere if FSDP offloads them."""
    kind = x.device_mesh.device_type
    return local(x).device if local(x).device.type == kind else torch.device(kind)


def total(values: Iterable[Tensor], tensors: Sequence[Tensor]) -> Tensor:
    """The sum over ranks and tensors, of a value of each tensor's local part. Replicas count once."""
    sums: dict[tuple[Any, ...], Tensor] = {}
    home = next((mesh_device(x) for x in tensors if is_sharded(x)), tensors[0].device)
    for value, x in zip(values, tensors, strict=True):
        sums[_groups(x)] = sums.get(_groups(x), 0) + value.to(home)
    for groups, value in sums.items():
        for group in groups:
            torch.distributed.all_reduce(value, group=group)
    first, *others = sums.values()
    return sum(others, first).to(tensors[0].device)


def nonzeros(tensors: Sequence[Tensor]) -> Tensor:
    """How many entries of the tensors are not zero, on all ranks."""
    return total((local(x).count_nonzero() for x in tensors), tensors)


def count_before(count: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of a count over the ranks that hold earlier parts of `x`, and over all of them."""
    earlier = torch.zeros_like(count)
    for group in reversed(_groups(x)):
        counts = count.new_zeros(group.size(), device=mesh_device(x))
        counts[group.rank()] = count
        torch.distributed.all_reduce(counts, group=group)
        counts = counts.to(count.device)
        earlier, count = earlier + counts[: group.rank()].sum(), counts.sum()
    return earlier, count
