"""A denoiser as the prox in an augmented Lagrangian, at a falling noise level.

This is the plug-and-play ADMM of Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based
reconstruction", with the falling level σₖ of Zhang et al., "Plug-and-play image restoration with deep denoiser prior":

    x = argmin ‖Ax − y‖² / σ² + λ ‖x − z + u‖² / σₖ²,   z = D(x + u + η σₖ ε, σₖ),   u ← u + x − z.

The noise ε and flips of the image make the denoiser's errors differ from step to step, so the late z are averaged.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.loop import normal
from torchprox.linalg._tikhonov import Tikhonov
from torchprox.problems._imaging.measurements import Measurements, per_image

STEP_TOL, MOST_STEPS = 1e-4, 60  # of a data step that has no closed form
FLIPS = 8  # of a square; a denoiser is averaged over each of them once
EQUAL = 1e-5  # the relative spread of an operator's singular values within which it counts as a multiple of a rotation
SAMPLE_LEVELS = 1.5, 0.004  # the first and the last level of a sample, as shares of the span
LOUDEST = 0.29  # of the span: denoisers are commonly trained up to a level of 75 / 255

Denoise = Callable[[Tensor, Tensor], Tensor]
"""Images, and a noise level for each ↦ the clean images."""


@dataclass(frozen=True)
class NoiseLevels:
    """Levels are shares of the images' span. The last one also has `noise_factor` times the noise of y in it."""

    first_level: float
    last_level: float
    noise_factor: float
    penalties: tuple[float, float]  # λ at the first step and at the last
    added_noise: float  # η
    relaxation: float
    memory: float  # the share of the multiplier that is kept at each step
    averaged: float  # the share of the steps, at the end
    hurry: float  # the level falls geometrically for 1, and early for more


FOR_DENOISERS = NoiseLevels(0.17, 0.02, 2.0, (0.5, 0.8), 0.0, 0.7, 0.96, 0.6, 1.6)
FOR_DIFFUSION = NoiseLevels(0.25, 0.03, 2.0, (0.5, 0.8), 0.5, 1.0, 0.95, 0.5, 1.5)
# Under a blur the multiplier gathers noise that is far from white, which a diffusion model takes for detail.
FOR_DIFFUSION_UNDER_BLUR = NoiseLevels(0.2, 0.005, 0.8, (0.23, 0.23), 0.0, 1.0, 0.0, 0.35, 1.0)


def flipped(denoise: Denoise, x: Tensor, levels: Tensor, turn: int) -> Tensor:
    """The denoiser on the images in one of their eight orientations. The first two are upright."""
    dims = [dim for dim, bit in ((-1, 1), (-2, 2)) if turn & bit and x.ndim > -dim]
    transposed = bool(turn & 4) and x.ndim > 2 and x.shape[-1] == x.shape[-2]
    turned = x.flip(dims).mT if transposed else x.flip(dims)
    clean = denoise(turned.contiguous(), levels)
    return (clean.mT if transposed else clean).flip(dims)


class PlugAndPlay:
    """`orientations` is how many of an image's eight the denoiser may see."""

    def __init__(self, data: Measurements, denoise: Denoise, orientations: int, source: torch.Generator) -> None:
        self.data, self.denoise, self.orientations, self.source = data, denoise, orientations, source
        self.solver, self.noise = Tikhonov(data.A, batched=True), data.level.maximum(data.least_noise)

    def _data_step(self, v: Tensor, step: Tensor) -> Tensor:
        return v + self.solver.correction(self.data.y - self.data.A(v), step, STEP_TOL, MOST_STEPS)

    def _denoised(self, x: Tensor, levels: Tensor, count: int) -> Tensor:
        turn = 3 * count % FLIPS if self.orientations == FLIPS else count // 2 % self.orientations
        return self.data.clipped(flipped(self.denoise, x, levels, turn))

    @property
    def only_denoises(self) -> bool:
        """Whether AᵀA is a multiple of the identity, so that one call of the denoiser is the whole answer."""
        if self.solver.spectrum is None or self.solver.in_range:
            return False
        least, most = self.solver.spectrum.values.flatten(1).aminmax(dim=1)
        return bool((most - least <= EQUAL * most).all())

    def denoisings(self, evaluations: int) -> Iterator[Tensor]:
        """The running mean of the denoiser's results on each orientation."""
        data = self.data
        noisy = data.A.adjoint(data.y) / per_image(data.peak.square(), data.A.domain)
        mean = torch.zeros_like(noisy)
        for turn in range(min(evaluations, self.orientations)):
            clean = data.clipped(flipped(self.denoise, noisy, self.noise / data.peak, turn))
            mean = mean.lerp(clean, 1 / (turn + 1))
            yield mean

    def estimates(self, z: Tensor, schedule: NoiseLevels, evaluations: int) -> Iterator[Tensor]:
        """The estimate after each evaluation, from the start z."""
        data = self.data
        last = torch.hypot(schedule.noise_factor * data.level / data.peak, schedule.last_level * data.span)
        last = last.minimum(LOUDEST * data.span)
        first = last.maximum(schedule.first_level * data.span)
        multiplier, mean, averaged, before = torch.zeros_like(z), z, 0, None
        for count in range(evaluations):
            done = count / (evaluations - 1) if evaluations > 1 else 1.0
            levels = last * (first / last) ** ((1 - done) ** schedule.hurry)
            penalty = (1 - done) * schedule.penalties[0] + done * schedule.penalties[1]
            step = (levels / self.noise).square() / penalty
            if before is not None:  # the multiplier acts as noise in the denoiser's input, so it follows the level
                multiplier = multiplier * schedule.memory * per_image((step / before).sqrt(), z)
            x = self._data_step(z - multiplier, step)
            x = z.lerp(x, schedule.relaxation) if count else x
            if count % 2 == 0:  # each draw is used with both signs, which cancels most of it in the mean
                draw = normal(z, self.source) * schedule.added_noise
            z = self._denoised(x + multiplier + (-1) ** count * per_image(levels, z) * draw, levels, count)
            multiplier, before = multiplier + x - z, step
            averaged += done >= 1 - schedule.averaged
            mean = mean.lerp(z, 1 / max(averaged, 1))
            yield mean

    def sample(self, start: Tensor, evaluations: int) -> Tensor:
        """An approximate draw from the posterior: the model's own ancestral steps, in which each estimate of the clean
        image is first corrected by the measurements. `start` only saves the steps at which noise hides everything."""
        data = self.data
        first, last = (per_image(share * data.span, start) for share in SAMPLE_LEVELS)
        levels = [first * (last / first) ** (count / max(evaluations - 1, 1)) for count in range(evaluations)]
        noisy = start + first * normal(start, self.source)
        for level, lower in zip(levels, [*levels[1:], 0 * last], strict=True):
            check_deadline()
            clean = self._denoised(noisy, level.flatten(), 0)
            clean = self._data_step(clean, (level.flatten() / self.noise).square())
            kept = (lower / level).square()
            noisy = clean.lerp(noisy, kept) + level * (kept * (1 - kept)).sqrt() * normal(noisy, self.source)
        return data.clipped(noisy)
