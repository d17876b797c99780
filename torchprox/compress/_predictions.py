"""What in a model's output are its predictions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._core.points import promote
from torchprox._weights.capture.batches import tensors_in
from torchprox._weights.capture.padding import Padding


class Predictions(NamedTuple):
    """If they `are_logits`, the classes lie along the last dim."""

    values: Tensor
    are_logits: bool


def predictions_in(output: Any) -> Predictions | None:
    """A mapping names its logits. Otherwise the first real tensor counts, as logits if it has two or three dims."""
    is_mapping = isinstance(output, Mapping)
    has_logits = is_mapping and "logits" in output
    real = [t for t in tensors_in(output["logits"] if has_logits else output) if t.is_floating_point()]
    if not real:
        return None
    has_classes = real[0].ndim in (2, 3) and real[0].shape[-1] > 1
    return Predictions(real[0], has_classes and (has_logits or not is_mapping))


def _comparable(found: Predictions | None, dense: Predictions | None, padding: Padding) -> list[Tensor] | None:
    if found is None or dense is None or found.values.shape != dense.values.shape:
        return None
    return [promote(padding.rows(torch.atleast_1d(p.values))) for p in (found, dense)]


def quadratic_change(found: Predictions | None, dense: Predictions | None, padding: Padding) -> float:
    """The squared distance, for logits in the metric of the Fisher information. Unlike `divergence` it adds up over
    independent errors, even where the model is very sure."""
    if (rows := _comparable(found, dense, padding)) is None:
        return 0.0
    change = rows[0] - rows[1]
    if not dense.are_logits:  # type: ignore[union-attr]
        return float(change.square().sum())
    chances = rows[1].softmax(1)
    change = change.where(chances > 0, 0.0)
    return float((chances * (change - (chances * change).sum(1, keepdim=True)).square()).sum())


def divergence(found: Predictions | None, dense: Predictions | None, padding: Padding) -> float:
    """Kullback and Leibler's for logits, and otherwise the squared distance. It is 0 for what cannot be compared."""
    rows = _comparable(found, dense, padding)
    if rows is None or not dense.are_logits:  # type: ignore[union-attr]
        return quadratic_change(found, dense, padding)
    own, wanted = rows
    chances = wanted.softmax(1)
    return float((chances * (wanted.log_softmax(1) - own.log_softmax(1))).where(chances > 0, 0.0).sum())
