"""Total variation as a prior, with a weight and a colour metric that follow from the measurements.

The weight minimizes Stein's unbiased estimate of the error in Ax. Its divergence comes from a second solve on
measurements that are slightly moved, as in Ramani, Blu and Unser, "Monte-Carlo SURE". If the noise is not known,
generalized cross-validation takes its place, and gives the noise too.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchprox import penalties
from torchprox._core.iterate import TimeUp
from torchprox._core.loop import Iterate, Loop
from torchprox._core.operator import Composition, Operator
from torchprox._core.points import TINY
from torchprox.calculus import Shifted
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._functions import LinearFunction, probe_like
from torchprox.penalties._structured import PixelNorms
from torchprox.problems._imaging.fourier_admm import FourierAdmm
from torchprox.problems._imaging.grain import coloured_probe
from torchprox.problems._imaging.measurements import BLURRED, Measurements, PoissonLoss, per_image
from torchprox.solvers._methods.primal_dual import PrimalDual
from torchprox.solvers._problem import Problem
from torchprox.solvers._run.composed import composed_problem
from torchprox.solvers._run.variables import Variables

# The first weight is FIRST_WEIGHT σ × gain × (σ / (TYPICAL_NOISE × gain × span))^NOISE_POWER. It starts the search.
FIRST_WEIGHT, TYPICAL_NOISE, NOISE_POWER = 0.6, 0.1, 0.3
PICTURE_TOL = 1e-3  # a relative duality gap that no longer shows in a picture
GUESSED_NOISE = 0.12  # of the span. It is high, since cross-validation has false minima at small weights
RATIO, MOST_TRIALS = 1.8, 6  # between the weights that are tried, and their number; twice as many without the noise
ROUGH_TOL, ROUGH_ITERATIONS, PILOT_ITERATIONS = 3e-3, 10, 20  # the solves of the search need only rank the weights
FOURIER_SHARE, FOURIER_TOL = 0.3, 3e-3  # ADMM needs fewer of them, and its gap overstates its error more
NUDGE = 0.3  # of the noise, by which the second solve's measurements are moved
WHITENING, STRONGEST = 0.4, 6.0  # the power of the colours' variances in the metric, and the largest factor in it
MOST_CHANNELS = 32


def _planes(x: Tensor) -> Tensor:
    """A batch as (images, channels, rows, columns). A signal is an image of one row."""
    return x.reshape(len(x), -1, *x.shape[-2:]) if x.ndim > 2 else x[:, None, None]


def colour_metric(x: Tensor) -> Tensor | None:
    """For each image, a matrix on the channels that stretches the colours in which it has few edges.

    In a photograph the brightness has most of the detail, so changes of hue cost more. None if there is one channel.
    """
    planes = x.flatten(2, 3) if x.ndim == 5 else _planes(x)
    if not 1 < planes.shape[1] <= MOST_CHANNELS or x.is_complex():
        return None
    edges = torch.cat([planes.diff(dim=dim).flatten(2) for dim in (-2, -1)], 2)
    variances, colours = eigh(edges @ edges.mT)
    stretch = ((variances[:, -1:] + TINY) / variances.clamp(min=TINY)).pow(WHITENING).clamp(1, STRONGEST)
    return ((colours * stretch[:, None]) @ colours.mT).to(x)


class ColourVariation(Operator):
    """Σ weightᵢ TV(Mᵢ (xᵢ − centreᵢ)), with coupled channels. It has no prox of its own: a solver takes it apart."""

    def __init__(self, weight: Tensor, metric: Tensor | None, centre: Tensor | None) -> None:
        self.norms, self.metric, self.centre = PixelNorms(weight.reshape(-1, 1), True), metric, centre

    def _mixed(self, x: Tensor) -> Tensor:
        return x if self.metric is None else (self.metric @ x.reshape(len(x), self.metric.shape[1], -1)).view(x.shape)

    def _slopes(self, x: Tensor) -> Tensor:
        """As (images, directions, channels, all rows, columns)."""
        x = self._mixed(x if x.ndim == 5 else _planes(x)[:, :, None])
        dims = [-1, -2, *[-3] * (x.shape[2] > 1)]
        return torch.stack([x.diff(dim=dim, append=x.narrow(dim, -1, 1)) for dim in dims], 1).flatten(3, 4)

    def __call__(self, x: Tensor) -> Tensor:
        return self.norms(self._slopes(x if self.centre is None else x - self.centre))

    def prox(self, x: Tensor, step: float | Tensor = 1.0) -> Tensor:
        raise TypeError("this prior is used through its composition")

    def composition(self, x: Tensor) -> Composition:
        depth = x.shape[2] if x.ndim == 5 else 1

        def adjoint(field: Tensor) -> Tensor:  # its entries at the far edges are zero
            parts = field.unflatten(3, (depth, -1)).unbind(1)
            back = sum(part.roll(1, -1 - k) for k, part in enumerate(parts)) - sum(parts)
            return self._mixed(back).reshape(x.shape)  # type: ignore[arg-type]

        outer = self.norms if self.centre is None else Shifted(self.norms, self._slopes(self.centre))
        stretch = 1.0 if self.metric is None else float(torch.linalg.matrix_norm(self.metric, 2).max())
        return Composition(outer, self._slopes, adjoint, 2 * math.sqrt(2 + (depth > 1)) * stretch)


def regularized(data: Measurements, prior: Operator, x: Tensor, y: Tensor, poisson_weight: Tensor | float) -> Problem:
    """The misfit plus the prior, within the bounds. x and y may hold several copies of the batch, one after another."""

    def measure(x: Tensor) -> Tensor:
        return data.A(x) if len(x) == len(data.y) else torch.cat([data.A(part) for part in x.split(len(data.y))])

    variables = Variables(x)
    pairs: dict[str, Any] = {"prior": (prior, None)} | ({} if data.box is None else {"bounds": (data.box, None)})
    if data.likelihood == "l1":
        return composed_problem(variables, {}, {"the misfit": (Shifted(penalties.L1(), y), measure)} | pairs)
    if data.count is not None:
        return composed_problem(variables, {}, {"the misfit": (PoissonLoss(y, poisson_weight), measure)} | pairs)
    problem = composed_problem(variables, {"the misfit": lambda x: (measure(x) - y).square().sum() / 2}, pairs)
    return replace(problem, f_is_convex=isinstance(data.A, LinearFunction))


@dataclass
class Variation:
    """The prior's settings for one batch, and the last solution, from which the next solve starts."""

    data: Measurements
    loop: Loop
    weight: Tensor = field(init=False)
    metric: Tensor | None = None
    x: Tensor = field(init=False)
    fitted: Tensor = field(init=False)  # the measurements that the last solve explains
    solver: FourierAdmm | None = None

    def __post_init__(self) -> None:
        data = self.data
        noise = self._working_noise()
        relative = noise / (TYPICAL_NOISE * data.gain * data.span)
        self.weight, self.x = FIRST_WEIGHT * noise * data.gain * relative**NOISE_POWER, data.start

    def _working_noise(self) -> Tensor:
        data = self.data
        return data.loudness.where(data.level.isfinite(), GUESSED_NOISE * data.span * data.peak).maximum(
            data.least_noise
        )

    def iterates(
        self, x: Tensor, y: Tensor, weight: Tensor, centre: Tensor | None = None, duals: Sequence[Any] = ()
    ) -> Iterator[Iterate]:
        """Of the solve for these measurements. Counts are weighted so that `weight` means what it does for squares."""
        if self.data.convolution is not None:
            if not duals or self.solver is None:
                self.solver = None  # frees its memory first
                self.solver = FourierAdmm(self.data, x, self.metric, centre)
            for point in self.solver.iterates(y, weight):
                self.fitted, point.multipliers = point.extras.pop("fitted"), [None]
                yield point
            return
        copies = len(x) // len(self.x)
        metric = None if self.metric is None else self.metric.repeat(copies, 1, 1)
        prior = ColourVariation(weight.repeat(copies), metric, centre)
        typical = per_image(self.data.mean_of(self.data.y).clamp(min=TINY).repeat(copies), y)
        problem = regularized(self.data, prior, x, y, typical)
        # The gap is that of the whole batch, and all of it may belong to the image with the least noise.
        variances = self._working_noise().square()
        unevenness = float(variances.mean() / variances.min())
        for point in problem.variables.unpacked(PrimalDual(problem).iterates(duals)):
            self.fitted = torch.cat([self.data.A(part) for part in point.x.split(len(self.x))])
            yield replace(point, stationarity=unevenness * point.stationarity)

    def roughly(self, steps: Iterator[Iterate], most: int = ROUGH_ITERATIONS, tol: float = ROUGH_TOL) -> Iterate:
        """The point at which a solve of the search ends."""
        if self.data.convolution is not None and tol == ROUGH_TOL:
            most, tol = math.ceil(most * FOURIER_SHARE), FOURIER_TOL
        for point in itertools.islice(steps, most + 1):
            if point.error <= tol or point.status is not None:
                break
        return point

    def pilot(self) -> None:
        """A first solution, and the colour metric from it."""
        self.x = self.roughly(self.iterates(self.x, self.data.y, self.weight), PILOT_ITERATIONS).x
        self.metric = colour_metric(self.x)
        if self.metric is not None:
            self.weight = self.weight / RATIO

    def _risks(self) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]:
        """Weights ↦ each image's estimated error, the noise that its misfit implies, and the images."""
        data, count, noise = self.data, len(self.x), self._working_noise()
        relative = (
            1.0 if data.count is None else (per_image(data.count, data.y) * data.y).sqrt() / per_image(noise, data.y)
        )
        signs = probe_like(data.y, 2).sign()
        if data.spectrum is not None:  # the probe has the noise's own spectrum
            relative = per_image(data.level / data.loudness, data.y)
            signs = coloured_probe(data.spectrum, _planes(data.y), 2).view(data.y.shape)
        signs, x, entries = signs * data.measured * relative, torch.cat([self.x, self.x]), data.entries
        duals: Sequence[Any] = ()

        def risks(weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            nonlocal x, duals, noise
            moved = data.y + NUDGE * per_image(noise, data.y) * signs
            y = torch.cat([data.y, moved if data.count is None else moved.clamp(min=0)])
            point = self.roughly(self.iterates(x, y, weight, duals=duals), ROUGH_ITERATIONS * (1 + (not duals)))
            x, duals = point.x, point.multipliers
            own, other = self.fitted.split(count)
            misfit = (own - data.y).flatten(1).square().sum(1)
            freedom = ((other - own) * signs).flatten(1).sum(1) / (NUDGE * noise)
            left = (entries - freedom).clamp(min=1)
            risk = torch.where(data.level.isfinite(), misfit + 2 * noise**2 * freedom, misfit / left**2)
            implied = (misfit / left).sqrt()
            noise = noise.where(data.level.isfinite(), implied.maximum(data.least_noise))
            return risk, implied, x[:count]

        return risks

    def _on_crops(self) -> "Variation | None":
        """The same for a mosaic of crops, if the pictures are large."""
        data = self.data
        if data.convolution is None or (found := data.convolution.mosaic(data.y)) is None:
            return None
        convolution, y = found
        first = convolution.as_picture(y) if convolution.is_a_mean else y.new_zeros(*y.shape[:-2], *convolution.frame)
        small = replace(data, y=y, measured=convolution.weights != 0, first=first, convolution=convolution)
        small.span = data.span
        return Variation(small, self.loop)

    def choose(self, tuned: bool) -> None:
        """The metric and the weight, which is `tuned` or else the first guess. Out of time, it keeps what it has."""
        own = self._on_crops() or self
        with contextlib.suppress(TimeUp):
            own.pilot()
            if tuned or not self.data.level.isfinite().all():
                own._tune()
        self.weight, self.metric, self.solver = own.weight, own.metric, None
        self.data = replace(self.data, level=own.data.level)

    def _tune(self) -> None:
        """Walk each image's weight downhill by factors of `RATIO`, and end at the vertex of a parabola."""
        risks, first = self._risks(), self.weight
        seen: list[dict[int, float]] = [{} for _ in first]
        places, noise, x = [0] * len(first), self.data.level.clone(), self.x.clone()
        for _ in range(MOST_TRIALS if noise.isfinite().all() else 2 * MOST_TRIALS):
            values, implied, images = risks(first * RATIO ** first.new_tensor(places))
            for i, (own, value) in enumerate(zip(seen, values.tolist(), strict=True)):
                own.setdefault(places[i], value)
                if min(own, key=own.__getitem__) == places[i]:
                    noise[i], x[i] = implied[i], images[i]
            self.x = x
            wanted = [_next_place(own) for own in seen]
            if wanted == [None] * len(wanted):
                break
            places = [old if new is None else new for old, new in zip(places, wanted, strict=True)]
        self.weight, self.x = first * RATIO ** first.new_tensor([_vertex(own) for own in seen]), x
        if self.data.spectrum is not None and self.data.flatness < BLURRED:
            # Coarse noise passes for picture, and the error in Ax hardly shows how far deblurring amplifies it.
            is_coloured = (self.data.spectrum != 1).flatten(1).any(1)
            self.weight = self.weight.maximum(is_coloured * first * (RATIO if self.metric is None else 1))
        self.data = replace(self.data, level=self.data.level.where(self.data.level.isfinite(), noise))


def _next_place(seen: dict[int, float]) -> int | None:
    """A neighbour of the best place that has not been tried."""
    best = min(seen, key=seen.__getitem__)
    return next((place for place in (best - 1, best + 1) if place not in seen), None)


def _vertex(seen: dict[int, float]) -> float:
    best = min(seen, key=seen.__getitem__)
    below, at, above = (seen.get(best + shift, math.nan) for shift in (-1, 0, 1))
    bend = below - 2 * at + above
    return best + (below - above) / (2 * bend) if bend > 0 else best
