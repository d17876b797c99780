"""Penalties, each with a value and a `prox`."""

from torchprox.penalties._norms import ElasticNet, GroupLasso, L1, L2, Linf, Nuclear

__all__ = ["ElasticNet", "GroupLasso", "L1", "L2", "Linf", "Nuclear"]
