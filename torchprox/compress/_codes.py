"""The integer codes of a quantized weight, from its layer's record or else from its values."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchprox._core import checks
from torchprox._core.points import promote, work_dtype
from torchprox._weights.layers import matrix_of
from torchprox._weights.record import GridRecord, recalled
from torchprox.compress._float_codes import FloatCodes, find_floats
from torchprox.functional._low_bits.grids import Grids, from_groups, in_groups, may_lie_on_grids, recover

MOST_BITS = 8
SHORTEST, LONGEST_UNEVEN = 8, 512  # groups that are tried: divisors of the row, and multiples of the shortest
PROBED_ROWS, PROBED_GROUPS = 64, 8
SAMPLED_GROUPS = 128  # after the probe, since a few short groups of a half type often lie on fine grids by chance
FEWEST_NONZEROS = 3  # in a group, on average


class _Triple(NamedTuple):
    codes: Tensor
    scales: Tensor
    zero_points: Tensor


class Codes(_Triple):
    """The tuple (codes, scales, zero_points) of a matrix with a row for each output: weight = scale × (code − zero).

    Attributes:
        codes: Integers from 0 to 2^bits − 1, as (outputs, inputs).
        scales: One for each group, as (outputs, groups).
        zero_points: One of the codes for each group, as (outputs, groups).
        bits: Those of a code.
        group: The length of a group. The last one of a row may be shorter.

    Examples:
        >>> layer = torch.nn.Linear(4, 1)
        >>> layer.weight.data = torch.tensor([[-0.5, 0.0, 0.5, 1.0]])
        >>> found = tp.compress.codes(layer)
        >>> found.bits, found.group, found.matrix().tolist()
        (2, 4, [[-0.5, 0.0, 0.5, 1.0]])
    """

    bits: int
    group: int

    @classmethod
    def of(cls, codes: Tensor, scales: Tensor, zero_points: Tensor, bits: int, group: int) -> "Codes":
        """From all five attributes."""
        found = cls(codes.to(torch.int16), scales, zero_points.to(torch.int16))
        found.bits, found.group = bits, group
        return found

    def fit_in(self, dtype: torch.dtype) -> bool:
        """Whether the dtype holds the scales, but for the rounding that a cast has given the weights too."""
        return torch.allclose(self.scales.to(dtype).to(self.scales), self.scales, torch.finfo(dtype).eps, 0)

    def matrix(self) -> Tensor:
        """The weight, in the dtype of the scales."""
        steps = in_groups(self.codes, self.group) - self.zero_points.reshape(-1, 1)
        return from_groups(steps * self.scales.reshape(-1, 1), self.codes.shape[1])


def with_group(found: Codes, group: int) -> Codes:
    """The same weight in shorter groups, whose length has to divide that of the present ones."""
    count = -(-found.codes.shape[1] // group)
    scales, zeros = (t.repeat_interleave(-(-found.group // group), 1)[:, :count] for t in found[1:])
    return Codes.of(found.codes, scales, zeros, found.bits, group)


def _lengths(matrix: Tensor) -> list[int]:
    """Groups with hardly a nonzero each lie on some grid whatever their values, so those are not tried."""
    width, density = matrix.shape[1], int(matrix.count_nonzero()) / matrix.numel()
    uneven = range(SHORTEST, min(width, LONGEST_UNEVEN + 1), SHORTEST)
    shorter = {*uneven, *(n for n in range(SHORTEST, width) if width % n == 0)} - {width}
    return [width, *sorted((n for n in shorter if n * density >= FEWEST_NONZEROS), reverse=True)]


def _most_varied(groups: Tensor) -> Tensor:
    variety = groups.sort()[0].diff().count_nonzero(1)
    return groups[variety.topk(min(len(groups), PROBED_GROUPS))[1]]


def _grids(groups: Tensor, probe: Tensor, most_bits: int) -> Iterator[tuple[int, Grids]]:
    """Guesses with ever more bits. One zero point for all groups comes first, since some kernels need that."""
    if ((probe == 0) | (probe.abs() == probe.abs().amax(1, keepdim=True))).all():  # ±s and 0, with any digits in s
        sizes = promote(groups).abs().amax(1, keepdim=True)
        yield 2, Grids(sizes.where(sizes > 0, 1.0), torch.full_like(sizes, -2), 3)
    sample = groups[:: max(1, len(groups) // SAMPLED_GROUPS)]
    for bits in range(1, most_bits + 1):
        for lowest in (-(2 ** (bits - 1)), None):
            if all(recover(part, 2**bits - 1, lowest)[1].all() for part in (probe, sample)):
                yield bits, recover(groups, 2**bits - 1, lowest)[0]


def _on_grids(matrix: Tensor, grids: Grids, bits: int, length: int) -> Codes | None:
    """The codes on these grids, if they give the matrix exactly."""
    rows, width = matrix.shape
    steps = from_groups(grids.steps(promote(in_groups(matrix, length))) - grids.lowest, width)
    found = Codes.of(steps, grids.scale.view(rows, -1), -grids.lowest.view(rows, -1), bits, length)
    return found if torch.equal(found.matrix().to(matrix.dtype), matrix) else None


def recorded_codes(matrix: Tensor, record: GridRecord | None) -> Codes | None:
    """The codes on the grids of a record, if the matrix still lies on those."""
    if record is None or not matrix.numel():
        return None
    (scales, zeros, bits, group), (rows, width) = record, matrix.shape
    length = min(group or width, width)
    if bits > MOST_BITS or scales.shape != (rows, -(-width // length)):
        return None
    scales, zeros = (part.to(matrix.device, work_dtype(matrix.dtype)).reshape(-1, 1) for part in (scales, zeros))
    # The scale of a group of zeros may be too small for a half type to hold.
    scales = scales.where(in_groups(matrix, length).any(1, keepdim=True), 1.0)
    return _on_grids(matrix, Grids(scales, -zeros, 2**bits - 1), bits, length)


def _searched(matrix: Tensor, group: int | None, most_bits: int) -> Codes | None:
    rows, width = matrix.shape
    fullest = matrix[matrix.count_nonzero(1).topk(min(rows, PROBED_ROWS))[1]]
    for length in [min(group, width)] if group else _lengths(matrix):
        parts = fullest[:, :length], fullest  # most lengths fail on the first group already
        if not all(may_lie_on_grids(in_groups(promote(part), length), 2**most_bits - 1).all() for part in parts):
            continue
        groups = in_groups(matrix, length)
        probe = _most_varied(in_groups(promote(fullest), length)).to(matrix.dtype)
        for bits, grids in _grids(groups, probe, most_bits):
            if (found := _on_grids(matrix, grids, bits, length)) is not None:
                return found
    return None


def find_codes(matrix: Tensor, record: GridRecord | None, group: int | None = None) -> Codes | None:
    """The record's codes, or else those with the longest groups and then the fewest bits that give the matrix."""
    if not matrix.numel() or not matrix.is_floating_point() or not matrix.isfinite().all():
        return None
    found = recorded_codes(matrix, record)
    if found is not None and found.group == min(group or found.group, matrix.shape[1]):
        return found
    found = _searched(matrix, group, MOST_BITS)
    if found is not None and found.bits == MOST_BITS and matrix.itemsize == 2:
        # A half type has so few digits that several coarse grids in a row can pass for one fine grid.
        return _searched(matrix, group, MOST_BITS // 2) or found
    return found


def find_grid(matrix: Tensor, record: GridRecord | None) -> Codes | FloatCodes | None:
    """The record's codes, or else the integers or the floats that have fewer bits."""
    if (recorded := recorded_codes(matrix, record)) is not None:
        return recorded
    floats = find_floats(matrix) if matrix.numel() and matrix.is_floating_point() else None
    whole = find_codes(matrix, None)
    return floats if whole is None or (floats is not None and floats.bits < whole.bits) else whole


def codes(layer: nn.Module, group: int | None = None) -> Codes:
    """The integer codes, scales and zero points of a layer that `one_shot`, training or a projection has quantized.

    Each weight is scale × (code − zero point), rounded to the layer's dtype. They come from the record that
    `one_shot` or training has left on the layer, and are otherwise searched for in the weight's values.

    Args:
        layer: A linear layer, a convolution, an embedding or a `QuantizedLinear`.
        group: The length of a group. By default it is that of the record, or the longest that fits, and at least 8.

    Returns:
        A `Codes`, which unpacks as (codes, scales, zero_points).

    Examples:
        >>> layer = torch.nn.Linear(4, 1)
        >>> layer.weight.data = torch.tensor([[-0.5, 0.0, 0.5, 1.0]])
        >>> [part.tolist() for part in tp.compress.codes(layer)]
        [[[0, 1, 2, 3]], [[0.5]], [[1]]]
    """
    group = None if group is None else checks.integer(group, "group", 1)
    if hasattr(layer, "unpacked") and group is None:
        return layer.unpacked()  # type: ignore[operator]
    weight = getattr(layer, "weight", None)
    if not isinstance(layer, nn.Module) or not isinstance(weight, Tensor) or weight.ndim < 2:
        raise TypeError(f"layer must be a module with a weight matrix or kernel, got {type(layer).__name__}")
    if (found := find_codes(matrix_of(layer), recalled(layer).grids, group)) is None:
        raise ValueError(f"layer must have a quantized weight, as tp.sets.Quantized gives, and {layer} has none")
    return found
