"""The noise in measurements: as the user gives it, or estimated from the measurements alone."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.points import doubled
from torchprox.linalg._data import data
from torchprox.linalg._decompositions import eigenvalues

SIDES = 7, 6, 5, 4, 3  # of a patch; the largest one that has enough samples is taken
SAMPLES = 8  # patches for each entry of one, under which the eigenvalues of their covariance scatter too much
MOST_PATCHES = 20_000
FLAT = 2.0  # a patch is flat if its variance is under this many times that of the noise
ROUNDS = 2  # of choosing the flat patches and estimating the noise again
ON_GRID = 0.02  # of a step, the distance within which a measurement counts as a whole number of counts


def given_noise(noise: Any, y: Tensor) -> Tensor:
    """A number, a vector with one for each image, or a tensor that broadcasts, as a tensor with the dims of y."""
    levels = data(noise, "noise", like=y)
    if levels.shape == y.shape[:1]:
        levels = levels.reshape(-1, *[1] * (y.ndim - 1))
    if not checks.expands(levels.shape, y.shape):
        allowed = f"a number, one for each of the {len(y)} images, or a tensor that broadcasts to {tuple(y.shape)}"
        raise ValueError(f"noise must be {allowed}, got shape {tuple(levels.shape)}")
    if (levels < 0).any():
        raise ValueError(f"noise must not be negative, got {float(levels.min()):g}")
    levels = levels[(None,) * (y.ndim - levels.ndim)]
    return levels.expand(len(y), *levels.shape[1:])


def _noise_floor(patches: Tensor) -> Tensor:
    """The variance of the noise, by Chen, Zhu and Heng, "An efficient statistical method for image noise level
    estimation". The least eigenvalues of the patches' covariance belong to noise, whose mean and median agree."""
    values = eigenvalues(torch.cov(patches.T)).clamp(min=0)
    for count in range(len(values), 1, -1):
        if (mean := values[:count].mean()) <= values[:count].quantile(0.5):
            return mean
    return values[0]


def _from_one_image(image: Tensor, measured: Tensor) -> float:
    if torch.equal(image, image[:1].expand_as(image)):  # grey, stored in colours
        image, measured = image[:1], measured[:1]
    channels = len(image)
    for side in SIDES:
        if side > min(image.shape[1:]):
            continue
        stride = math.ceil(math.sqrt(image[0].numel() / MOST_PATCHES))
        patches, known = (
            t.unfold(1, side, stride).unfold(2, side, stride).permute(1, 2, 0, 3, 4).flatten(0, 1).flatten(1).cpu()
            for t in (image, measured)
        )
        patches = doubled(patches)
        spreads = patches.reshape(len(patches), channels, -1).var(2).mean(1)
        usable = known.all(1) & (spreads > 0)  # a constant patch has been clipped
        enough = SAMPLES * patches.shape[1]
        if usable.sum() < enough:
            continue
        variance = _noise_floor(patches[usable])
        for _ in range(ROUNDS):  # texture raises every eigenvalue, so leave it out where enough patches remain
            flat = usable & (spreads < FLAT * variance)
            variance = _noise_floor(patches[flat]) if flat.sum() >= enough else variance
        return math.sqrt(variance)
    return math.nan


def noise_from_patches(y: Tensor, measured: Tensor) -> Tensor:
    """The standard deviation in each image's real measurements. NaN where they hold too few whole patches."""
    if y.ndim < 3:
        return y.new_full((len(y),), math.nan)
    images, known = (t.reshape(len(y), -1, *y.shape[-2:]) for t in (y, measured))
    if images.shape[1] > 4:  # many channels make long patches, so take them as one tall image
        images, known = images.flatten(1, 2)[:, None], known.flatten(1, 2)[:, None]
    return y.new_tensor([_from_one_image(image, own) for image, own in zip(images, known, strict=True)])


def count_size(y: Tensor) -> Tensor:
    """What one count adds to each image's measurements, if they all are multiples of that. Otherwise NaN."""
    sizes = []
    for values in doubled(y).flatten(1):
        gaps = values.unique().diff()
        step = gaps.min() if len(gaps) else values.new_ones(())
        step = values.max() / (values.max() / step).round().clamp(min=1) if values.any() else step
        counts = values / step
        sizes.append(float(step) if ((counts - counts.round()).abs() <= ON_GRID).all() else math.nan)
    return y.new_tensor(sizes)
