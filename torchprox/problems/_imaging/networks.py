"""A user's denoiser on pictures of any size: padded as it needs, in tiles, and turned as far as that suits it."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._core.iterate import check_deadline
from torchprox.linalg._reductions import norms
from torchprox.problems._imaging.operators import FAILURES

Denoise = Callable[[Tensor, Tensor], Tensor]
"""Images, and a noise level for each ↦ the clean images."""

MULTIPLES = 1, 2, 8, 16, 32, 64  # of which a network may need the sides to be one
TILE, OVERLAP = 512, 32  # the longest side of a tile on the CPU, and what neighbours share; a GPU takes twice the side
TRIAL = 48  # the side of the crop on which turns are tried
ALIKE = 0.04  # the relative difference in what it removes, within which a denoiser treats two orientations alike


def flipped(denoise: Denoise, x: Tensor, levels: Tensor, turn: int) -> Tensor:
    """The denoiser on the images in one of their eight orientations. The first two are upright."""
    dims = [dim for dim, bit in ((-1, 1), (-2, 2)) if turn & bit and x.ndim > -dim]
    transposed = bool(turn & 4) and x.ndim > 2 and x.shape[-1] == x.shape[-2]
    turned = x.flip(dims).mT if transposed else x.flip(dims)
    clean = denoise(turned.contiguous(), levels)
    return (clean.mT if transposed else clean).flip(dims)


def _spans(size: int, tile: int) -> list[slice]:
    """Equally long, overlapping, and together all of it."""
    count = 1 if size <= tile else math.ceil((size - OVERLAP) / (tile - OVERLAP))
    length = size if count == 1 else min(8 * math.ceil((size + (count - 1) * OVERLAP) / count / 8), tile)
    return [slice(start := k * (size - length) // max(count - 1, 1), start + length) for k in range(count)]


class AnySize:
    """The sizes that the denoiser takes are found by trying. One that fails on a tile gets whole pictures."""

    def __init__(self, denoise: Denoise) -> None:
        self.denoise, self.multiple, self.takes_tiles = denoise, 1, True

    def _padded(self, x: Tensor, levels: Tensor) -> Tensor:
        errors: list[Exception] = []
        for multiple in (m for m in MULTIPLES if m >= self.multiple):
            extra = [-size % multiple for size in x.shape[-2:]] if x.ndim > 2 else [0, 0]
            if errors and not any(extra):
                continue
            whole = x
            if any(extra):
                mode = "reflect" if max(extra) < min(x.shape[-2:]) else "replicate"
                whole = pad(x.flatten(0, -3), (0, extra[1], 0, extra[0]), mode).unflatten(0, x.shape[:-2])
            try:
                clean, self.multiple = self.denoise(whole, levels), multiple
                return clean[..., : x.shape[-2], : x.shape[-1]]
            except torch.OutOfMemoryError:
                raise
            except FAILURES as error:
                errors.append(error)
        raise errors[0]

    def _tiled(self, x: Tensor, levels: Tensor, tile: int) -> Tensor:
        total, weights = torch.zeros_like(x), x.real.new_zeros(x.shape[-2:])
        for rows, columns in itertools.product(*(_spans(size, tile) for size in x.shape[-2:])):
            check_deadline()
            part = x[..., rows, columns].contiguous()
            # A tile counts least at its edges, where the network saw the least.
            down, across = (torch.arange(1, size + 1, device=x.device) for size in part.shape[-2:])
            down, across = (at.minimum(at.flip(0)).clamp(max=OVERLAP).square() for at in (down, across))
            total[..., rows, columns] += down[:, None] * across * self._padded(part, levels)
            weights[rows, columns] += down[:, None] * across
        return total / weights

    def __call__(self, x: Tensor, levels: Tensor) -> Tensor:
        tile = TILE if x.is_cpu else 2 * TILE
        if self.takes_tiles and x.ndim > 2 and x.shape[-2:].numel() > 2 * tile**2:
            try:
                return self._tiled(x, levels, tile)
            except torch.OutOfMemoryError:
                raise
            except FAILURES:
                self.takes_tiles = False
        return self._padded(x, levels)


def orientations_that_help(denoise: Denoise, noisy: Tensor, levels: Tensor, most: int) -> tuple[int, int]:
    """1, 2 for mirroring, or 8; and the calls on whole pictures that this has cost.

    Results that are equally good have a mean that is better, so the denoiser has to remove as much in each orientation.
    """
    crop = noisy
    if noisy.ndim > 2 and noisy.shape[-2:].numel() > 2 * TRIAL**2:
        top, left = (max(size - TRIAL, 0) // 2 for size in noisy.shape[-2:])
        crop = noisy[..., top : top + TRIAL, left : left + TRIAL].contiguous()
    try:
        upright = denoise(crop, levels)
    except FAILURES:
        crop, upright = noisy, denoise(noisy, levels)
    found, calls = 1, 1
    for turn, count in ((1, 2), (7, 8))[: 1 + (most > 2)]:
        own, other = norms(crop - upright, crop - flipped(denoise, crop, levels, turn))
        calls += 1
        if not abs(other - own) <= ALIKE * own:
            break
        found = count
    return found, calls * (crop is noisy)
