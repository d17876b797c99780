"""Optimizers for training under penalties and constraints."""

from torchprox.optim._ialm import IALM
from torchprox.optim._nips import NIPS
from torchprox.optim._prox_adam import ProxAdam
from torchprox.optim._proximal_distance import ProximalDistance

__all__ = ["IALM", "NIPS", "ProxAdam", "ProximalDistance"]
