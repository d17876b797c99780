"""The spread of each weight's inputs and the sensitivity of its outputs, from a few runs of the dense model.

There are no labels. The loss is the change of the model's own predictions, whose Hessian is their Fisher information.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.points import promote, work_dtype
from torchprox._weights.capture.batches import map_tensors
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.padding import Padding
from torchprox._weights.capture.uses import Use
from torchprox._weights.capture.watcher import Path, Watcher
from torchprox._weights.layers import listing
from torchprox._weights.team import Team
from torchprox.compress._one_shot.statistics import SurveySums
from torchprox.compress._one_shot.targets import Target
from torchprox.compress._predictions import predictions_in
from torchprox.linalg._autograd import recorded

SURVEYED = 8  # one batch in so many is enough to share a budget
DRAWS = 4  # backward passes in all, or one for each surveyed batch if that is more
PLAIN_NOISE = 0.02  # beside the noise of the classes, in case the outputs are no logits after all


class _Probe(torch.autograd.Function):
    """A weight whose gradient goes to `take` and no further. The `anchor` is what the loss is differentiated by."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, anchor: Tensor, take: Callable[[Tensor], None]) -> Tensor:
        ctx.take = take
        return weight.view_as(weight)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        ctx.take(gradient.to_dense())
        return None, torch.zeros((), device="cpu"), None


def _noise(predictions: Tensor, are_logits: bool, generator: torch.Generator) -> Tensor:
    """A random gradient at the outputs. For logits it has the covariance diag(p) − ppᵀ of a label drawn from them."""
    signs = torch.randint(2, predictions.shape, generator=generator, dtype=torch.int8, device="cpu")
    noise = 2 * signs.to(predictions.device, work_dtype(predictions.dtype)) - 1
    if not are_logits:
        return noise
    chances = promote(predictions).softmax(-1)
    drawn = chances.sqrt() * noise
    return drawn - chances * drawn.sum(-1, keepdim=True) + PLAIN_NOISE / math.sqrt(noise.shape[-1]) * noise


class _Survey(Watcher):
    def __init__(self, model: nn.Module, targets: Mapping[Tensor, Target], mover: DeviceMover) -> None:
        super().__init__(model, targets, mover)
        self.targets, self.found = targets, dict[Tensor, list[SurveySums]]()
        for weight, target in targets.items():
            shells = target.site.matrices(torch.empty(weight.shape, device="meta"))
            self.found[weight] = [SurveySums(target, shell.shape) for shell in shells]
        self.probes: dict[Tensor, Tensor] = {}

    def _take(self, weight: Tensor, gradient: Tensor) -> None:
        for statistics, part in zip(self.found[weight], self.targets[weight].site.matrices(gradient), strict=True):
            statistics.add_gradient(part, 1 / self.draws)

    def _probed(self, tensor: Tensor) -> Tensor:
        if tensor not in self.targets:
            return tensor
        if tensor not in self.probes:
            self.probes[tensor] = _Probe.apply(self.mover.values(tensor), self.anchor, partial(self._take, tensor))
        return self.probes[tensor]

    def arguments(self, function: Any, given: Any) -> Any:
        is_attribute = getattr(function, "__name__", "") == "__get__" and function.__self__.__name__ not in ("T", "mT")
        return super().arguments(function, given if is_attribute else map_tensors(self._probed, given))

    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        return run()

    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        with self.aside(), torch.no_grad():
            for weight, use in found:
                own = self.found[weight]
                for index, (x, _) in enumerate(use.rows(None, self.padding)):
                    if x.shape[1]:
                        own[index % len(own)].add_inputs(x)
        output = run()
        self.mover.copies.clear()
        if found and (
            self.mover.device is not None or self.mover.sharded
        ):  # the weights must not pile up on the device
            self.probes.clear()
        return output

    def add(self, batch: Any, draws: int, generator: torch.Generator) -> None:
        """Run the batch forward once, and backward so many times."""
        self.padding, self.draws = Padding(self.model, batch), draws
        self.anchor = torch.zeros((), device="cpu", requires_grad=True)
        for statistics in (statistics for own in self.found.values() for statistics in own):
            statistics.latest.zero_()
        output = self.run(batch)
        self.probes.clear()
        found = [own for own in predictions_in(output) if own.values.requires_grad]
        for _ in range(draws if found else 0):
            noises = []
            for own in found:
                noise, real = _noise(own.values.detach(), own.are_logits, generator), self.padding.real(own.values)
                noises.append(((noise if real is None else noise * real[..., None]) / own.unit()).to(own.values))
            torch.autograd.grad(
                [own.values for own in found], self.anchor, noises, retain_graph=True, allow_unused=True
            )


def _surveyed(
    model: nn.Module,
    targets: Mapping[Tensor, Target],
    batches: Sequence[Any],
    mover: DeviceMover,
    seed: int,
    draws: int,
) -> dict[Tensor, list[SurveySums]]:
    watcher, generator = _Survey(model, targets, mover), torch.Generator().manual_seed(seed)
    with ExitStack() as settings:
        settings.enter_context(torch.set_grad_enabled(draws > 0))
        settings.enter_context(mover.saving_little())
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):  # cuDNN has no backward in eval mode
            settings.callback(setattr, torch.backends.cudnn, "enabled", torch.backends.cudnn.enabled)
            torch.backends.cudnn.enabled = False
        for batch in batches:
            watcher.add(batch, draws, generator)
    return watcher.found


def _fill_gaps(found: dict[Tensor, list[SurveySums]], targets: Mapping[Tensor, Target], mover: DeviceMover) -> None:
    """A matrix that got no gradient is given scores of the typical size, so that it is not left empty."""
    sizes: list[Any] = []
    gaps: list[Any] = []
    for weight, own in found.items():
        for statistics, matrix in zip(own, targets[weight].matrices(mover), strict=True):
            has_gradient = bool(statistics.gradient_squares.any())
            if not has_gradient:
                statistics.gradient_squares.fill_(1.0)
            size = float(statistics.scores(matrix).abs().mean())
            (sizes if has_gradient else gaps).append((size, statistics, targets[weight].name))
    typical = median(size for size, *_ in sizes) if sizes else 1.0
    for size, statistics, _ in gaps:
        statistics.gradient_squares.fill_((typical / size) ** 2 if size else 1.0)
    if reached := [name for _, statistics, name in gaps if statistics.count]:
        warnings.warn(f"no gradient reaches {listing(reached)}, so the budget takes them for typical", stacklevel=5)


def survey(
    model: nn.Module, targets: Mapping[Tensor, Target], batches: Sequence[Any], mover: DeviceMover, team: Team
) -> dict[Tensor, list[SurveySums]]:
    """The statistics of each matrix of each target. The model has to be `watched`."""
    batches = batches[::SURVEYED]
    run = partial(_surveyed, model, targets, batches, mover, team.rank)
    try:
        found = recorded(partial(run, math.ceil(DRAWS / len(batches))))
    except RuntimeError:  # a model that was written for inference may not run under autograd
        found = run(0)
    count = int(team.total(torch.tensor(len(batches), device="cpu")))
    for own in found.values():
        for statistics in own:
            statistics.join(team, count)
    _fill_gaps(found, targets, mover)
    return found
