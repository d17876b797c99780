"""One cut through the magnitudes of many tensors, on any devices and ranks, without joining them or reading back.

Nonnegative floats order as their bits do. So each pass over the tensors decides some more bits of the cut from a
histogram, and only histograms cross between devices and ranks.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.checks import Scalar
from torchprox._core.fusion import Pass
from torchprox._core.operator import flatten, unflatten
from torchprox._core.points import as_tensor, widen
from torchprox._weights import batches
from torchprox._weights.batches import Lazy, entries, on_device_of, templates
from torchprox._weights.shards import count_before, is_sharded, joined, local, total
from torchprox.functional._sparse import keep_marked, top_mask

DIGIT = 11  # bits of the cut that one histogram decides
LONG_DIGIT, MANY = 16, 1 << 22  # from this many entries on, larger histograms are nothing beside the pass they save
BESIDE_LARGEST = 0.25  # of its entries, which the other tensors may add to a vector of them all


def is_small(tensors: Sequence[Tensor]) -> bool:
    """Whether the tensors may as well be joined."""
    limit = max(batches.FEW, (1 + BESIDE_LARGEST) * max(t.numel() for t in templates(tensors)))
    return entries(tensors) <= limit and not any(map(is_sharded, templates(tensors)))


def _keys(x: Tensor) -> Tensor:
    """The bits of the magnitudes. A NaN may keep its sign through `abs`, so the sign bit is masked."""
    word = torch.int64 if x.dtype == torch.float64 else torch.int32
    return x.view(word) & torch.iinfo(word).max


@Pass
def _histogram(x: Tensor, prefix: Tensor, rest: int, bits: int, excess: bool) -> Tensor:
    """Of the magnitudes whose bits begin with `prefix`, how many have each value of the next `bits`, before the `rest`.

    With `excess`, a second row has the sums by which they exceed the lower edges of their bins.
    """
    leading = _keys(x) >> rest
    inside, digits = leading >> bits == prefix, leading & (2**bits - 1)  # the others add zeros, to bins of all kinds
    if not excess:
        return prefix.new_zeros(2**bits, dtype=torch.long).index_add_(0, digits, inside.long())
    over = widen((x.abs() - (leading << rest).view(x.dtype)).where(inside, 0.0))
    return torch.stack([over.new_zeros(2**bits).index_add_(0, digits, terms) for terms in (inside.to(over), over)])


def _count(x: Tensor, prefix: Tensor, rest: int, bits: int, excess: bool) -> Tensor:
    """`_histogram`, by a kernel if there is one. Triton's kernel adds in no fixed order, so it takes only counts."""
    if not excess and _kernels.by_triton(x):

        def plain(x: Tensor, *_: Any) -> Tensor:
            return _histogram.function(x, prefix, rest, bits, False)

        if (found := _kernels.launch("select.histogram", plain, x, prefix, (rest, bits))) is not None:
            return found
    return _kernels.dispatch("select.histogram", _histogram, x, prefix, rest, bits, excess)


class _Cut:
    """The leading bits of a cut through `tensors`, as far as they are decided."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors, self.like = tensors, templates(tensors)
        double = any(t.dtype.to_real() == torch.float64 for t in self.like)
        self.real, word, self.rest = (torch.float64, torch.int64, 63) if double else (torch.float32, torch.int32, 31)
        self.prefix = torch.zeros((), dtype=word, device=self.like[0].device)

    def vector(self, x: Tensor) -> Tensor:
        """This rank's entries, real and as large as those of `x`."""
        part = local(x).detach()
        return (part.abs() if part.is_complex() else part).to(self.real).reshape(-1)

    def histograms(self, excess: bool = False) -> Iterator[Tensor]:
        """Yields the histogram of each pass, after which the caller has to `choose` a bin."""
        while self.rest:
            bits = min(LONG_DIGIT if entries(self.like) >= MANY else DIGIT, self.rest)
            self.rest, prefix, self.prefix = self.rest - bits, self.prefix, self.prefix << bits
            parts = (
                _count(x, on_device_of(prefix, x), self.rest, bits, excess) for x in map(self.vector, self.tensors)
            )
            yield total(parts, self.like)

    def edges(self, bins: int) -> Tensor:
        """The lower edges of this pass's bins, and the upper edge of the last. None is infinite."""
        infinite = _keys(torch.full_like(self.prefix, torch.inf, dtype=self.real)) >> self.rest
        steps = torch.arange(bins + 1, dtype=self.prefix.dtype, device=self.prefix.device)
        return widen((steps.minimum(infinite - 1 - self.prefix).add(self.prefix) << self.rest).view(self.real))

    def choose(self, digit: Tensor) -> None:
        """Put the cut in this bin."""
        self.prefix = self.prefix + digit.to(self.prefix.dtype)

    @property
    def value(self) -> Tensor:
        """The cut, once all of its bits are decided."""
        return self.prefix.view(self.real)


def _from_the_top(values: Tensor) -> Tensor:
    """For each bin, the sum over it and those above it. A zero follows."""
    return torch.nn.functional.pad(values, (0, 1)).flip(0).cumsum(0).flip(0)


def _at(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(0, index[None])[0]


def _select(scores: Sequence[Tensor], k: int | Tensor) -> tuple[_Cut, Tensor]:
    """The cut at the k-th largest magnitude, and how many of the top k equal it."""
    cut = _Cut(scores)
    wanted = torch.zeros_like(cut.prefix, dtype=torch.long) + on_device_of(k, cut.prefix)
    for counts in cut.histograms():
        above = _from_the_top(counts)[1:]
        digit = (above[:-1] >= wanted).sum()
        cut.choose(digit)
        wanted = wanted - _at(above, digit)
    return cut, wanted


def kth_largest(scores: Sequence[Tensor], k: int | Tensor) -> Tensor:
    """The k-th largest magnitude in all of the tensors."""
    if is_small(scores) and not isinstance(k, Tensor):
        return flatten(list(scores)).abs().topk(k, sorted=False).values.amin()
    return _select(scores, k)[0].value


def _marked(like: Tensor, x: Tensor, cut: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """True above the cut and at its first `wanted` ties, and the number of ties."""
    keys = _keys(x)
    tied = keys == cut
    earlier, everywhere = count_before(tied.sum(), like)
    return (keys > cut) | (tied & (tied.cumsum(0) <= wanted - earlier)), everywhere


def top_masks(scores: Sequence[Tensor], k: int | Tensor) -> Iterator[Tensor]:
    """`top_mask` over all of the tensors, for one after another."""
    if is_small(scores) and not isinstance(k, Tensor):
        yield from unflatten(top_mask(flatten(list(scores))[None], k)[0], templates(scores))
        return
    cut, wanted = _select(scores, k)
    for x, like in zip(map(cut.vector, scores), cut.like, strict=True):
        arguments = x, on_device_of(cut.prefix, x), on_device_of(wanted, x)
        mask, ties = _kernels.dispatch("select.marked", partial(_marked, like), *arguments, usable=not is_sharded(like))
        wanted = wanted - on_device_of(ties, wanted)
        yield joined(mask.view(local(like).shape), like)


def sparse_projection(points: Sequence[Tensor], k: int) -> Lazy:
    """The points with only their k largest magnitudes. One NaN fills them all."""
    masks = list(top_masks(points, k))
    spoiled = total((torch.linalg.vector_norm(local(x), 1) for x in points), templates(points)).isnan()
    clean = _kernels.on_host(spoiled) and not spoiled

    def piece(i: int) -> Tensor:
        kept = keep_marked(local(points[i]), local(masks[i]))
        return joined(kept if clean else kept.masked_fill_(on_device_of(spoiled, kept), torch.nan), masks[i])

    return Lazy(piece, points)


def l1_ball_projection(points: Sequence[Tensor], radius: Scalar) -> Lazy:
    """The points shrunk by the θ ≥ 0 at which their mass Σ max(|x| − θ, 0) is at most the radius.

    The mass at each edge is a sum of nonnegative terms, and θ is the cut plus a remainder, so nothing cancels.
    """
    cut = _Cut(points)
    mass_above = count_above = widen(cut.value)
    limit = as_tensor(radius, mass_above).reshape(())
    for counts, excess in cut.histograms(excess=True):
        above = count_above + _from_the_top(counts)[1:]
        mass = mass_above + _from_the_top(excess + above * cut.edges(len(counts)).diff())
        digit = (mass[1:-1] > limit).sum()
        cut.choose(digit)
        mass_above, count_above = _at(mass, digit + 1), _at(above, digit)
    remainder = ((_at(mass, digit) - limit) / count_above.clamp(min=1)).clamp(min=0).to(cut.real)

    def piece(i: int) -> Tensor:
        x = local(points[i])
        size = x.abs().to(cut.real).sub_(on_device_of(cut.value, x)).sub_(on_device_of(remainder, x)).clamp_(min=0)
        return joined((size * x.sgn() if x.is_complex() else size.copysign_(x)).to(x.dtype), cut.like[i])

    return Lazy(piece, points)
