"""Sets of low-bit weights, with a scale for each row or group."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.operator import GridShape
from torchprox._core.points import promote
from torchprox._core.set import Set
from torchprox.functional._low_bits.floats import FORMATS, float_blocks
from torchprox.functional._low_bits.grids import from_groups, in_groups, nearest_signs, nearest_ternary, recover, search


def _check_group(group: int | None) -> int | None:
    return None if group is None else checks.integer(group, "group", 1)


class _GroupedGrid(Set):
    """Each group of consecutive entries in a row lies on a grid of its own."""

    convex, on_matrices, keeps_members = False, True, True
    group: int | None

    @abstractmethod
    def _nearest(self, groups: Tensor) -> Tensor:
        """The projection of each row."""

    def project(self, x: Tensor) -> Tensor:
        x = checks.matrix(checks.tensor(x))
        if not x.numel():
            return x.clone()
        width = x.shape[-1]
        length = min(self.group or width, width)
        if width % length == 0:
            return self._nearest(x.reshape(-1, length)).to(x.dtype).reshape(x.shape)
        whole, tail = x.split(width - width % length, -1)
        return torch.cat([self.project(whole), self.project(tail)], -1)


class Quantized(_GroupedGrid):
    """Weights s (q − z) with codes q in 0, …, 2^bits − 1. Each output channel, or each group of consecutive inputs in
    it, has its own scale s, of half precision's digits, and its own zero point z, which is one of the codes.

    `project` searches for the scales, so it gives a near member and not always the nearest. A member stays as it is.

    Args:
        bits: From 1 to 8.
        group: The length of a group. The last one of a row may be shorter. None is the whole row.
        symmetric: Fix the zero point at 2^(bits − 1). With 4 bits, the weights are then s times −8, …, 7.

    Examples:
        >>> tp.sets.Quantized(2).project(torch.tensor([[-1.0, 0.1, 0.9, 2.05]]))
        tensor([[-1.0000,  0.0000,  1.0000,  2.0000]])
    """

    symmetric = False

    def __init__(self, bits: int, group: int | None = None, symmetric: bool = False) -> None:
        self.bits, self.group = checks.integer(bits, "bits", 1, 8), _check_group(group)
        if not isinstance(symmetric, bool):
            raise TypeError(f"symmetric must be True or False, got {symmetric!r}")
        if symmetric and self.bits == 1:
            raise ValueError("symmetric=True needs bits from 2 to 8, got 1; for ±s use tp.sets.Signs()")
        if symmetric:  # a checkpoint knows a set by its repr, which has to stay as released without this option
            self.symmetric = True

    @property
    def _shape(self) -> GridShape:
        return GridShape(2**self.bits, -(2 ** (self.bits - 1)) if self.symmetric else None, self.group)

    @property
    def scaled_grid(self) -> GridShape | None:
        return self._shape if self._projects_as(Quantized) else None

    def _nearest(self, groups: Tensor) -> Tensor:
        groups, top, lowest = groups.detach(), self._shape.levels - 1, self._shape.lowest
        rest = ~recover(groups, top, lowest)[1]
        wide = promote(groups[rest])
        nearest = search(wide, self._shape, groups.dtype).nearest(wide)
        nearest += 0 * wide.sum(-1, keepdim=True)  # NaN spreads
        return groups.index_put((rest,), nearest.to(groups.dtype))


class FloatGrid(Set):
    """Weights s e, where e is a small floating-point number and each block of consecutive inputs has a scale s.

    - "nvfp4": e is E2M1, which is 0, ±0.5, ±1, ±1.5, ±2, ±3, ±4 or ±6. Blocks have 16 entries. A scale is E4M3, times
      one float32 for the whole matrix.
    - "mxfp4": e is E2M1, blocks have 32 entries, and a scale is a power of two.
    - "fp8": e is E4M3, and each row has a scale.

    `project` searches for the scales, so it comes nearer than rounding by the largest entry does. It chooses them so
    that bfloat16 holds each weight exactly. A member stays as it is.

    Args:
        format: "nvfp4", "mxfp4" or "fp8".

    Examples:
        >>> tp.sets.FloatGrid("mxfp4").project(torch.tensor([[0.1, -0.7, 2.2, 2.9]]))
        tensor([[ 0.0000, -0.7500,  2.0000,  3.0000]])
    """

    convex, on_matrices, keeps_members = False, True, True

    def __init__(self, format: str) -> None:
        self.format = checks.choice(format, "format", tuple(FORMATS))

    @property
    def _shape(self) -> GridShape:
        return GridShape(2 ** FORMATS[self.format].bits, 0, FORMATS[self.format].block, self.format)

    @property
    def scaled_grid(self) -> GridShape | None:
        return self._shape if self._projects_as(FloatGrid) else None

    def _of_matrix(self, matrix: Tensor) -> Tensor:
        blocks = in_groups(matrix, self._shape.group)
        if float_blocks(blocks, self.format) is not None:
            return matrix
        wide = promote(blocks)
        nearest = search(wide, self._shape, matrix.dtype).nearest(wide) + 0 * wide.sum(-1, keepdim=True)  # NaN spreads
        return from_groups(nearest, matrix.shape[1]).to(matrix.dtype)

    def project(self, x: Tensor) -> Tensor:
        x = checks.matrix(checks.tensor(x)).detach()
        if not x.numel():
            return x.clone()
        return torch.stack(list(map(self._of_matrix, x.reshape(-1, *x.shape[-2:])))).view(x.shape)


class Signs(_GroupedGrid):
    """Binary weights ±s, with a scale s for each row or group. The nearest s is the mean magnitude.

    Args:
        group: The length of a group. The last one of a row may be shorter. None is the whole row.

    Examples:
        >>> tp.sets.Signs().project(torch.tensor([[-1.0, 0.5, 3.0, -1.5]]))
        tensor([[-1.5000,  1.5000,  1.5000, -1.5000]])
    """

    vmappable = True

    def __init__(self, group: int | None = None) -> None:
        self.group = _check_group(group)

    @property
    def scaled_grid(self) -> GridShape | None:
        return GridShape(2, -0.5, self.group) if self._projects_as(Signs) else None

    def _nearest(self, groups: Tensor) -> Tensor:
        return nearest_signs(promote(groups))


class Ternary(_GroupedGrid):
    """Weights −s, 0 or s, with a scale s for each row or group. The projection is exact.

    Args:
        group: The length of a group. The last one of a row may be shorter. None is the whole row.

    Examples:
        >>> tp.sets.Ternary().project(torch.tensor([[-2.0, 0.5, 3.0, -0.1]]))
        tensor([[-2.5000,  0.0000,  2.5000, -0.0000]])
    """

    vmappable = True

    def __init__(self, group: int | None = None) -> None:
        self.group = _check_group(group)

    @property
    def scaled_grid(self) -> GridShape | None:
        return GridShape(3, -1, self.group) if self._projects_as(Ternary) else None

    def _nearest(self, groups: Tensor) -> Tensor:
        return nearest_ternary(promote(groups))
