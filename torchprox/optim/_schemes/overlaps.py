"""Putting tensors that have several sets into all of them."""

import warnings
from collections.abc import Sequence

from torchprox._core.iterate import ConvergenceWarning
from torchprox._kernels import on_host
from torchprox._parameters.shards import gathered
from torchprox.linalg._momentum import Momentum
from torchprox.optim._inner import searches_lines
from torchprox.optim._schemes.base import Scheme
from torchprox.optim._schemes.masking import Masking

MAX_ROUNDS = 2000
RESTART = 100  # rounds after which the momentum starts again, so that it cannot keep a cycle going


def _met_in_one_round(schemes: Sequence[Scheme]) -> bool:
    """Whether a step has left the weights in all sets. Masks come last, and cannot undo a set that zeros survive."""
    others = [scheme for scheme in schemes if not isinstance(scheme, Masking)]
    weights = [w for scheme in others for w in scheme.weights]
    sure = all(scheme.space.survives_zeroing and not searches_lines(scheme.optimizer) for scheme in schemes)
    return sure and len(set(weights)) == len(weights)


def intersect(schemes: Sequence[Scheme]) -> None:
    """Alternating projections, with Nesterov's momentum for sets that meet at a small angle."""
    weights = list(dict.fromkeys(w for scheme in schemes for w in scheme.weights))
    if not all(map(on_host, weights)) and _met_in_one_round(schemes):
        return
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
