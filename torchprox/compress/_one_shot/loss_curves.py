"""What a layer loses at each number of kept weights, and the numbers at which several layers lose least together."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchprox._core.points import TINY
from torchprox._weights.fitting import on_support
from torchprox._weights.statistics import LayerStatistics

SAMPLE = 100_000  # scores that are sorted to stand for a layer's, so that not all are held at once
POINTS = 256  # on each curve, evenly spaced and again geometrically
MOST_TRIED = 0.85  # of the items that it has

Choose = Callable[[Tensor, int, float], Tensor]
"""From scores, a count and a tightness to the mask of the items that stay."""


class Curve(NamedTuple):
    """The loss of a layer at rising `counts` of kept items, from none to all."""

    counts: np.ndarray
    losses: np.ndarray

    def times(self, factor: float | np.ndarray) -> "Curve":
        return Curve(self.counts, self.losses * factor)


def curve_of_scores(scores: Tensor) -> Curve:
    """If each item that is dropped costs the square of its score."""
    size = scores.numel()
    step = next(step for step in itertools.count(1 + size // SAMPLE) if math.gcd(step, size) == 1)
    costs = np.sort(scores.flatten()[::step].cpu().double().square().numpy())
    losses = np.concatenate([np.zeros(1), costs.cumsum()])[::-1] * size / len(costs)
    counts = np.unique(np.concatenate([np.geomspace(1, size, POINTS), np.linspace(0, size, POINTS)]).round())
    return Curve(counts, np.interp(counts, np.linspace(0, size, len(losses)), losses))


def lost_shares(curve: Curve, trials: Sequence[float], statistics: LayerStatistics, choose: Choose) -> np.ndarray:
    """The share of each of the curve's losses that is left after a fit, from fits with the counts `trials`.

    Scores say what dropping an item alone would cost. A fit wins much of that back where inputs are correlated, and
    more so the more it keeps.
    """
    scores = statistics.weighted(statistics.layout.whole(statistics.dense * statistics.scale))

    def lost_share(count: int) -> float:
        weight, _ = on_support(statistics, lambda v, tightness: choose(v, count, tightness))
        expected = float(scores.masked_fill(choose(scores, count, 1.0), 0.0).square().sum())
        return (statistics.loss_of(weight - statistics.dense) + TINY) / (expected + TINY)

    nonzeros = curve.counts[np.argmax(curve.losses <= 0)]
    tried = sorted({max(1, round(min(count, MOST_TRIED * nonzeros))) for count in trials})
    return np.exp(np.interp(np.log(curve.counts.clip(min=1)), np.log(tried), np.log(list(map(lost_share, tried)))))


def best_counts(curves: Sequence[Curve], least: Sequence[int], budget: int) -> list[int]:
    """How many items each layer keeps: its least number, and then those of all that save the most loss."""
    from scipy.optimize import isotonic_regression

    runs: list[tuple[float, int, int]] = []
    for layer, (curve, floor) in enumerate(zip(curves, least, strict=True)):
        lengths = np.diff(curve.counts)
        # A layer must take its items in order, so the savings are made to fall.
        savings = isotonic_regression(-np.diff(curve.losses) / lengths, weights=lengths, increasing=False).x
        lengths = np.diff(curve.counts.clip(min=floor)).astype(int)
        runs += zip(savings.tolist(), itertools.repeat(layer), lengths.tolist())
    counts, left = list(least), budget - sum(least)
    for _, layer, length in sorted(runs, reverse=True):
        counts[layer] += min(length, left)
        left -= min(length, left)
    return counts
