"""A batch of min xᵀQx/2 + qᵀx subject to Dx ∈ C, where C is a product of blocks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core.points import split
from torchprox._kernels import on_host
from torchprox.functional._programs.geometry import pick
from torchprox.linalg._live import times
from torchprox.solvers._batched.blocks import Block, Interval

ROUNDS = 6  # of Ruiz's equilibration


class Point(NamedTuple):
    """x, a point z of C, and a multiplier y that is normal to C at z. At a solution Dx = z and Qx + q + Dᵀy = 0."""

    x: Tensor
    z: Tensor
    y: Tensor

    def rows(self, chosen: Tensor) -> "Point":
        """Those of some samples."""
        return Point(*(part[chosen] for part in self))

    def where(self, mask: Tensor, other: "Point") -> "Point":
        """This point in the rows of a column `mask`, and the other one elsewhere."""
        return Point(*(own.where(mask, theirs) for own, theirs in zip(self, other, strict=True)))


def positive(values: Tensor) -> Tensor:
    """With ones for the zeros, as a divisor."""
    return values.where(values > 0, 1.0)


@dataclass
class Model:
    """Q and D are shared, or have a first dim for the samples. `at` has the samples' places in the whole batch.

    `is_plain` marks the blocks whose rows of D are the identity.
    """

    Q: Tensor
    q: Tensor
    D: Tensor
    blocks: list[Block]
    is_plain: list[bool]
    at: Tensor
    has_diagonal_cost: bool = False

    def __getitem__(self, chosen: Tensor) -> "Model":
        return replace(self, Q=pick(self.Q, chosen), q=self.q[chosen], D=pick(self.D, chosen), at=self.at[chosen])

    def detached(self) -> "Model":
        """Without the gradients of the matrices and the costs."""
        is_diagonal = on_host(self.Q) and bool(self.Q.count_nonzero() == self.Q.diagonal(0, -2, -1).count_nonzero())
        return replace(self, Q=self.Q.detach(), q=self.q.detach(), D=self.D.detach(), has_diagonal_cost=is_diagonal)

    def without_objective(self) -> "Model":
        """The search for any point that meets the constraints."""
        return replace(self, Q=self.Q.new_zeros(self.Q.shape[-2:]), q=torch.zeros_like(self.q))

    def parts(self, v: Tensor, dim: int = -1) -> list[tuple[Block, Tensor]]:
        """Each block with its part of v."""
        return list(zip(self.blocks, split(v, [block.size for block in self.blocks], dim), strict=True))

    def project(self, v: Tensor) -> Tensor:
        """The nearest points of C."""
        nearest = [block.project(part, self.at) for block, part in self.parts(v)]
        return nearest[0] if len(nearest) == 1 else torch.cat(nearest, 1)

    def point(self, x: Tensor, v: Tensor, penalty: Tensor) -> Point:
        """The point with v = z + y / penalty."""
        z = self.project(v)
        return Point(x, z, penalty * (v - z))

    def curved(self, x: Tensor) -> Tensor:
        """Qx."""
        return x * self.Q.diagonal(0, -2, -1).contiguous() if self.has_diagonal_cost else times(self.Q, x)

    def slope(self, x: Tensor, y: Tensor) -> Tensor:
        """Qx + q + Dᵀy."""
        return self.curved(x) + self.q + times(self.D.mT, y)

    def pooled(self, sizes: Tensor) -> Tensor:
        """A size for each row of D, with the largest one throughout each block whose rows cannot be scaled apart."""
        parts = self.parts(sizes)
        return torch.cat([p if isinstance(b, Interval) else p.amax(-1, True).expand_as(p) for b, p in parts], -1)

    def equalities(self) -> Tensor:
        """A mask of the rows of D that are equations in every sample."""
        masks = [
            (block.low == block.high).all(0) if isinstance(block, Interval) else self.at.new_zeros(block.size).bool()
            for block in self.blocks
        ]
        return torch.cat(masks)

    def scales(self) -> tuple[Tensor, Tensor]:
        """Ruiz's factors for the rows and the columns of D. Those of the columns start from the diagonal of Q."""
        sizes = self.D.abs().reshape(-1, *self.D.shape[-2:]).amax(0)
        curvatures = self.Q.diagonal(0, -2, -1).reshape(-1, sizes.shape[1]).amax(0)
        columns = curvatures.rsqrt().masked_fill(~(curvatures > 0).all(), 1.0)
        for _ in range(ROUNDS):
            rows = 1 / positive(self.pooled((sizes * columns).amax(1)))
            columns = columns / positive((sizes * rows[:, None] * columns).amax(0)).sqrt()
        return 1 / positive(self.pooled(torch.linalg.vector_norm(sizes * columns, dim=1))), columns
