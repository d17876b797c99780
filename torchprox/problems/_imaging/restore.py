"""Restoring images from their measurements, with any prior."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox import priors
from torchprox._core import checks
from torchprox._core.iterate import ConvergenceWarning, user_level
from torchprox._core.loop import Callback, Iterate, Loop, generator
from torchprox._core.memory import require_arrays
from torchprox._core.operator import Operator
from torchprox._core.precision import without_autocast
from torchprox._core.result import Status
from torchprox.problems._imaging.given import Given
from torchprox.problems._imaging.methods import Restorer
from torchprox.problems._imaging.modules import EvalMode
from torchprox.problems._imaging.ranges import UNIT, pixel_range
from torchprox.problems._imaging.variation import PICTURE_TOL
from torchprox.results import RestoreResult

# A misfit of so many times the noise explains nothing, unless it is within this share of the span.
FAR, LEAST_MISFIT = 3.0, 0.01


def _check_prior(prior: Any, likelihood: str, samples: int) -> None:
    if not (prior is None or isinstance(prior, (Operator, priors.Generator, priors.Denoiser, priors.Diffusion))):
        allowed = "None, an Operator, or a priors.Generator, Denoiser or Diffusion"
        raise TypeError(f"prior must be {allowed}, got {type(prior).__name__}")
    if checks.integer(samples, "samples") and not isinstance(prior, priors.Diffusion):
        raise ValueError(f"samples needs a priors.Diffusion as the prior, got {type(prior).__name__}")
    is_gaussian = checks.choice(likelihood, "likelihood", ("gaussian", "poisson", "l1")) == "gaussian"
    if not is_gaussian and isinstance(prior, Operator) and not prior.convex:
        raise ValueError(f"prior must be convex for likelihood={likelihood!r}, got {prior!r}")


def _check_fit(result: RestoreResult, restorer: Restorer) -> None:
    """A result that does not explain the measurements has not converged, whatever its method says."""
    data = restorer.data
    if restorer.misfits is None or not result.converged:
        return
    noise = data.loudness.maximum(LEAST_MISFIT / FAR * data.span * data.peak)
    worst = float((restorer.misfits / data.entries.sqrt() / noise).max())
    if not worst <= FAR:
        result.status, causes = Status.STALLED, "check bounds, noise, the operator, and the range of the prior"
        message = f"restore ended as 'stalled': its result misses y by {worst:.3g} times the noise; {causes}"
        warnings.warn(message, ConvergenceWarning, stacklevel=user_level())


def _run(restorer: Restorer, given: Given, prior: Any, samples: int, ends: tuple[float, float]) -> RestoreResult:
    """The prior's method. In the restorer's images, the two `ends` of the user's range are 0 and 1."""
    loop, black, width = restorer.loop, ends[0], ends[1] - ends[0]

    def outward(x: Tensor) -> Tensor:
        return given.outward(x if ends == UNIT else black + width * x)

    def finish(result: RestoreResult) -> None:
        result.extras |= restorer.extras | {"noise": given.noise(restorer.data, width)}
        if "weight" in result.extras:
            result.extras["weight"] = width * result.weight
        if "samples" in result.extras:
            result.extras["samples"] = torch.stack([outward(sample) for sample in result.samples])

    def shown(steps: Iterator[Iterate]) -> Iterator[Iterate]:
        for point in steps:
            bound = point.bound and width**2 * point.bound
            yield replace(point, x=outward(point.x), objective=width**2 * point.objective, bound=bound)

    if isinstance(prior, (priors.Denoiser, priors.Diffusion)):
        steps = restorer.by_denoiser(prior, samples)
    else:
        steps = restorer.by_variation() if prior is None else restorer.by_operator(prior)
    return loop.run(RestoreResult, shown(steps), finish, x0=outward(restorer.data.start))


def restore(
    y: Any,
    operator: Any = None,
    prior: Any = None,
    noise: Any = None,
    *,
    shape: tuple[int, ...] | None = None,
    bounds: tuple[float | None, float | None] | str | None = "auto",
    likelihood: str = "gaussian",
    samples: int = 0,
    tol: float | None = None,
    max_iter: int = 500,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> RestoreResult:
    """Restore a batch of images x from y = operator(x) + noise.

    The prior decides the method:

    - None is total variation with coupled colour channels. Its weight follows from the noise, for each image.
    - An `Operator` g gives the minimizer of ‖operator(x) − y‖² / 2 + g(x), with g's own weight.
    - A `priors.Generator` is fitted to y, and total variation adds what it cannot draw.
    - A `priors.Denoiser` or `priors.Diffusion` is the prox in an augmented Lagrangian, at a falling noise level. That
      has no objective, so "converged" only says that the schedule has run to its end.

    With any prior but an `Operator`, a result that misses y by over three times the noise is "stalled".

    Args:
        y: A batch of measurements, real or complex, in which NaN marks a missing one. Pictures may also have their
            channels last, or come alone as NumPy and Pillow hold them. x then has the same layout.
        operator: A differentiable function or module of a batch of images, a deepinv `Physics`, or None to denoise.
        prior: See above.
        noise: The standard deviation of the noise in y: a number, one for each image, or a tensor that broadcasts to y.
            For counts it is what one count adds to y. By default it is estimated.
        shape: That of x, with or without the batch dim, where it is not that of y.
        bounds: The least and the largest value of a pixel, or None. With None, a complex y gives a complex x. "auto"
            takes [0, 1], [−1, 1] or [0, 255] if the measurements fit within one, and otherwise None.
        likelihood: "gaussian", "poisson" for counts, or "l1" for outliers. An ℓ1 fit then finds those, and they are
            left out. With an `Operator` as the prior, the misfit is ‖operator(x) − y‖₁ itself.
        samples: How many plausible images to draw for each, from a `priors.Diffusion`.
        tol: The relative duality gap to reach, where the prior has an objective. By default 1e-3.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `RestoreResult`, with the images in `x` and the noise in `noise`.

    Examples:
        >>> clean = torch.zeros(1, 1, 16, 16)
        >>> clean[..., 4:12, 4:12] = 1
        >>> x = tp.problems.restore(tp.nn.Blur(1.0)(clean), tp.nn.Blur(1.0), noise=0.0).x
        >>> torch.equal(x.round(), clean)
        True
    """
    loop = Loop("restore", tol, max_iter, time_limit, callback, progress)
    _check_prior(prior, likelihood, samples)
    is_own = isinstance(prior, Operator)  # the objective is then the user's, in their units and layout
    as_it_is = is_own or isinstance(prior, priors.Generator)
    given = Given(y, operator, noise, shape, bounds, likelihood, as_it_is, is_own and likelihood == "l1")
    loop.default_tol(given.y.dtype, PICTURE_TOL)
    require_arrays(given.y.numel(), loop.name, given.y.device)
    with EvalMode(given.y.device) as modes, torch.no_grad(), without_autocast(given.y):
        data = given.measurements(loop, modes)
        if any(parameter.requires_grad for module in modes.held for parameter in module.parameters(recurse=False)):
            warnings.warn("operator has trainable parameters, which restore holds fixed", stacklevel=2)
        keeps_units = is_own or (isinstance(prior, priors.Denoiser) and prior.range is None)
        ends = UNIT if keeps_units else pixel_range(data, loop)
        if isinstance(prior, priors.Generator):
            restorer = Restorer(data, loop, generator(seed), modes)
            result = RestoreResult(**vars(restorer.by_generator(prior, ends, seed)))
            result.x = given.outward(result.x)
            result.extras |= restorer.extras | {"noise": given.noise(restorer.data, 1.0)}
        else:
            restorer = Restorer(data.normalized(*ends), loop, generator(seed), modes)
            del data  # a large picture's copy
            result = _run(restorer, given, prior, samples, ends)
    _check_fit(result, restorer)
    return result
