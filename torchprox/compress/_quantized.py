"""Integer grids with a scale and a zero point for each channel or group."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.operator import Set
from torchprox._core.points import TINY, promote

CLIPS = 1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4  # the shares of a group's range that a grid may span
SCALE_DIGITS = 11  # binary digits of a scale, as in float16: its products with codes are then exact in float32
PROBED = 8  # entries of each group on which a guess of its scale is tried first


def _digits(dtype: torch.dtype) -> int:
    return min(SCALE_DIGITS, 1 - round(math.log2(torch.finfo(dtype).eps)))


def _short(scale: Tensor, dtype: torch.dtype, nudge: int = 0) -> Tensor:
    """The nearest scale of few digits, or a neighbour of that."""
    mantissa, exponent = torch.frexp(scale.clamp(min=TINY))
    return torch.ldexp((mantissa * 2 ** _digits(dtype)).round() + nudge, exponent - _digits(dtype))


def _range(groups: Tensor) -> tuple[Tensor, Tensor]:
    return groups.amin(-1, keepdim=True).clamp(max=0), groups.amax(-1, keepdim=True).clamp(min=0)


@dataclass
class Grids:
    """scale × {lowest, …, lowest + top}, where each holds zero."""

    scale: Tensor
    lowest: Tensor
    top: int

    def steps(self, groups: Tensor) -> Tensor:
        """The nearest multiples of the scale, as whole numbers."""
        return (groups / self.scale).round_().clamp_(self.lowest, self.lowest + self.top)

    def nearest(self, groups: Tensor) -> Tensor:
        """The projection."""
        return self.steps(groups).mul_(self.scale)


def search(groups: Tensor, top: int, dtype: torch.dtype, importance: Tensor | float = 1.0) -> Grids:
    """Grids with a small weighted error: the best of several clippings, each with its scale fitted to its codes."""
    low, high = _range(groups)
    best, least = Grids(torch.ones_like(low), torch.zeros_like(low), top), torch.full_like(low, math.inf)
    for clip in CLIPS:
        scale = (clip / top * (high - low)).clamp(min=TINY)
        grids = Grids(scale, (clip * low / scale).round().clamp(-top, 0), top)
        weighted = (steps := grids.steps(groups)) * importance
        fitted = (weighted * groups).sum(-1, keepdim=True) / (weighted * steps).sum(-1, keepdim=True).clamp(min=TINY)
        grids.scale = _short(fitted.where(fitted > 0, scale), dtype)
        error = ((grids.nearest(groups) - groups).square_() * importance).sum(-1, keepdim=True)
        best.scale, best.lowest = (
            grids.scale.where(error < least, best.scale),
            grids.lowest.where(error < least, best.lowest),
        )
        least = least.minimum(error)
    return best


def may_lie_on_grids(groups: Tensor, top: int) -> Tensor:
    """False for the rows that have two values far nearer than any grid's, even one that half precision has rounded."""
    gaps = torch.nn.functional.pad(groups, (0, 1)).sort()[0].diff()
    return ((gaps == 0) | (4 * top * gaps >= gaps.sum(-1, keepdim=True))).all(-1)


def recover(groups: Tensor, top: int) -> tuple[Grids, Tensor]:
    """The grids that rows lie on exactly, in their own dtype, and for which rows there is one."""
    wide = promote(groups)
    low, high = _range(wide)
    grids, found = Grids(torch.ones_like(low), torch.zeros_like(low), top), (low == high)[:, 0]
    hopeful = may_lie_on_grids(wide, top)
    nudges = (0,) if wide.dtype == groups.dtype else (0, -1, 1, -2, 2)  # rounding to half precision hides the scale
    for span, nudge in ((span, nudge) for span in range(top, 0, -1) for nudge in nudges):
        if len(rows := (hopeful & ~found).nonzero()[:, 0]) == 0:
            break
        scale = _short((high[rows] - low[rows]) / span, groups.dtype, nudge)
        for part in (slice(PROBED), slice(None)):
            trial = Grids(scale, (low[rows] / scale).round().clamp(min=-top), top)
            fits = (trial.nearest(wide[rows, part]).to(groups.dtype) == groups[rows, part]).all(-1)
            rows, scale, lowest = rows[fits], scale[fits], trial.lowest[fits]
        grids.scale[rows], grids.lowest[rows], found[rows] = scale, lowest, True
    return grids, found


class Quantized(Set):
    """Weights s (q − z) with codes q in 0, …, 2^bits − 1. Each output channel, or each group of consecutive inputs in
    it, has its own scale s, of half precision's digits, and its own zero point z, which is one of the codes.

    `project` searches for the scales, so it gives a near member and not always the nearest. A member stays as it is.

    Args:
        bits: From 1 to 8.
        group: The length of a group, which must divide that of a row. None is the whole row.

    Examples:
        >>> tp.compress.Quantized(2).project(torch.tensor([[-1.0, 0.1, 0.9, 2.05]]))
        tensor([[-1.0000,  0.0000,  1.0000,  2.0000]])
    """

    convex, on_matrices, keeps_members = False, True, True

    def __init__(self, bits: int, group: int | None = None) -> None:
        self.bits = checks.integer(bits, "bits", 1, 8)
        self.group = None if group is None else checks.integer(group, "group", 1)

    def _groups(self, x: Tensor) -> Tensor:
        if x.shape[-1] % (self.group or 1):
            raise ValueError(f"group={self.group} must divide the length of a row, got {x.shape[-1]}")
        return x.reshape(-1, self.group or x.shape[-1])

    def check_parameters(self, parameters: list[Tensor]) -> None:  # type: ignore[override]
        for matrix in self._arrange(parameters):
            self._groups(matrix)

    def project(self, x: Tensor) -> Tensor:
        groups, top = self._groups(checks.matrix(x).detach()), 2**self.bits - 1
        rest = ~recover(groups, top)[1]
        wide = promote(groups[rest])
        nearest = search(wide, top, x.dtype).nearest(wide) + 0 * wide.sum(-1, keepdim=True)  # NaN spreads
        return groups.index_put((rest,), nearest.to(x.dtype)).view(x.shape)
