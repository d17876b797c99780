"""Inverse problems with a generative prior: problem (71) of Sahin et al., for any measurements and three norms."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.loop import Callback, Loop, normal
from torchprox._core.loop import generator as seeded
from torchprox._core.operator import Operator, check_operator
from torchprox._core.points import promote
from torchprox._core.result import Status
from torchprox.linalg._data import data
from torchprox.linalg._functions import noiseless
from torchprox.linalg._reductions import Map
from torchprox.priors import latent_shapes
from torchprox.problems._imaging.generative.generator import InRange, Network
from torchprox.problems._imaging.generative.layers import choose
from torchprox.problems._imaging.generative.model import Restoration
from torchprox.problems._imaging.generative.split_ialm import NORMS, AdamVariable, norms
from torchprox.problems._imaging.generative.trust import Trust
from torchprox.problems._imaging.layout import LEAST_SIDE
from torchprox.problems._imaging.measurements import Measurements, check_bounds, per_image
from torchprox.problems._imaging.modules import EvalMode, by_rows, weight_of
from torchprox.problems._imaging.noise import given_noise
from torchprox.problems._imaging.variation import PICTURE_TOL
from torchprox.results import InverseResult

DEVIATION_STEP = 0.01  # a deviation's first steps, as a share of the images' range
TOL = 1e-4  # far below the misfit of any real image


def _measurements(y: Any, weight: Tensor | None) -> Tensor:
    """A batch, real or complex, on the generator's device and in its precision."""
    is_complex = y.is_complex() if isinstance(y, Tensor) else getattr(getattr(y, "dtype", None), "kind", "") == "c"
    parts = [data(part, "y", finite=False) for part in ((y.real, y.imag) if is_complex else (y,))]
    if parts[0].ndim < 2 or parts[0].numel() == 0:
        raise ValueError(f"y must be a batch of measurements, as y[None] is for one, got shape {tuple(parts[0].shape)}")
    parts = parts if weight is None else [part.to(weight.device, promote(weight).dtype) for part in parts]
    return torch.complex(*parts) if is_complex else parts[0]


def _starts(z0: Any, shape: tuple[int, ...], restarts: int, like: Tensor, source: torch.Generator) -> Tensor:
    starts = normal(like.new_empty(restarts, len(like), *shape), source)
    if z0 is not None:
        z0 = data(z0, "z0", like=like)
        if z0.ndim == starts.ndim and z0.shape[1:] == starts.shape[1:]:
            starts = z0.clone()
        elif z0.shape in (shape, starts.shape[1:]):
            starts[0] = z0
        else:
            raise ValueError(f"z0 must have the shape {tuple(starts.shape[1:])}, got {tuple(z0.shape)}")
    return starts.flatten(0, 1)


def _levels(noise: Any, y: Tensor) -> Tensor:
    """The noise of each image."""
    levels = given_noise(noise, y)
    if levels[0].numel() > 1:
        raise ValueError("noise must be a number or have one for each image; problems.restore takes one for each pixel")
    return levels.flatten()


def _are_pictures(y: Tensor, images: Tensor) -> bool:
    """Whether total variation can take part: x has rows and columns, and y is finite."""
    return images.ndim > 2 and min(images.shape[-2:]) >= LEAST_SIDE and bool(y.isfinite().all())


def generative_inverse(
    generator: Any,
    y: Any,
    latent_shape: Any,
    operator: Map | None = None,
    norm: str | None = None,
    *,
    layers: Any = None,
    noise: Any = None,
    bounds: tuple[float | None, float | None] | None = None,
    condition: Any = None,
    restarts: int = 4,
    z0: Any = None,
    prox: Operator | None = None,
    deviation: Operator | None = None,
    lr: float = 0.12,
    chunk: int | None = None,
    tol: float | None = None,
    max_iter: int = 500,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> InverseResult:
    """Restore a batch of images x from yᵢ = operator(xᵢ) + noise, with a generator G as the prior.

    Without `layers`, x is the G(z) with the least ‖operator(G(z)) − yᵢ‖. Real images lie outside that range, so for
    them give `layers="auto"`: the fit g is then the most probable image, if those layers may deviate. For pictures,
    x then blends two solutions: one with the prior TV(x − g), which adds what G cannot draw, and one with TV(x) alone.
    The first one's share, `trust`, is chosen on held-out measurements. `stationarity` is the larger duality gap.
    With `norm="l1"`, a `deviation` or any other output, x is g.

    `x`, `latent` and `objective` hold each image, its z and its misfit. An iteration is one pass through the generator
    and back. The schedule spans `max_iter` or `time_limit`, whichever ends first. Each image ends on its own: when its
    first-order gain vanishes, when it has settled at a kink, or, without `layers`, at the level of the `noise`.
    `stationarity` is the largest relative gain that is left. An image with a NaN gets a NaN misfit, and the status is
    then "nonfinite".

    Args:
        generator: A module or a function of a batch of latents, which returns images or an object that holds them. It
            runs in eval mode and is handed back unchanged. If it draws random numbers, the draw is fixed.
        y: A batch of measurements, real or complex.
        latent_shape: That of one z, or a list of shapes for G(z₁, z₂, …). `latent` is then a tuple too.
        operator: A differentiable function of a batch of images, such as `nn.Inpaint(mask)`, or a deepinv `Physics`.
        norm: "l2" for Gaussian noise, "linf" for bounded noise, or "l1" for outliers. By default "linf", and "l2" once
            `layers` or `noise` is given.
        layers: "auto", or submodules or their names: where x may leave the range of G.
        noise: The standard deviation of the noise in y, or one for each image, and 0 for exact measurements. With
            `layers` it sets the strength of the prior, and is estimated if it is not given.
        bounds: The least and the largest pixel, for total variation. By default, where the generator saturates.
        condition: A tensor or a tuple of them, with a row for each image. The call is then G(z, *condition).
        restarts: Standard normal starts for each image.
        z0: A latent for each image, which replaces the first start, or all starts as (restarts, images, …).
        prox: A set or a penalty on one latent. A penalty is added to the misfit, and is not part of `objective`.
        deviation: A set or a penalty, such as `sets.Sparse(20)`, on a further term: `x` is then G(z) + `deviation`.
        lr: The first steps' length in each entry of z.
        chunk: The most latents in one call of the generator. By default it follows from the memory that one takes.
        tol: What the figures have to meet. By default 1e-4, and 1e-3 for a duality gap.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        An `InverseResult`.

    Examples:
        >>> generator, y = lambda z: z.expand(-1, 3), torch.tensor([[0.0, 0.0, 2.0]])
        >>> tp.problems.generative_inverse(generator, y, 1).x.round(decimals=1)
        tensor([[1., 1., 1.]])
    """
    loop = Loop("generative_inverse", tol, max_iter, time_limit, callback, progress)
    rescaled = generator if isinstance(generator, InRange) else InRange(generator)
    generator = rescaled.G
    for name, function in (("generator", generator), ("operator", operator or generator)):
        if not callable(function):
            raise TypeError(f"{name} must be a module or a function, got {type(function).__name__}")
    if norm is None:
        norm = "linf" if layers is None and noise is None else "l2"
    norm = checks.choice(norm, "norm", NORMS)
    restarts, chunk = (
        checks.integer(restarts, "restarts", 1),
        None if chunk is None else checks.integer(chunk, "chunk", 1),
    )
    lr, limits = checks.number(lr, "lr", strict=True), None if bounds is None else check_bounds(bounds)
    weight = weight_of(generator)
    y, source = _measurements(y, weight), seeded(seed)
    levels = None if noise is None else _levels(noise, y)
    loop.default_tol(y.real.dtype, TOL)
    shapes = latent_shapes(latent_shape)
    if len(shapes) > 1 and z0 is not None:
        z0 = torch.cat([data(part, "z0").flatten(-len(shape)) for part, shape in zip(z0, shapes, strict=True)], -1)
    starts = _starts(z0, shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),), restarts, y.real, source)
    blocks = {"latent": AdamVariable(starts, lr, None if prox is None else check_operator(prox, "prox"))}
    dtypes = [y.real.dtype, torch.float32, torch.float64] if weight is None else [weight.dtype]

    def finish(result: InverseResult) -> None:
        result.objective = result.extras.pop("misfit")
        lost = ~result.objective.isfinite()
        result.x = result.x.masked_fill(lost.view(-1, *[1] * (result.x.ndim - 1)), math.nan)
        latents = generate.latents(result.latent)
        result.extras["latent"] = latents[0] if len(latents) == 1 else tuple(latents)
        result.status = Status.NONFINITE if lost.any() else result.status

    with EvalMode(y.device) as modes, torch.no_grad():
        z, every = blocks["latent"].value[: len(y)], torch.arange(len(y), device="cpu")
        generate = Network(rescaled, shapes, condition, z, dtypes, chunk, modes, source.initial_seed())
        modules = [] if layers is None else choose(layers, generate, modes.held, z[: generate.chunk])
        images, operator = generate.in_chunks(z).nan_to_num(), noiseless(operator)
        measured = images if operator is None else modes.first_call(operator, images)
        if measured.shape != y.shape or (y.is_complex() and not measured.is_complex()):
            kinds = [f"{tuple(t.shape)} of {'complex' if t.is_complex() else 'real'} numbers" for t in (measured, y)]
            raise ValueError(f"y must have the measurements' shape, {kinds[0]}, got {kinds[1]}")
        measure = (lambda x, rows: x) if operator is None else by_rows(operator, images, measured)
        if deviation is not None:
            zeros = images.new_zeros(len(starts), *images.shape[1:])
            length = DEVIATION_STEP * (images.max() - images.min())
            blocks["deviation"] = AdamVariable(zeros, length, check_operator(deviation, "deviation"))
        informative = ((measured != 0) | (y != 0)).flatten(1).sum(1).clamp(min=1).to(y.real.dtype)
        y = y + 0j if measured.is_complex() else y
        model = Restoration(generate, measure, y.flatten(1), informative, norm, levels, loop)
        if not modules:
            return loop.run(InverseResult, model.in_range(blocks), finish)
        if norm == "l1" or deviation is not None or not _are_pictures(y, images):
            exact = levels is not None and not levels.any() and isinstance(layers, str)
            return loop.run(InverseResult, model.near_range(blocks, modules, exact and layers == "auto"), finish)

        loop.tol = PICTURE_TOL if tol is None else loop.tol
        limits, like = limits or check_bounds(generate.pixel_range(z)), torch.zeros_like(promote(images))
        observed = Measurements.of(y, lambda x: promote(model.measure(x.to(images), every)), like, limits, images.dtype)
        if levels is not None:  # the noise of a complex number is split between its two parts
            levels = per_image(levels, observed.y) / math.sqrt(2 if y.is_complex() else 1)
        trust = Trust(observed.under(levels), loop, source)
        on_reals = by_rows(trust.data.A, like + images, trust.data.A(like + images))
        entries = trust.data.measured.flatten(1).sum(1).to(informative)
        steps = replace(model, measure=on_reals, informative=entries).with_variation(blocks, modules, trust)

        def finish_with_variation(result: InverseResult) -> None:
            result.extras["misfit"] = norms(model.residual(result.x, every), NORMS[norm][0])[:, 0]
            result.extras["noise"] = trust.data.level * math.sqrt(2 if y.is_complex() else 1)
            finish(result)

        return loop.run(InverseResult, steps, finish_with_variation)
