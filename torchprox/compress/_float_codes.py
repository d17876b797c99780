"""The codes of a weight on a `FloatGrid`, which are found from its values."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.functional._low_bits.floats import E2M1_VALUES, FORMATS, FloatBlocks, float_blocks
from torchprox.functional._low_bits.grids import from_groups, in_groups

SIGN = 8  # the bit of a code of E2M1


class FloatCodes(NamedTuple):
    """Of a matrix whose rows have this `width`."""

    format: str
    blocks: FloatBlocks
    width: int

    @classmethod
    def of(cls, format: str, codes: Tensor, scales: Tensor, divisor: float) -> "FloatCodes":
        """The inverse of `codes`."""
        if format == "fp8":
            elements = codes.view(torch.float8_e4m3fn).to(scales)
        else:
            elements = scales.new_tensor([*E2M1_VALUES, *(-value for value in E2M1_VALUES)])[codes.long()]
        return cls(format, FloatBlocks(in_groups(elements, FORMATS[format].block), scales, divisor), codes.shape[1])

    @property
    def bits(self) -> int:
        return FORMATS[self.format].bits

    def codes(self) -> Tensor:
        """The bits of each element, in a byte."""
        elements = from_groups(self.blocks.elements, self.width).contiguous()
        if self.format == "fp8":
            return elements.to(torch.float8_e4m3fn).view(torch.uint8)
        return torch.bucketize(elements.abs(), elements.new_tensor(E2M1_VALUES)).byte() + SIGN * (elements < 0).byte()

    def matrix(self) -> Tensor:
        return from_groups(self.blocks.values(), self.width)


def find_floats(matrix: Tensor, format: str | None = None, divisor: float | None = None) -> FloatCodes | None:
    """In this format, or else in the smallest that holds the matrix."""
    for name in [format] if format else FORMATS:
        if (blocks := float_blocks(in_groups(matrix, FORMATS[name].block), name, divisor)) is not None:
            return FloatCodes(name, blocks, matrix.shape[1])
    return None
