"""The least eigenvalue of a symmetric map, with a lower bound that holds however early Lanczos stops.

The Lanczos vectors are pⱼ(A)v, of unit norm, so |pⱼ(λ)| |γ| ≤ 1 for an eigenvalue λ on whose eigenvector the start v
has the component γ. Below the least Ritz value |pⱼ| grows monotonically, so λ cannot lie where it exceeds 1/|γ|. For v
uniform on the sphere, |γ| < δ/√n has a probability under δ. Only the three-term recurrence is used, so the argument
does not need the vectors to stay orthogonal, and none are stored.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprox.linalg._reductions import Map

BRACKET = 1.02  # the bisection for the lower bound ends within this factor; finer would not change a decision
FAILURE = 1e-8
"""The probability, over the random start, that one lower bound is wrong."""

Recurrence = Callable[[Tensor, Tensor, float, int], tuple[Tensor, Tensor, np.ndarray, np.ndarray]]
"""(v, the v before, β, steps) ↦ (v, the v before, the new αs, the new βs). It may overwrite its vectors."""


@dataclass
class LeastEigenvalue:
    """lower ≤ λ_min ≤ estimate. `vector()` builds the Ritz vector of the estimate by running the recurrence again."""

    lower: float
    estimate: float
    steps: int
    vector: Callable[[], Tensor]
    reach: float = math.nan  # above the magnitudes of the Ritz values


def recurrence(apply: Map) -> Recurrence:
    """The Lanczos recurrence in torch. It reads its coefficients back once per call."""

    def advance(v: Tensor, before: Tensor, beta: float, steps: int) -> tuple[Tensor, Tensor, np.ndarray, np.ndarray]:
        size, coefficients = v.new_full((), beta), []
        for _ in range(steps):
            w = torch.addcmul(apply(v), before, size, value=-1)
            alpha = torch.dot(v, w)
            w.addcmul_(v, alpha, value=-1)
            size = torch.linalg.vector_norm(w)
            v, before = w / size.clamp(min=torch.finfo(v.dtype).tiny), v
            coefficients += [alpha, size]
        alphas, betas = torch.stack(coefficients).cpu().double().numpy().reshape(-1, 2).T
        return v, before, alphas, betas

    return advance


def _ritz(alphas: np.ndarray, betas: np.ndarray) -> tuple[float, np.ndarray]:
    from scipy.linalg import eigh_tridiagonal

    if len(alphas) == 1:  # which SciPy 1.12 refuses
        return float(alphas[0]), np.ones(1)
    values, vectors = eigh_tridiagonal(alphas, betas[:-1], select="i", select_range=(0, 0), check_finite=False)
    return float(values[0]), vectors[:, 0]


def _reach(alphas: np.ndarray, betas: np.ndarray) -> float:
    return float(np.abs(alphas).max() + 2 * betas.max())


def _lower_bound(alphas: np.ndarray, betas: np.ndarray, estimate: float, n: int, eps: float) -> float:
    """The largest t below the Ritz values at which some |pⱼ(t)| has passed √n / FAILURE, less a rounding margin."""
    from scipy.linalg.lapack import dpttrf

    scale = _reach(alphas, betas)
    if scale == 0:
        return 0.0
    logs = np.log(np.maximum(betas, eps * scale))

    def excluded(margin: float) -> bool:
        shifted = alphas - estimate + margin
        pivots, _, failed = dpttrf(shifted, betas[:-1]) if len(alphas) > 1 else (shifted, None, 0)
        return not failed and np.cumsum(np.log(pivots) - logs).max() >= math.log(math.sqrt(n) / FAILURE)

    low, high = eps * scale, scale * math.sqrt(n) / FAILURE
    while high > BRACKET * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if excluded(middle) else (middle, high)
    return float(estimate - high - 16 * eps * scale)


def _chunks(
    advance: Recurrence, start: Tensor, sizes: Iterator[int]
) -> Iterator[tuple[Tensor, np.ndarray, np.ndarray]]:
    v, before, beta = start.clone(), torch.zeros_like(start), 0.0
    for size in sizes:
        v, before, alphas, betas = advance(v, before, beta, size)
        beta = float(betas[-1])
        yield v, alphas, betas


def least_eigenvalue(
    advance: Recurrence,
    like: Tensor,
    source: torch.Generator,
    enough: Callable[[float, float], bool],
    max_iter: int = 5000,
) -> LeastEigenvalue:
    """Run Lanczos on vectors such as `like` until `enough(lower, estimate)` holds, or for about `max_iter` steps."""
    start = torch.randn(like.numel(), generator=source, dtype=like.dtype, device="cpu").to(like.device)
    start /= torch.linalg.vector_norm(start)
    alphas, betas, eps = np.empty(0), np.empty(0), torch.finfo(like.dtype).eps
    share = 4 if len(start) < 100_000 else 32  # for long vectors a look costs less than a step too many
    sizes = iter(lambda: min(len(start), max(20, len(alphas) // share)), None)
    for _, new_alphas, new_betas in _chunks(advance, start, sizes):
        alphas, betas = np.append(alphas, new_alphas), np.append(betas, new_betas)
        if not np.isfinite(alphas.sum() + betas.sum()):
            return LeastEigenvalue(-math.inf, math.nan, len(alphas), lambda: start)
        exhausted = np.flatnonzero(betas <= eps * np.abs(alphas).max())
        if exhausted.size:
            alphas, betas = alphas[: exhausted[0] + 1], betas[: exhausted[0] + 1]
        estimate, weights = _ritz(alphas, betas)
        lower = _lower_bound(alphas, betas, estimate, len(start), eps)
        if exhausted.size or len(alphas) >= max_iter or enough(lower, estimate):
            break

    def vector() -> Tensor:
        total = start * weights[0]
        for weight, (v, _, _) in zip(weights[1:], _chunks(advance, start, iter(lambda: 1, None)), strict=False):
            total.add_(v, alpha=float(weight))
        return total / torch.linalg.vector_norm(total)

    return LeastEigenvalue(lower, estimate, len(alphas), vector, _reach(alphas, betas))
