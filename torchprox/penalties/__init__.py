"""Penalties, each with a value and a `prox`."""

from torchprox.penalties._norms import L1, L2, ElasticNet, GroupLasso, Linf, Nuclear
from torchprox.penalties._shrinkage import L0, MCP, SCAD, Huber, LHalf, LogBarrier, LogSum, SquaredL2
from torchprox.penalties._spectral import LowRankNorm, NormWithRank, Spectral
from torchprox.penalties._structured import SortedL1, SparseGroup, TotalVariation, TotalVariation2d

__all__ = [
    "ElasticNet",
    "GroupLasso",
    "Huber",
    "L0",
    "L1",
    "L2",
    "LHalf",
    "Linf",
    "LogBarrier",
    "LogSum",
    "LowRankNorm",
    "MCP",
    "NormWithRank",
    "Nuclear",
    "SCAD",
    "SortedL1",
    "SparseGroup",
    "Spectral",
    "SquaredL2",
    "TotalVariation",
    "TotalVariation2d",
]
