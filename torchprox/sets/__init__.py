"""Sets, each with `project`, `contains` and `distance`."""

from torchprox._operator import Set
from torchprox.sets._convex import Box, L1Ball, L2Ball, LinfBall, Nonnegative, Simplex
from torchprox.sets._matrix import PSD, Rank, Stiefel
from torchprox.sets._sparse import NM, GroupSparse, Sparse

__all__ = [
    "Box",
    "GroupSparse",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "NM",
    "Nonnegative",
    "PSD",
    "Rank",
    "Set",
    "Simplex",
    "Sparse",
    "Stiefel",
]
