"""An SDP by iALM on a low-rank factor."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchprox._core.loop import Iterate, Loop
from torchprox._programs.factored.outer import SdpRun, random_factor
from torchprox.linalg._reductions import largest
from torchprox.problems._sdp.data import SDP
from torchprox.problems._sdp.models import ScaledModel, SparseModel
from torchprox.problems._sdp.structure import Answer


def by_factor(
    problem: SDP, model: ScaledModel, rank: int | None, loop: Loop, source: torch.Generator
) -> Iterator[Iterate]:
    """The iterates, in the units of the minimization."""
    own = model.right_side[: len(problem.b)] if problem.trace_bound is not None else model.right_side
    row_units = model.unit / model.factors[1:].abs() / (largest(own) or largest(model.right_side) or 1.0)
    if problem.trace_bound is not None:
        row_units[-1] = model.unit / abs(model.factors[-1]) / problem.trace_bound
    run = SdpRun(model, loop, source, row_units.clamp(min=1), lbfgs_steps=max(300, min(len(model.b) ** 2 // 600, 5000)))
    run.manifold, start = model.manifold, random_factor(model, rank, source)
    # The user's own products take float64, and so does the stand-in for sparse matrices on other devices.
    run.single = problem._rounded and isinstance(model, SparseModel) and isinstance(model.gather, Tensor)
    if run.manifold is not None:
        least = max((rows.shape[1] for rows in run.manifold.blocks), default=1)
        if start.shape[1] < least:
            start = random_factor(model, least, source)
    price, back = abs(float(model.factors[0])), torch.from_numpy(model.order[1:].argsort()).to(model.device)

    def answer(u: Tensor, y: Tensor, violations: Tensor, least: float) -> Answer:
        ray = (-violations * model.factors[1:])[back]
        violations, y = violations * model.unit / model.factors[1:], -y * model.factors[1:] / price
        return Answer(u * math.sqrt(model.unit), violations[back], y[back], least / price, ray=ray)

    for point in run.steps(start):
        point.x = partial(answer, point.x, point.extras.pop("multipliers"), run.violations, run.least)
        point.objective *= model.unit / price
        point.gap = (point.gap or 0.0) * model.unit / price
        point.bound = None if point.bound is None else point.bound * model.unit / price
        yield point
