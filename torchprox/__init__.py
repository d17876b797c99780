"""Constrained and nonsmooth optimization for PyTorch."""

__version__ = "0.4.0"

from torchprox import (
    calculus,
    compress,
    functional,
    io,
    linalg,
    losses,
    nn,
    optim,
    penalties,
    priors,
    problems,
    results,
    sets,
    solvers,
)
from torchprox._core.iterate import ConvergenceWarning
from torchprox._core.operator import Operator
from torchprox._core.result import Result, Status
from torchprox._kernels import use_kernels
from torchprox._migrations.modules import answer_for_old_modules

__all__ = [
    "ConvergenceWarning",
    "Operator",
    "Result",
    "Status",
    "calculus",
    "compress",
    "functional",
    "io",
    "linalg",
    "losses",
    "nn",
    "optim",
    "penalties",
    "priors",
    "problems",
    "results",
    "sets",
    "solvers",
    "use_kernels",
]

answer_for_old_modules()
