"""Putting tensors that have several sets into all of them."""

import warnings
from collections.abc import Sequence

from torchprox._core.iterate import ConvergenceWarning
from torchprox._parameters.shards import gathered
from torchprox.linalg._momentum import Momentum
from torchprox.optim._schemes.base import Scheme

MAX_ROUNDS = 2000
RESTART = 100  # rounds after which the momentum starts again, so that it cannot keep a cycle going


def intersect(schemes: Sequence[Scheme]) -> None:
    """Alternating projections, with Nesterov's momentum for sets that meet at a small angle."""
    weights = list(dict.fromkeys(w for scheme in schemes for w in scheme.weights))
    previous, momenta = weights, [Momentum() for _ in weights]
    for done in range(MAX_ROUNDS):
        missed = [scheme.space for scheme in schemes if not scheme.constraint.holds()]
        if not missed or any(gathered(w.isnan().sum()) for w in weights):
            return
        current = [w.clone() for w in weights]
        for w, old, momentum in zip(weights, previous, momenta, strict=True):
            if done % RESTART <= 1:  # the first round is a jump, and no direction to keep
                momentum.restart()
            w.copy_(momentum.extrapolate(w, old))
        previous = current
        for scheme in schemes:
            scheme.settle()
    message = f"the weights are still outside {missed} after {MAX_ROUNDS} rounds of projections; do the sets meet?"
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
