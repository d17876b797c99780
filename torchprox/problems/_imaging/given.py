"""What the user has given to `restore`, checked, in our layout, and as `Measurements`."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import Loop
from torchprox._core.points import promote
from torchprox.linalg._functions import LinearFunction
from torchprox.problems._imaging.layout import PictureLayout
from torchprox.problems._imaging.measurements import UNBOUNDED, Bounds, Measurements, check_bounds, lengths
from torchprox.problems._imaging.modules import EvalMode
from torchprox.problems._imaging.noise import given_noise
from torchprox.problems._imaging.operators import domain_of, unstacked
from torchprox.problems._imaging.outliers import without_outliers
from torchprox.problems._imaging.ranges import BYTES, fitting


def _check_range(data: Measurements) -> None:
    """Refuse measurements that are far larger than any image within the bounds gives, as those of 0 to 255 are."""
    reach = max(map(abs, data.bounds)) * math.sqrt(data.A.domain[0].numel())
    noise = data.level.nan_to_num(0.0) * data.entries.sqrt()
    stretch = (lengths(data.A.adjoint(data.y)) / lengths(data.y)).nan_to_num(0.0).maximum(data.peak)
    if (lengths(data.y) > 2 * (stretch * reach + noise)).any():
        raise ValueError(
            f"y is too large for images within bounds={data.bounds}; rescale y, or give other bounds or None"
        )


class Given:
    """With `as_it_is`, the prior has its own view of x, so the layout stays. `by_l1` asks for the ℓ1 misfit."""

    def __init__(
        self, y: Any, operator: Any, noise: Any, shape: Any, bounds: Any, likelihood: str, as_it_is: bool, by_l1: bool
    ) -> None:
        y, self.function, shape = unstacked(y, operator, shape)
        if hasattr(y, "__array_interface__"):  # a picture of Pillow's, or a view that torch refuses
            y = checks.plain_array(y)
        given = checks.tensor(y, "y", complex_ok=True).detach()
        if given.ndim < 2 or not given.numel():
            raise ValueError(
                f"y must be a batch of measurements, as y[None] is for one, got shape {tuple(given.shape)}"
            )
        if given.isinf().any():
            raise ValueError("y must be finite, got inf in it; NaN marks a missing entry")
        if likelihood == "poisson" and given.is_complex():
            raise TypeError(f"y must be real for likelihood='poisson', got {given.dtype}")
        self.bounds = None if isinstance(bounds, str) and bounds == "auto" else check_bounds(bounds)
        is_bytes = str(getattr(y, "dtype", "")).endswith("uint8") and likelihood != "poisson"
        self.bounds = self.bounds or (BYTES if is_bytes else None)

        shape = None if shape is None else checks.shape(shape, "shape")
        is_like_x = shape is None or len(shape) == given.ndim or (len(shape) == given.ndim - 1 > 2)
        is_one_picture = given.ndim != 2 or shape is None or shape[0] != len(given)
        self.layout = PictureLayout.of(given) if is_like_x and is_one_picture and not as_it_is else PictureLayout()
        self.dtype, self.likelihood, self.by_l1 = given.dtype, likelihood, by_l1
        self.y, self.shape = self.layout.inward(promote(given)), self.layout.shape(shape)
        self.levels = None
        if noise is not None:
            is_a_map = self.layout != PictureLayout() and len(getattr(noise, "shape", ())) > 1
            self.levels = (
                self.layout.inward(given_noise(noise, promote(given))) if is_a_map else given_noise(noise, self.y)
            )

    def measurements(self, loop: Loop, modes: EvalMode) -> Measurements:
        """Under the user's bounds, or under those that suit y."""
        modes.hold(self.function)
        function = torch.clone if self.function is None else self.layout.function(self.function, self.y, self.shape)

        def within(bounds: Bounds, may_be_complex: bool) -> Measurements:
            like = domain_of(function, self.y, self.shape, may_be_complex, modes)
            data, levels = Measurements.of(self.y, function, like, bounds), self.levels
            if levels is not None and data.y.ndim > self.y.ndim:  # it is split between the parts of a complex number
                levels = levels[..., None] / math.sqrt(2)
            if self.by_l1:
                return replace(data, likelihood="l1")
            if self.likelihood == "l1":
                is_free = self.bounds is None and isinstance(data.A, LinearFunction)
                first = (data if levels is None else data.under(levels)).within(UNBOUNDED if is_free else data.bounds)
                data = data.hiding(~without_outliers(first, loop).measured)
            return data.under(levels, self.likelihood == "poisson")

        if self.bounds is None:
            return fitting(within, loop)
        data = within(self.bounds, self.bounds == UNBOUNDED)
        if isinstance(data.A, LinearFunction) and not self.by_l1 and math.isfinite(data.bounds[1] - data.bounds[0]):
            _check_range(data)
        return data

    def noise(self, data: Measurements, width: float) -> Tensor:
        """As `restore` takes it, from measurements whose pixels have been divided by this width."""
        if self.levels is not None:
            return self.levels.flatten() if self.levels[0].numel() == 1 else self.layout.outward(self.levels)
        if data.count is not None:
            return width * data.count
        return width * data.level * math.sqrt(2 if data.y.ndim > self.y.ndim else 1)

    def outward(self, x: Tensor) -> Tensor:
        """Images in the user's layout, and in their dtype if that is a half type."""
        x = self.layout.outward(x)
        return x if self.dtype == self.y.dtype else x.to(self.dtype)
