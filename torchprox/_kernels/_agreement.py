"""Whether compiled code gives what plain torch gives."""

import torch
from torch import Tensor

AGREEMENT_ULPS = 256  # units in the last place of a tensor's largest entry, by which the two may differ
HALF_ROUNDING = 2  # the same for a tensor that is stored in half precision
OUTLIERS = 0.01  # the share of the entries that may fall on the other side of a tie
FEW_OUTLIERS = 3  # more of them, unless that is over a tenth; one tie changes up to three figures of a group
INPUT_ULPS = 64  # of an entry of its input, which a kernel in float32 may lose beside a twin in float64


def agree(found: Tensor, expected: Tensor, slack: Tensor | float = 0.0) -> bool:
    """Whether they are equal, up to rounding, `slack` and a few ties."""
    if found.shape != expected.shape or found.dtype != expected.dtype:
        return False
    differs = found != expected
    if expected.is_floating_point() and expected.numel():
        units = HALF_ROUNDING if expected.element_size() <= 2 else AGREEMENT_ULPS
        allowed = units * torch.finfo(expected.dtype).eps * expected.nan_to_num(0.0, 0.0, 0.0).abs().max()
        is_near = (found - expected).abs() <= allowed + slack
        differs &= ~is_near & ~(found.isnan() & expected.isnan())
    return bool(differs.sum() <= OUTLIERS * differs.numel() + min(FEW_OUTLIERS, differs.numel() // 10))


def maps_agree(x: Tensor, found: Tensor, expected: Tensor) -> bool:
    """`agree`, for two images of x. Zeros in both do not count, or they would hide any fault in a sparse image."""
    counts = (found != 0) | (expected != 0)
    eps = torch.finfo(torch.promote_types(x.dtype, torch.float32)).eps
    slack = INPUT_ULPS * eps * x[counts].nan_to_num(0.0, 0.0, 0.0).abs() if x.shape == found.shape else 0.0
    return agree(found[counts], expected[counts], slack)
