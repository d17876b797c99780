"""Grids with a scale for each group of entries. The groups lie along the last dim."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.fusion import Pass
from torchprox._core.operator import GridShape
from torchprox._core.points import TINY, descending, promote
from torchprox.functional._low_bits.floats import FORMATS, best_float_scales, float_scale, power_under

CLIPS = 1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4  # the shares of a group's range that a grid may span
SCALE_DIGITS = 11  # binary digits of a scale, as in float16: its products with codes are then exact in float32
SHIPPED = torch.bfloat16  # the scales of a fit have its digits, so that a cast to any half type keeps the grids
PROBED = 8  # entries of each group on which a guess of its scale is tried first
GUESSED = 2**19  # entries times the guesses of their scales that are tried at once
LLOYD_STEPS = 3  # refits of the best scale where the zero point is fixed, since so few levels want a narrow range


def _digits(dtype: torch.dtype) -> int:
    return min(SCALE_DIGITS, 1 - round(math.log2(torch.finfo(dtype).eps)))


def short(scale: Tensor, dtype: torch.dtype, nudge: Tensor | int = 0) -> Tensor:
    """The nearest scale of few digits, or the neighbour that lies `nudge` places from it."""
    scale = scale.clamp(min=TINY)
    last_digit = power_under(scale) / 2 ** (_digits(dtype) - 1)
    nearest = ((scale / last_digit).round() + nudge) * last_digit
    # Past a power of two, the last digit is larger.
    return short(nearest, dtype) if isinstance(nudge, Tensor) else nearest


def in_groups(rows: Tensor, group: int | None, repeats: bool = False) -> Tensor:
    """Each group of each row as a row of its own. A short last group is filled with zeros, or `repeats` its entries."""
    width = rows.shape[-1]
    length = min(group or width, width)
    if tail := width % length:
        filling = rows[..., -tail:].tile(length // tail)[..., : length - tail]
        rows = torch.cat([rows, filling if repeats else torch.zeros_like(filling)], -1)
    return rows.reshape(-1, length)


def from_groups(groups: Tensor, width: int) -> Tensor:
    """The inverse of `in_groups`: a matrix with rows of this width."""
    length = groups.shape[-1]
    return groups.reshape(-1, math.ceil(width / length) * length)[:, :width]


def _range(groups: Tensor) -> tuple[Tensor, Tensor]:
    return groups.amin(-1, keepdim=True).clamp(max=0), groups.amax(-1, keepdim=True).clamp(min=0)


@dataclass
class Grids:
    """scale × {lowest, …, lowest + top}. `lowest` is a whole number, or with `halves` lies midway between two.

    With `floats`, the steps are the elements of that format instead.
    """

    scale: Tensor
    lowest: Tensor
    top: int
    halves: bool = False
    floats: str | None = None

    def steps(self, groups: Tensor) -> Tensor:
        """The nearest points, in units of the scale."""
        steps = groups / self.scale
        if self.floats is not None:
            return FORMATS[self.floats].element.nearest(steps)
        steps = steps.floor_().add_(0.5) if self.halves else steps.round_()
        return steps.clamp_min_(self.lowest).clamp_max_(self.lowest + self.top)

    def nearest(self, groups: Tensor) -> Tensor:
        """The projection."""
        return self.steps(groups).mul_(self.scale)

    def allowed(self, scale: Tensor, dtype: torch.dtype) -> Tensor:
        """The nearest scales that these grids may have."""
        return short(scale, dtype) if self.floats is None else float_scale(scale, self.floats)

    def best_scale(self, groups: Tensor, importance: Tensor | float = 1.0) -> Tensor:
        """The scale with the least weighted error, if each entry keeps its code."""
        steps = self.steps(groups)
        weighted = steps * importance
        fitted = (weighted * groups).sum(-1, keepdim=True) / (weighted * steps).sum(-1, keepdim=True).clamp(min=TINY)
        return fitted.where(fitted > 0, self.scale)


def has_halves(lowest: float | None) -> bool:
    """Whether a grid that starts here steps over zero."""
    return lowest is not None and lowest % 1 != 0


def _spanning(low: Tensor, high: Tensor, top: int, lowest: Scalar | None, halves: bool, clip: Scalar) -> Grids:
    """The grids that cover the share `clip` of each range."""
    if lowest is None:
        scale = (clip / top * (high - low)).clamp(min=TINY)
        return Grids(scale, (clip * low / scale).round().clamp(-top, 0), top)
    scale = clip * torch.maximum(low / lowest, high / (lowest + top))
    return Grids(scale.clamp(min=TINY), torch.zeros_like(low) + lowest, top, halves)


@Pass
def _better(
    groups: Tensor,
    low: Tensor,
    high: Tensor,
    best: Tensor,
    top: int,
    dtype: torch.dtype,
    importance: Scalar,
    lowest: Scalar | None,
    halves: bool,
    clip: Scalar,
) -> Tensor:
    """`best` has a scale, a lowest point and their error for each group. Returns those of this clip where they win."""
    grids = _spanning(low, high, top, lowest, halves, clip)
    grids.scale = short(grids.best_scale(groups, importance), dtype)
    error = ((grids.nearest(groups) - groups).square_() * importance).sum(-1, keepdim=True)
    return torch.cat([grids.scale, grids.lowest, error], -1).where(error < best[..., 2:], best)


def search(groups: Tensor, shape: GridShape, dtype: torch.dtype, importance: Tensor | float = 1.0) -> Grids:
    """Grids with a small weighted error: the best of several clippings, each with its scale fitted to its codes.

    Without a `lowest`, each group also gets its own zero point.
    """
    top, halves, lowest = (
        shape.levels - 1,
        has_halves(shape.lowest),
        None if shape.lowest is None else float(shape.lowest),
    )
    if shape.floats is not None:
        scale = best_float_scales(groups, shape.floats, importance)
        return Grids(scale, torch.zeros_like(scale), top, floats=shape.floats)
    low, high = _range(groups)
    found = torch.cat([torch.full_like(low, value) for value in (1.0, 0.0, math.inf)], -1)
    for clip in CLIPS:
        found = _better.with_numbers(groups, low, high, found, top, dtype, importance, lowest, halves, clip)
    best = Grids(found[..., :1].contiguous(), found[..., 1:2].contiguous(), top, halves)
    for _ in range(0 if lowest is None else LLOYD_STEPS):
        best.scale = short(best.best_scale(groups, importance), dtype)
    return best


def may_lie_on_grids(groups: Tensor, top: int) -> Tensor:
    """False for the rows that have two values far nearer than any grid's, even one that half precision has rounded."""
    gaps = torch.nn.functional.pad(groups, (0, 1)).sort()[0].diff()
    return ((gaps == 0) | (4 * top * gaps >= gaps.sum(-1, keepdim=True))).all(-1)


def _guesses(top: int, groups: Tensor) -> Tensor:
    """Pairs of the steps that a row may span, and a nudge, since rounding to half precision hides a grid's scale."""
    nudges = torch.tensor([0] if groups.itemsize > 2 else [0, -1, 1, -2, 2], device=groups.device)
    return torch.cartesian_prod(torch.arange(top, 0, -1, device=groups.device), nudges)


def _holds(grids: Grids, groups: Tensor) -> Tensor:
    """Whether rounding to the dtype of the groups turns points of these grids into them."""
    return (grids.nearest(promote(groups)).to(groups.dtype) == groups).all(-1)


def recover(groups: Tensor, top: int, lowest: float | None = None) -> tuple[Grids, Tensor]:
    """The grids that rows lie on exactly, in their own dtype, and for which rows there is one. Each holds zero."""
    wide = promote(groups)
    low, high = _range(wide)
    grids, found = Grids(torch.ones_like(low), torch.full_like(low, lowest or 0), top), (low == high)[:, 0]
    rows = (may_lie_on_grids(wide, top) & ~found).nonzero()[:, 0]
    guesses = _guesses(top, groups)
    while len(rows) and len(guesses):
        count = max(1, GUESSED // (len(rows) * groups.shape[1]))  # the last few rows try all their guesses at once
        (spans, nudges), guesses = guesses[:count].unbind(1), guesses[count:]
        scale = short((high[rows] - low[rows]) / spans, groups.dtype, nudges)
        start = (low[rows] / scale).round().clamp(min=-top) if lowest is None else torch.full_like(scale, lowest)
        scale, start = scale[..., None], start[..., None]
        fits = _holds(Grids(scale, start, top), groups[rows, None, :PROBED])
        row, guess = fits.nonzero().unbind(1)
        fits[row, guess] = _holds(Grids(scale[row, guess], start[row, guess], top), groups[rows[row]])
        done, first = fits.max(1)
        grids.scale[rows[done]], grids.lowest[rows[done]] = scale[done, first[done]], start[done, first[done]]
        found[rows[done]], rows = True, rows[~done]
    return grids, found


def _mean_size(sizes: Tensor, kept: Tensor) -> Tensor:
    """The mean of the kept sizes. It is measured from the largest, so that equal sizes come back bit for bit."""
    largest = sizes.detach().amax(-1, keepdim=True)
    return largest + ((sizes - largest) * kept).sum(-1, keepdim=True) / kept.sum(-1, keepdim=True)


def nearest_signs(groups: Tensor) -> Tensor:
    """The projection on {±s}: each entry's sign, times the mean magnitude. Zero counts as positive."""
    scale = _mean_size(groups.abs(), torch.ones_like(groups))
    return torch.where(groups < 0, -scale, scale)


def nearest_ternary(groups: Tensor) -> Tensor:
    """The projection on {−s, 0, s}. Keeping the k largest magnitudes at their mean gains (their sum)² / k."""
    sizes = groups.abs()
    ranked = descending(sizes.detach())[0]
    counts = torch.ones_like(ranked).cumsum(-1)
    smallest = ranked.gather(-1, (ranked.cumsum(-1) / counts.sqrt()).argmax(-1, keepdim=True))
    kept = (sizes >= smallest).to(groups.dtype)
    return groups.sign() * kept * _mean_size(sizes, kept)
