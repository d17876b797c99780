"""Putting tensors that have several sets into all of them."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox._core.iterate import ConvergenceWarning
from torchprox._core.points import doubled
from torchprox._kernels import on_host
from torchprox._weights.shards import gathered, shard
from torchprox.linalg._decompositions import orthonormal, thin_svd
from torchprox.linalg._iterative.momentum import Momentum
from torchprox.optim._inner import searches_lines
from torchprox.optim._rules.base import Rule

MAX_ROUNDS = 2000
RESTART = 100  # rounds after which the momentum starts again, so that it cannot keep a cycle going
# A support and a rank often only touch, and projections then never arrive. After so many rounds, factors take over.
PATIENT_ROUNDS = 100
KEPT_WEIGHTS = [10 ** (-k / 2) for k in range(1, 29)]  # of the entries within the support, beside those outside it


def _met_in_one_round(rules: Sequence[Rule]) -> bool:
    """Whether a step has left the weights in all sets. Masks come last, and cannot undo a set that zeros survive."""
    others = [rule for rule in rules if rule.name != "mask"]
    weights = [w for rule in others for w in rule.weights]
    sure = all(rule.space.survives_zeroing and not searches_lines(rule.optimizer) for rule in rules)
    return sure and len(set(weights)) == len(weights)


def _within_mask(matrix: Tensor, mask: Tensor, rank: int) -> Tensor:
    """A nearby matrix of this rank that vanishes outside the mask, by weighted least squares for each factor in turn.

    A row can always become zero, so with a weight λ inside the mask what is left outside is under √λ of the matrix.
    """
    basis = thin_svd(matrix)[0][..., :rank]
    for kept in KEPT_WEIGHTS:
        for _ in range(2):
            matrix, mask = matrix.mH, mask.mT
            weights = torch.ones_like(matrix).masked_fill(mask, kept)
            gram = (weights @ (basis.conj()[..., None] * basis[..., None, :]).flatten(-2)).unflatten(
                -1, (basis.shape[-1], -1)
            )
            factor = torch.linalg.solve(gram.mT, (weights * matrix @ basis)[..., None])[..., 0]
            found, basis = factor @ basis.mH, orthonormal(factor)
    return found * mask


def _land_by_factors(rules: Sequence[Rule]) -> None:
    masked = {w for rule in rules if rule.name == "mask" for w in rule.weights}
    for rule in (rule for rule in rules if rule.structure.kind == "rank" and rule.structure.rank):
        for w, site in ((w, site) for w, site in rule.sites.items() if w in masked):
            matrix = site.rows(doubled(gathered(w.detach())))
            found = _within_mask(matrix, matrix != 0, rule.structure.rank or 0)
            w.copy_(shard(site.from_rows(found, w.shape).to(w.dtype).to(w.device), w))


def intersect(rules: Sequence[Rule]) -> bool:
    """Alternating projections, with Nesterov's momentum for sets that meet at a small angle. False if they fail."""
    weights = list(dict.fromkeys(w for rule in rules for w in rule.weights))
    if not all(map(on_host, weights)) and _met_in_one_round(rules):
        return True
    previous, momenta = weights, [Momentum() for _ in weights]
    for done in range(MAX_ROUNDS):
        missed = [rule.space for rule in rules if not rule.constraint.holds()]
        if not missed or any(gathered(w.isnan().sum()) for w in weights):
            return True
        if done % PATIENT_ROUNDS == PATIENT_ROUNDS - 1:
            _land_by_factors(rules)
            previous = weights
            continue
        current = [w.clone() for w in weights]
        for w, old, momentum in zip(weights, previous, momenta, strict=True):
            if done % RESTART <= 1:  # the first round is a jump, and no direction to keep
                momentum.restart()
            w.copy_(momentum.extrapolate(w, old))
        previous = current
        for rule in rules:
            rule.settle()
    message = f"the weights are still outside {missed} after {MAX_ROUNDS} rounds of projections; do the sets meet?"
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return False
