"""Pictures as NumPy and Pillow hold them, and as the methods do: (images, channels, [slices,] rows, columns)."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchprox.linalg._reductions import Map
from torchprox.problems._imaging.operators import FAILURES

CHANNELS = 1, 3, 4  # grey, colour, and colour with opacity
LEAST_SIDE = 8  # pixels, under which a dim is not taken for the side of a picture


@dataclass(frozen=True)
class PictureLayout:
    """The user's lacks so many `leading` dims, and has the `channels` in this one."""

    leading: int = 0
    channels: int = 1

    @classmethod
    def of(cls, y: Tensor) -> "PictureLayout":
        """From the shape alone."""
        is_last = y.shape[-1] in CHANNELS and y.ndim > 2 and min(y.shape[-3:-1]) >= LEAST_SIDE
        if y.ndim == 2:
            return cls(2) if min(y.shape) >= LEAST_SIDE else cls()
        if y.ndim == 3 and len(y) == 3 and min(y.shape[1:]) >= LEAST_SIDE:
            remedy = "pass y[None] for one colour picture, or y[:, None] for three grey ones"
            raise ValueError(f"the layout of y is ambiguous for the shape {tuple(y.shape)}; {remedy}")
        if y.ndim == 5 and y.shape[1] > max(CHANNELS) and y.shape[2] in (1, 3) and not is_last:  # a video
            return cls(0, 2)
        return cls(int(y.ndim == 3), -1) if is_last and (y.ndim < 5 or y.shape[1] > max(CHANNELS)) else cls()

    def inward(self, x: Tensor) -> Tensor:
        """From the user's layout."""
        return x[(None,) * self.leading].movedim(self.channels, 1).contiguous()

    def outward(self, x: Tensor) -> Tensor:
        """Back to it."""
        return x.movedim(1, self.channels)[(0,) * self.leading]

    def shape(self, shape: Any) -> Any:
        """The `shape` of x, with or without a batch dim."""
        if shape is None or self == PictureLayout():
            return shape
        given = [1] * (self.leading - (self.channels == 1)) + list(shape) if self.leading else list(shape)
        if self.channels == -1:
            given.insert(-3 if len(given) < 5 else -4, given[-1])
            return tuple(given[:-1])
        return tuple(given) if self.leading else (*given[:-4], given[-3], given[-4], *given[-2:])

    def function(self, function: Map, y: Tensor, shape: Any) -> Map:
        """The operator on images of this shape, or of y's. It may be written for the user's layout or for ours.

        One that runs in both is taken in the layout in which it keeps the colours apart.
        """

        def in_users(x: Tensor) -> Tensor:
            return self.inward(function(self.outward(x)))

        def merit(candidate: Map) -> int:
            first = y.real.new_zeros((len(y), *(shape or y.shape)[1 - y.ndim :]))
            first[:, 0] = 1
            try:
                return 1 + int(not candidate(first)[:, 1:].any())
            except FAILURES:
                return 0

        return function if self == PictureLayout() else max((in_users, function), key=merit)
