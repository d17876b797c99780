"""Costs that are huge on purpose, to hold some variables at their bounds.

They would set the scale of the whole method. So the batch is first solved with those costs capped, and the set that
holds such a variable then takes the rest of its cost as a multiplier.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchprox._core.samples import OPEN, SOLVED
from torchprox.problems._verdict import TIER, thresholds
from torchprox.solvers._batched.run import Run

PATIENCE = 40  # iterations for the capped batch


def _cap(costs: torch.Tensor) -> float:
    """A size in the first wide gap above the least cost of a typical sample, or inf."""
    least = costs.where(costs > 0, torch.inf).amin(1).median()
    if not costs.max() > TIER * least:
        return torch.inf
    levels = costs[costs > least].log10().round().unique()  # each power of ten once, since there may be many costs
    return thresholds(10**levels, float(least))[0]


@torch.no_grad()
def settle_with_capped_costs(run: Run) -> Iterator[None]:
    """Solve the samples for which that works. It yields after each piece of work."""
    model, costs = run.model, (run.model.q * run.columns).abs()
    if not any(model.is_plain):
        return
    if (cap := _cap(costs)) == torch.inf:
        return
    q = model.q.where(costs <= cap, model.q.sign() * cap / run.columns)
    capped = Run(replace(model, q=q), run.states.clone(), run.open, run.judge, run.tol, run.rough)
    yield from itertools.islice(capped.steps(), PATIENCE)
    for number in itertools.compress(itertools.count(), model.is_plain):
        at = ((capped.states == SOLVED) & (run.states == OPEN)).nonzero()[:, 0]
        if not len(at):
            return
        x, z, y = capped.point.rows(at)
        model.parts(y)[number][1].add_((q - model.q)[at])
        run.penalties[at] = capped.penalties[at]
        run.settle(model[at], model[at].point(x, z + y / run.penalties[at], run.penalties[at]), run.tol)
        run.find_open()
        run.method = capped.method
