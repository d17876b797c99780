"""What format 1 of `compress.save` needs."""

import torch
from torch import Tensor

ROWS = 64  # at a time, so that they stay in the cache


def product_of_format_1(left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
    """left @ right, summed in float64 term by term. The files of that format need these very digits."""
    total = torch.zeros(len(left), right.shape[1], dtype=torch.float64, device="cpu")
    right = right.double()
    for rows, factor in zip(total.split(ROWS), left.double().split(ROWS), strict=True):
        for k in range(len(right)):
            rows += factor[:, k, None] * right[k]
    return total.to(dtype)
