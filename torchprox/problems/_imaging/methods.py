"""The method for each kind of prior, as a run of iterates."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox import priors
from torchprox._core.iterate import TimeUp
from torchprox._core.loop import Iterate, Loop
from torchprox._core.operator import Operator
from torchprox.linalg._autograd import unread_gradient
from torchprox.linalg._reductions import norm
from torchprox.problems._imaging.borders import with_best_borders
from torchprox.problems._imaging.generative.generator import InRange, saturation
from torchprox.problems._imaging.generative.solve import generative_inverse
from torchprox.problems._imaging.measurements import BLURRED, Bounds, Measurements, lengths, per_image
from torchprox.problems._imaging.modules import EvalMode
from torchprox.problems._imaging.networks import AnySize, Denoise
from torchprox.problems._imaging.plug_and_play import (
    FLIPS,
    FOR_DENOISERS,
    FOR_DIFFUSION,
    FOR_DIFFUSION_UNDER_BLUR,
    FOR_FEW_STEPS,
    FOR_GRADIENT_STEPS,
    PlugAndPlay,
)
from torchprox.problems._imaging.ranges import USUAL
from torchprox.problems._imaging.variation import Variation, regularized
from torchprox.results import InverseResult
from torchprox.solvers._forward_backward import gradient_steps
from torchprox.solvers._methods.primal_dual import PrimalDual
from torchprox.solvers._run.variables import Variables

FOR_NOISE, FOR_A_BLUR, OTHERWISE = 4, 6, 24  # a denoiser's evaluations, beyond which it gains little
DIM = 0.1  # of an image's mean, which is the least mean that a count's variance is computed from


def _by_level(prior: priors.Denoiser) -> Denoise:
    """The denoiser, called once for each distinct level and in its own range."""
    black, white = prior.range or (0, 1)
    width = white - black

    def denoise(x: Tensor, levels: Tensor) -> Tensor:
        clean = torch.empty_like(x)
        for level in levels.unique().tolist():
            chosen = levels == level
            clean[chosen] = (prior(black + width * x[chosen], width * level) - black) / width
        return clean

    return denoise


class Restorer:
    """Runs the method of each kind of prior. `data` always holds the latest estimate of the noise."""

    def __init__(self, data: Measurements, loop: Loop, source: torch.Generator, modes: EvalMode) -> None:
        self.data, self.loop, self.source, self.modes = data, loop, source, modes
        self.extras: dict[str, Any] = {}
        self.misfits: Tensor | None = None  # each image's, at the latest point

    def _variation(self, tuned: bool) -> Variation:
        with contextlib.suppress(TimeUp):
            self.data = with_best_borders(self.data, self.loop)
        variation = Variation(self.data, self.loop)
        variation.choose(tuned)
        self.data = variation.data
        return variation

    def by_variation(self) -> Iterator[Iterate]:
        variation = self._variation(tuned=True)
        self.extras |= {"method": "total variation", "weight": variation.weight}
        for point in variation.iterates(variation.x, self.data.y, variation.weight):
            self.misfits = lengths(variation.fitted - self.data.y)
            del variation.fitted
            yield point

    def by_operator(self, prior: Operator) -> Iterator[Iterate]:
        needs_noise = not self.data.level.isfinite().all() and self.data.likelihood != "l1"
        x = self._variation(tuned=True).x if needs_noise else self.data.start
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

    def _pilot(self) -> tuple[Tensor, Tensor | None]:
        """A rough solution by total variation, and under a blur the same on the whole grid."""
        variation = self._variation(tuned=False)
        data = self.data
        if data.convolution is None:
            return variation.x, None
        x = variation.roughly(variation.iterates(variation.x, data.y, variation.weight)).x
        assert variation.solver is not None
        return x, None if data.convolution.is_diagonal else variation.solver.exterior().clone()

    def as_gaussian(self, x: Tensor) -> Measurements:
        """Counts as Gaussian measurements, with the variances that the images x imply."""
        data = self.data
        if data.count is None:
            return data
        means = data.A(x).maximum(DIM * per_image(data.mean_of(data.y), data.y))
        return data.with_noise((per_image(data.count, means) * means).sqrt())

    def by_generator(self, prior: priors.Generator, ends: Bounds, seed: int | None) -> InverseResult:
        """The generator's own run, which has a schedule of its own. `ends` are black and white in the images."""
        data = self.data if self.data.count is None else self.as_gaussian(self._pilot()[0])
        if not data.level.isfinite().all():
            data = self._variation(tuned=True).data
        drawn = prior.range
        if drawn is None and data.bounds in USUAL:
            found = saturation(prior.G, prior.latent_shape, prior.options.get("condition"), data.y, self.modes)
            drawn = found if found in USUAL else None

        def measure(x: Tensor) -> Tensor:
            if x.shape[1:] != data.A.domain.shape[1:]:
                raise ValueError(
                    f"G must give images of shape {tuple(data.A.domain.shape[1:])}, got {tuple(x.shape[1:])}"
                )
            return data.A(x.to(data.A.domain))

        options: dict[str, Any] = {"layers": "auto", "bounds": data.bounds, "seed": seed}
        options |= {name: getattr(self.loop, name) for name in ("tol", "max_iter", "callback", "progress")}
        options |= {"time_limit": max(self.loop.time_limit - self.loop.seconds, 0.0)} | prior.options
        self.extras["method"] = "generator"
        G = InRange.between(prior.G, drawn or ends, ends)
        result = generative_inverse(G, data.y, prior.latent_shape, measure, noise=data.level, **options)
        result.x, result.objective = data.clipped(result.x), float(result.objective.square().sum() / 2)
        self.misfits = lengths(self.data.A(result.x.to(data.A.domain)) - self.data.y)
        return result

    def _in_eval_mode(self, denoise: Denoise, x: Tensor, levels: Tensor) -> Tensor:
        return self.modes.first_call(lambda x: denoise(x, levels), x)

    def by_denoiser(self, prior: priors.Denoiser | priors.Diffusion, samples: int) -> Iterator[Iterate]:
        start, exterior = self._pilot()
        denoise = prior if isinstance(prior, priors.Diffusion) else _by_level(prior)
        method = PlugAndPlay(
            self.as_gaussian(start), AnySize(partial(self._in_eval_mode, denoise)), exterior, self.source
        )
        is_blur = self.data.flatness < BLURRED
        if isinstance(prior, priors.Diffusion):
            schedule, turns, evaluations = FOR_DIFFUSION_UNDER_BLUR if is_blur else FOR_DIFFUSION, 2, prior.evaluations
        else:
            schedule = FOR_GRADIENT_STEPS if method.solver is None else FOR_DENOISERS
            turns, evaluations = FLIPS, prior.evaluations or (FOR_NOISE if method.only_denoises else OTHERWISE)
            if exterior is not None and (prior.evaluations or 0) <= 2 * FOR_A_BLUR:
                schedule, evaluations = FOR_FEW_STEPS, prior.evaluations or FOR_A_BLUR
        self.extras |= {
            "method": "plug-and-play",
            "data_step": "gradient steps" if method.solver is None else method.solver.method,
        }
        point = self._scheduled(method, start, 0)
        yield point
        tried = method.try_turns(start, turns) if prior.symmetric and evaluations > 3 else 0
        left = evaluations - tried if prior.evaluations else evaluations
        estimates = method.denoisings(left) if method.only_denoises else method.estimates(start, schedule, left)
        for count, x in enumerate(estimates, 1):
            point, self.extras["evaluations"] = self._scheduled(method, x, count), tried + count
            yield point
        drawn = []
        for _ in range(samples):
            drawn.append(method.sample(point.x, evaluations))
            self.extras["samples"] = torch.stack(drawn)
            yield point
        yield replace(point, stationarity=0.0)

    def _scheduled(self, method: PlugAndPlay, x: Tensor, count: int) -> Iterate:
        """A point of a method that has a schedule and no objective. Its figure is the misfit."""
        self.misfits = lengths((method.measure(x) if self.data.count is None else self.data.A(x)) - self.data.y)
        return Iterate(x, norm(self.misfits) ** 2 / 2, 0.0, math.inf, merit=-count, method="plug-and-play")
