"""How much of the curvature is kept for each weight, within an allowance of memory."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._weights.constraint import Site
from torchprox._weights.statistics import Cutting
from torchprox.optim._sampling.taps import can_tap

STATE_BYTES = 7  # for each weight; its mask takes one more
WIDEST_OUTPUTS = 768  # a few batches cannot estimate a wider block, and the inputs make better use of the memory


def packed(upper: Tensor) -> Tensor:
    """The entries above the diagonals of Gram matrices, in half the space, as one matrix that FSDP2 can shard by rows.

    With the matrix cut into quarters, the triangles of the two on the diagonal together make one square.
    """
    half = (upper.shape[1] + 1) // 2
    if upper.shape[1] % 2:
        upper = torch.nn.functional.pad(upper, (0, 1, 0, 1))
    triangles = upper[:, :half, :half].triu(1).add_(upper[:, half:, half:].triu(1).mT)
    return torch.cat([triangles, upper[:, :half, half:]], 2).flatten(0, 1)


def unpacked(stored: Tensor, diagonal: Tensor) -> Tensor:
    """The whole Gram matrices, from the result of `packed` and their diagonals as (parts, 1, width)."""
    (parts, _, width), half = diagonal.shape, stored.shape[1] // 2
    triangles, corner = stored.view(parts, half, 2 * half).split(half, 2)
    upper = stored.new_zeros(parts, 2 * half, 2 * half)
    upper[:, :half, :half], upper[:, half:, half:] = triangles.triu(1), triangles.mT.triu(1)
    upper[:, :half, half:] = corner
    gram = (upper + upper.mT)[:, :width, :width].contiguous()
    gram.diagonal(0, 1, 2).copy_(diagonal[:, 0])
    return gram


def _gram_shapes(side: str, parts: int, width: int) -> dict[str, tuple[int, ...]]:
    half = (width + 1) // 2
    return {f"{side}_gram": (parts * half, 2 * half), f"{side}_squares": (parts, 1, width)}


@dataclass
class Plan:
    """A weight's `count` matrices, and how each is cut into parts with a Gram matrix of their own.

    A rank mixes the outputs, so under one their gradients get Gram matrices too, in `output_blocks`.
    """

    site: Site
    count: int
    layout: Cutting
    mixes_outputs: bool
    output_blocks: int = 1

    @property
    def parts(self) -> int:
        return self.count * self.layout.groups * self.layout.blocks

    @property
    def inputs(self) -> int:
        return self.layout.seen[1:].numel()

    @property
    def outputs(self) -> int:
        return self.layout.seen[0]

    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the sums over the inputs, which several weights may share."""
        width = math.ceil(self.inputs / self.layout.blocks)
        vectors = {"input_sums": (self.parts, 1, width), "input_mass": (self.parts, 1, 1), "input_count": ()}
        return _gram_shapes("input", self.parts, width) | vectors

    def output_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the weight's own sums."""
        parts, width = self.count * self.output_blocks, math.ceil(self.outputs / self.output_blocks)
        grams = _gram_shapes("output", parts, width) if self.mixes_outputs else {}
        return grams | {"sensitivities": (self.count * self.outputs,)}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of all tensors that are kept."""
        return self.input_shapes() | self.output_shapes()

    def narrow(self, widest: int) -> None:
        """Cut into blocks no wider than this. A head must not make up for anything in the embedding that it shares."""
        widest = 1 if self.site.is_table else widest
        self.layout.blocks = math.ceil(self.inputs / widest)
        self.output_blocks = math.ceil(self.outputs / min(widest, WIDEST_OUTPUTS))

    def cut(self, tensor: Tensor) -> Tensor:
        """A full tensor of the weight's shape, as (parts, outputs, width)."""
        parts = [self.layout.cut(matrix) for matrix in self.site.matrices(tensor)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)


def plan_for(w: Tensor, site: Site, mixes_outputs: bool) -> Plan:
    """With whole Gram matrices."""
    matrices = site.matrices(torch.empty(w.shape, device="meta"))
    groups = getattr(site.layer, "groups", 1) if can_tap(site.layer) else 1
    return Plan(site, len(matrices), Cutting(matrices[0].shape, w.dtype, groups), mixes_outputs)


def fit_allowance(plans: dict[Tensor, Plan]) -> None:
    """Give the plans the widest blocks that `STATE_BYTES` pays for."""

    def fits(widest: int) -> bool:
        for plan in plans.values():
            plan.narrow(widest)
        numbers = sum(math.prod(shape) for plan in plans.values() for shape in plan.shapes().values())
        return numbers * torch.float32.itemsize <= STATE_BYTES * sum(w.numel() for w in plans)

    low, high = 1, max((max(plan.inputs, plan.outputs) for plan in plans.values()), default=1)
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if fits(middle) else (low, middle - 1)
    fits(low)
