"""Constrained and nonsmooth optimization for PyTorch."""

__version__ = "0.1.0"

from torchprox import _moved, calculus, functional, io, linalg, losses, nn, optim, penalties, problems, sets, solvers
from torchprox._iterate import ConvergenceWarning
from torchprox._kernels import use_kernels
from torchprox._operator import Operator
from torchprox._result import Result, Status

__all__ = [
    "ConvergenceWarning",
    "Operator",
    "Result",
    "Status",
    "calculus",
    "functional",
    "io",
    "linalg",
    "losses",
    "nn",
    "optim",
    "penalties",
    "problems",
    "sets",
    "solvers",
    "use_kernels",
]

_moved.install()
