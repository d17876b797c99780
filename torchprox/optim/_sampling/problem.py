"""One weight's problem in a projection: stay near the present weight, in the metric of the loss."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core.points import TINY, promote
from torchprox._weights.sensitivity import centre_, drop_scores, evened, output_factors, spreads
from torchprox._weights.shards import gathered
from torchprox._weights.statistics import LayerStatistics, damped, damping_for
from torchprox.optim._sampling.recorder import Recorder

EVEN_MIXED = 0.3  # of the mean sensitivity, which each direction of the outputs gets: a few batches show only some
DAMPING, SCARCITY = 0.01, 0.05  # less than in `one_shot`, since training mends what a small sample gets wrong


class Gathered(NamedTuple):
    """A weight and the Gram matrices of its inputs and of its outputs' gradients, all in full."""

    weight: Tensor
    inputs: Tensor
    outputs: Tensor | None


class WeightProblem:
    """With `centred`, the layer's bias makes up for the mean of the change in its outputs."""

    def __init__(self, w: Tensor, recorder: Recorder, centred: bool) -> None:
        self.w, self.recorder, self.plan = w, recorder, recorder.plans[w]
        self.means = recorder.mean(w, "input_sums") * centred
        self.sensitivities = evened(recorder.total(w, "sensitivities").view(self.plan.count, -1))

    def weight(self) -> Tensor:
        """The weight in full, in the type that it computes in."""
        return promote(gathered(self.w.detach()))

    def scores(self) -> Tensor:
        """The root of what dropping each entry alone would cost, in the weight's shape."""
        variances = self.recorder.mean(self.w, "input_squares") - self.means.square()
        parts, input_spreads = (t.chunk(self.plan.count) for t in (self.plan.cut(self.weight()), spreads(variances)))
        pieces = zip(parts, input_spreads, output_factors(self.sensitivities), strict=True)
        return self.plan.site.assembled([drop_scores(*piece, self.plan.layout) for piece in pieces])

    def gather(self) -> Gathered:
        """Under FSDP2 every rank has to call this, though only one solves the problem."""
        outputs = self.recorder.gram(self.w, "output") if self.plan.mixes_outputs else None
        return Gathered(self.weight(), self.recorder.gram(self.w, "input"), outputs)

    def _output_factors(self, grams: Tensor | None) -> list[Tensor]:
        if grams is None:
            return list(output_factors(self.sensitivities))
        factors = []
        for gram, sensitivities in zip(grams.chunk(self.plan.count), self.sensitivities, strict=True):
            gram = gram / (gram.diagonal(0, 1, 2).mean() + TINY)
            gram.diagonal(0, 1, 2).add_(EVEN_MIXED)
            factors.append(torch.linalg.cholesky(gram) * sensitivities.mean().sqrt())
        return factors

    def matrices(self, full: Gathered) -> list[LayerStatistics]:
        """The problem of each matrix. Under a rank, the groups of a convolution share their mean Gram matrix."""
        grams = centre_(full.inputs, self.means)
        count, found = float(self.recorder.total(self.w, "input_count")), []
        pieces = self.plan.site.matrices(full.weight), grams.chunk(self.plan.count), self._output_factors(full.outputs)
        for matrix, gram, outputs in zip(*pieces, strict=True):
            layout = replace(self.plan.layout, dtype=self.w.dtype)  # the model may have been cast since
            if self.plan.mixes_outputs:
                gram, layout = gram.unflatten(0, (layout.groups, -1)).mean(0), replace(layout, groups=1)
            parts = layout.cut(matrix)
            share = damping_for(gram.shape[2], count, DAMPING, SCARCITY)
            found.append(replace(damped(gram, parts @ gram, parts, layout, share), outputs=outputs))
        return found

    def solved(self, full: Gathered, solve: Callable[[int, LayerStatistics], Tensor]) -> Tensor:
        """The new weight, from a solver for each of its matrices. One that is not finite stays as it is."""
        if not full.weight.isfinite().all():
            return full.weight.clone()
        return self.plan.site.assembled([solve(i, matrix) for i, matrix in enumerate(self.matrices(full))])

    def bias_change(self, new: Tensor) -> Tensor:
        """What keeps the mean of the outputs as it is, when the weight takes a new value."""
        change = torch.linalg.vecdot(self.plan.cut(self.weight() - new), self.means)
        return change.unflatten(0, (-1, self.plan.layout.blocks)).sum(1).flatten().nan_to_num(0.0, 0.0, 0.0)
