"""What in a model's output are its predictions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._core.points import promote
from torchprox._weights.capture.batches import tensors_in
from torchprox._weights.capture.padding import Padding

# What transformers returns beside its predictions: inner values, which those depend on, and what depends on them.
INNER = "loss", "past_key_values", "hidden_states", "attentions", "_last_hidden_state", "router_logits"


class Predictions(NamedTuple):
    """One of a model's outputs. If they `are_logits`, the classes lie along the last dim."""

    values: Tensor
    are_logits: bool

    def unit(self) -> Tensor | float:
        """The length of a typical row, so that outputs in other units count alike. Logits have none."""
        if self.are_logits:
            return 1.0
        length = promote(torch.atleast_1d(self.values.detach())).square().sum(-1).mean().sqrt()
        return length.where(length > 0, 1.0)


def predictions_in(output: Any) -> list[Predictions]:
    """Its real tensors. Those with two or three dims are logits, unless a mapping has another name for them."""
    parts = [("logits", output)]
    if isinstance(output, Mapping):
        parts = [(str(name), part) for name, part in output.items()]
        parts = [(name, part) for name, part in parts if not name.endswith(INNER)] or parts
    found = [
        Predictions(t, "logits" in name and t.ndim in (2, 3) and t.shape[-1] > 1)
        for name, part in parts
        for t in tensors_in(part)
        if t.is_floating_point() and t.numel()
    ]
    return [own for own in found if own.values.ndim] or found


def _quadratic(own: Tensor, wanted: Tensor, are_logits: bool) -> float:
    change = own - wanted
    if not are_logits:
        return float(change.square().sum())
    chances = wanted.softmax(1)
    change = change.where(chances > 0, 0.0)
    return float((chances * (change - (chances * change).sum(1, keepdim=True)).square()).sum())


def _kullback_leibler(own: Tensor, wanted: Tensor, are_logits: bool) -> float:
    if not are_logits:
        return _quadratic(own, wanted, False)
    chances = wanted.softmax(1)
    return float((chances * (wanted.log_softmax(1) - own.log_softmax(1))).where(chances > 0, 0.0).sum())


def _total(distance: Any, found: list[Predictions], dense: list[Predictions], padding: Padding) -> float:
    """Over the outputs that can be compared."""
    total = 0.0
    for own, wanted in zip(found, dense, strict=False):
        if own.values.shape == wanted.values.shape:
            rows = (promote(padding.rows(torch.atleast_1d(p.values))) / wanted.unit() for p in (own, wanted))
            total += distance(*rows, wanted.are_logits)
    return total


def quadratic_change(found: list[Predictions], dense: list[Predictions], padding: Padding) -> float:
    """The squared distance, for logits in the metric of the Fisher information. Unlike `divergence` it adds up over
    independent errors, even where the model is very sure."""
    return _total(_quadratic, found, dense, padding)


def divergence(found: list[Predictions], dense: list[Predictions], padding: Padding) -> float:
    """Kullback and Leibler's for logits, and otherwise the squared distance."""
    return _total(_kullback_leibler, found, dense, padding)
