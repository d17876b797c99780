"""Linear algebra for the maps and solvers."""

from torchprox.linalg._iterative.cg import conjugate_gradient
from torchprox.linalg._maps import LinearMap
from torchprox.linalg._partial_svd import partial_svd
from torchprox.linalg._spectral import spectral_map

__all__ = ["LinearMap", "conjugate_gradient", "partial_svd", "spectral_map"]
