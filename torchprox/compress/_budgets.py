"""Sharing one budget among layers that are then fitted one at a time."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchprox import sets
from torchprox._core.operator import Set
from torchprox._core.points import promote
from torchprox._parameters.budgets import floors, share_ranks
from torchprox._parameters.constraint import Constraint
from torchprox.calculus import FromProjection
from torchprox.compress._capture.batches import tensors_in
from torchprox.compress._capture.uses import Use
from torchprox.compress._capture.watcher import Path, Watcher
from torchprox.linalg._spectral import singular_values

QUANTILES = 512  # runs of like scores that stand for a layer's, so that not all scores are held at once
SAMPLE = 100_000  # scores that are sorted to find those runs


class Spreads(Watcher):
    """The sum of squares of each input of each weight, about its mean where there is a bias, from runs of the model."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.squares: dict[Tensor, Tensor] = {}

    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        return run()

    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: list[tuple[Tensor, Use]]) -> Any:
        for weight, use in found:
            for x in (promote(x) for x, _ in use.rows(None) if x.shape[1]):
                x = x - x.mean(1, keepdim=True) if tensors_in(use.bias) and x.shape[1] > 1 else x
                self.squares[weight] = self.squares.get(weight, 0) + x.square().sum(1, keepdim=True)
        self.ferry.copies.clear()
        return run()


def _scores(weight: Tensor, squares: Tensor | None) -> Tensor:
    """What dropping each entry would do to the outputs, beside the layer's mean, which a few outliers do not decide."""
    scores = promote(weight.detach() if squares is None else weight.detach().to(squares.device))
    if squares is not None:
        scores = (scores.reshape(len(squares), -1, squares.shape[2]) * squares.sqrt()).reshape(weight.shape)
    return (scores / scores.abs().mean()).nan_to_num()


def _counts(scores: Any, least: Sequence[int], budget: int) -> list[int]:
    """How many items each layer keeps: its least number, and then the largest scores of all."""
    runs = []
    for layer, (values, floor) in enumerate(zip(scores, least, strict=True)):
        count, values = values.numel(), values.flatten()
        values = values[:: next(step for step in itertools.count(1 + count // SAMPLE) if math.gcd(step, count) == 1)]
        ranked, size = values.abs().sort(descending=True)[0].tolist(), math.ceil(count / QUANTILES)
        runs += [(ranked[at * len(ranked) // count], layer, min(size, count - at)) for at in range(floor, count, size)]
    counts = list(least)
    for _, layer, size in sorted(runs, reverse=True):
        counts[layer] += min(size, budget - sum(counts))
    return counts


def _beside_the_others(constraint: Constraint, at: int) -> Set:
    def project(x: Tensor) -> Tensor:
        points = [w.detach().to(x) for w in constraint.turned(constraint.weights)]
        return constraint.space.prox_parameters([*points[:at], x, *points[at + 1 :]], 1.0)[at]

    return FromProjection(project)


def shares(constraint: Constraint, seen: list[Tensor], squares: dict[Tensor, Tensor]) -> list[Set]:
    """A set for each weight, such that together they meet the constraint. `seen` has the weights, outputs first."""
    space = constraint.space
    scores = (_scores(w, squares.get(weight)) for w, weight in zip(seen, constraint.weights, strict=True))
    if isinstance(space, sets.RankBudget):
        gains, costs = [singular_values(s.flatten(1)).square() for s in scores], [sum(w.flatten(1).shape) for w in seen]
        return list(map(sets.Rank, share_ranks(gains, costs, space._budget(sum(w.numel() for w in seen)))))
    if isinstance(space, sets.Sparse):
        budget = space._count(sum(w.numel() for w in seen))
        counts = _counts(scores, floors(seen, budget), budget)
    elif isinstance(space, sets.GroupSparse):
        norms = [space._groups(s).norms for s in scores]
        budget = space._count(sum(map(len, norms)))
        counts = _counts(norms, [int(budget >= len(seen))] * len(seen), budget)
    else:
        return [_beside_the_others(constraint, at) for at in range(len(seen))]
    parts = [copy.copy(space) for _ in counts]
    for part, count in zip(parts, counts, strict=True):
        part.k, part.density = count, None
    return list(parts)
