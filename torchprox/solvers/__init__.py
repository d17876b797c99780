"""Methods that run to a tolerance. Each returns a `Result`."""

from torchprox.solvers._douglas_rachford import douglas_rachford
from torchprox.solvers._forward_backward import forward_backward
from torchprox.solvers._ialm import ialm
from torchprox.solvers._methods.distance_penalty import Constraint
from torchprox.solvers._nexos import nexos
from torchprox.solvers._nips import nips
from torchprox.solvers._primal_dual import primal_dual
from torchprox.solvers._proximal_distance import proximal_distance

__all__ = [
    "Constraint",
    "douglas_rachford",
    "forward_backward",
    "ialm",
    "nexos",
    "nips",
    "primal_dual",
    "proximal_distance",
]
