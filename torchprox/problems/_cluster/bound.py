"""Lower bounds on the k-means cost, from the dual of Peng and Wei's relaxation.

With G the Gram matrix of the centred points, a partition costs tr G − ⟨G, X⟩ for an X ≥ 0 that is 11ᵀ/n plus a
projector of rank k − 1. So for any N ≥ 0 the cost is at least tr G − 1ᵀN1/n, less the k − 1 largest eigenvalues of the
centred G + N. The costs of disjoint samples add up to no more than that of the whole, so no large matrix is needed.
"""

import math
from itertools import islice

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core.loop import Loop
from torchprox.linalg._decompositions import eigenvalues
from torchprox.linalg._reductions import norm
from torchprox.solvers._methods.splitting import Splitting

SAMPLE, MOST_SAMPLES = 160, 12  # points in one sample, whose eigenvalues take milliseconds, and samples in a bound
STEPS, LOOK = 150, 10  # splitting steps for one sample, and between two looks at its bound
FAR = 2  # squared distances are cut at this many times the largest within a cluster: no cost rises, and steps converge
CLOSED = 1e-6  # a relative gap that is not worth more steps


def _centred(matrix: Tensor) -> Tensor:
    matrix = matrix - matrix.mean(0)
    return matrix - matrix.mean(1, keepdim=True)


def _less_top(total: float, spectrum: Tensor, k: int) -> float:
    """`total` less the k − 1 largest of an ascending spectrum, and less their rounding error."""
    rounding = 4 * k * len(spectrum) * torch.finfo(spectrum.dtype).eps * (abs(total) + norm(spectrum))
    return total - float(spectrum.flip(0)[: k - 1].clamp(min=0).sum()) - rounding


def _of_sample(z: Tensor, labels: Tensor, k: int, loop: Loop) -> float:
    if (n := len(z)) <= k:
        return 0.0
    squares, together = (
        torch.cdist(z, z, compute_mode="donot_use_mm_for_euclid_dist").square(),
        (labels[:, None] == labels).to(z),
    )
    gram = -_centred(squares.clamp(max=FAR * float((squares * together).max()))) / 2
    start, total = together / together.sum(0), float(gram.trace())
    cost = total - float((gram * start).sum())
    if cost <= 0:
        return 0.0

    def spectral(v: Tensor, gamma: float) -> Tensor:
        v = _centred(v.view(n, n) + gamma * gram)
        return (P.project_fantope(v - (norm(v) + 1) / n, k - 1) + 1 / n).reshape(-1)  # the shift keeps 1 out of it

    method, best = Splitting(spectral, lambda v, _: v.clamp(min=0), k / cost, convex=True), 0.0
    for state in islice(method.steps(start.reshape(-1)), LOOK - 1, STEPS, LOOK):
        signs = (-state.slope.view(n, n) - state.slope.view(n, n).T).clamp(min=0) / 2
        best = max(best, _less_top(total - float(signs.sum()) / n, eigenvalues(_centred(gram + signs)), k))
        if best >= (1 - CLOSED) * cost or loop.expired():
            break
    return best


def lower_bound(z: Tensor, labels: Tensor, k: int, loop: Loop, sampled: bool) -> float:
    """The bound for N = 0, or if `sampled` and better, the sum over samples that each take their share of a cluster."""
    if k == 1:
        return norm(z) ** 2
    gram = z.T @ z if len(z) > z.shape[1] else z @ z.T
    plain, count = _less_top(float(gram.trace()), eigenvalues(gram), k), math.ceil(len(z) / SAMPLE)
    if not sampled or count > MOST_SAMPLES:
        return max(plain, 0.0)
    order = labels.argsort(stable=True)
    samples = (order[i::count] for i in range(count) if not loop.expired())
    return max(plain, sum(_of_sample(z[rows], labels[rows], k, loop) for rows in samples), 0.0)
