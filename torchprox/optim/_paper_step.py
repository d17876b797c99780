"""Update (3) of Keys, Zhou and Lange, "Proximal distance algorithms: theory and practice", around an inner step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._core.points import promote
from torchprox._weights.batches import on_device_of
from torchprox.optim._inner import groups_of, rate
from torchprox.optim._rules.pairs import Pairs
from torchprox.solvers._methods.distance import penalized_step


def _anchors(pairs: Pairs) -> dict[Tensor, Tensor]:
    """For each constrained weight, the mean of its exact projections on its sets."""
    targets: dict[Tensor, list[Tensor]] = {}
    for pair in pairs:
        projections = pair.constraint.project([promote(w.detach()) for w in pair.constraint.weights])
        for weight, target in zip(pair.constraint.weights, projections, strict=True):
            targets.setdefault(weight, []).append(target)
    return {weight: sum(found[1:], found[0]) / len(found) for weight, found in targets.items()}


def paper_step(pairs: Pairs, inner_step: Callable[[], Any], rho: float) -> Any:
    """Returns the result of the inner step."""
    anchors = _anchors(pairs)
    with torch.enable_grad():
        loss = inner_step()
    pairs.run.schedule.tick()
    groups = groups_of(pairs.run.optimizer)
    for weight, anchor in anchors.items():
        weight.copy_(penalized_step(promote(weight), anchor, on_device_of(rate(groups[weight]), weight), rho))
    return loss
