"""A batch of min xᵀQx/2 + qᵀx + offset subject to Dx ∈ C, where C is a product of blocks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._core.points import split
from torchprox._kernels import on_host
from torchprox._programs.blocks import Block, Interval
from torchprox.linalg._live import times
from torchprox.linalg._maps import LinearMap


class Point(NamedTuple):
    """x, a point z of C, and a multiplier y that is normal to C at z. At a solution Dx = z and Qx + q + Dᵀy = 0."""

    x: Tensor
    z: Tensor
    y: Tensor

    def rows(self, chosen: Tensor) -> "Point":
        """Those of some samples."""
        return Point(*(part[chosen] for part in self))

    def put(self, at: Tensor, point: "Point") -> None:
        """Overwrite the rows of some samples."""
        for whole, part in zip(self, point, strict=True):
            whole[at] = part

    def where(self, mask: Tensor, other: "Point") -> "Point":
        """This point in the rows of a column `mask`, and the other one elsewhere."""
        return Point(*(own.where(mask, theirs) for own, theirs in zip(self, other, strict=True)))


def pick(matrix: Any, samples: Tensor | slice) -> Any:
    """The matrices of some samples, or the one that all share."""
    return matrix[samples] if isinstance(matrix, Tensor) and matrix.ndim > 2 else matrix


def product(matrix: Any, rows: Tensor, transposed: bool = False) -> Tensor:
    """That of a program's matrix with each row. None is a matrix of zeros."""
    if matrix is None:
        return torch.zeros_like(rows)
    if isinstance(matrix, LinearMap):
        return (matrix.T if transposed else matrix).rows(rows)
    return times(matrix.mT if transposed else matrix, rows)


@dataclass
class Program:
    """Q and D are dense tensors that are shared or have a first dim for the samples, or else sparse `LinearMap`s.

    Q may also be None, for zeros. `is_plain` marks the blocks whose rows of D are the identity. `at` has the samples'
    places in the whole batch, for which the blocks hold their data.
    """

    Q: Any
    q: Tensor
    D: Any
    blocks: list[Block]
    is_plain: list[bool]
    at: Tensor
    offset: float = 0.0
    has_diagonal_cost: bool = False

    @classmethod
    def on_limits(cls, Q: Any, q: Tensor, D: Any, low: Tensor, high: Tensor) -> "Program":
        """Subject to low ≤ Dx ≤ high."""
        return cls(Q, q, D, [Interval(low, high)], [False], torch.arange(len(q), device=q.device))

    def __getitem__(self, chosen: Tensor) -> "Program":
        return replace(self, Q=pick(self.Q, chosen), q=self.q[chosen], D=pick(self.D, chosen), at=self.at[chosen])

    def sample(self, at: int) -> "Program":
        """One sample of a dense batch, as a batch of its own. A polyhedral one comes to the host."""
        device = "cpu" if self.is_polyhedral else self.q.device
        Q, D = ((matrix[at] if matrix.ndim > 2 else matrix).to(device) for matrix in (self.Q, self.D))
        blocks = [block.sample(self.at[at, None], device) for block in self.blocks]
        first = torch.zeros(1, dtype=torch.long, device=device)
        return replace(self, Q=Q, q=self.q[at, None].to(device), D=D, blocks=blocks, at=first)

    @property
    def is_polyhedral(self) -> bool:
        """Whether all blocks are intervals."""
        return all(isinstance(block, Interval) for block in self.blocks)

    @property
    def is_linear(self) -> bool:
        """Whether Q is zero."""
        return self.Q is None or not (self.Q.sparse.count_nonzero() if isinstance(self.Q, LinearMap) else self.Q.any())

    def detached(self) -> "Program":
        """A dense program without the gradients of its matrices and costs."""
        is_diagonal = on_host(self.Q) and bool(self.Q.count_nonzero() == self.Q.diagonal(0, -2, -1).count_nonzero())
        return replace(self, Q=self.Q.detach(), q=self.q.detach(), D=self.D.detach(), has_diagonal_cost=is_diagonal)

    def without_objective(self) -> "Program":
        """The search for any point that meets the constraints."""
        Q = self.Q.new_zeros(self.Q.shape[-2:]) if isinstance(self.Q, Tensor) else None
        return replace(self, Q=Q, q=torch.zeros_like(self.q), offset=0.0)

    def parts(self, v: Tensor, dim: int = -1) -> list[tuple[Block, Tensor]]:
        """Each block with its part of v."""
        return list(zip(self.blocks, split(v, [block.size for block in self.blocks], dim), strict=True))

    def by_block(self, method: str, *vectors: Tensor) -> Tensor:
        """The results of one method of the blocks, side by side. Each gets its parts of the vectors, and `at`."""
        if len(self.blocks) == 1:
            return getattr(self.blocks[0], method)(*vectors, self.at)
        pieces = zip(self.blocks, *(split(v, [block.size for block in self.blocks], -1) for v in vectors), strict=True)
        return torch.cat([getattr(block, method)(*parts, self.at) for block, *parts in pieces], -1)

    @cached_property
    def joined(self) -> "Program":
        """The same with one block if all are intervals, which takes fewer operations."""
        if len(self.blocks) == 1 or not self.is_polyhedral:
            return self
        limits = (torch.cat([getattr(block, end) for block in self.blocks], 1) for end in ("low", "high"))
        return replace(self, blocks=[Interval(*limits)], is_plain=[False])

    def project(self, v: Tensor) -> Tensor:
        """The nearest points of C."""
        return self.by_block("project", v)

    def pooled(self, sizes: Tensor) -> Tensor:
        """A size for each row of D, with the largest one throughout the rows that cannot be scaled apart."""
        return self.by_block("pooled", sizes)

    def limits(self) -> tuple[Tensor, Tensor]:
        """Those of each row of D. A row that is in no interval has none."""
        low, high = zip(*(block.limits(self.at, self.q) for block in self.blocks), strict=True)
        return (low[0], high[0]) if len(low) == 1 else (torch.cat(low, 1), torch.cat(high, 1))

    def with_limits(self, low: Tensor, high: Tensor) -> "Program":
        """A whole batch with other `limits`."""
        pieces = zip(self.parts(low), self.parts(high), strict=True)
        blocks = [Interval(own, top) if isinstance(block, Interval) else block for (block, own), (_, top) in pieces]
        return replace(self, blocks=blocks)

    def point(self, x: Tensor, v: Tensor, penalty: Tensor) -> Point:
        """The point with v = z + y / penalty."""
        z = self.project(v)
        return Point(x, z, penalty * (v - z))

    def curvatures(self) -> Tensor:
        """The diagonal of Q."""
        if isinstance(self.Q, LinearMap):
            return torch.from_numpy(self.Q.sparse.diagonal()).to(self.q)
        return self.q.new_zeros(self.q.shape[1]) if self.Q is None else self.Q.diagonal(0, -2, -1)

    def curved(self, x: Tensor) -> Tensor:
        """Qx."""
        return x * self.curvatures().contiguous() if self.has_diagonal_cost else product(self.Q, x)

    def slope(self, x: Tensor, y: Tensor) -> Tensor:
        """Qx + q + Dᵀy."""
        return self.curved(x) + self.q + product(self.D, y, transposed=True)

    def values(self, x: Tensor) -> Tensor:
        """The objective at each row of x."""
        return (x * (self.curved(x) / 2 + self.q)).sum(1) + self.offset
