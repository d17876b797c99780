"""Ready applications. Each returns a `Result`."""

from torchprox.problems._maxcut import maxcut
from torchprox.problems._sdp import sdp
from torchprox.problems._sdp_data import SDP

__all__ = ["SDP", "maxcut", "sdp"]
