"""Penalties, each with a value and a `prox`."""

from torchprox.penalties._norms import L1, L2, ElasticNet, GroupLasso, Linf, Nuclear

__all__ = ["ElasticNet", "GroupLasso", "L1", "L2", "Linf", "Nuclear"]
