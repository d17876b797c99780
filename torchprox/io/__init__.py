"""Readers for problem files. A bad file raises `FormatError`, a `ValueError`."""

from torchprox.io._graph import read_edge_list, read_graph, read_gset
from torchprox.io._matrix_market import read_matrix_market
from torchprox.io._mps import read_mps
from torchprox.io._qaplib import read_qaplib
from torchprox.io._sdpa import read_sdpa
from torchprox.io._source import FormatError

__all__ = [
    "FormatError",
    "read_edge_list",
    "read_graph",
    "read_gset",
    "read_matrix_market",
    "read_mps",
    "read_qaplib",
    "read_sdpa",
]
