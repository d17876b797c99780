"""The units of a program: factors for its rows and columns, its independent parts, and its variables' bounds."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchprox._programs.blocks import Interval
from torchprox._programs.program import Program, product
from torchprox._programs.sizes import ends_of
from torchprox.linalg._equilibration import components, entrywise_power, ruiz
from torchprox.linalg._maps import LinearMap, as_map

CROSSING = 1e-10  # of their sizes, by which two bounds may cross through rounding
ROUNDED = 1e-14  # of the largest entry of x, what a solve may leave between an entry and its bound


def magnitudes(matrix: Any) -> Any:
    """A program's matrix, with each entry's size in its place."""
    return entrywise_power(matrix, 1) if isinstance(matrix, LinearMap) else matrix if matrix is None else matrix.abs()


def _largest_of_batch(sizes: Any) -> Any:
    return sizes.amax(0) if isinstance(sizes, Tensor) and sizes.ndim > 2 else sizes


def _pattern(sizes: Any) -> Any:
    return as_map(sizes.sparse.sign(), device=sizes.device) if isinstance(sizes, LinearMap) else sizes.sign()


class Bounds:
    """The rows that `bound` single variables, each with its `column` and its `entry`, and the bounds that they give.

    These are the rows of an interval on x itself, or without one those of a shared D that have one entry.
    """

    def __init__(self, program: Program) -> None:
        (low, high), size, D = program.limits(), program.q.shape[1], program.D
        marks = [isinstance(block, Interval) for block in program.blocks]
        plain = [is_plain and mark for is_plain, mark in zip(program.is_plain, marks, strict=True)]
        marks = [i == plain.index(True) for i in range(len(plain))] if any(plain) else marks
        pieces = (low.new_full((block.size,), mark) for block, mark in zip(program.blocks, marks, strict=True))
        pattern, places = _pattern(_largest_of_batch(magnitudes(D))), torch.arange(size, device=low.device).to(low)
        is_shared = any(plain) or not isinstance(D, Tensor) or D.ndim == 2
        self.bound = (torch.cat(list(pieces)) * is_shared > 0) & (pattern @ torch.ones_like(places) == 1)
        self.column = (pattern @ places).long() * self.bound
        self.entry = product(D, torch.ones_like(program.q))[0].where(self.bound, 1.0)
        first, second = low / self.entry, high / self.entry
        self._low = first.minimum(second).where(self.bound, -math.inf)
        self._high = first.maximum(second).where(self.bound, math.inf)
        index, endless = self.column.expand_as(low), torch.full_like(program.q, math.inf)
        self.lower = (-endless).scatter_reduce(1, index, self._low, "amax")
        self.upper = endless.scatter_reduce(1, index, self._high, "amin")
        # The samples in which two bounds contradict each other by more than a rounding.
        self.cross = (self.lower - self.upper > CROSSING * (self.lower.abs() + self.upper.abs())).any(1)

    def _of(self, at: Tensor, *tables: Tensor) -> tuple[Tensor, ...]:
        return tables if len(at) == len(self.lower) else tuple(table[at] for table in tables)

    def ends(self, slope: Tensor, at: Tensor) -> Tensor:
        """The bound of each variable at which slope × x is least."""
        return ends_of(slope, *self._of(at, self.lower, self.upper))

    def landed(self, x: Tensor, y: Tensor) -> Tensor:
        """The whole batch's x, exactly on the bounds that have a multiplier."""
        pull = torch.zeros_like(x).index_add(1, self.column, (y * self.entry).where(self.bound, 0.0))
        ends = ends_of(-pull, self.lower, self.upper)
        return ends.where((pull != 0) & ((x - ends).abs() <= ROUNDED * x.abs().amax(1, keepdim=True)), x)

    def taking_up(self, y: Tensor, slope: Tensor, at: Tensor) -> Tensor:
        """y, in which the bounds that oppose a slope get the multipliers that cancel it. Equal ones share them."""
        own = ends_of(slope[:, self.column], *self._of(at, self._low, self._high))
        holds = (own == self.ends(slope, at)[:, self.column]) & own.isfinite()
        counts = torch.zeros_like(slope).index_add(1, self.column, holds.to(slope))
        return y.where(~self.bound, (-(slope / counts)[:, self.column] / self.entry).where(holds, 0.0))


class Scaling:
    """`rows` D `columns` is equilibrated, for all samples at once. Bounds say nothing of a variable's unit."""

    def __init__(self, program: Program) -> None:
        self.program, self.bounds = program, Bounds(program)
        self.D, self.Q = magnitudes(program.D), magnitudes(program.Q)
        sizes, curvatures = _largest_of_batch(self.D), program.curvatures()
        curvatures = curvatures.reshape(-1, curvatures.shape[-1]).amax(0)
        start = curvatures.rsqrt().masked_fill(~(curvatures > 0).all(), 1.0)
        self.rows, self.columns = ruiz(sizes, start, program.joined.pooled, ~self.bounds.bound)

    @cached_property
    def parts(self) -> tuple[int, Tensor]:
        """The number of independent parts, and the part of each column and then each row."""
        program, places = self.program, torch.arange(len(self.rows), device=self.rows.device)
        return components(
            _largest_of_batch(self.D), _largest_of_batch(self.Q), program.pooled(places.to(self.rows)).long()
        )

    def totals(self, of_columns: Tensor, of_rows: Tensor | None = None) -> Tensor:
        """From a term for each column, and perhaps each row: the sum in each part."""
        (count, labels), terms = self.parts, of_columns if of_rows is None else torch.cat([of_columns, of_rows], 1)
        return terms.new_zeros(len(terms), count).index_add_(1, labels[: terms.shape[1]], terms)

    def linked(self, of_columns: Tensor, of_rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """From a size for each column, and perhaps each row: the largest one in the part of each column and row.

        The results broadcast to those shapes.
        """
        (count, labels), size = self.parts, len(self.columns)
        sizes = (of_columns if of_rows is None else torch.cat([of_columns, of_rows], 1)).abs()
        if count == 1:
            largest = sizes.amax(1, keepdim=True)
            return largest, largest
        index = labels[: sizes.shape[1]].expand_as(sizes)
        largest = sizes.new_zeros(len(sizes), count).scatter_reduce_(1, index, sizes, "amax")[:, labels]
        return largest[:, :size], largest[:, size:]
