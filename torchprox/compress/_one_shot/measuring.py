"""What a layer's compression really does to the predictions, beside what the survey expects.

The survey's model is quadratic, and takes the errors of a layer's outputs one by one. For single layers of a language
model it is off by a factor of five, which is enough to make a shared rank worse than a uniform one.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchprox._core.precision import full_precision
from torchprox._core.set import Set
from torchprox._weights.capture.batches import map_tensors
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.padding import Padding
from torchprox._weights.capture.watcher import Path, Watcher
from torchprox._weights.fitting import fit
from torchprox._weights.team import Team
from torchprox.compress._one_shot.statistics import SurveySums
from torchprox.compress._one_shot.targets import Target
from torchprox.compress._predictions import predictions_in, quadratic_change
from torchprox.compress._shrink.trials import kind_of

RUNS = 32  # of the model on one batch. A deeper model has several like layers measured in each.
TRUSTED = 4.0  # the furthest that a layer's correction lies from the median one, since rounding is measured too


class Trial(NamedTuple):
    """One of a target's matrices, and the set that it is tried in, outputs first."""

    target: Target
    at: int
    space: Set
    statistics: SurveySums


class _Substitution(Watcher):
    """A run with `new` values for some of the model's tensors, which stay as they are."""

    def __init__(self, model: nn.Module, mover: DeviceMover, new: dict[Tensor, Tensor]) -> None:
        super().__init__(model, (), mover)
        self.new = new

    def arguments(self, function: Any, given: Any) -> Any:
        return super().arguments(function, map_tensors(lambda t: self.new.get(t, t), given))

    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        return run()

    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: Any) -> Any:
        self.mover.copies.clear()
        return run()


def _bundles(trials: Sequence[Trial]) -> list[list[int]]:
    """At most `RUNS` lists of trials. Where there are more, neighbours of one kind go together."""
    kinds = defaultdict(list)
    for index, trial in enumerate(trials):
        kinds[kind_of(trial.target.name)].append(index)
    size = math.ceil(len(trials) / RUNS)
    return [own[start : start + size] for own in kinds.values() for start in range(0, len(own), size)]


def _compressed(trials: list[Trial], mover: DeviceMover) -> tuple[dict[Tensor, Tensor], float]:
    """The new weights and biases, from the survey's statistics alone, and the loss that those expect."""
    matrices = {trial.target: trial.target.matrices(mover) for trial in trials}
    new, expected = {}, 0.0
    for target, at, space, statistics in trials:
        dense, layout = matrices[target][at], statistics.layout
        with full_precision(dense):
            problem = replace(statistics.problem(dense, layout), outputs=statistics.factors(dense))
            matrices[target][at] = fit(problem, [space]).weight
            change = layout.cut(matrices[target][at].to(problem.dense)) - problem.dense
            expected += problem.loss_of(change)
        if target.bias is not None:
            bias = mover.values(target.bias)
            new[target.bias] = bias - statistics.mean_outputs(change).to(bias)
    return new | {target.weight: target.site.assembled(own) for target, own in matrices.items()}, expected


def corrections(model: nn.Module, batch: Any, trials: Sequence[Trial], mover: DeviceMover, team: Team) -> np.ndarray:
    """For each trial, a factor on the losses that the survey expects. The model has to be `watched`."""
    dense, padding = predictions_in(_Substitution(model, mover, {}).run(batch)), Padding(model, batch)
    ratios = np.full(len(trials), np.nan)
    for bundle in _bundles(trials):
        new, expected = _compressed([trials[index] for index in bundle], mover)
        found = quadratic_change(predictions_in(_Substitution(model, mover, new).run(batch)), dense, padding)
        measured = float(team.total(torch.tensor(found, device="cpu")))
        if measured > 0 and expected > 0:
            ratios[bundle] = measured / expected
    if not np.isfinite(ratios).any():
        return np.ones(len(trials))
    return np.nan_to_num(ratios / np.median(ratios[np.isfinite(ratios)]), nan=1.0).clip(1 / TRUSTED, TRUSTED)
