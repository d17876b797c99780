"""The method for each kind of prior, as a run of iterates."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox import priors
from torchprox._core.loop import Iterate, Loop
from torchprox._core.operator import Operator
from torchprox.linalg._autograd import unread_gradient
from torchprox.linalg._reductions import norm
from torchprox.problems._imaging.generative_inverse import generative_inverse
from torchprox.problems._imaging.measurements import Bounds, Measurements, per_image
from torchprox.problems._imaging.modules import EvalMode
from torchprox.problems._imaging.plug_and_play import (
    FLIPS,
    FOR_DENOISERS,
    FOR_DIFFUSION,
    FOR_DIFFUSION_UNDER_BLUR,
    Denoise,
    PlugAndPlay,
)
from torchprox.problems._imaging.variation import Variation, regularized
from torchprox.results import InverseResult
from torchprox.solvers._forward_backward import gradient_steps
from torchprox.solvers._methods.primal_dual import PrimalDual
from torchprox.solvers._run.variables import Variables

BLURRED = 0.4  # the flatness under which an operator counts as a blur
DIM = 0.1  # of an image's mean, which is the least mean that a count's variance is computed from


def _by_level(prior: priors.Denoiser) -> Denoise:
    """The denoiser, called once for each distinct level."""

    def denoise(x: Tensor, levels: Tensor) -> Tensor:
        clean = torch.empty_like(x)
        for level in levels.unique().tolist():
            chosen = levels == level
            clean[chosen] = prior(x[chosen], level)
        return clean

    return denoise


def _within(prior: priors.Diffusion, bounds: Bounds) -> Denoise:
    """The model's denoiser, for images whose bounds stand for its own range."""
    lower, width = (bounds[0], bounds[1] - bounds[0]) if math.isfinite(bounds[1] - bounds[0]) else (0.0, 1.0)
    return lambda x, levels: lower + width * prior((x - lower) / width, levels / width)


class Restorer:
    """Runs the method of each kind of prior. `data` always holds the latest estimate of the noise."""

    def __init__(self, data: Measurements, loop: Loop, source: torch.Generator, modes: EvalMode) -> None:
        self.data, self.loop, self.source, self.modes = data, loop, source, modes
        self.extras: dict[str, Any] = {}

    def _variation(self, tuned: bool) -> Variation:
        variation = Variation(self.data, self.loop)
        if tuned or not self.data.level.isfinite().all():
            variation.tune()
        else:
            variation.pilot()
        self.data = variation.data
        return variation

    def by_variation(self) -> Iterator[Iterate]:
        variation = self._variation(tuned=True)
        self.extras |= {"method": "total variation", "weight": variation.weight}
        yield from variation.iterates(variation.x, self.data.y, variation.weight)

    def by_operator(self, prior: Operator) -> Iterator[Iterate]:
        x = self.data.start() if self.data.level.isfinite().all() else self._variation(tuned=True).x
        data = self.data
        self.extras["method"] = "primal-dual" if prior.convex else "forward-backward"
        if prior.convex:
            problem = regularized(data, prior, x, data.y, 1.0)
            yield from problem.variables.unpacked(PrimalDual(problem).iterates())
            return
        variables = Variables(x)
        misfit = variables.smooth_function(lambda x: (data.A(x) - data.y).square().sum() / 2, "the misfit")
        g = variables.operator(prior if data.box is None else prior + data.box, "prior")
        yield from variables.unpacked(gradient_steps(unread_gradient(misfit), g, variables.start))

    def as_gaussian(self, x: Tensor) -> Measurements:
        """Counts as Gaussian measurements, with the variances that the images x imply."""
        data = self.data
        if data.count is None:
            return data
        means = data.A(x).maximum(DIM * per_image(data.mean_of(data.y), data.y))
        return data.with_noise((per_image(data.count, means) * means).sqrt())

    def by_generator(self, prior: priors.Generator, controls: dict[str, Any]) -> InverseResult:
        """The generator's own run, which has a schedule of its own."""
        data = self.data if self.data.count is None else self.as_gaussian(self._variation(tuned=False).x)
        if not data.level.isfinite().all():
            data = self._variation(tuned=True).data

        def measure(x: Tensor) -> Tensor:
            if x.shape[1:] != data.A.domain.shape[1:]:
                raise ValueError(
                    f"G must give images of shape {tuple(data.A.domain.shape[1:])}, got {tuple(x.shape[1:])}"
                )
            return data.A(x.to(data.A.domain))

        options: dict[str, Any] = {"layers": "auto", "bounds": data.bounds} | controls | prior.options
        self.extras["method"] = "generator"
        return generative_inverse(prior.G, data.y, prior.latent_shape, measure, noise=data.level, **options)

    def _in_eval_mode(self, denoise: Denoise, x: Tensor, levels: Tensor) -> Tensor:
        return self.modes.first_call(lambda x: denoise(x, levels), x)

    def by_denoiser(self, prior: priors.Denoiser | priors.Diffusion, samples: int) -> Iterator[Iterate]:
        if isinstance(prior, priors.Diffusion):
            denoise, orientations = _within(prior, self.data.bounds), 2
            schedule = FOR_DIFFUSION if self.data.flatness > BLURRED else FOR_DIFFUSION_UNDER_BLUR
        else:
            denoise, schedule, orientations = _by_level(prior), FOR_DENOISERS, FLIPS
        start = self._variation(tuned=False).x
        in_eval_mode = partial(self._in_eval_mode, denoise)
        method = PlugAndPlay(self.as_gaussian(start), in_eval_mode, orientations if prior.symmetric else 1, self.source)
        self.extras |= {"method": "plug-and-play", "data_step": method.solver.method}
        if method.only_denoises:
            estimates = method.denoisings(prior.evaluations)
        else:
            estimates = method.estimates(start, schedule, prior.evaluations)
        point = self._scheduled(start, 0)
        yield point
        for count, x in enumerate(estimates, 1):
            point, self.extras["evaluations"] = self._scheduled(x, count), count
            yield point
        drawn = []
        for _ in range(samples):
            drawn.append(method.sample(point.x, prior.evaluations))
            self.extras["samples"] = torch.stack(drawn)
            yield point
        yield replace(point, stationarity=0.0)

    def _scheduled(self, x: Tensor, count: int) -> Iterate:
        """A point of a method that has a schedule and no objective. Its figure is the misfit."""
        return Iterate(
            x, norm(self.data.A(x) - self.data.y) ** 2 / 2, 0.0, math.inf, merit=-count, method="plug-and-play"
        )
