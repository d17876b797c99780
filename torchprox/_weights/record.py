"""What a layer's weight was made from, which the layer keeps for `shrink`, `save` and `export`.

A record may be out of date, so whoever uses one has to check it against the weight. A mask needs no record, since the
zeros show it.
"""

from typing import Any, NamedTuple

from torch import Tensor, nn

from torchprox._core.operator import GridShape
from torchprox._weights.layers import matrix_of, swapped_groups
from torchprox.functional._low_bits.grids import Grids
from torchprox.linalg._exact_product import exact_product
from torchprox.sets._sparse_low_rank import KNOWN_FACTORS, Factors

# A copy or a pickle of the layer takes these along, and its state dict does not. They hold only plain data, so that
# such a pickle opens without torchprox.
ATTRIBUTES = "_torchprox_factors", "_torchprox_grids"

GridRecord = tuple[Tensor, Tensor, int, int | None]
"""The scales and the zero points as (outputs, groups), the bits, and the length of a group or None for whole rows."""


class Record(NamedTuple):
    """Of a matrix with its outputs first: the factors of its low-rank part, and the grids that it lies on."""

    factors: Factors | None = None
    grids: GridRecord | None = None


def grid_record(grids: Grids, shape: GridShape, outputs: int) -> Record:
    """From a grid for each group. One that steps over zero becomes a grid of half the spacing, which has a zero."""
    if grids.floats is not None:  # any dtype holds its values, from which the scales are found again
        return Record()
    fineness = 2 if grids.halves else 1
    bits = max(1, (fineness * grids.top).bit_length())
    zeros = -grids.lowest if shape.lowest is None else grids.lowest.new_full(grids.lowest.shape, 2 ** (bits - 1))
    return Record(
        grids=((grids.scale / fineness).view(outputs, -1), zeros.short().view(outputs, -1), bits, shape.group)
    )


def remember(layer: nn.Module, key: str, record: Record) -> None:
    """Give one of the layer's weights a new record, which stays on the host."""
    for attribute, entry in zip(ATTRIBUTES, record, strict=True):
        known = {name: old for name, old in vars(layer).pop(attribute, {}).items() if name != key}
        if entry is not None:
            known[key] = tuple(part.cpu() if isinstance(part, Tensor) else part for part in entry)
        if known:
            vars(layer)[attribute] = known
    if (factors := recalled(layer, key).factors) is not None:
        left, right = factors
        KNOWN_FACTORS[getattr(layer, key)] = (right.T, left.T) if swapped_groups(layer) else (left, right)


def recalled(layer: nn.Module, key: str = "weight") -> Record:
    """The record of one of the layer's weights, which is empty if it has none."""
    return Record(*(vars(layer).get(attribute, {}).get(key) for attribute in ATTRIBUTES))


def cut_record(layer: nn.Module, side: str, kept: Tensor) -> None:
    """Keep the record of a layer that has lost some of its "inputs" or "outputs"."""
    factors, grids = recalled(layer)
    if factors is not None:
        left, right = factors
        if side == "outputs" and len(left) == len(kept):
            factors = left[kept], right
        elif side == "inputs" and right.shape[1] % len(kept) == 0:
            factors = left, right[:, kept.repeat_interleave(right.shape[1] // len(kept))]
    if grids is not None and side == "outputs" and len(grids[0]) == len(kept):
        grids = grids[0][kept], grids[1][kept], grids[2], grids[3]
    remember(layer, "weight", Record(factors, grids))


def sparse_and_factors(layer: Any) -> tuple[Tensor, Factors] | None:
    """The layer's matrix, outputs first, as what its factors leave of it and those factors."""
    matrix, factors = matrix_of(layer), recalled(layer).factors
    if factors is None or (len(factors[0]), factors[1].shape[1]) != matrix.shape:
        return None
    left, right = (factor.to(matrix.device) for factor in factors)
    return matrix - exact_product(left, right, matrix.dtype), (left.to(matrix), right.to(matrix))
