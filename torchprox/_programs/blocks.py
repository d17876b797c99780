"""The sets of a batch of programs. Each acts on a block of columns, in rows that stand for the samples `at`."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchprox._core.points import TINY_DOUBLE, row_norms
from torchprox._programs.sizes import ZERO, ends_of, finite, positive, relative_misses
from torchprox.linalg._autograd import gradient_of, traced

CACHED_ENTRIES = 2**17  # of the columns of a Jacobian that autograd finds at once on the CPU
DIFFERENCE = 1e-7  # the relative step of a central difference; a stiff point is some thousand times as far from a kink
HORIZON = 1e35  # a distance beyond any limit that stands for "none"


@dataclass
class Block:
    """A convex set of `size` columns. These defaults ask no more of it than its projection."""

    size: int

    def project(self, v: Tensor, at: Tensor) -> Tensor:
        """The nearest points."""
        raise NotImplementedError

    def pooled(self, sizes: Tensor, at: Tensor) -> Tensor:
        """With the largest size throughout the columns that cannot be scaled apart."""
        return sizes.amax(-1, keepdim=True).expand_as(sizes)

    def limits(self, at: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and the upper limit of each column, where it has some of its own."""
        endless = like.new_full((len(at), self.size), math.inf)
        return -endless, endless

    def data(self, z: Tensor, noise: Tensor, at: Tensor) -> Tensor:
        """A size for each column that the set itself gives, or zero. Here it is that of a member, above the noise."""
        sizes = self.pooled(z.abs(), at)
        return sizes.where(sizes > noise, 0.0)

    def rounding(self, z: Tensor, at: Tensor) -> Tensor:
        """How far each entry of a member may be off, however small it is."""
        return torch.zeros_like(z)

    def admissible(self, y: Tensor, at: Tensor) -> Tensor:
        """Multipliers near y that are normal to the set somewhere. An engine's own are."""
        return y

    def contact(self, y: Tensor, z: Tensor, at: Tensor) -> Tensor:
        """A member at which admissible multipliers are normal to the set."""
        return z

    def gaps(self, products: Tensor, at: Tensor) -> Tensor:
        """What the products of multipliers and slacks add to the duality gap, in any number of columns."""
        return products.abs()

    def violations(self, v: Tensor, z: Tensor, terms: Tensor, floor: Tensor, at: Tensor) -> Tensor:
        """How far v is from the set, over its `terms`, in any number of columns. z is a member near it."""
        miss, terms = self.pooled((v - z).abs(), at), self.pooled(terms, at)
        return relative_misses(miss, terms, self.data(z, ZERO * floor, at), floor)

    def obstruction(self, turn: Tensor, terms: Tensor, at: Tensor) -> Tensor:
        """For each column, how much of a direction leaves the set for good, over its `terms`."""
        length = row_norms(turn) / HORIZON + TINY_DOUBLE
        far = turn / length
        return (far - self.project(far, at)).abs() * length / positive(self.pooled(terms, at))

    def distances(self, rows: Tensor) -> Tensor:
        """Of one sample whose columns are scaled by `rows`: how far inside the origin is, or outside if negative."""
        return torch.zeros_like(rows)

    def within(self, kept: Tensor) -> "Block":
        """With only the parts that a mask of its columns keeps, where `distances` tells them apart."""
        return self

    def sample(self, at: Tensor, device: torch.device | str) -> "Block":
        """That of one sample, as a batch of its own."""
        raise NotImplementedError


class Interval(Block):
    """low ≤ v ≤ high, with limits for each sample."""

    width = 1  # of a run of columns that is projected apart from the others

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high, self.size = low, high, low.shape[1]

    def limits(self, at: Tensor, like: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return (self.low, self.high) if len(at) == len(self.low) else (self.low[at], self.high[at])

    def project(self, v: Tensor, at: Tensor) -> Tensor:
        """An equality passes its gradient to the side on which v lies."""
        low, high = self.limits(at)
        if not torch.is_grad_enabled():
            return v.clamp(low, high)
        return torch.where(v >= high, high, torch.where(v <= low, low, v))

    def pooled(self, sizes: Tensor, at: Tensor) -> Tensor:
        return sizes

    def data(self, z: Tensor, noise: Tensor, at: Tensor) -> Tensor:
        low, high = (limit.abs().masked_fill(limit == 0, math.inf) for limit in self.limits(at))
        return finite(low.minimum(high))

    def admissible(self, y: Tensor, at: Tensor) -> Tensor:
        return y.where(ends_of(-y, *self.limits(at)).isfinite(), 0.0)

    def contact(self, y: Tensor, z: Tensor, at: Tensor) -> Tensor:
        return ends_of(-y, *self.limits(at)).where(y != 0, 0.0)

    def violations(self, v: Tensor, z: Tensor, terms: Tensor, floor: Tensor, at: Tensor) -> Tensor:
        nearest = v.clamp(*self.limits(at))
        return relative_misses(v - nearest, terms, nearest, floor)

    def obstruction(self, turn: Tensor, terms: Tensor, at: Tensor) -> Tensor:
        return (turn.abs() / positive(terms)).where(ends_of(-turn, *self.limits(at)).isfinite(), 0.0)

    def sample(self, at: Tensor, device: torch.device | str) -> "Interval":
        return Interval(self.low[at].detach().to(device), self.high[at].detach().to(device))

    def normal(self, v: Tensor, at: Tensor) -> Tensor:
        """I − J for the projection's Jacobian J, as diagonal blocks of one entry."""
        is_active = (v >= self.high[at]) | (v <= self.low[at])
        return is_active.to(v)[..., None, None]


class RowProjection(Protocol):
    """A set's projection. Each run of `width` columns is projected apart from the others."""

    width: int
    vmappable: bool

    def __call__(self, v: Tensor, at: Tensor, /) -> Tensor:
        """The nearest points."""

    def jacobians(self, v: Tensor, at: Tensor, /) -> Tensor | None:
        """Those of each run as a new tensor, if the set knows them."""


@dataclass
class Projected(Block):
    """Any convex set, times `scale`. Autograd cannot see through an `opaque` function.

    `place` is that of the one sample for which it stands, if it has been taken out of its batch. `error` is a
    column with the `rounding` of each sample.
    """

    function: RowProjection
    opaque: bool
    error: Tensor
    scale: float = 1.0
    place: Tensor | None = None

    def rounding(self, z: Tensor, at: Tensor) -> Tensor:
        return (self.scale * self.error[at if self.place is None else self.place]).expand_as(z)

    def data(self, z: Tensor, noise: Tensor, at: Tensor) -> Tensor:
        return super().data(z, noise.maximum(self.rounding(z, at)), at)

    def sample(self, at: Tensor, device: torch.device | str) -> "Projected":
        return replace(self, place=at)

    def _nearest(self, v: Tensor, at: Tensor) -> Tensor:
        at = at if self.place is None else self.place
        return self.function(v, at) if self.scale == 1 else self.function(v / self.scale, at) * self.scale

    @property
    def width(self) -> int:
        """That of a run of columns which is projected apart from the others."""
        return self.function.width

    def project(self, v: Tensor, at: Tensor) -> Tensor:
        if not (self.opaque and v.requires_grad):
            return self._nearest(v, at)
        change = v - v.detach()
        return self._nearest(v.detach(), at) + change - normal_times(self.normal(v.detach(), at), change)

    def _by_differences(self, v: Tensor, at: Tensor, units: Tensor) -> Tensor:
        step = DIFFERENCE * row_norms(v) + TINY_DOUBLE
        changes = [self._nearest(v + step * unit, at) - self._nearest(v - step * unit, at) for unit in units]
        return torch.stack(changes) / (2 * step)

    def _by_autograd(self, v: Tensor, at: Tensor, units: Tensor) -> Tensor:
        leaf, image = traced(lambda v: self._nearest(v, at), v)

        def pull(unit: Tensor) -> Tensor:
            return gradient_of(image, leaf, unit.expand_as(v), retain_graph=True)

        if self.function.vmappable:
            try:
                return torch.vmap(pull, chunk_size=max(CACHED_ENTRIES // v.numel(), 1) if v.is_cpu else None)(units)
            except RuntimeError:  # the trait speaks for the projection, and not for an implicit backward pass
                self.function.vmappable = False
        return torch.stack([pull(unit) for unit in units])

    def normal(self, v: Tensor, at: Tensor) -> Tensor:
        """I − J for the projection's Jacobian J, as (samples, runs, width, width). J is symmetric."""
        width = self.width
        jacobian = (
            None if self.opaque else self.function.jacobians(v / self.scale, at if self.place is None else self.place)
        )
        if jacobian is None:
            # One product serves all runs at once.
            units = torch.eye(width, dtype=v.dtype, device=v.device).repeat(1, self.size // width)
            columns = self._by_differences(v, at, units) if self.opaque else self._by_autograd(v, at, units)
            jacobian = columns.reshape(width, len(v), -1, width).permute(1, 2, 0, 3).contiguous()
        normal = jacobian.view(len(v), -1, width, width).neg_()
        normal.diagonal(0, 2, 3).add_(1)
        return normal


def normal_times(normal: Tensor, v: Tensor) -> Tensor:
    """The product of a block's `normal` with each row of v."""
    if normal.shape[-1] == 1:
        return normal[..., 0, 0] * v
    return (v.reshape(*normal.shape[:2], 1, -1) @ normal).view(v.shape)
