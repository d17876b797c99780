"""Putting tensors that have several sets into all of them."""

import warnings
from collections.abc import Sequence

from torchprox._core.iterate import ConvergenceWarning
from torchprox._kernels import on_host
from torchprox._weights.shards import gathered
from torchprox.linalg._iterative.momentum import Momentum
from torchprox.optim._inner import searches_lines
from torchprox.optim._rules.base import Rule

MAX_ROUNDS = 2000
RESTART = 100  # rounds after which the momentum starts again, so that it cannot keep a cycle going


def _met_in_one_round(rules: Sequence[Rule]) -> bool:
    """Whether a step has left the weights in all sets. Masks come last, and cannot undo a set that zeros survive."""
    others = [rule for rule in rules if rule.name != "mask"]
    weights = [w for rule in others for w in rule.weights]
    sure = all(rule.space.survives_zeroing and not searches_lines(rule.optimizer) for rule in rules)
    return sure and len(set(weights)) == len(weights)


def intersect(rules: Sequence[Rule]) -> None:
    """Alternating projections, with Nesterov's momentum for sets that meet at a small angle."""
    weights = list(dict.fromkeys(w for rule in rules for w in rule.weights))
    if not all(map(on_host, weights)) and _met_in_one_round(rules):
        return
    previous, momenta = weights, [Momentum() for _ in weights]
    for done in range(MAX_ROUNDS):
        missed = [rule.space for rule in rules if not rule.constraint.holds()]
        if not missed or any(gathered(w.isnan().sum()) for w in weights):
            return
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
