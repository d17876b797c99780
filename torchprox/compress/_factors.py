"""The factors that a layer's weight was made from. The sum of a sparse part and a low rank does not show them."""

from typing import Any

from torch import Tensor, nn

from torchprox._parameters.layers import swapped_groups
from torchprox.linalg._exact_product import exact_product
from torchprox.nn._factorize import matrix_of
from torchprox.sets._sparse_low_rank import KNOWN_FACTORS, Factors

ATTRIBUTE = "_torchprox_factors"  # a copy or a pickle of the layer takes it along, and its state dict does not


def remember(layer: nn.Module, key: str, factors: Factors | None) -> None:
    """Note the factors of one of the layer's weights, outputs first, or that it has none."""
    known = {name: pair for name, pair in vars(layer).pop(ATTRIBUTE, {}).items() if name != key}
    if factors is not None:
        known[key] = left, right = factors[0].cpu(), factors[1].cpu()
        KNOWN_FACTORS[getattr(layer, key)] = (right.T, left.T) if swapped_groups(layer) else (left, right)
    if known:
        vars(layer)[ATTRIBUTE] = known


def recalled(layer: nn.Module, key: str = "weight") -> Factors | None:
    """They may be out of date, so whoever uses them has to look at what they leave of the weight."""
    return vars(layer).get(ATTRIBUTE, {}).get(key)


def cut_factors(layer: nn.Module, side: str, kept: Tensor) -> None:
    """Keep the factors of a layer that has lost some of its "inputs" or "outputs"."""
    if (factors := recalled(layer)) is not None:
        left, right = factors
        if side == "outputs" and len(left) == len(kept):
            remember(layer, "weight", (left[kept], right))
        elif side == "inputs" and right.shape[1] % len(kept) == 0:
            remember(layer, "weight", (left, right[:, kept.repeat_interleave(right.shape[1] // len(kept))]))


def sparse_and_factors(layer: Any) -> tuple[Tensor, Factors] | None:
    """The layer's matrix, outputs first, as what its factors leave of it and those factors."""
    matrix, factors = matrix_of(layer), recalled(layer)
    if factors is None or (len(factors[0]), factors[1].shape[1]) != matrix.shape:
        return None
    left, right = (factor.to(matrix.device) for factor in factors)
    return matrix - exact_product(left, right, matrix.dtype), (left.to(matrix), right.to(matrix))
