"""Following the k-th largest of many scores from step to step, by four counts in place of a selection.

An exact selection takes several passes with scattered writes. But the k-th score moves smoothly, so one pass can count
the scores above four probes around its predicted value, and interpolation between the counts corrects the prediction.
A state has a column for each score that is followed. Its rows are the logarithm of the value, the change of that in a
step, the spacing of the probes around it, and the least that it may be.
"""

import torch
from torch import Tensor

from torchprox._core.fusion import Pass
from torchprox._core.points import TINY

FAR = 6.0  # the outer probes lie this many spacings from the prediction, and the inner ones one
NARROWEST, WIDEST = 2e-3, 2.0  # spacings; the narrowest is about that of bfloat16
JUMP = 0.5  # a larger miss says nothing about the next step
LEAST = 1e-7  # of a typical score; it stands for zero, where a value rests while the weights' own zeros are spent


def started(values: Tensor, typical: Tensor, spacing: float) -> Tensor:
    """The state for exact values, among scores of this typical size. `spacing` is the change to expect in a step."""
    least = (LEAST * typical.nan_to_num(0.0, 0.0)).clamp(min=TINY).log().expand_as(values)
    return torch.stack([values.log().maximum(least), torch.zeros_like(values), torch.full_like(values, spacing), least])


@Pass
def probes_of(state: Tensor) -> Tensor:
    """Four rising probes in a row, for each column of the state."""
    predicted, spacing = (state[0] + state[1]).maximum(state[3]), state[2]
    return torch.stack([(predicted + offset * spacing).exp() for offset in (-FAR, -1.0, 1.0, FAR)], 1)


@Pass
def correct(state: Tensor, probes: Tensor, counts: Tensor, wanted: Tensor) -> Tensor:
    """The values that `wanted` scores exceed, by the `counts` above the probes. It also updates the state."""
    # Counts fall about exponentially with the value, so their logarithms are interpolated.
    logs, target = counts.log1p(), wanted.log1p()
    value = probes[:, 0]
    for i in range(3):
        share = (logs[:, i] - target) / (logs[:, i] - logs[:, i + 1]).clamp(min=TINY)
        value = value + share.clamp(0, 1) * (probes[:, i + 1] - probes[:, i])
    last, drift, spacing, least = state[0], state[1], state[2], state[3]
    found = value.log().maximum(least)
    miss = found - (last + drift).maximum(least)
    spacing = torch.maximum(miss.abs(), spacing / 2).clamp(NARROWEST, WIDEST).where(found > least, WIDEST)
    drift = (drift + miss / 2).where(miss.abs() < JUMP, 0.0)
    state.copy_(torch.stack([found, drift, spacing, least]))
    return value


def _bracket(probes: Tensor, counts: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two probes around each value, and the count above the upper one. Beyond the probes it is the outer two."""
    upper = (counts[:, 1:3] > wanted[:, None]).sum(1, keepdim=True) + 1
    return probes.gather(1, upper - 1)[:, 0], probes.gather(1, upper)[:, 0], counts.gather(1, upper)[:, 0]


@Pass
def closer(probes: Tensor, counts: Tensor, wanted: Tensor) -> Tensor:
    """Probes for a second look at the same scores, which divide the interval that the first look has found."""
    low, high, _ = _bracket(probes, counts, wanted)
    return torch.stack([low * (high / low) ** (i / 3) for i in range(4)], 1)


@Pass
def under_the_largest(values: Tensor, probes: Tensor, counts: Tensor, wanted: Tensor) -> Tensor:
    """The values, or the probe below one where the counts cannot tell that any score exceeds it."""
    low, _, count = _bracket(probes, counts, wanted)
    return values.where(count > 0, low)
