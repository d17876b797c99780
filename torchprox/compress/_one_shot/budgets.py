"""Sharing one budget among matrices that are then fitted one at a time."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchprox import sets
from torchprox._core.set import Set
from torchprox._core.structure import Structure, structure_of
from torchprox._weights.batches import entries
from torchprox._weights.budgets import floors, share_ranks
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.fitting import whitened
from torchprox._weights.layers import swap_axes
from torchprox._weights.statistics import by_output
from torchprox._weights.team import Team
from torchprox.calculus import FromProjection
from torchprox.compress._one_shot.loss_curves import Curve, best_counts, curve_of_scores, lost_shares
from torchprox.compress._one_shot.measuring import Trial, corrections
from torchprox.compress._one_shot.statistics import SurveySums
from torchprox.compress._one_shot.targets import Target, Targets
from torchprox.compress._shrink.channel_sets import CoupledChannels
from torchprox.linalg._spectral import singular_values
from torchprox.sets._sparse import tightened

TRIALS = 0.3, 0.6, 1.0, 1.6, 3.0  # multiples of a layer's first share, at which it is fitted on trial
TILT = 0.3  # the spread of the logarithms of the random weights that a candidate gives the layers' losses
TRIAL_ROWS = 192  # outputs that stand for a layer's in such a fit


class Share(NamedTuple):
    """One matrix under a shared budget, which its set sees turned by `swap`."""

    target: Target
    at: int
    swap: int
    statistics: SurveySums
    mover: DeviceMover

    def matrix(self) -> Tensor:
        return self.target.matrices(self.mover)[self.at]

    def as_the_set_sees(self, matrix: Tensor) -> Tensor:
        return matrix if self.swap == self.target.site.swap else swap_axes(matrix, self.target.site.swap)


def divisible(constraint: WeightConstraint) -> Structure | None:
    """The set's structure, if it has a budget that can be divided beforehand: of nonzeros, groups or factors."""
    found = structure_of(constraint.space, entries(constraint.weights))
    return None if (found.nonzeros, found.groups, found.factor_entries) == (None, None, None) else found


def _with_count(budget: Structure, count: int) -> Any:
    """The set for one matrix that gets so many nonzeros or groups, or this rank."""
    if budget.groups is None:
        return sets.Sparse(count) if budget.factor_entries is None else sets.Rank(count)
    part = copy.copy(budget.groups)
    part.k, part.density = count, None
    return part


def can_loosen(constraint: WeightConstraint) -> bool:
    """Whether the set is a budget of entries, groups or channels."""
    budget = divisible(constraint)
    return isinstance(constraint.space, CoupledChannels) or (budget is not None and budget.kind == "support")


def loosened(constraint: WeightConstraint, tightness: float) -> WeightConstraint:
    """Such a budget on its way to its final size."""
    space, budget = constraint.space, divisible(constraint)
    if isinstance(space, CoupledChannels):
        budget, count = Structure(groups=space), space._count(space.count, tightness)
    elif budget is not None and budget.groups is not None:
        shells = constraint.turned([torch.empty(w.shape, device="meta") for w in constraint.weights])
        groups = sum(len(budget.groups._groups(shell).norms) for shell in shells if shell.ndim > 1)
        count = budget.groups._count(groups, tightness)
    else:
        assert budget is not None
        count = tightened(budget.nonzeros or 0, entries(constraint.weights), tightness)
    return replace(constraint, space=_with_count(budget, count))


def _item_scores(budget: Structure, share: Share) -> Tensor:
    scores = share.statistics.scores(share.matrix())
    return scores if budget.groups is None else budget.groups._groups(share.as_the_set_sees(scores)).norms


def _measured_curve(budget: Structure, share: Share, curve: Curve, first: int) -> Curve:
    matrix, layout = share.matrix(), share.statistics.layout
    factors, outputs = share.statistics.factors(matrix), len(matrix)
    if budget.groups is None and layout.groups == 1:
        rows = slice(None, None, math.ceil(outputs / TRIAL_ROWS))
        matrix, factors = matrix[rows], factors[rows]
        layout = replace(layout, seen=matrix.shape)

    def choose(scores: Tensor, count: int, tightness: float) -> Tensor:
        part = _with_count(budget, round(count * len(matrix) / outputs))
        return share.as_the_set_sees(part.support_masks([share.as_the_set_sees(scores)], tightness)[0])

    trials = [multiple * min(max(first, 1), curve.counts[-1] / 2) for multiple in TRIALS]
    problem = replace(share.statistics.problem(matrix, layout), outputs=factors)
    return curve.times(lost_shares(curve, trials, problem, choose))


def _support_counts(budget: Structure, shares: list[Share]) -> Callable[[list[float]], list[int]]:
    curves = [curve_of_scores(_item_scores(budget, share)) for share in shares]
    if budget.groups is None:
        total = budget.nonzeros or 0
        least = floors([torch.empty(share.statistics.layout.seen, device="meta") for share in shares], total)
    else:
        total = budget.groups._count(sum(int(curve.counts[-1]) for curve in curves))
        least = [int(total >= len(shares))] * len(shares)
    first = best_counts(curves, least, total)
    curves = [_measured_curve(budget, *layer) for layer in zip(shares, curves, first, strict=True)]
    return lambda tilts: best_counts(list(map(Curve.times, curves, tilts)), least, total)


def _rank_gains(share: Share) -> Tensor:
    """The loss that each further rank would save."""
    matrix, statistics = share.matrix(), share.statistics
    if statistics.layout.groups > 1:
        return singular_values(statistics.scores(matrix).flatten(1)).square()
    white = by_output(whitened(statistics.problem(matrix, statistics.layout))[0], statistics.factors(matrix))
    return singular_values(white)[: min(matrix.flatten(1).shape)].square()


def _ranks(budget: int, shares: list[Share]) -> Callable[[list[float]], list[int]]:
    shapes = [share.statistics.layout.seen for share in shares]
    costs = [shape[0] + shape[1:].numel() for shape in shapes]
    gains = list(map(_rank_gains, shares))
    return lambda tilts: share_ranks([gain * tilt for gain, tilt in zip(gains, tilts, strict=True)], costs, budget)


def _given_the_others(space: Set, shares: list[Share], at: int) -> Set:
    def project(x: Tensor) -> Tensor:
        points = [x if i == at else share.as_the_set_sees(share.matrix()).to(x) for i, share in enumerate(shares)]
        return space.prox_parameters(points, 1.0)[at]

    return FromProjection(project)


class Division:
    """A set for each matrix, such that together they meet a shared constraint."""

    def __init__(
        self,
        constraint: WeightConstraint,
        targets: Targets,
        statistics: dict[Tensor, list[SurveySums]],
        mover: DeviceMover,
    ) -> None:
        self.space, self.budget, self.shares = constraint.space, divisible(constraint), []
        for target, swap in zip(map(targets.target, constraint.weights), constraint.swaps, strict=True):
            if self.budget is not None and self.budget.groups is None:  # turning changes no count and no rank
                swap = target.site.swap
            own: list[Any] = statistics.get(target.weight) or [None] * len(target.terms)
            self.shares += [Share(target, at, swap, own[at], mover) for at in range(len(own))]
        self._corrections = np.ones(len(self.shares))
        if self.budget is not None and self.budget.factor_entries is not None:
            self._sizes = _ranks(self.budget.factor_entries, self.shares)
        elif self.budget is not None:
            self._sizes = _support_counts(self.budget, self.shares)

    def _parts(self, candidate: int, team: Team) -> list[Set]:
        space, count = self.space, len(self.shares)
        if self.budget is None:
            return [_given_the_others(space, self.shares, at) for at in range(count)]
        tilts = np.random.default_rng(candidate).lognormal(0, TILT if candidate else 0, count)
        if candidate % 2 == 0:  # the others try the survey's word alone
            tilts *= self._corrections
        sizes = team.first(torch.tensor(self._sizes(tilts.tolist()), device="cpu")).tolist()
        return [_with_count(self.budget, size) for size in sizes]

    def measure(self, model: nn.Module, batch: Any, mover: DeviceMover, team: Team) -> None:
        """Correct each matrix's losses by what its first rank really does to the model's predictions.

        Supports do better without this, since later layers mend much of what an early one loses.
        """
        if self.budget is not None and self.budget.factor_entries is not None and len(self.shares) > 1:
            pairs = zip(self.shares, self._parts(0, team), strict=True)
            trials = [Trial(s.target, s.at, part, s.statistics) for s, part in pairs]
            self._corrections = corrections(model, batch, trials, mover, team)

    def add_terms(self, candidate: int, team: Team) -> None:
        """Candidate 0 is the division that the statistics call best, and the others lie near it."""
        for share, part in zip(self.shares, self._parts(candidate, team), strict=True):
            share.target.add_term(share.at, part, share.swap)
