"""Moreau's identity, x = prox of t g at x + t × prox of g*/t at x/t, with each conjugate written out by itself."""

import pytest
import torch
from torch.testing import assert_close

from torchprox import calculus, losses, penalties, sets

A = torch.tensor([[2.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 1.0]], dtype=torch.float64)


def onto_l1_ball(y):
    """By bisection on the threshold."""
    low, high = 0.0, float(y.abs().max())
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if (y.abs() - middle).relu().sum() > 1 else (low, middle)
    return y.sign() * (y.abs() - low).relu()


def clipped_spectrum(y, clip):
    left, values, right = torch.linalg.svd(y, full_matrices=False)
    return left * clip(values) @ right


# g, the shape of a point, and (y, s) ↦ the prox of s g* at y.
PAIRS = {
    "l1 and the box": (penalties.L1(0.5), (3,), lambda y, s: y.clamp(-0.5, 0.5)),
    "l2 and its ball": (penalties.L2(), (3,), lambda y, s: y / y.norm().clamp(min=1)),
    "linf and the l1 ball": (penalties.Linf(), (3,), lambda y, s: onto_l1_ball(y)),
    "the orthant and its polar": (sets.Nonnegative(), (3,), lambda y, s: y.clamp(max=0)),
    "the ball and its support": (sets.L2Ball(2.0), (3,), lambda y, s: y * (1 - 2 * s / y.norm()).relu()),
    "huber and a boxed square": (penalties.Huber(1.0, 0.3), (3,), lambda y, s: (y / (1 + s)).clamp(-0.3, 0.3)),
    "the barrier and its mirror": (penalties.LogBarrier(), (3,), lambda y, s: (y - (y * y + 4 * s).sqrt()) / 2),
    "hinge and a tilted box": (losses.Hinge([1, 1, 1]), (3,), lambda y, s: (y - s).clamp(-1, 0)),
    "a quadratic and its inverse": (
        losses.Quadratic(A),
        (3,),
        lambda y, s: torch.linalg.solve(torch.eye(3) + s * A.inverse(), y),
    ),
    "nuclear and the spectral ball": (
        penalties.Nuclear(),
        (3, 4),
        lambda y, s: clipped_spectrum(y, lambda values: values.clamp(max=1)),
    ),
}


@pytest.mark.parametrize("step", [0.3, 1.0, 4.0])
@pytest.mark.parametrize("name", PAIRS)
def test_moreaus_identity(name, step):
    g, shape, conjugate_prox = PAIRS[name]
    for x in 2 * torch.randn(5, *shape, dtype=torch.float64):
        dual = conjugate_prox(x / step, 1 / step)
        assert_close(g.prox(x, step) + step * dual, x)
        assert_close(calculus.Conjugate(g).prox(x / step, 1 / step), dual)
