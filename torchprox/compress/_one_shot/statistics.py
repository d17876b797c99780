"""What a survey knows of one matrix: the covariances of its inputs and the sensitivities of its outputs."""

import math
from functools import partial

import torch
from torch import Tensor

from torchprox._core.points import TINY, promote, work_dtype
from torchprox._core.precision import full_precision
from torchprox._weights.sensitivity import centre_, drop_scores, evened, output_factors, spreads
from torchprox._weights.statistics import Cutting, LayerStatistics, add_to_gram, cut_inputs, damped, damping_for
from torchprox._weights.team import Team
from torchprox.compress._one_shot.moments import DAMPING, SCARCITY
from torchprox.compress._one_shot.targets import Target

WIDEST = 1024  # inputs in one block of a Gram matrix, since those of all layers are held at once


class SurveySums:
    """Sums for one matrix, which stay on the host. With a `bias`, the mean of an input does not count."""

    def __init__(self, target: Target, seen: torch.Size) -> None:
        self.layout = Cutting(seen, target.weight.dtype, target.groups, math.ceil(seen[1:].numel() / WIDEST))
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

    def problem(self, matrix: Tensor, layout: Cutting) -> LayerStatistics:
        """That of staying near the outputs of the matrix, which may have only some of its rows."""
        parts = layout.cut(promote(matrix))
        gram = self.gram.to(parts)
        share = damping_for(gram.shape[2], float(self.count), DAMPING, SCARCITY)
        return damped(gram, parts @ gram, parts, layout, share)

    def mean_outputs(self, parts: Tensor) -> Tensor:
        """Those of a weight in parts."""
        means = (self.sums / self.count.clamp(min=1)).to(parts)
        return torch.linalg.vecdot(parts, means).unflatten(0, (-1, self.layout.blocks)).sum(1).flatten()
