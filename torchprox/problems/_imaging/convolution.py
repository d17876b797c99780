"""An operator that is a convolution, then a choice of every few rows and columns, then a weight for each entry.

Denoising, inpainting, deblurring and raising the resolution are all of that kind. It is found by trying the operator.
A picture of a scene has light from beyond its frame blurred into it, so the convolution acts on a larger grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchprox.linalg._functions import LinearFunction
from torchprox.linalg._reductions import norm

NEGLIGIBLE = 1e-5  # of the largest tap, under which the rim of a kernel is cut off
MATCH = 2e-3  # the relative error within which the operator is that convolution; TF32 leaves a third of it
FAINT = 0.25  # of the largest weight, under which an entry shows its pixel poorly
SEAMLESS = 2.0  # the step from the last row to the first, over that between two rows, after a blur in a ring
CROPS, CROP, CROP_DEPTH = 3, 52, 16  # along each side of a mosaic; the rows of each; and the slices of a volume


def fast_length(size: int) -> int:
    """For an FFT."""
    from scipy.fft import next_fast_len

    return 1 if size == 1 else 2 * next_fast_len(-(-size // 2), real=True)


def padded(values: Tensor, size: Sequence[int]) -> Tensor:
    """With zeros after the last row and the last column."""
    return pad(values, (0, size[1] - values.shape[-1], 0, size[0] - values.shape[-2]))


@dataclass
class Convolution:
    """yᵢⱼ = weightsᵢⱼ fadingᵢⱼ Σ kernel[a, b] x[offsets + strides × (i, j) + (a, b)], over the last two dims.

    `fading` is what zeros beyond the frame take from the entries near it. If `is_periodic`, x repeats beyond it.
    """

    kernel: Tensor
    strides: tuple[int, int]
    offsets: tuple[int, int]
    frame: tuple[int, int]
    size: tuple[int, int]  # of y
    weights: Tensor
    fading: Tensor | float = 1.0
    is_periodic: bool = False

    @property
    def is_diagonal(self) -> bool:
        """Whether each entry of y is a multiple of one of x."""
        return self.kernel.shape[-2:] == (1, 1)

    @property
    def gain(self) -> Tensor:
        """What the kernel makes of a constant."""
        return self.kernel.sum((-2, -1), keepdim=True)

    @property
    def is_a_mean(self) -> bool:
        """Whether y shows the picture, as it does unless the kernel's taps cancel."""
        return bool((self.gain.abs() > self.kernel.abs().sum((-2, -1), keepdim=True) / 2).all())

    def pixels(self, y: Tensor) -> Tensor:
        """y in the units of x, with NaN for what is not measured well."""
        weights = self.weights * self.fading
        return (y / (self.gain * weights)).where(weights.abs() >= FAINT * weights.abs().max(), math.nan)

    def as_picture(self, y: Tensor) -> Tensor:
        """The `pixels` on the frame, with each gap filled from the smallest square around it that has some."""
        if self.frame == self.size and bool(((self.weights * self.fading * self.gain - 1).abs() < MATCH).all()):
            return y
        x, side = self.pixels(y).flatten(0, -3)[:, None], 2
        known, values = ~x.isnan(), x.nan_to_num(0.0)
        while x.isnan().any() and side < 2 * max(self.size):
            sums, counts = (avg_pool2d(t, side, ceil_mode=True) for t in (values, known.to(x)))
            x, side = x.where(~x.isnan(), interpolate(sums / counts, self.size)), 2 * side
        places = []
        for size, frame, stride, offset, taps in zip(
            self.size, self.frame, self.strides, self.offsets, self.kernel.shape[-2:], strict=True
        ):
            at = torch.arange(frame, device=y.device) - offset - (taps - stride) // 2
            places.append((at // stride).clamp(0, size - 1))
        return x.nan_to_num(0.0).view(y.shape).index_select(-2, places[0]).index_select(-1, places[1])

    @property
    def margins(self) -> list[int]:
        """The rows and the columns of the grid before the frame."""
        return [0 if self.is_periodic else max(-offset, 0) for offset in self.offsets]

    @property
    def grid(self) -> tuple[int, ...]:
        """The rows and columns of all of the pixels that y depends on, and a few more that make the FFT quick."""
        if self.is_periodic:
            return self.frame
        parts = zip(
            self.margins, self.frame, self.offsets, self.strides, self.size, self.kernel.shape[-2:], strict=True
        )
        return tuple(fast_length(m + max(f, o + s * (n - 1) + k)) for m, f, o, s, n, k in parts)

    def framed(self, x: Tensor) -> Tensor:
        """The frame within a grid, as a view."""
        (top, left), (height, width) = self.margins, self.frame
        return x[..., top : top + height, left : left + width]

    def extended(self, x: Tensor) -> Tensor:
        """A frame on the grid, with its outermost pixels repeated."""
        (top, left), (height, width) = self.margins, self.grid
        ends = left, width - left - self.frame[1], top, height - top - self.frame[0]
        return pad(x.flatten(0, -3)[None], ends, "replicate").view(*x.shape[:-2], height, width)

    def sampled(self, blurred: Tensor) -> Tensor:
        """The entries of a grid, after the `response`, that are measured. It is a view."""
        (top, left), (down, across), (height, width) = self.margins, self.strides, self.size
        return blurred[..., top::down, left::across][..., :height, :width]

    def response(self) -> Tensor:
        """The kernel's real FFT on the grid."""
        (height, width), taps = self.grid, self.kernel.shape[-2:]
        placed = pad(self.kernel, (0, width - taps[1], 0, height - taps[0])).roll(self.offsets, (-2, -1))
        return torch.fft.rfft2(placed).conj().resolve_conj()

    def __call__(self, x: Tensor, response: Tensor) -> Tensor:
        """The measurements of a grid."""
        return self.weights * self.fading * self.sampled(torch.fft.irfft2(torch.fft.rfft2(x) * response, self.grid))

    def as_ring(self) -> "Convolution":
        """The periodic one on the whole grid, with the frame in its first rows and columns. An FFT inverts it."""
        size = -(-self.grid[0] // self.strides[0]), -(-self.grid[1] // self.strides[1])
        weights = self.weights
        if weights.shape[-2:] != (1, 1):
            weights = padded(weights.expand(*weights.shape[:-2], *self.size), size)
        frame = size[0] * self.strides[0], size[1] * self.strides[1]
        return Convolution(self.kernel, self.strides, self.offsets, frame, size, weights, is_periodic=True)

    def mosaic(self, y: Tensor) -> tuple["Convolution", Tensor] | None:
        """Some crops of y side by side, with unmeasured seams between them. None if that would not be much smaller."""
        picks, seams = [], []
        for size, stride, taps in zip(self.size, self.strides, self.kernel.shape[-2:], strict=True):
            length = CROP + (seam := math.ceil(min(taps, CROP) / stride / 2) + 1)
            starts = (torch.arange(CROPS, device=y.device) * 2 + 1) * size // (2 * CROPS) - length // 2
            at = torch.arange(length, device=y.device)
            is_cut = size > CROPS * length
            picks.append((starts[:, None] + at).flatten() if is_cut else torch.arange(size, device=y.device))
            seams.append((at >= seam).repeat(CROPS) if is_cut else torch.ones_like(picks[-1], dtype=torch.bool))
        depth = slice(max(y.shape[2] - CROP_DEPTH, 0) // 2, (y.shape[2] + CROP_DEPTH) // 2) if y.ndim == 5 else None

        def cut(values: Tensor | float) -> Tensor:
            values = (values * y.new_ones(())).expand(y.shape)
            return (values[:, :, depth] if depth else values)[..., picks[0][:, None], picks[1]]

        small = cut(y)
        if 3 * small.numel() > 2 * y.numel():
            return None
        height, width = small.shape[-2:]
        frame = height * self.strides[0], width * self.strides[1]
        weights, kernel = cut(self.weights) * cut(self.fading) * (seams[0][:, None] & seams[1]), self.kernel
        return Convolution(kernel, self.strides, self.offsets, frame, (height, width), weights), small * (weights != 0)


def _compact(values: Tensor) -> Tensor:
    """With one entry in each dim along which they do not change."""
    for dim in range(values.ndim):
        first = values.narrow(dim, 0, 1)
        if values.shape[dim] > 1 and torch.allclose(values, first.expand_as(values), NEGLIGIBLE, 0):
            values = first.clone()
    return values


def _row_of(A: LinearFunction, measured: Tensor, strides: tuple[int, int]) -> tuple[Tensor, tuple[int, int]] | None:
    """The kernel and its offsets, from the row of A for the entry nearest the centre that all images measure."""
    (height, width), everywhere = measured.shape[-2:], measured.flatten(0, -3).all(0)
    rows, columns = (torch.arange(size, device=measured.device) - size // 2 for size in (height, width))
    i, j = divmod(int((rows[:, None].abs() + columns.abs() + ~everywhere * (height + width)).argmin()), width)
    impulse = torch.zeros_like(A.range)
    impulse[..., i, j] = 1
    row = A.adjoint(impulse)
    sizes = row.abs().flatten(0, -3).amax(0)
    if not sizes.any():
        return None
    down, across = ((sizes.amax(dim) > NEGLIGIBLE * sizes.max()).nonzero()[[0, -1], 0].tolist() for dim in (1, 0))
    kernel = _compact(row[..., down[0] : down[1] + 1, across[0] : across[1] + 1].flatten(-2))
    kernel = kernel.expand(*kernel.shape[:-1], (down[1] + 1 - down[0]) * (across[1] + 1 - across[0]))
    offsets = down[0] - strides[0] * i, across[0] - strides[1] * j
    return kernel.unflatten(-1, (down[1] + 1 - down[0], -1)).clone(), offsets


def _inside(found: Convolution, y: Tensor) -> Tensor:
    """The entries of y that depend on the frame alone."""
    masks = []
    for size, frame, stride, offset, taps in zip(
        found.size, found.frame, found.strides, found.offsets, found.kernel.shape[-2:], strict=True
    ):
        first = offset + stride * torch.arange(size, device=y.device)
        masks.append((first >= 0) & (first + taps <= frame))
    return masks[0][:, None] & masks[1]


def _roughness(y: Tensor, rim: Tensor) -> float:
    return sum(float((y.diff(dim=dim).abs() * rim.narrow(dim, 1, rim.shape[dim] - 1)).sum()) for dim in (-2, -1))


def _is_seamless(y: Tensor) -> bool:
    ends = (
        y.index_select(dim, y.new_tensor([-2, -1, 0, 1]).long() % y.shape[dim]).diff(dim=dim).abs().movedim(dim, 0)
        for dim in (-2, -1)
    )
    return all(2 * steps[1].mean() <= SEAMLESS * (steps[0] + steps[2]).mean() for steps in ends)


def convolution_of(A: LinearFunction, y: Tensor, probe: Tensor, image: Tensor) -> Convolution | None:
    """That of A, given its `image` of a `probe`, or None. y itself says whether it wraps around or fades."""
    x = A.domain
    if x.ndim not in (3, 4, 5) or x.shape[:-2] != y.shape[:-2] or x.is_complex() or min(y.shape[-2:]) < 2:
        return None
    frame, size, of_ones = (x.shape[-2], x.shape[-1]), (y.shape[-2], y.shape[-1]), A(torch.ones_like(x))
    if frame == size and norm(of_ones * probe - image) <= NEGLIGIBLE * norm(image):
        return Convolution(x.new_ones([1] * x.ndim), (1, 1), (0, 0), frame, size, _compact(of_ones))
    strides = max(round(frame[0] / size[0]), 1), max(round(frame[1] / size[1]), 1)
    if (row := _row_of(A, image != 0, strides)) is None or (x.ndim == 5 and row[0].shape[2] > 1):
        return None
    found = Convolution(row[0], strides, row[1], frame, size, _compact(image != 0).to(x))
    parts = zip(frame, size, strides, found.offsets, found.kernel.shape[-2:], strict=True)
    if any(o + k <= 0 or o + s * (n - 1) >= f for f, n, s, o, k in parts):  # some of y would not see the picture at all
        return None
    inside, gain = _inside(found, y), found.gain
    if frame == (size[0] * strides[0], size[1] * strides[1]) and _is_seamless(y):
        ring = replace(found, is_periodic=True)
        if norm(ring(probe, ring.response()) - image) <= MATCH * norm(image):
            return ring
    misses = (found(found.extended(probe), found.response()) - image) * inside
    if 16 * inside.sum() < inside.numel() or not norm(misses) <= MATCH * norm(image * inside):
        return None
    fading = _compact((of_ones / gain).where(~inside & (of_ones * gain > 0), 1.0))
    if found.is_a_mean and _roughness(y / fading, ~inside) < _roughness(y, ~inside):
        found.fading = fading
    return found
