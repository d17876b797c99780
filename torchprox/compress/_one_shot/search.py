"""Trying several divisions of a budget in full, which a small network can afford."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._weights.capture.batches import call
from torchprox._weights.capture.padding import Padding
from torchprox._weights.team import Team
from torchprox.compress._predictions import divergence, predictions_in

CANDIDATES = 20
MOST_MATRICES, MOST_WEIGHTS = 8, 300_000  # in a network that counts as small
MOST_INPUTS = 1 << 21  # numbers in all batches together


def is_small(weights: list[Tensor], input_entries: int) -> bool:
    """Whether all of the candidates together take seconds."""
    entries = sum(map(torch.numel, weights))
    return len(weights) <= MOST_MATRICES and entries <= MOST_WEIGHTS and input_entries <= MOST_INPUTS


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
                losses[candidate] += divergence(predictions_in(call(model, batch)), wanted, Padding(model, batch))
        finally:
            undo()
    return int(team.total(losses).nan_to_num(torch.inf).argmin())
