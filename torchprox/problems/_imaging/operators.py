"""The user's operator, as a function of images of a known shape: linear if it is, and otherwise around a first fit."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core import checks
from torchprox._core.points import TINY
from torchprox.linalg._autograd import gradient_of, traced, with_gradient
from torchprox.linalg._functions import as_real, noiseless, probe_like
from torchprox.linalg._reductions import Map
from torchprox.problems._imaging.modules import EvalMode, agree
from torchprox.solvers._methods.proximal_gradient import StepSize, apgm

FAILURES = RuntimeError, ValueError, TypeError, IndexError, AssertionError, AttributeError
GREYS, START_NOISE = 9, 0.01  # the flat pictures that a first fit may start from, and the noise in them
FIRST_ROUNDS, STEPS = 6, 12  # of the first fit; and the gradient steps under one scaling
SCALE_PROBES, EVENING = 6, 0.02  # for the curvature at each pixel, and the share of the mean that is added to it
INSET = 1e-3  # of the range, by which x stays away from a bound at which the operator's slope is infinite


def _joined(parts: Any) -> Any:
    """The measurements of stacked operators, as one row for each image."""
    parts = getattr(parts, "x", parts) if type(parts).__name__ == "TensorList" else parts
    if isinstance(parts, (list, tuple)) and parts and all(isinstance(part, Tensor) for part in parts):
        return torch.cat([as_real(part).flatten(1) for part in parts], 1)
    return parts


def unstacked(y: Any, operator: Any, shape: Any) -> tuple[Any, Map | None, Any]:
    """y and the operator for one tensor of measurements, and the shape of x if it is given or a `Physics` knows it."""
    function = noiseless(operator)
    if not (function is None or callable(function)):
        raise TypeError(f"operator must be a function, a module or None, got {type(operator).__name__}")
    if shape is None and callable(getattr(operator, "A_adjoint", None)) and not hasattr(y, "__array_interface__"):
        try:
            shape = tuple(operator.A_adjoint(y).shape)
        except FAILURES:
            shape = None
    if function is None or (rows := _joined(y)) is y:
        return y, function, shape
    return rows, lambda x: _joined(function(x)), shape


def _candidates(y: Tensor, shape: Any, may_be_complex: bool) -> Iterator[Tensor]:
    """Zeros in the shapes and dtypes that x may have, the likeliest first."""
    shapes = [y.shape]
    if shape is not None:
        given = checks.shape(shape, "shape")
        whole = [given] if given[0] == len(y) and len(given) > 1 else []
        shapes = [*whole, (len(y), *given)] if len(given) > 3 else [(len(y), *given), *whole]  # type: ignore[list-item]
    for own in shapes:
        if y.is_complex() and may_be_complex:
            yield y.new_zeros(own)
        yield y.real.new_zeros(own)


def domain_of(function: Map, y: Tensor, shape: Any, may_be_complex: bool, modes: EvalMode) -> Tensor:
    """Zeros like the images of which the function gives measurements like y."""
    problem: Any = None
    for x in _candidates(y, shape, may_be_complex):
        try:
            image = modes.first_call(function, x)
        except FAILURES as error:
            problem = problem or f"it fails on images of shape {tuple(x.shape)}: {error}"
            continue
        if isinstance(image, Tensor) and image.shape == y.shape and (image.is_complex() or not y.is_complex()):
            return x
        found = f"{image.dtype} of shape {tuple(image.shape)}" if isinstance(image, Tensor) else type(image).__name__
        problem = problem or f"it gives {found} for images of shape {tuple(x.shape)}"
    remedy = "give the images' shape as shape=, or bounds=None for complex images"
    raise ValueError(
        f"operator must give measurements like y, {y.dtype} of shape {tuple(y.shape)}, but {problem}; {remedy}"
    )


class Nonlinear:
    """A differentiable function of real images within `bounds`. `point` fits y, and gives the sizes of its slopes."""

    inner = torch.float32

    def __init__(self, forward: Map, like: Tensor, y: Tensor, bounds: tuple[float, float]) -> None:
        self.forward, self.domain, self.range = forward, like, torch.zeros_like(y)
        low = bounds[0] if math.isfinite(bounds[0]) else min(bounds[1] - 1, 0.0)
        width = bounds[1] - low if math.isfinite(bounds[1]) else 1.0
        middle = like + low + width * (0.5 + START_NOISE * probe_like(like))
        if not traced(forward, middle)[1].requires_grad:
            raise TypeError("operator must return one tensor that is made from x by torch operations")
        if not agree(forward(middle), forward(middle)):
            raise ValueError("operator must draw no noise, and gave two results for the same images")
        is_steep = [
            math.isfinite(end) and not self._slopes(like + end, torch.ones_like(y)).isfinite().all() for end in bounds
        ]
        self.bounds = bounds[0] + INSET * width * is_steep[0], bounds[1] - INSET * width * is_steep[1]
        greys = [middle + width * ((k + 0.5) / GREYS - 0.5) for k in range(GREYS)]
        self.point = min(greys, key=lambda x: float((forward(x) - y).square().sum().nan_to_num(math.inf)))
        for _ in range(FIRST_ROUNDS):
            self.point = self.fit(y, self.point, self.point, math.inf)
        if not (self.point.isfinite().all() and forward(self.point).isfinite().all()):
            raise ValueError(
                f"operator must be finite for images within bounds={bounds}; give bounds within which it is"
            )

    def __call__(self, x: Tensor) -> Tensor:
        return self.forward(x)

    def _slopes(self, x: Tensor, weights: Tensor) -> Tensor:
        leaf, image = traced(self.forward, x)
        return gradient_of(image, leaf, weights)

    def adjoint(self, weights: Tensor) -> Tensor:
        """That of the Jacobian at `point`."""
        return self._slopes(self.point, weights)

    def fit(self, y: Tensor, x: Tensor, centre: Tensor, step: Tensor | float) -> Tensor:
        """Steps from x on ‖A(x) − y‖² + ‖x − centre‖² / step. Each pixel is scaled by its own curvature."""
        x = x.clamp(*self.bounds)
        leaf, image = traced(self.forward, x)
        signs = (probe_like(y, k).sign() for k in range(SCALE_PROBES))
        curvature = sum(gradient_of(image, leaf, each, retain_graph=True).square() for each in signs) / SCALE_PROBES
        scales = (curvature + EVENING * curvature.median() + 1 / step + TINY).sqrt()  # type: ignore[union-attr]
        scales = scales.maximum(EVENING * scales.mean())

        def cost(scaled: Tensor) -> Tensor:
            x = scaled.view_as(scales) / scales
            x = x.detach().clamp(*self.bounds) + (x - x.detach())  # an extrapolated point may lie outside
            return ((self.forward(x) - y).square().sum() + ((x - centre).square() / step).sum()) / 2

        box = sets.Box(*((end * scales).flatten() if math.isfinite(end) else None for end in self.bounds))
        for point in itertools.islice(apgm(with_gradient(cost), (x * scales).flatten(), box, StepSize()), STEPS):
            x = point.x.view_as(scales) / scales
        return x.clamp(*self.bounds)
