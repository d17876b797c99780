"""Measurement operators for inverse problems. Each takes a batch of images, on any device."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core import checks
from torchprox._core.points import promote

BLOCK = 128  # pixels of a row that a blur takes at a time


class Inpaint(nn.Module):
    """x ↦ mask × x.

    Args:
        mask: 1 where a pixel is known, in the shape of one image or of the batch.

    Examples:
        >>> tp.nn.Inpaint(torch.tensor([1.0, 0.0]))(torch.tensor([3.0, 4.0]))
        tensor([3., 0.])
    """

    mask: Tensor

    def __init__(self, mask: Any) -> None:
        super().__init__()
        self.register_buffer("mask", checks.tensor(mask, "mask").detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        if not checks.expands(self.mask.shape, x.shape):
            raise ValueError(f"mask must broadcast to the shape {tuple(x.shape)}, got {tuple(self.mask.shape)}")
        return x * self.mask.to(x)


class CompressedSensing(nn.Module):
    """x ↦ A vec(x) for images of `shape`, where A has `measurements` rows of N(0, 1/measurements) entries.

    Args:
        measurements: The rows of A.
        shape: That of one image.
        seed: It fixes A.

    Examples:
        >>> tp.nn.CompressedSensing(10, (8, 8))(torch.ones(3, 8, 8)).shape
        torch.Size([3, 10])
    """

    matrix: Tensor

    def __init__(self, measurements: int, shape: int | tuple[int, ...], seed: int = 0) -> None:
        super().__init__()
        rows = checks.integer(measurements, "measurements", 1)
        size = math.prod(checks.shape(shape, "shape"))
        source = torch.Generator("cpu").manual_seed(checks.integer(seed, "seed"))
        self.register_buffer("matrix", torch.randn(rows, size, generator=source, device="cpu") / math.sqrt(rows))

    def forward(self, x: Tensor) -> Tensor:
        if math.prod(x.shape[1:]) != self.matrix.shape[1]:
            raise ValueError(f"x must be a batch of images of {self.matrix.shape[1]} entries, got {tuple(x.shape)}")
        return x.flatten(1) @ self.matrix.to(x).T


class Blur(nn.Module):
    """A Gaussian blur of the last two dims, `sigma` pixels wide, that keeps a constant image as it is.

    Args:
        sigma: The standard deviation in pixels.

    Examples:
        >>> tp.nn.Blur(1.0)(torch.tensor([[0.0, 1.0, 0.0]]))
        tensor([[0.3482, 0.4519, 0.3482]])
    """

    def __init__(self, sigma: float) -> None:
        super().__init__()
        self.sigma = checks.number(sigma, "sigma", strict=True)

    def _weights(self, size: int, like: Tensor) -> Tensor:
        # Each row is a window of one long profile, so only that profile needs an exponential.
        gaps = torch.arange(1 - size, size, device=like.device, dtype=promote(like).real.dtype).abs() / self.sigma
        rows = (-gaps.square() / 2).exp().masked_fill(gaps > 6, 0.0).unfold(0, size, 1).flip(0)
        return (rows / rows.sum(1, keepdim=True)).to(like.dtype)

    def separable_factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The matrices D and A for which the blur of x is D x Aᵀ. They give a least-squares prox its closed form."""
        height, width = x.shape[-2:]
        down = self._weights(height, x)
        return down, down if width == height else self._weights(width, x)

    def forward(self, x: Tensor) -> Tensor:
        x = checks.matrix(x)
        if max(x.shape[-2:]) > 2 * BLOCK + 24 * self.sigma:
            return self._along_rows(self._along_rows(x).mT).mT.contiguous()
        down, across = self.separable_factors(x)
        return down @ x @ across.T

    def _along_rows(self, x: Tensor) -> Tensor:
        """In blocks, so that the work grows only as the picture does."""
        reach, size = math.floor(6 * self.sigma), x.shape[-1]
        band = self._weights(BLOCK + 2 * reach, x)[reach : reach + BLOCK].T

        def blurred(rows: Tensor) -> Tensor:
            blocks = nn.functional.pad(rows, (reach, reach + -size % BLOCK)).unfold(-1, BLOCK + 2 * reach, BLOCK)
            return (blocks @ band).flatten(-2)[..., :size]

        return blurred(x) / blurred(x.new_ones(size))


class Downsample(nn.Module):
    """The mean of each `factor` × `factor` tile of the last two dims.

    Args:
        factor: The side of a tile.

    Examples:
        >>> tp.nn.Downsample(2)(torch.tensor([[1.0, 2.0], [4.0, 3.0]]))
        tensor([[2.5000]])
    """

    def __init__(self, factor: int) -> None:
        super().__init__()
        self.factor = checks.integer(factor, "factor", 1)

    def forward(self, x: Tensor) -> Tensor:
        x = checks.matrix(x, complex_ok=False)
        pooled = nn.functional.avg_pool2d(x.reshape(-1, 1, *x.shape[-2:]), self.factor, ceil_mode=True)
        return pooled.reshape(*x.shape[:-2], *pooled.shape[-2:])
