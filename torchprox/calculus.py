"""New operators from old ones."""

from torchprox._assemblies import Blockwise, Composed, FromProjection, FromProx
from torchprox._sums import Intersection, Sum
from torchprox._transforms import Conjugate, MoreauEnvelope, Regularized, Scaled, Shifted, SquaredDistance, Tilted

__all__ = [
    "Blockwise",
    "Composed",
    "Conjugate",
    "FromProjection",
    "FromProx",
    "Intersection",
    "MoreauEnvelope",
    "Regularized",
    "Scaled",
    "Shifted",
    "SquaredDistance",
    "Sum",
    "Tilted",
]
