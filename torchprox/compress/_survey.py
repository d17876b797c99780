"""The spread of each weight's inputs and the sensitivity of its outputs, from a few runs of the dense model.

There are no labels. The loss is the change of the model's own predictions, whose Hessian is their Fisher information.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.points import TINY, full_precision, promote, work_dtype
from torchprox._parameters.fitting import Fit, Layout, add_to_gram, by_output, cut_inputs, damped, damping_for
from torchprox._parameters.sensitivity import centre_, drop_scores, evened, output_factors, spreads
from torchprox._parameters.team import Team
from torchprox.compress._capture.batches import map_tensors
from torchprox.compress._capture.ferry import Ferry
from torchprox.compress._capture.padding import Padding
from torchprox.compress._capture.uses import Use
from torchprox.compress._capture.watcher import Path, Watcher
from torchprox.compress._moments import DAMPING, SCARCITY
from torchprox.compress._predictions import predictions_in
from torchprox.compress._targets import Target
from torchprox.linalg._autograd import recorded

SURVEYED = 8  # one batch in so many is enough to share a budget
DRAWS = 4  # backward passes in all, or one for each surveyed batch if that is more
WIDEST = 1024  # inputs in one block of a Gram matrix, since those of all layers are held at once
PLAIN_NOISE = 0.02  # beside the noise of the classes, in case the outputs are no logits after all


class Statistics:
    """Sums for one matrix, which stay on the host. With a `bias`, the mean of an input does not count."""

    def __init__(self, target: Target, seen: torch.Size) -> None:
        self.layout = Layout(seen, target.weight.dtype, target.groups, math.ceil(seen[1:].numel() / WIDEST))
        parts, _, width = self.layout.cut(torch.empty(seen, device="meta")).shape
        zeros = partial(torch.zeros, dtype=work_dtype(target.weight.dtype), device="cpu")
        self.gram, self.sums, self.count = zeros(parts, width, width), zeros(parts, 1, width), zeros(())
        self.gradient_squares, self.has_bias = zeros(seen[0]), target.bias is not None
        self.latest = zeros(parts, 1, width)  # the inputs' sums of squares in the present batch
        self.is_table, self.batches = target.is_table, 1

    def add_inputs(self, x: Tensor) -> None:
        """Take in rows, as (groups, rows, inputs). Attention's three inputs to one weight count as one."""
        x = cut_inputs(promote(x).reshape(self.layout.groups, -1, x.shape[2]), self.layout.blocks)
        gram = x.new_zeros(self.gram.shape)
        with full_precision(x):
            add_to_gram(gram, x)
        self.gram += gram.to(self.gram)
        self.latest += gram.diagonal(0, 1, 2)[:, None].to(self.gram)
        self.sums += x.sum(1, keepdim=True).to(self.sums)
        self.count += x.shape[1]

    def add_gradient(self, gradient: Tensor, share: float) -> None:
        """An entry's mean square is its output's sensitivity, times the sum of squares of its input in this batch."""
        squares = self.layout.cut(promote(gradient)).square().nan_to_num_(0.0, 0.0)
        if not self.is_table:
            latest = self.latest.to(squares)
            squares *= (latest > 0) / (latest + TINY) / (latest > 0).float().mean().clamp(min=TINY)
        self.gradient_squares += share * self.layout.whole(squares).flatten(1).mean(1).to(self.gradient_squares)

    def join(self, team: Team, batches: int) -> None:
        """Add those of the other ranks, which makes so many batches, and turn sums of products into covariances."""
        self.batches = batches
        for name in ("gram", "sums", "count", "gradient_squares"):
            setattr(self, name, team.total(getattr(self, name)))
        rows = self.count.clamp(min=1)
        self.gram = (self.gram.triu() + self.gram.triu(1).mT) / rows
        centre_(self.gram, self.sums / rows * (self.has_bias and rows > 1))
        if not self.count:
            self.gram.diagonal(0, 1, 2).fill_(1.0)

    def factors(self, like: Tensor) -> Tensor:
        """What the error of each output is multiplied by."""
        sensitivities = self.gradient_squares * (1 if self.is_table else self.count.clamp(min=1) / self.batches)
        sensitivities = evened(sensitivities.to(promote(like)))
        typical = sensitivities.mean()
        return typical.sqrt() * output_factors(sensitivities / typical)

    def scores(self, matrix: Tensor) -> Tensor:
        """The root of what dropping each entry alone would cost."""
        variances = self.gram.diagonal(0, 1, 2)[:, None].to(promote(matrix))
        return drop_scores(self.layout.cut(promote(matrix)), spreads(variances), self.factors(matrix), self.layout)

    def problem(self, matrix: Tensor, layout: Layout) -> Fit:
        """That of staying near the outputs of the matrix, which may have only some of its rows."""
        parts = layout.cut(promote(matrix))
        gram = self.gram.to(parts)
        share = damping_for(gram.shape[2], float(self.count), DAMPING, SCARCITY)
        return damped(gram, parts @ gram, parts, share, 0.0, equilibrate=True)

    def loss(self, fit: Fit, change: Tensor, layout: Layout, factors: Tensor) -> float:
        """That of a change of the weight, in the parts of its `problem`."""
        weighted = layout.cut(by_output(layout.whole(change * fit.scale), factors))
        return float((weighted @ fit.gram * weighted).sum())

    def mean_outputs(self, parts: Tensor) -> Tensor:
        """Those of a weight in parts."""
        means = (self.sums / self.count.clamp(min=1)).to(parts)
        return torch.linalg.vecdot(parts, means).unflatten(0, (-1, self.layout.blocks)).sum(1).flatten()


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
    def __init__(self, model: nn.Module, targets: Mapping[Tensor, Target], ferry: Ferry) -> None:
        super().__init__(model, targets, ferry)
        self.targets, self.found = targets, dict[Tensor, list[Statistics]]()
        for weight, target in targets.items():
            shells = target.site.matrices(torch.empty(weight.shape, device="meta"))
            self.found[weight] = [Statistics(target, shell.shape) for shell in shells]
        self.probes: dict[Tensor, Tensor] = {}

    def _take(self, weight: Tensor, gradient: Tensor) -> None:
        for statistics, part in zip(self.found[weight], self.targets[weight].site.matrices(gradient), strict=True):
            statistics.add_gradient(part, 1 / self.draws)

    def _probed(self, tensor: Tensor) -> Tensor:
        if tensor not in self.targets:
            return tensor
        if tensor not in self.probes:
            self.probes[tensor] = _Probe.apply(self.ferry.values(tensor), self.anchor, partial(self._take, tensor))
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
        self.ferry.copies.clear()
        if found and self.ferry.device is not None:  # the weights must not pile up on the device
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
        if (found := predictions_in(output)) is None or not found.values.requires_grad:
            return
        predictions = found.values
        real = self.padding.real(predictions)
        for _ in range(draws):
            noise = _noise(predictions.detach(), found.are_logits, generator)
            noise = noise if real is None else noise * real[..., None]
            torch.autograd.grad(predictions, self.anchor, noise.to(predictions), retain_graph=True, allow_unused=True)


def survey(
    model: nn.Module, targets: Mapping[Tensor, Target], batches: Sequence[Any], ferry: Ferry, team: Team
) -> dict[Tensor, list[Statistics]]:
    """The statistics of each matrix of each target. The model has to be `watched`."""
    watcher, batches = _Survey(model, targets, ferry), batches[::SURVEYED]
    generator = torch.Generator().manual_seed(team.rank)
    with ExitStack() as settings:
        if ferry.device is not None or ferry.shelves:
            settings.enter_context(torch.autograd.graph.save_on_cpu())
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):  # cuDNN has no backward in eval mode
            settings.callback(setattr, torch.backends.cudnn, "enabled", torch.backends.cudnn.enabled)
            torch.backends.cudnn.enabled = False
        for batch in batches:
            recorded(partial(watcher.add, batch, math.ceil(DRAWS / len(batches)), generator))
    everything = [statistics for own in watcher.found.values() for statistics in own]
    count = int(team.total(torch.tensor(len(batches), device="cpu")))
    for statistics in everything:
        statistics.join(team, count)
    if not any(statistics.gradient_squares.any() for statistics in everything):
        warnings.warn("the model's output has no gradient, so all layers count as equally sensitive", stacklevel=3)
        for statistics in everything:
            statistics.gradient_squares.fill_(1.0)
    return watcher.found
