"""Trying several divisions of a budget in full, which a small network can afford."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._core.points import promote
from torchprox._parameters.team import Team
from torchprox.compress._capture.batches import call
from torchprox.compress._capture.padding import Padding
from torchprox.compress._predictions import Predictions, predictions_in

CANDIDATES = 20
MOST_MATRICES, MOST_ENTRIES = 8, 300_000  # in a network that counts as small
MOST_INPUTS = 1 << 21  # numbers in all batches together


def is_small(weights: list[Tensor], input_entries: int) -> bool:
    """Whether all of the candidates together take seconds."""
    entries = sum(map(torch.numel, weights))
    return len(weights) <= MOST_MATRICES and entries <= MOST_ENTRIES and input_entries <= MOST_INPUTS


def _divergence(found: Predictions, dense: Predictions, padding: Padding) -> Tensor:
    """Kullback and Leibler's for logits, and otherwise the squared distance."""
    own, wanted = (promote(padding.rows(torch.atleast_1d(p.values))) for p in (found, dense))
    if not dense.are_logits:
        return (own - wanted).square().sum()
    return (wanted.softmax(1) * (wanted.log_softmax(1) - own.log_softmax(1))).nan_to_num(0.0).sum()


def best_candidate(
    model: Any, batches: list[Any], attempt: Callable[[int], Any], undo: Callable[[], None], team: Team
) -> int:
    """The number of the attempt that changes the model's predictions least. The model ends as it was."""
    dense = [predictions_in(call(model, batch)) for batch in batches]
    losses = torch.zeros(CANDIDATES, dtype=torch.float64, device="cpu")
    for candidate in range(CANDIDATES):
        try:
            attempt(candidate)
            for batch, wanted in zip(batches, dense, strict=True):
                found = predictions_in(call(model, batch))
                if found is not None and wanted is not None and found.values.shape == wanted.values.shape:
                    losses[candidate] += float(_divergence(found, wanted, Padding(model, batch)))
        finally:
            undo()
    return int(team.total(losses).nan_to_num(torch.inf).argmin())
