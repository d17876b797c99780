"""New operators from old ones."""

from torchprox._core.operator import Operator
from torchprox.calculus._assemblies import Blockwise, Composed, FromProjection, FromProx
from torchprox.calculus._envelopes import Conjugate, MoreauEnvelope, SquaredDistance
from torchprox.calculus._sums import Intersection, Sum
from torchprox.calculus._transforms import Regularized, Scaled, Shifted, Tilted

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

Operator._sum, Operator._scaled = Sum, Scaled  # what `a + b` and `weight * a` make
