"""The passes over hidden weights w and their latent weights z on a grid.

Those for scaled grids take a group in each row, and the fields of `Grids`.
"""

import torch
from torch import Tensor

from torchprox._core.fusion import Pass
from torchprox._core.points import TINY, promote, work_dtype
from torchprox._core.set import Set
from torchprox.functional._low_bits.grids import Grids

PERIOD = 5  # steps between two refits of a scale; one that lags behind by more starts to ring
LARGEST_GAIN = 0.5  # in steps of the group; a faster scale would ring, since it is refitted only now and then
LARGEST_STRETCH = 0.1  # of a group in one refit
SLACK = 8  # units in the last place by which a weight may be off though nobody has touched it


def _follow(w: Tensor, z: Tensor, gain: Tensor) -> Tensor:
    """Move the latent z by `gain` times the step that the hidden w has taken. Returns z, in the type it computes in."""
    z.copy_(promote(z).lerp(promote(w), gain.to(work_dtype(z.dtype))))
    return promote(z)


def _blended(latent: Tensor, rounded: Tensor, share: Tensor) -> Tensor:
    """z + share (round(z) − z), which is exactly round(z) for a share of 1."""
    return rounded.lerp_(latent, (1 - share).to(rounded.dtype))


@Pass
def show_on_levels(w: Tensor, z: Tensor, space: Set, gain: Tensor, share: Tensor) -> None:
    """z follows w, and w ← its blend with the fixed levels to which the set rounds."""
    latent = _follow(w, z, gain)
    w.copy_(_blended(latent, space.project(latent), share))


@Pass
def show_on_grids(
    w: Tensor,
    z: Tensor,
    scale: Tensor,
    lowest: Tensor,
    top: int,
    halves: bool,
    floats: str | None,
    gain: Tensor,
    share: Tensor,
) -> None:
    """z follows w, and w ← its blend with the scaled grids."""
    latent = _follow(w, z, gain)
    w.copy_(_blended(latent, Grids(scale, lowest, top, halves, floats).nearest(latent), share))


@Pass
def refit_scales(
    w: Tensor, z: Tensor, scale: Tensor, lowest: Tensor, top: int, halves: bool, floats: str | None, gain: Tensor | None
) -> None:
    """A scale follows the mean of its entries' steps, which is far less than a step of its own would be.

    So with a `gain`, each group is also stretched by a multiple of that mean, which leaves its codes as they are.
    """
    latent, grids = promote(z), Grids(scale, lowest, top, halves, floats)
    fitted = grids.best_scale(latent)
    if gain is not None:
        move, rounded = promote(w) - latent, grids.nearest(latent)
        length = torch.linalg.vector_norm(move, dim=1, keepdim=True) + TINY
        size = torch.linalg.vector_norm(rounded, dim=1, keepdim=True) + TINY
        cosine = (move * rounded).sum(1, keepdim=True) / length / size
        change = (gain * cosine).clamp(-LARGEST_GAIN, LARGEST_GAIN) * PERIOD * length / size
        stretch = 1 + change.clamp(-LARGEST_STRETCH, LARGEST_STRETCH)
        w.mul_(stretch)
        z.mul_(stretch)
        fitted = fitted * stretch
    scale.copy_(grids.allowed(fitted, w.dtype))


def _along_codes(x: Tensor, z: Tensor, grids: Grids) -> tuple[Tensor, Tensor]:
    """The codes in units of the scale, and the multiple of them that is nearest to each group of x."""
    steps = grids.steps(promote(z))
    return steps, (x * steps).sum(1, True) / steps.square().sum(1, True).clamp(min=TINY)


@Pass
def on_codes(g: Tensor, z: Tensor, scale: Tensor, lowest: Tensor, top: int, halves: bool, floats: str | None) -> Tensor:
    """The part of the gradient that moves the scales."""
    steps, slope = _along_codes(g, z, Grids(scale, lowest, top, halves, floats))
    return (steps * slope).to(g.dtype)


@Pass
def follow_codes(
    w: Tensor, z: Tensor, scale: Tensor, lowest: Tensor, top: int, halves: bool, floats: str | None, sparse: bool
) -> None:
    """Put w and z on the multiple of the codes that is nearest to w. If `sparse`, w's zeros stay."""
    steps, multiple = _along_codes(w, z, grids := Grids(scale, lowest, top, halves, floats))
    z.copy_((steps * (w != 0) if sparse else steps) * multiple)
    w.copy_(z)
    scale.copy_(grids.allowed(multiple.abs(), w.dtype))  # one that has crossed zero flips its codes


def _differs(w: Tensor, shown: Tensor) -> Tensor:
    """A compiled pass may have rounded the last digit otherwise."""
    return (promote(w) - shown.to(w.dtype)).abs() > SLACK * torch.finfo(w.dtype).eps * shown.abs()


def _adopt(w: Tensor, z: Tensor, shown: Tensor) -> Tensor:
    """z ← w wherever w is not as it was shown. Returns the factor by which each row has changed its size.

    A row that has only been scaled, as by a weight decay, scales z instead, and so keeps its way to the next codes.
    """
    is_edited = _differs(w, shown)
    ratio = promote(w).abs().amax(1, keepdim=True) / shown.abs().amax(1, keepdim=True)
    ratio = ratio.where(is_edited.any(1, keepdim=True) & (ratio > 0) & ratio.isfinite(), 1.0)
    is_scaled = ~_differs(w, ratio * shown).any(1, keepdim=True)
    z.copy_(torch.where(is_scaled, ratio * z, w.where(is_edited, z)))
    return ratio


@Pass
def adopt_on_levels(w: Tensor, z: Tensor, space: Set, share: Tensor) -> Tensor:
    """z follows the user's changes of w. Without the rows' factors as a result, torch cannot compile it for a CPU."""
    return _adopt(w, z, _blended(promote(z), space.project(promote(z)), share))


@Pass
def adopt_on_grids(
    w: Tensor, z: Tensor, scale: Tensor, lowest: Tensor, top: int, halves: bool, floats: str | None, share: Tensor
) -> None:
    """z and the scales follow the user's changes of w."""
    grids = Grids(scale, lowest, top, halves, floats)
    ratio = _adopt(w, z, _blended(promote(z), grids.nearest(promote(z)), share))
    scale.copy_(grids.allowed(scale * ratio, w.dtype).where(ratio != 1, scale))
