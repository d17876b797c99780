"""A denoiser as the prox in an augmented Lagrangian, at a falling noise level.

This is the plug-and-play ADMM of Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based
reconstruction", with the falling level σₖ of Zhang et al., "Plug-and-play image restoration with deep denoiser prior":

    x = argmin ‖Ax − y‖² / σ² + λ ‖x − z + u‖² / σₖ²,   z = D(x + u + η σₖ ε, σₖ),   u ← u + x − z.

The noise ε and flips of the image make the denoiser's errors differ from step to step, so the late z are averaged.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.loop import normal
from torchprox.linalg._functions import LinearFunction
from torchprox.linalg._tikhonov import Tikhonov
from torchprox.problems._imaging.convolution import padded
from torchprox.problems._imaging.measurements import Measurements, lengths, per_image
from torchprox.problems._imaging.networks import Denoise, flipped, orientations_that_help
from torchprox.problems._imaging.operators import Nonlinear

STEP_TOL, MOST_STEPS = 1e-4, 60  # of a data step that has no closed form
FLIPS = 8  # of a square; a denoiser is averaged over each of them once
EQUAL = 1e-5  # the relative spread of an operator's singular values within which it counts as a multiple of a rotation
SAMPLE_LEVELS = 1.5, 0.004  # the first and the last level of a sample, as shares of the span
TOO_MUCH = 1.1  # times the variance of the noise, which no good denoiser removes
TRIAL_LEVEL = 0.17  # of the span, the least noise in a trial of flips
LOUDEST = 0.29  # of the span: denoisers are commonly trained up to a level of 75 / 255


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
FOR_FEW_STEPS = NoiseLevels(0.17, 0.005, 1.0, (0.35, 0.35), 0.0, 1.0, 0.7, 0.3, 1.0)  # from a good start, under a blur
FOR_GRADIENT_STEPS = NoiseLevels(0.08, 0.005, 1.0, (0.8, 1.0), 0.0, 0.7, 0.96, 0.6, 1.6)  # under a nonlinear operator
FOR_DIFFUSION = NoiseLevels(0.25, 0.03, 2.0, (0.5, 0.8), 0.5, 1.0, 0.95, 0.5, 1.5)
# Under a blur the multiplier gathers noise that is far from white, which a diffusion model takes for detail.
FOR_DIFFUSION_UNDER_BLUR = NoiseLevels(0.2, 0.005, 0.8, (0.23, 0.23), 0.0, 1.0, 0.0, 0.35, 1.0)


class PlugAndPlay:
    """`exterior` is a first solution on a convolution's whole grid, which stands for what lies beyond the frame."""

    def __init__(self, data: Measurements, denoise: Denoise, exterior: Tensor | None, source: torch.Generator) -> None:
        self.data, self.denoise, self.source, self.exterior, self.orientations = data, denoise, source, exterior, 1
        self.noise, self.last, self.solver = data.loudness.maximum(data.least_noise), data.start, None
        A, convolution = data.A, data.convolution
        if convolution is not None and exterior is not None:
            self.response, ring = convolution.response(), convolution.as_ring()
            domain = exterior.new_zeros(*exterior.shape[:-2], *ring.frame)
            A = LinearFunction(partial(ring, response=ring.response()), domain, "operator", is_checked=True)
        if isinstance(A, LinearFunction):
            self.solver, self.measurable = Tikhonov(A, batched=True), A.range.shape[-2:]

    def measure(self, x: Tensor) -> Tensor:
        """The measurements that x explains."""
        if self.exterior is None or (convolution := self.data.convolution) is None:
            return self.data.A(x)
        convolution.framed(self.exterior).copy_(x)
        return convolution(self.exterior, self.response)

    def _data_step(self, v: Tensor, step: Tensor) -> Tensor:
        if self.solver is not None:
            residual = self.data.y - self.measure(v)
            if self.exterior is None:
                return v + self.solver.correction(residual, step, STEP_TOL, MOST_STEPS)
            correction = self.solver.correction(padded(residual, self.measurable), step, STEP_TOL, MOST_STEPS)
            return v + correction[..., : v.shape[-2], : v.shape[-1]]
        assert isinstance(self.data.A, Nonlinear)
        self.last = self.data.A.fit(self.data.y, self.last, v, per_image(step, v))
        return self.last

    def _denoised(self, x: Tensor, levels: Tensor, count: int) -> Tensor:
        turn = 3 * count % FLIPS if self.orientations == FLIPS else count // 2 % self.orientations
        return self.data.clipped(flipped(self.denoise, x, levels, turn))

    @property
    def only_denoises(self) -> bool:
        """Whether AᵀA is a multiple of the identity, so that one call of the denoiser is the whole answer."""
        if self.solver is None or self.solver.spectrum is None or self.solver.in_range:
            return False
        least, most = self.solver.spectrum.values.flatten(1).aminmax(dim=1)
        return bool((most - least <= EQUAL * most).all())

    def try_turns(self, start: Tensor, most: int) -> int:
        """Find the orientations that help, of at `most` so many. Returns the evaluations that this has cost."""
        levels = (self.noise / self.data.peak).clamp(TRIAL_LEVEL * self.data.span, LOUDEST * self.data.span)
        noisy = start + per_image(levels, start) * normal(start, self.source)
        self.orientations, calls = orientations_that_help(self.denoise, noisy, levels, most)
        return calls

    def denoisings(self, evaluations: int) -> Iterator[Tensor]:
        """The running mean of the denoiser's results on each orientation."""
        data = self.data
        noisy = data.A.adjoint(data.y) / per_image(data.peak.square(), data.A.domain)
        mean = torch.zeros_like(noisy)
        for count in range(min(evaluations, self.orientations)):
            turn = 3 * count % self.orientations
            clean = data.clipped(flipped(self.denoise, noisy, self.noise / data.peak, turn))
            mean = mean.lerp(clean, 1 / (count + 1))
            # A network that removes more than the noise is out of its range, as at very low levels, and counts less.
            excess = lengths(mean - noisy).square() / (noisy[0].numel() * (self.noise / data.peak).square())
            share = torch.where(excess > TOO_MUCH, 0.5 / excess, 1.0)
            yield data.clipped(noisy.lerp(mean, per_image(share, mean).to(mean)))

    def estimates(self, z: Tensor, schedule: NoiseLevels, evaluations: int) -> Iterator[Tensor]:
        """The estimate after each evaluation, from the start z."""
        data = self.data
        last = torch.hypot(schedule.noise_factor * data.loudness / data.peak, schedule.last_level * data.span)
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
