"""Costs that are huge on purpose, to hold some variables at their bounds.

They would set the scale of the whole method. So the batch is first solved with those costs capped, and the set that
holds such a variable then takes the rest of its cost as a multiplier.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchprox._programs.batched.run import ConvexRun
from torchprox._programs.presolve import TIER, thresholds
from torchprox._programs.samples import OPEN, SOLVED

PATIENCE = 40  # iterations for the capped batch


def _cap(costs: torch.Tensor) -> float:
    """A size in the first wide gap above the least cost of a typical sample, or inf."""
    least = costs.where(costs > 0, torch.inf).amin(1).median()
    if not costs.max() > TIER * least:
        return torch.inf
    return thresholds(costs, float(least))[0]


@torch.no_grad()
def settle_with_capped_costs(run: ConvexRun) -> Iterator[None]:
    """Solve the samples for which that works. It yields after each piece of work."""
    program, costs = run.program, (run.program.q * run.columns).abs()
    if not any(program.is_plain):
        return
    if (cap := _cap(costs)) == torch.inf:
        return
    q = program.q.where(costs <= cap, program.q.sign() * cap / run.columns)
    capped = ConvexRun(replace(program, q=q), run.states.clone(), run.tol, run.rough, not run.may_have_failures)
    yield from itertools.islice(capped.steps(), PATIENCE)
    for number in itertools.compress(itertools.count(), program.is_plain):
        at = ((capped.states == SOLVED) & (run.states == OPEN)).nonzero()[:, 0]
        if not len(at):
            return
        x, z, y = capped.point.rows(at)
        program.parts(y)[number][1].add_((q - program.q)[at])
        run.penalties[at] = capped.penalties[at]
        run.settle(program[at], program[at].point(x, z + y / run.penalties[at], run.penalties[at]), run.tol)
        run.find_open()
        run.method = capped.method
