"""A matrix product that has the same digits on every machine.

A library's product rounds its sums in an order of its own. Here the factors are cut into slices of so few digits that
float64 adds their products without rounding, in any order. This is the scheme of Ozaki, Ogita, Oishi and Rump.
"""

import math

import torch
from torch import Tensor

DOUBLE_DIGITS = 53
SPARE_DIGITS = 6  # beyond those of the result, since small entries of a row lose theirs to its largest
ENTRIES = 1 << 22  # of the result, that are held in float64 at a time


def _slices(rows: Tensor, digits: int, count: int) -> list[Tensor]:
    """Matrices that sum to the rows. In each, a row is a power of two times whole numbers of so many digits."""
    largest = rows.abs().amax(1, keepdim=True)
    unit = (largest / torch.frexp(largest).mantissa).nan_to_num(1.0)
    found = []
    for _ in range(count):
        unit = (unit / 2**digits).clamp(min=torch.finfo(torch.float64).tiny)
        found.append((rows / unit).round() * unit)
        rows = rows - found[-1]
    return found


def exact_product(left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
    """left @ right in `dtype`, on the device of `left`."""
    device = left.device if left.is_cuda else torch.device("cpu")  # others may lack float64
    result = torch.zeros(len(left), right.shape[1], dtype=dtype, device=device)
    if not result.numel() or not len(right):
        return result.to(left.device)
    digits = (DOUBLE_DIGITS - len(right).bit_length()) // 2
    count = math.ceil((1 - round(math.log2(torch.finfo(dtype).eps)) + SPARE_DIGITS) / digits)
    columns = _slices(right.to(device).double().T, digits, count)
    step = max(1, ENTRIES // right.shape[1])
    for part, factor in zip(result.split(step), left.split(step), strict=True):
        rows = _slices(factor.to(device).double(), digits, count)
        part.copy_(sum(rows[i] @ columns[j].T for i in range(count) for j in range(count - i)))  # type: ignore[arg-type]
    return result.to(left.device)
