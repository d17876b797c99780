"""What is known of one layer's inputs and outputs, as a least-squares problem for its weight."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

DEAD = 1e-3  # the spread that an input without any stands for, beside the median one
FAINT = 0.03  # the least spread for a live input that also adds little to the outputs, beside the median one
BAND = 256  # columns of the Gram matrix in one product, so that only its upper half is computed


@dataclass
class Cutting:
    """How a weight, which its set sees in the shape `seen`, is cut into parts that each have a Gram matrix.

    Its outputs form `groups`, as in a grouped convolution. Its inputs form `blocks` of equal width, which are taken to
    be uncorrelated with each other. Zeros fill up the last block.
    """

    seen: torch.Size
    dtype: torch.dtype
    groups: int = 1
    blocks: int = 1

    def cut(self, weight: Tensor) -> Tensor:
        """The parts, as (groups × blocks, outputs, width)."""
        return cut_inputs(weight.reshape(self.groups, self.seen[0] // self.groups, -1), self.blocks)

    def whole(self, parts: Tensor) -> Tensor:
        """The inverse of `cut`."""
        rows = parts.unflatten(0, (self.groups, self.blocks)).transpose(1, 2).flatten(2)
        return rows[..., : self.seen[1:].numel()].reshape(self.seen)


@dataclass
class LayerStatistics:
    """min ⟨V, V gram⟩/2 − ⟨V, pull⟩ over V = weight × scale, for a batch of the layout's parts.

    `dense` is the weight as it is. `outputs` multiplies the errors of the outputs: it has a factor for each, or for a
    rank the Cholesky factors of the blocks of a metric.
    """

    gram: Tensor
    pull: Tensor
    scale: Tensor
    dense: Tensor
    layout: Cutting
    outputs: Tensor | None = None

    def only(self, kept: Tensor) -> "LayerStatistics":
        """The problem whose solution uses only the inputs that `kept` marks, as (parts, 1, width)."""
        gram = self.gram * (kept & kept.mT)
        gram.diagonal(0, 1, 2).copy_(self.gram.diagonal(0, 1, 2))
        return replace(self, gram=gram, pull=self.pull * kept, dense=self.dense * kept)

    def weighted(self, matrix: Tensor) -> Tensor:
        """A matrix or kernel, with each output multiplied by its factor."""
        return matrix if self.outputs is None else by_output(matrix, self.outputs)

    def loss_of(self, change: Tensor) -> float:
        """That of a change of the weight, in parts."""
        weighted = self.layout.cut(self.weighted(self.layout.whole(change * self.scale)))
        return float((weighted @ self.gram * weighted).sum())


def cut_inputs(rows: Tensor, blocks: int) -> Tensor:
    """(groups, rows, inputs) as (groups × blocks, rows, width)."""
    if blocks == 1:
        return rows
    padded = torch.nn.functional.pad(rows, (0, -rows.shape[2] % blocks))
    return padded.unflatten(2, (blocks, -1)).transpose(1, 2).flatten(0, 1)


def by_output(matrix: Tensor, factors: Tensor) -> Tensor:
    """A matrix or kernel, with each output multiplied by its factor."""
    return matrix * factors.view(-1, *[1] * (matrix.ndim - 1))


def add_to_gram(gram: Tensor, rows: Tensor) -> None:
    """Add rowsᵀ rows to the upper half of `gram`."""
    for start in range(0, rows.shape[2], BAND):
        gram[:, start : start + BAND, start:].baddbmm_(rows[..., start : start + BAND].mT, rows[..., start:])


def damping_for(inputs: int, rows: float, always: float, scarcity: float) -> float:
    """The pull to the dense weight, as a share of each input's variance. It is stronger when rows are few."""
    return always + scarcity * min(1.0, inputs / max(rows, 1))


def _trusted_squares(squares: Tensor, live: Tensor, weight: Tensor) -> Tensor:
    """An input that hardly showed in the batches may be large in others, so a fit must not give it a huge weight.

    One that is merely in small units has large weights already, and counts as it is.
    """
    if not live.any():
        return torch.full_like(squares, DEAD**2)
    columns, typical = weight.square().sum(1, keepdim=True), squares[live].median()
    by_outputs = ((squares * columns)[live].median() / columns).nan_to_num(torch.inf)
    return squares.maximum(FAINT**2 * by_outputs.minimum(typical)).where(live, DEAD**2 * typical)


def damped(
    gram: Tensor,
    cross: Tensor,
    weight: Tensor,
    layout: Cutting,
    share: float,
    rounding: Any = 0.0,
    equilibrate: bool = True,
) -> LayerStatistics:
    """The problem min ‖X Wᵀ − Y‖² from gram = XᵀX and cross = YᵀX, with a pull to `weight` by `damping_for`'s share.

    An input whose square is not above `rounding` counts as dead. With `equilibrate` the result has a unit diagonal,
    and otherwise one scale for all inputs.
    """
    squares = gram.diagonal(0, 1, 2)[:, None]
    live = squares > rounding
    seen, squares = squares * live, _trusted_squares(squares, live, weight)
    damping = squares * share
    scale = squares.sqrt() if equilibrate else squares.mean().sqrt().expand_as(squares)
    gram = gram * (live & live.mT)  # what a dead input shares with others is rounding too
    gram.diagonal(0, 1, 2).copy_((squares + damping)[:, 0])
    pull = cross * live + weight * (damping + (squares - seen))
    return LayerStatistics(gram.div_(scale).div_(scale.mT), pull / scale, scale, weight, layout)
