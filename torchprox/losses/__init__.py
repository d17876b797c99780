"""Losses, each with a value and a `prox`."""

from torchprox.losses._margins import Hinge, Logistic
from torchprox.losses._quadratic import LeastSquares, Linear, MaskedSquares, Quadratic
from torchprox.losses._smooth import Smooth

__all__ = ["Hinge", "LeastSquares", "Linear", "Logistic", "MaskedSquares", "Quadratic", "Smooth"]
