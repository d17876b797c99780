"""Measurements that are grossly wrong. An ℓ1 fit finds them. They are left out, so that any prior can follow."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchprox._core.loop import Loop
from torchprox.problems._imaging.measurements import Measurements, per_image
from torchprox.problems._imaging.variation import Variation

WEIGHT = 0.65  # of total variation beside an ℓ1 misfit, for each colour's root; it removes specks of a few pixels
DEVIATIONS, NORMAL = 3.5, 1.4826  # from which a misfit is gross, and a Gaussian's deviation over its median magnitude
WINDOW = 7  # over which the misfits of good measurements tell the size of the texture that the fit has left out
PILED, EXTREME_SHARE = (
    0.7,
    0.3,
)  # if so many gross ones are the least or the largest value, a smaller misfit shows those


def _typical(sizes: Tensor, known: Tensor) -> Tensor:
    medians = sizes.where(known, torch.nan).flatten(1).nanmedian(1).values
    return per_image(NORMAL * medians, sizes)


def without_outliers(data: Measurements, loop: Loop) -> Measurements:
    """With the gross ones hidden."""
    variation, x = Variation(replace(data, likelihood="l1"), loop), data.A.domain
    variation.weight = WEIGHT * data.gain * (x.shape[1] if x.ndim > 3 else 1) ** 0.5
    variation.roughly(variation.iterates(variation.x, data.y, variation.weight), 30, loop.tol)
    sizes = (variation.fitted - data.y).abs()
    # The fit passes through many of the good measurements, so the smallest misfits say nothing.
    floor = _typical(sizes, data.measured).maximum(per_image(data.least_noise, sizes))
    floor = floor.maximum(_typical(sizes, data.measured & (sizes > floor / DEVIATIONS)) / 2)
    floor = floor.maximum(per_image(data.level.nan_to_num(0.0), sizes))
    scale = floor
    for _ in range(3 if data.convolution is not None else 0):
        clipped = sizes.minimum(DEVIATIONS / 2 * scale).square().flatten(0, -3)
        scale = (
            avg_pool2d(clipped, WINDOW, 1, WINDOW // 2, count_include_pad=False).sqrt().view_as(sizes).maximum(floor)
        )
    is_gross = data.measured & (sizes > DEVIATIONS * scale)
    low, high = (per_image(end, sizes) for end in data.y.flatten(1).aminmax(dim=1))
    is_extreme = (data.y == low) | (data.y == high)
    is_piled = per_image((is_gross & is_extreme).flatten(1).sum(1) > PILED * is_gross.flatten(1).sum(1), sizes)
    return data.hiding(torch.where(is_piled, is_extreme & (sizes > EXTREME_SHARE * DEVIATIONS * floor), is_gross))
