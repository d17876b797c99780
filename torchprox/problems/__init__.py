"""Ready applications. Each returns a `Result`."""

from torchprox.problems._basis_pursuit import basis_pursuit
from torchprox.problems._cluster import cluster
from torchprox.problems._generalized_eigen import generalized_eigen
from torchprox.problems._generative_inverse import generative_inverse
from torchprox.problems._maxcut import maxcut
from torchprox.problems._qap import qap
from torchprox.problems._sdp import sdp
from torchprox.problems._sdp_data import SDP

__all__ = ["SDP", "basis_pursuit", "cluster", "generalized_eigen", "generative_inverse", "maxcut", "qap", "sdp"]
