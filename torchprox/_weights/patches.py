"""The input of a convolution as rows, which its kernel multiplies as a matrix."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

CHUNK = 1 << 24  # entries of a convolution's patches that are formed at a time
CONVOLUTIONS = F.conv1d, F.conv2d, F.conv3d
TRANSPOSED = F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d

Rows = Iterator[tuple[Tensor, Tensor | None]]


def patch_rows(function: Any, x: Tensor, kernel: torch.Size, groups: int, options: dict, output: Tensor | None) -> Rows:
    """Each channel goes through the same convolution with unit kernels, which copies out its patches."""
    size = math.prod(kernel)
    units = torch.eye(size, dtype=x.dtype, device=x.device).view(size, 1, *kernel)
    units = units.transpose(0, 1) if function in TRANSPOSED else units
    x, output = (t if t is None or t.ndim > len(kernel) + 1 else t[None] for t in (x, output))  # type: ignore[assignment]

    def as_rows(t: Tensor, samples: int) -> Tensor:
        return t.reshape(samples, groups, -1, math.prod(t.shape[2:])).permute(1, 0, 3, 2).flatten(1, 2)

    step = max(1, CHUNK // (size * math.prod(x.shape[1:])))
    for start in range(0, len(x), step):
        part = x[start : start + step]
        patches = function(part.flatten(0, 1)[:, None], units, None, **options)
        yield as_rows(patches, len(part)), None if output is None else as_rows(output[start : start + step], len(part))
