"""Operators on parameters that FSDP has sharded as `DTensor`s. On plain tensors each function is the plain one."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox import penalties, sets
from torchprox._checks import Scalar
from torchprox._operator import Operator, flatten, unflatten
from torchprox._points import promote, squares
from torchprox.calculus import Sum
from torchprox.sets._sparse import SupportSet

DIGIT = 11  # bits of the cut that one histogram decides


def is_sharded(x: Any) -> bool:
    """Whether `x` is a `DTensor`, without importing that."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(x, module.DTensor)


def local(x: Any) -> Any:
    """This rank's part."""
    return x.to_local() if is_sharded(x) else x


def whole(x: Any) -> Any:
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


def total(values: Sequence[Tensor], tensors: Sequence[Tensor]) -> Tensor:
    """The sum over ranks and tensors, of a value of each tensor's local part. Replicas count once."""
    sums: dict[tuple[Any, ...], Tensor] = {}
    for value, x in zip(values, tensors, strict=True):
        sums[_groups(x)] = sums.get(_groups(x), 0) + value
    for groups, value in sums.items():
        for group in groups:
            torch.distributed.all_reduce(value, group=group)
    return torch.stack(list(sums.values())).sum(0)


def _before(count: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of a count over the ranks that hold earlier parts of `x`, and over all of them."""
    earlier = torch.zeros_like(count)
    for group in reversed(_groups(x)):
        counts = count.new_zeros(group.size())
        counts[group.rank()] = count
        torch.distributed.all_reduce(counts, group=group)
        earlier, count = earlier + counts[: group.rank()].sum(), counts.sum()
    return earlier, count


def top_masks(scores: Sequence[Tensor], k: int) -> list[Tensor]:
    """`top_mask` over all entries of all shards. Only histograms of the scores' bits cross between ranks."""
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
    masks = []
    for key, score in zip(keys, scores, strict=True):
        tied = key == cut
        earlier, everywhere = _before(tied.sum(), score)
        mask, wanted = (key > cut) | (tied & (tied.cumsum(0) <= wanted - earlier)), wanted - everywhere
        masks.append(joined(mask.view(local(score).shape), score))
    return masks


def supports(space: SupportSet, scores: Sequence[Tensor], tightness: float = 1.0) -> list[Tensor]:
    """The masks that a support set keeps."""
    if not any(map(is_sharded, scores)):
        return space._supports(scores, tightness)
    if isinstance(space, sets.Sparse) and space.dim is None:
        return top_masks(scores, space._count(sum(s.numel() for s in scores), tightness))
    if isinstance(space, sets.GroupSparse):
        kept = space._kept([space._groups(whole(s)).norms for s in scores], tightness)
        return [shard(space._groups(whole(s)).spread(mask), s) for s, mask in zip(scores, kept, strict=True)]
    return [shard(space._supports([whole(s)], tightness)[0], s) for s in scores]


def _thresholded(op: Any, points: Sequence[Tensor]) -> list[Tensor]:
    """The simplex or the ℓ1 ball, by Michelot's iteration on the threshold, which needs only sums."""
    ball = isinstance(op, sets.L1Ball)
    values, level, before = [local(p).abs() if ball else local(p) for p in points], -torch.inf, -1.0
    while True:
        sums = [torch.stack([v.where(v > level, 0).double().sum(), (v > level).sum()]) for v in values]
        mass, count = total(sums, points).tolist()
        if count in (0, before):
            break
        level, before = max((mass - float(op.radius)) / count, 0.0 if ball else level, level), count
    shrunk = [(v - level).clamp(min=0) * (local(p).sgn() if ball else 1) for v, p in zip(values, points, strict=True)]
    return [joined(v, p) for v, p in zip(shrunk, points, strict=True)]


def prox_parameters(op: Operator, points: Sequence[Tensor], step: Scalar) -> list[Tensor]:
    """The prox on a list of parameters."""
    if not any(map(is_sharded, points)):
        return op._prox_parameters(points, step)
    if isinstance(op, Sum):
        return op._on_parameters(points, lambda term, given: prox_parameters(term, given, step), _Layout)
    if type(op).__module__.startswith(("torchprox.sets", "torchprox.penalties")) and op.separable:
        if not any(isinstance(value, Tensor) and value.ndim for value in vars(op).values()):
            return [joined(op.prox(local(p), local(step)), p) for p in points]
    elif isinstance(op, SupportSet):
        pairs = zip(points, supports(op, points), strict=True)
        return [joined(local(p).where(local(mask), 0.0), p) for p, mask in pairs]
    elif op._shared and type(op) in (sets.L1Ball, sets.Simplex):
        return _thresholded(op, points)
    elif op._shared and type(op) in (sets.L2Ball, sets.Sphere, penalties.L2):
        size = total([squares(promote(local(p))).sum() for p in points], points).sqrt()
        factor = op.prox(size[None], whole(step))[0] / size.clamp(min=1e-30)
        return [joined(local(p) * factor, p) for p in points]
    together = [points] if op._shared else [[p] for p in points]
    found = (zip(op._prox_parameters(list(map(whole, some)), whole(step)), some, strict=True) for some in together)
    return [shard(value, p) for pairs in found for value, p in pairs]


def contains(space: Any, weights: Sequence[Tensor]) -> bool:
    """Whether the parameters lie in a set."""
    if not any(map(is_sharded, weights)):
        return space._contains_parameters(weights)
    if not space._shared:
        return all([space._contains_parameters([whole(w)]) for w in weights])  # noqa: C419  every rank must gather each
    pairs = zip(map(local, weights), map(local, prox_parameters(space, weights, 1.0)), strict=True)
    gap, size = total(
        [torch.stack([squares(promote(w - p)).sum(), squares(promote(w)).sum()]) for w, p in pairs], weights
    )
    return bool(gap <= (0.0 if space._exact else 64 * torch.finfo(weights[0].dtype).eps) ** 2 * size)


class _Layout:
    """Sharded parameters as one vector of their local parts, for Dykstra's algorithm."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        return flatten(list(map(local, tensors)))

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        parts = unflatten(vector, list(map(local, self.parameters)))
        return [joined(part, p) for part, p in zip(parts, self.parameters, strict=True)]

    def agree(self, error: Tensor) -> Tensor:
        """Every rank has to stop at the same step."""
        return total([error] * len(self.parameters), self.parameters) / len(self.parameters)
