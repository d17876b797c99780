"""Sets of matrices. They act on the last two dims, and see a conv kernel as (out_channels, -1)."""

from torch import Tensor

from torchprox import _checks
from torchprox import functional as P
from torchprox._operator import Set


class Rank(Set):
    """{X : rank X ≤ rank}."""

    convex = False
    _matrix = True

    def __init__(self, rank: int) -> None:
        self.rank = _checks.integer(rank, "rank")

    def project(self, x: Tensor, *, start: Tensor | None = None) -> Tensor:
        """A nearest matrix of the set. `start` is the warm start of `functional.project_rank`."""
        return P.project_rank(x, self.rank, start=start)


class PSD(Set):
    """{X = Xᴴ : no negative eigenvalue}."""

    _matrix = True

    def project(self, x: Tensor) -> Tensor:
        return P.project_psd(x)


class Stiefel(Set):
    """{X : XᴴX = I}, or XXᴴ = I for a wide matrix."""

    convex = False
    _matrix = True

    def project(self, x: Tensor) -> Tensor:
        return P.project_stiefel(x)
