"""Methods that run to a tolerance. Each returns a `Result`."""

from torchprox.solvers._ialm import ialm

__all__ = ["ialm"]
