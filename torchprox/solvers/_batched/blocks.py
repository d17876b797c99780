"""The sets of a batch of programs. Each acts on a block of columns, in rows that stand for the samples `at`."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchprox._core.points import TINY_DOUBLE, row_norms
from torchprox.linalg._autograd import gradient_of, traced

CACHED_ENTRIES = 2**17  # of the columns of a Jacobian that autograd finds at once on the CPU
DIFFERENCE = 1e-7  # the relative step of a central difference; a stiff point is some thousand times as far from a kink


@dataclass
class Interval:
    """low ≤ v ≤ high, with limits for each sample."""

    low: Tensor
    high: Tensor
    width = 1  # of a run of columns that is projected apart from the others

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.low.shape[1]

    def project(self, v: Tensor, at: Tensor) -> Tensor:
        """The nearest points. An equality passes its gradient to the side on which v lies."""
        low, high = (limit if len(at) == len(limit) else limit[at] for limit in (self.low, self.high))
        if not torch.is_grad_enabled():
            return v.clamp(low, high)
        return torch.where(v >= high, high, torch.where(v <= low, low, v))

    def normal(self, v: Tensor, at: Tensor) -> Tensor:
        """I − J for the projection's Jacobian J, as diagonal blocks of one entry."""
        is_active = (v >= self.high[at]) | (v <= self.low[at])
        return is_active.to(v)[..., None, None]


class Projection(Protocol):
    """A set's projection. Each run of `width` columns is projected apart from the others."""

    width: int
    vmappable: bool

    def __call__(self, v: Tensor, at: Tensor, /) -> Tensor:
        """The nearest points."""

    def jacobians(self, v: Tensor, at: Tensor, /) -> Tensor | None:
        """Those of each run as a new tensor, if the set knows them."""


@dataclass
class Projected:
    """Any convex set. Autograd cannot see through an `opaque` function."""

    function: Projection
    size: int
    opaque: bool

    @property
    def width(self) -> int:
        """That of a run of columns which is projected apart from the others."""
        return self.function.width

    def project(self, v: Tensor, at: Tensor) -> Tensor:
        """The nearest points."""
        if not (self.opaque and v.requires_grad):
            return self.function(v, at)
        change = v - v.detach()
        return self.function(v.detach(), at) + change - normal_times(self.normal(v.detach(), at), change)

    def _by_differences(self, v: Tensor, at: Tensor, units: Tensor) -> Tensor:
        step = DIFFERENCE * row_norms(v) + TINY_DOUBLE
        changes = [self.function(v + step * unit, at) - self.function(v - step * unit, at) for unit in units]
        return torch.stack(changes) / (2 * step)

    def _by_autograd(self, v: Tensor, at: Tensor, units: Tensor) -> Tensor:
        leaf, image = traced(lambda v: self.function(v, at), v)

        def pull(unit: Tensor) -> Tensor:
            return gradient_of(image, leaf, unit.expand_as(v), retain_graph=True)

        if not self.function.vmappable:
            return torch.stack([pull(unit) for unit in units])
        return torch.vmap(pull, chunk_size=max(CACHED_ENTRIES // v.numel(), 1) if v.is_cpu else None)(units)

    def normal(self, v: Tensor, at: Tensor) -> Tensor:
        """I − J for the projection's Jacobian J, as (samples, runs, width, width). J is symmetric."""
        width = self.width
        jacobian = None if self.opaque else self.function.jacobians(v, at)
        if jacobian is None:
            # One product serves all runs at once.
            units = torch.eye(width, dtype=v.dtype, device=v.device).repeat(1, self.size // width)
            columns = self._by_differences(v, at, units) if self.opaque else self._by_autograd(v, at, units)
            jacobian = columns.reshape(width, len(v), -1, width).permute(1, 2, 0, 3).contiguous()
        normal = jacobian.view(len(v), -1, width, width).neg_()
        normal.diagonal(0, 2, 3).add_(1)
        return normal


Block = Interval | Projected


def normal_times(normal: Tensor, v: Tensor) -> Tensor:
    """The product of a block's `normal` with each row of v."""
    if normal.shape[-1] == 1:
        return normal[..., 0, 0] * v
    return (v.reshape(*normal.shape[:2], 1, -1) @ normal).view(v.shape)
