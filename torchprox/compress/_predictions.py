"""What in a model's output are its predictions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torchprox.compress._capture.batches import tensors_in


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
