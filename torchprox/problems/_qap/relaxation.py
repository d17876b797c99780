"""The semidefinite relaxation (75) of quadratic assignment, known only by its products with a factor.

Row (i, j) of the factor V stands for "item i takes place j", and Y = VVᵀ for vec(P) vec(P)ᵀ. The border of (75) is not
a variable: V is projected on the subspace in which all of its row sums and column sums are one vector u, so that
P = Vu is doubly stochastic once ‖u‖ = 1.
"""

import math

import torch
from torch import Tensor

from torchprox._core.points import split
from torchprox._programs.factored.model import QuadraticModel
from torchprox.linalg._reductions import norm

MAX_SIGNS = 400_000  # the most entries of Y that are held nonnegative


def _balanced(v: Tensor) -> Tensor:
    """The projection on equal row and column sums."""
    rows, columns = v.mean(1, keepdim=True), v.mean(0, keepdim=True)
    return (v - (rows - 2 * rows.mean(0, keepdim=True))).sub_(columns)


class Lifted(QuadraticModel):
    """X = Y / n, and the cost of an assignment is `worth` times the model's.

    The constraints are ‖u‖² = 1, diag Y = vec P, both partial traces equal to I, and Y ≥ 0 in the n × n blocks of the
    pairs of items with the heaviest flows.
    """

    trace, lanczos_steps = 1.0, 200

    def __init__(self, flows: Tensor, distances: Tensor) -> None:
        self.n = n = len(flows)
        self.size, self.max_rank = n * n, max(2, min((n - 1) ** 2 + 1, max(50_000 // n**2, 20), 160))
        self.terms = [((flows + sign * flows.T) / 2, (distances + sign * distances.T) / 2) for sign in (1, -1)]
        self.terms = [self.terms[0], *(pair for pair in self.terms[1:] if pair[0].any() and pair[1].any())]
        weights = (flows.abs() + flows.abs().T).triu(1).reshape(-1)
        heaviest = weights.argsort(descending=True, stable=True)[: min(int(weights.count_nonzero()), MAX_SIGNS // n**2)]
        self.first, self.second = heaviest // n, heaviest % n
        identity = torch.eye(n, dtype=flows.dtype, device=flows.device).reshape(-1) / n ** (3 / 2)
        parts = [flows.new_full((1,), 1 / n), flows.new_zeros(n * n), identity, identity]
        self.b, self.equalities = torch.cat([*parts, flows.new_zeros(len(heaviest) * n * n)]), 1 + 3 * n * n
        self.sizes = [1, 1, n * n, n * n, n * n, len(heaviest) * n * n]
        self.worth = n * (norm(flows) * norm(distances) or 1.0)
        self.terms = [(f * (n / self.worth), d) for f, d in self.terms]

    def assignments(self, u: Tensor) -> Tensor:
        """The factor as n × n × rank."""
        return _balanced(u.reshape(self.n, self.n, -1))

    def image(self, u: Tensor) -> Tensor:
        v = self.assignments(u)
        first, *rest = (d @ (f @ v.flatten(1)).view(v.shape) for f, d in self.terms)
        return torch.stack([v, sum(rest, first)])

    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        n, a, b = self.n, image[0], self.assignments(v)
        sum_a, sum_b = a[0].sum(0), b[0].sum(0)
        diagonal = torch.linalg.vecdot(a, b) - (a @ sum_b + b @ sum_a) / 2
        items = a.flatten(1) @ b.flatten(1).T
        places = a.transpose(0, 1).flatten(1) @ b.transpose(0, 1).flatten(1).T
        signs = torch.bmm(a[self.first], b[self.second].mT)
        signs = signs.neg_() if u is v else signs.baddbmm_(b[self.first], a[self.second].mT, beta=-0.5, alpha=-0.5)
        traces = [(t + t.T) / (2 * math.sqrt(n)) for t in (items, places)]
        parts = [torch.dot(image[1].reshape(-1), b.reshape(-1)), torch.dot(sum_a, sum_b), diagonal, *traces, signs]
        return torch.cat([part.reshape(-1) for part in parts])

    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        n, a = self.n, image[0]
        cost, corner, diagonal, items, places, signs = split(weights, self.sizes)
        items, places = ((t.view(n, n) + t.view(n, n).T) / (2 * math.sqrt(n)) for t in (items, places))
        total, diagonal, signs = a[0].sum(0), diagonal.view(n, n, 1), signs.view(-1, n, n)
        out = torch.addcmul(cost * image[1], diagonal, a - total / 2)
        out += (items @ a.flatten(1)).view(a.shape) + places @ a
        out += (corner * total - (diagonal * a).sum((0, 1)) / 2) / n
        out.index_add_(0, self.first, signs @ a[self.second], alpha=-0.5)
        out.index_add_(0, self.second, signs.mT @ a[self.first], alpha=-0.5)
        return _balanced(out).reshape(u.shape)
