"""A support together with a grid, in closed form."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator
from torchprox._core.points import promote
from torchprox._core.set import Set
from torchprox._core.structure import structure_of
from torchprox.functional._low_bits.grids import has_halves
from torchprox.sets._sparse import SupportSet


def holds_zero(space: Set) -> bool:
    """Whether zero is known to be one of a grid's values."""
    if (grid := structure_of(space).grid) is not None:
        return not has_halves(grid.lowest)
    with suppress(ValueError, RuntimeError):  # the set's own tensors may need another shape or device
        return not space.project(torch.zeros(1, device="cpu")).any()
    return False


class SparseGrid(Set):
    """The support keeps the entries that gain most from a nonzero value, and the grid then rounds those.

    That is the nearest point for fixed levels. Scaled grids keep the largest magnitudes, and fit their scales to them.
    """

    convex, keeps_members = False, True

    def __init__(self, support: SupportSet, levels: Set) -> None:
        self.support, self.levels = support, levels

    def _gains(self, x: Tensor) -> Tensor:
        """How much nearer the rounded entry is than zero, as the root of the difference of the squares."""
        if not self.levels.separable:
            return x
        wide = promote(x.detach())
        rounded = self.levels.project(wide)
        return (rounded * (2 * wide - rounded)).clamp(min=0).sqrt()

    def project(self, x: Tensor) -> Tensor:
        return self.levels.project(_kept(x, self.support.project(self._gains(x))))

    def prox_parameters(self, parameters: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        gains = self.support.prox_parameters(list(map(self._gains, parameters)), step)
        return self.levels.prox_parameters(list(map(_kept, parameters, gains)), step)


def _kept(x: Tensor, gains: Tensor) -> Tensor:
    """`x` where the support has left a gain, and NaN where it has spread one."""
    return torch.where(gains.isnan(), gains.to(x.dtype), x * (gains != 0))


def sparse_grid(support: SupportSet, other: Operator) -> Set | None:
    """The intersection of the two, if `other` is a grid that holds zero."""
    structure = structure_of(other)
    if not isinstance(other, Set) or structure.kind != "grid":
        return None
    if structure.grid is not None and not holds_zero(other):
        raise ValueError(f"{other!r} has no zero, so it cannot be combined with {support!r}; use tp.sets.Ternary()")
    return SparseGrid(support, other) if holds_zero(other) else None
