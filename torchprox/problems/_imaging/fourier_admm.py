"""Total variation under a convolution, by ADMM with one FFT solve a step, in the form of Douglas and Rachford.

    min misfit(Kx) + weight Σ ‖M ∇(x − centre)‖ + box(x),  over the whole grid of a `Convolution`.

Each of the three terms h(Lx) has a state s, and w = prox(s). A step solves min Σ ρ‖Lx − (2w − s)‖², and moves each s
toward Lx − w. Unmeasured entries have no misfit, which leaves what lies beyond the frame free, as in Almeida and
Figueiredo, "Deconvolving images with unknown boundaries using the alternating direction method of multipliers".
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox import _kernels
from torchprox._core.fusion import Pass, fusing
from torchprox._core.iterate import check_deadline
from torchprox._core.loop import Iterate
from torchprox._core.points import TINY
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._reductions import read
from torchprox.problems._imaging.convolution import Convolution, fast_length
from torchprox.problems._imaging.measurements import UNBOUNDED, Bounds, Measurements, PoissonLoss, per_image

STEPS = 5  # in one iteration
RELAXATION = 1.8
EDGE = 0.1  # of the span: the threshold at which the differences are shrunk, which sets their ρ
OF_BOX = 0.05  # its ρ, beside that one
TYPICAL_WEIGHT, OF_MISFIT = 0.002, (2.0, 6.0, 60.0)  # of the span; the misfit's ρ: the least, at that weight, the most


@Pass
def _variation_pass(x: Tensor, state: Tensor, threshold: Tensor, relaxation: Tensor) -> tuple[Tensor, Tensor]:
    """Move the state of the differences. Returns ∇ᵀ(2w − s), and for each image Σ ‖∇x‖ and ⟨s − w, ∇x⟩.

    x is (images, colours, slices, rows, columns). The FFT has differences that wrap around, and those are free.
    """
    dims = (4, 3, 2)[: state.shape[1]]
    counted = torch.stack(
        [
            (torch.arange(x.shape[dim], device=x.device) < x.shape[dim] - 1)
            .view(-1, *[1] * (4 - dim))
            .expand(x.shape[2:])
            for dim in dims
        ]
    )[:, None]

    def lengths(field: Tensor) -> Tensor:
        return (field * counted).square().sum((1, 2), keepdim=True).sqrt()

    def pull(field: Tensor) -> Tensor:
        return field * counted * (threshold.view(-1, 1, 1, 1, 1, 1) / lengths(field).clamp(min=TINY)).clamp(max=1)

    slopes = torch.stack([x.roll(-1, dim) - x for dim in dims], 1)
    state.add_(relaxation * (slopes - state + pull(state)))
    pulls = pull(state)
    reflected = state - 2 * pulls
    back = sum(reflected[:, k].roll(1, dim) - reflected[:, k] for k, dim in enumerate(dims))
    return back, torch.stack([lengths(slopes).flatten(1).sum(1), (pulls * slopes).flatten(1).sum(1)])  # type: ignore[return-value]


@Pass
def _linear_pass(
    image: Tensor, state: Tensor, target: Tensor, share: Tensor, low: Tensor, high: Tensor, relaxation: Tensor
) -> Tensor:
    """Move a state whose prox goes a `share` of the way to a target, within bounds. Returns 2w − s."""
    state.add_(relaxation * (image - torch.lerp(state, target, share).clamp(low, high)))
    return 2 * torch.lerp(state, target, share).clamp(low, high) - state


def _mixed(matrix: Tensor | None, x: Tensor) -> Tensor:
    """A matrix for each image, on its colours."""
    if matrix is None:
        return x
    if x.is_complex():
        return torch.view_as_complex(_mixed(matrix, torch.view_as_real(x)))
    return _kernels.dispatch("pictures.mixed", torch.bmm, matrix, x.flatten(2)).view(x.shape)


class FourierAdmm:
    """For measurements y, which may be several copies of the batch. Its states serve any weight, and any y nearby."""

    def __init__(self, data: Measurements, x: Tensor, metric: Tensor | None, centre: Tensor | None = None) -> None:
        assert data.convolution is not None
        self.data, self.shape, self.copies = data, x.shape, len(x) // len(data.y)
        self.convolution: Convolution = data.convolution
        self.slices = x.shape[2] if x.ndim == 5 else 1
        self.x, self.centre = self._extended(x), None if centre is None else self._extended(centre)
        self.dims = (-3, -2, -1) if self.slices > 1 else (-2, -1)
        self.response = None if self.convolution.is_diagonal else self._for_all(self.convolution.response())
        if self.response is not None and self.response.shape[1] > 1:  # the solve needs one kernel for all colours
            metric = None
        self.metric, self.stretch, self.colours = metric, x.new_ones(1, 1), None
        if metric is not None:
            self.metric = metric.repeat(self.copies, 1, 1)
            self.stretch, self.colours = eigh(self.metric)
        mixed = self._varying()
        self.of_slopes = torch.stack([mixed.roll(-1, dim) for dim in reversed(self.dims)], 1).sub_(mixed[:, None])
        if self.centre is not None:  # M ∇ᵀ∇ M centre, which each solve adds
            mixed = _mixed(self.metric, self.centre)
            bends = [2 * mixed - mixed.roll(1, dim) - mixed.roll(-1, dim) for dim in self.dims]
            self.of_centre = _mixed(self.metric, torch.stack(bends).sum(0))
        self.blurred = self.x
        if self.response is not None:
            self.blurred = torch.fft.irfftn(
                self._into(self.x) * self.response, self.x.shape[-len(self.dims) :], self.dims
            )
        self.of_misfit = self.blurred.clone()
        self.of_box = None if self.response is None or data.box is None else self.x.clone()

    @staticmethod
    def _volume(x: Tensor) -> Tensor:
        return x if x.ndim == 5 else x.reshape(len(x), -1, 1, *x.shape[-2:])

    def _extended(self, x: Tensor) -> Tensor:
        depth = fast_length(self.slices)
        return pad(self._volume(self.convolution.extended(x)), (0, 0, 0, 0, 0, depth - self.slices), "replicate")

    def _varying(self) -> Tensor:
        return _mixed(self.metric, self.x if self.centre is None else self.x - self.centre)

    def _for_all(self, values: Tensor) -> Tensor:
        values = self._volume(values)
        return values.repeat(self.copies, 1, 1, 1, 1) if len(values) > 1 else values

    def _into(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, dim=self.dims)

    def _on_grid(self, values: Tensor) -> Tensor:
        """Values for the entries of y, at their places on the grid and with zeros elsewhere."""
        depth = self.x.shape[2]
        placed = values.new_zeros(*values.shape[:2], depth, *self.x.shape[3:])
        self.convolution.sampled(placed[:, :, : self.slices]).copy_(values)
        return placed

    def _divisors(self, ratio: Tensor) -> Tensor:
        """Σ ρ LᵀL over the differences' ρ, at each frequency and in the metric's colours."""
        waves = [
            torch.fft.fftfreq(self.x.shape[dim], device=self.x.device, dtype=self.x.dtype) for dim in self.dims[:-1]
        ]
        waves.append(torch.fft.rfftfreq(self.x.shape[-1], device=self.x.device, dtype=self.x.dtype))
        laplacian = sum(
            (2 * (math.pi * w).sin()).square().view(-1, *[1] * (-1 - dim))
            for w, dim in zip(waves, self.dims, strict=True)
        )
        passed = 1.0 if self.response is None else self.response.abs().square()
        return (
            self.stretch[..., None, None, None].square() * laplacian
            + ratio * passed
            + OF_BOX * (self.of_box is not None)
        )

    def _reflections(self, misfit: "_GridMisfit", threshold: Tensor, relaxation: float) -> tuple[list[Tensor], Tensor]:
        """Move the states. Returns the others' Σ ρ Lᵀ(2w − s) and the misfit's 2w − s; and `_variation_pass`'s sums."""
        arguments = self._varying(), self.of_slopes, threshold, relaxation
        back, variation = _kernels.dispatch("pictures.variation_pass", _variation_pass, *arguments)
        del arguments
        back = _mixed(self.metric, back)
        if self.centre is not None:
            back.add_(self.of_centre)
        if self.of_box is not None:
            back.add_(
                _advance(self.x, self.of_box, self.x, self.x.new_zeros(()), self.data.bounds, relaxation), alpha=OF_BOX
            )
        return [back, misfit.advance(self.blurred, self.of_misfit, relaxation)], variation

    def _solve(self, parts: list[Tensor], pulled: Tensor, inverse: Tensor) -> None:
        """For the next x. Each array is dropped as soon as it can be, since one may take a sixth of a gigabyte."""
        size = self.x.shape[-len(self.dims) :]
        del self.x, self.blurred
        if self.response is None:
            waves = self._into(parts.pop(0).addcmul_(parts.pop(), pulled))
        else:
            waves = self._into(parts.pop()).mul_(pulled).add_(self._into(parts.pop()))
        waves = _mixed(None if self.colours is None else self.colours.mT, waves)
        torch.view_as_real(waves).mul_(inverse[..., None])
        waves = _mixed(self.colours, waves)
        self.x = torch.fft.irfftn(waves, size, self.dims)
        self.blurred = self.x if self.response is None else torch.fft.irfftn(waves.mul_(self.response), size, self.dims)

    def exterior(self) -> Tensor:
        """The whole grid, within the bounds."""
        return self.data.clipped(self.x[:, :, : self.slices].reshape(*self.shape[:-2], *self.x.shape[-2:]))

    def iterates(self, y: Tensor, weight: Tensor) -> Iterator[Iterate]:
        """A point after every few steps. Its `extras` have the measurements that it explains.

        `stationarity` is the distance from the objective to the Lagrangian, plus what that one has still to gain
        at its present rate.
        """
        data, convolution, weight = self.data, self.convolution, weight.repeat(self.copies)
        weights = self._for_all(convolution.weights * convolution.fading)
        target = self._on_grid((self._volume(y) / weights).where(weights != 0, 0.0))
        threshold = EDGE * data.span.repeat(self.copies)
        rho = per_image(weight / threshold, self.x)
        gain = self._for_all(convolution.kernel.abs().sum((-2, -1), keepdim=True)).amax(1, keepdim=True)
        lighter = TYPICAL_WEIGHT * gain.square() / (rho * EDGE)
        ratio = (OF_MISFIT[1] * lighter.sqrt()).clamp(
            OF_MISFIT[0], OF_MISFIT[2] if self.response is not None else OF_MISFIT[0]
        ) / gain.square()
        bounds = data.bounds if self.response is None else UNBOUNDED
        misfit = _GridMisfit(data, target, self._on_grid(weights), rho * ratio, bounds)
        inverse, before = self._divisors(ratio).reciprocal_(), None
        pulled = ratio if self.response is None else (self.response.conj() * ratio).resolve_conj()
        parts: list[Tensor] = []
        change = tail = torch.full_like(weight, math.inf)
        for count in itertools.count():
            with fusing(None):
                for step in range(STEPS):
                    if count:
                        check_deadline()
                    if count or step:
                        self._solve(parts, pulled, inverse)
                    parts, variation = self._reflections(misfit, threshold, RELAXATION if count or step else 0.0)
            values = misfit.values(self.blurred, self.of_misfit) + variation * torch.stack([weight, rho.flatten()])
            point = self._point(weights, y.shape)
            if before is not None:
                earlier, change = change, (values[1] - before).abs()
                tail = change * (change / (earlier - change).clamp(min=TINY)).clamp(1, count)
            gaps = (values[0] - values[1]).abs() + tail
            rounding = torch.finfo(y.dtype).eps * weight * data.span.repeat(self.copies) * self.x[0].numel()
            point.objective, point.stationarity = read(values[0].sum(), (gaps / (values[0] + 100 * rounding)).max())
            before, point.merit = values[1], -count
            yield point

    def _point(self, weights: Tensor, shape: Any) -> Iterate:
        fitted = weights * self.convolution.sampled(self.blurred[:, :, : self.slices])
        x = self.convolution.framed(self.x[:, :, : self.slices]).reshape(self.shape)
        return Iterate(self.data.clipped(x).contiguous(), math.nan, extras={"fitted": fitted.reshape(shape)})


def _advance(image: Tensor, state: Tensor, target: Tensor, share: Tensor, bounds: Bounds, relaxation: float) -> Tensor:
    share, (low, high) = share[(None,) * (5 - share.ndim)], map(float, bounds)
    return _kernels.dispatch("pictures.linear_pass", _linear_pass, image, state, target, share, low, high, relaxation)


class _GridMisfit:
    """That of the blurred grid v, whose entries are measured as weights × v, with its prox at the step 1/ρ."""

    def __init__(self, data: Measurements, target: Tensor, weights: Tensor, rho: Tensor, bounds: Bounds) -> None:
        self.target, self.rho, self.likelihood, self.bounds = target, rho, data.likelihood, bounds
        self.weights = weights.square() if self.likelihood == "gaussian" else weights.abs()
        if self.likelihood == "poisson":  # weighted so that a weight of the prior means what it does for squares
            typical = data.mean_of(data.y).clamp(min=TINY).repeat(len(target) // len(data.y))
            self.weights = self.weights * per_image(typical, target)
        self.share = self.weights / (self.weights + rho) if self.likelihood == "gaussian" else self.weights / rho

    def _prox(self, state: Tensor) -> Tensor:
        if self.likelihood == "gaussian":
            return torch.lerp(state, self.target, self.share).clamp_(*self.bounds)
        if self.likelihood == "poisson":
            return PoissonLoss(self.target, self.share).prox(state).clamp_(*self.bounds)
        return (self.target - state).clamp_(-self.share, self.share).add_(state).clamp_(*self.bounds)

    def advance(self, blurred: Tensor, state: Tensor, relaxation: float) -> Tensor:
        if self.likelihood == "gaussian":
            return _advance(blurred, state, self.target, self.share, self.bounds, relaxation)
        state.add_(blurred - self._prox(state), alpha=relaxation)
        return torch.lerp(state, self._prox(state), 2.0)

    def _value(self, v: Tensor) -> Tensor:
        if self.likelihood == "poisson":
            terms = v - self.target + torch.xlogy(self.target, self.target / v.clamp(min=TINY))
        else:
            terms = (v - self.target).square_().div_(2) if self.likelihood == "gaussian" else (v - self.target).abs_()
        return terms.mul_(self.weights).flatten(1).sum(1)

    def values(self, blurred: Tensor, state: Tensor) -> Tensor:
        """For each image, the misfit and its term of the Lagrangian."""
        output = self._prox(state)
        value, pull = self._value(output), state - output
        linear = pull.mul_(output.sub_(blurred)).flatten(1).sum(1) * self.rho.flatten()
        del output, pull
        return torch.stack([self._value(blurred), value - linear])
