"""Following the k-th largest of many scores from step to step, by four counts in place of a selection.

An exact selection takes several passes with scattered writes. But the k-th score moves smoothly, so one pass can count
the scores above four probes around its predicted value, and interpolation between the counts corrects the prediction.
A state has the rows value, drift and width, and a column for each score that is followed.
"""

import torch
from torch import Tensor

from torchprox._core.fusion import Pass
from torchprox._core.points import TINY

FAR = 8.0  # the outer probes lie this many widths from the prediction, and the inner ones one width
NARROWEST = 2e-3  # of the value; about the spacing of bfloat16
FIRST_WIDTH = 0.02  # of a typical score, for a value that starts at zero


def started(values: Tensor, typical: Tensor) -> Tensor:
    """The state for exact values, among scores of this typical size."""
    width = torch.maximum(values / 4, FIRST_WIDTH * typical.nan_to_num(0.0, 0.0))
    return torch.stack([values, torch.zeros_like(values), width.clamp(min=TINY)])


@Pass
def probes_of(state: Tensor) -> Tensor:
    """Four rising probes in a row, for each column of the state."""
    value, drift, width = state[0], state[1], state[2]
    probes = [value + drift + offset * width for offset in (-FAR, -1.0, 1.0, FAR)]
    return torch.stack(probes, 1).clamp(min=0)


@Pass
def correct(state: Tensor, probes: Tensor, counts: Tensor, wanted: Tensor) -> None:
    """Move each value to where `wanted` scores exceed it, by the `counts` above its probes."""
    # Counts fall about exponentially in a tail, so their logarithms are interpolated.
    logs, target = counts.log1p(), wanted.log1p()
    value = probes[:, 0]
    for i in range(3):
        share = (logs[:, i] - target) / (logs[:, i] - logs[:, i + 1]).clamp(min=TINY)
        value = value + share.clamp(0, 1) * (probes[:, i + 1] - probes[:, i])
    miss = value - (state[0] + state[1])
    width = torch.maximum(miss.abs(), state[2] / 2).maximum(NARROWEST * value)
    width = width.where(value > 0, state[2])  # it may rest at zero for long, while the weights' own zeros are spent
    state.copy_(torch.stack([value, state[1] + miss / 2, width]))
