"""Seeding and local search for k-means. They always run on the host."""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, kernel
from torchprox._kernels.cpu.search import GAIN

MOST_PASSES = 1000  # over all points; a descent needs some dozens
BORDER = 8  # between those passes, the eighth of the points that is nearest to moving is settled alone


@kernel(REORDER)
def _gap(a: Array, i: int, b: Array, j: int) -> float:
    total = 0.0
    for c in range(a.shape[1]):
        total += (a[i, c] - b[j, c]) ** 2
    return total


@kernel(REORDER)
def seed(points: Array, draws: Array) -> Array:
    """Greedy k-means++ labels: centre j is the best that `draws[j]` in [0, 1) pick by squared distance."""
    n = len(points)
    labels, nearest, trial, best = np.zeros(n, np.int64), np.full(n, np.inf), np.empty(n), np.empty(n)
    for j in range(len(draws)):
        ends, least = np.cumsum(nearest if j else np.ones(n)), np.inf
        for draw in draws[j] if j else draws[0, :1]:
            centre, total = min(np.searchsorted(ends, draw * ends[-1]), n - 1), 0.0
            for i in range(n):
                trial[i] = min(_gap(points, i, points, centre), nearest[i])
                total += trial[i]
            if total < least:
                least, best, trial = total, trial, best
        for i in range(n):
            if best[i] < nearest[i]:
                labels[i], nearest[i] = j, best[i]
    return labels


@kernel(REORDER)
def _sweep(points: Array, chosen: Array, labels: Array, means: Array, sizes: Array, margins: Array) -> bool:
    """Move each chosen point where it costs least, and note by how much that beats the next cluster."""
    moved = False
    for i in chosen:
        own = target = labels[i]
        if sizes[own] == 1:
            continue
        stay, leave = _gap(points, i, means, own) * sizes[own] / (sizes[own] - 1), np.inf
        for j in range(len(means)):
            cost = _gap(points, i, means, j) * sizes[j] / (sizes[j] + 1)
            if cost < leave and j != own:
                target, leave = j, cost
        margins[i] = abs(leave - stay)
        if leave < stay * (1 - GAIN):
            sizes[own], sizes[target], labels[i], moved = sizes[own] - 1, sizes[target] + 1, target, True
            for c in range(points.shape[1]):
                means[own, c] -= (points[i, c] - means[own, c]) / sizes[own]
                means[target, c] += (points[i, c] - means[target, c]) / sizes[target]
    return moved


@kernel(REORDER)
def refine(points: Array, start: Array, k: int) -> tuple[Array, float]:
    """Hartigan's method: move single points for as long as that lowers the k-means cost. Returns labels and cost."""
    n, width = points.shape
    labels, means, sizes, margins = start.copy(), np.zeros((k, width)), np.zeros(k), np.zeros(n)
    for i in range(n):
        sizes[labels[i]] += 1
        for c in range(width):
            means[labels[i], c] += (points[i, c] - means[labels[i], c]) / sizes[labels[i]]
    for _ in range(MOST_PASSES):
        if not _sweep(points, np.arange(n), labels, means, sizes, margins):
            break
        border = np.flatnonzero(margins <= np.partition(margins, n // BORDER)[n // BORDER])
        for _ in range(2 * BORDER):
            if not _sweep(points, border, labels, means, sizes, margins):
                break
    cost = 0.0
    for i in range(n):
        cost += _gap(points, i, means, labels[i])
    return labels, cost
