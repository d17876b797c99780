"""Gset files and plain edge lists."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchprox._core import checks
from torchprox.io._matrix_market import is_matrix_market, parse_matrix_market, to_torch
from torchprox.io._text import MAX_SIZE, Line, Path, Text, parse_number
from torchprox.linalg._data import check_symmetric, to_scipy

GRAPH_FORMATS = ("auto", "gset", "edges", "mtx")


def _adjacency(n: int, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> Any:
    """Repeated edges add up, unless every edge is listed once in each direction."""
    from scipy import sparse

    listed = sparse.coo_array((weights, (i, j)), shape=(n, n)).tocsr()
    if (listed != listed.T).nnz == 0:
        return listed
    return listed + listed.T - sparse.diags_array(listed.diagonal())


def _edges(text: Text, lines: list[Line], low: int, high: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    weighted = not lines or len(lines[0][1].split()) != 2
    table = text.table(lines, ("node", "node", "weight") if weighted else ("node", "node"))
    i, j = (text.indices(lines, table[:, column], "a node", low, high) for column in (0, 1))
    return i, j, table[:, 2] if weighted else np.ones(len(table))


def _parse_gset(text: Text, lines: list[Line]) -> Any:
    (number, line), body = lines[0], lines[1:]
    if len(header := line.split()) != 2:
        raise text.error(number, f"expected the numbers of nodes and edges, found {len(header)} fields")
    n = text.size(number, header[0], "the number of nodes")
    count = text.size(number, header[1], "the number of edges", 0, 100 * MAX_SIZE)
    i, j, weights = _edges(text, body, 1, n)
    text.expect_count(body, count, "edges")
    return _adjacency(n, i - 1, j - 1, weights)


def _parse_edges(text: Text, lines: list[Line]) -> Any:
    i, j, weights = _edges(text, lines, 0, MAX_SIZE)
    base = min(1, i.min(), j.min())
    return _adjacency(max(i.max(), j.max()) + 1 - base, i - base, j - base, weights)


def _has_header(text: Text, lines: list[Line]) -> bool:
    first = lines[0][1].split()
    if len(first) != 2 or len(lines) == 1 or len(lines[1][1].split()) != 2:
        return len(first) == 2
    if parse_number(first[1]) == len(lines) - 1 and text.values(lines[1:]).max() <= parse_number(first[0]):
        cause = "this could be a header or an edge; give the format as 'gset' or 'edges'"
        raise text.error(lines[0][0], cause)
    return False


def read_graph(path: Path, format: str = "auto") -> Tensor:
    r"""The symmetric weight matrix of a graph, as a sparse float64 tensor.

    "gset" has a line `nodes edges`, then `i j weight`, numbered from 1. "edges" has only lines `i j` or `i j weight`,
    numbered from 0 if a 0 occurs and otherwise from 1. "mtx" is Matrix Market. "auto" tells them apart by content.
    Repeated edges add up, unless every edge is listed in both directions with the same weight.

    Args:
        path: The file, which may be gzipped.
        format: "auto", "gset", "edges" or "mtx".

    Returns:
        The weights, as a sparse float64 tensor.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("2 1\n1 2 3")
        >>> tp.io.read_graph("input").to_dense().tolist()
        [[0.0, 3.0], [3.0, 0.0]]
    """
    checks.choice(format, "format", GRAPH_FORMATS)
    text = Text(path)
    if format == "mtx" or (format == "auto" and is_matrix_market(text)):
        matrix = to_scipy(parse_matrix_market(text), text.name)
        check_symmetric(matrix, f"the matrix in {text.name}")
        return to_torch(matrix)
    lines = text.lines()
    if len(lines) > 1 and all(math.isnan(parse_number(field)) for field in lines[0][1].split()):
        lines = lines[1:]  # a title, or the names of the columns
    gset = _has_header(text, lines) if format == "auto" else format == "gset"
    return to_torch((_parse_gset if gset else _parse_edges)(text, lines))


def read_gset(path: Path) -> Tensor:
    r"""A graph in the format of the Gset library: `read_graph(path, "gset")`.

    Args:
        path: The file, which may be gzipped.

    Returns:
        The weights, as a sparse float64 tensor.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("2 1\n1 2 3")
        >>> tp.io.read_gset("input").to_dense().tolist()
        [[0.0, 3.0], [3.0, 0.0]]
    """
    return read_graph(path, "gset")


def read_edge_list(path: Path) -> Tensor:
    """A graph from lines `i j` or `i j weight`: `read_graph(path, "edges")`.

    Args:
        path: The file, which may be gzipped.

    Returns:
        The weights, as a sparse float64 tensor.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("0 1 2.5")
        >>> tp.io.read_edge_list("input").to_dense().tolist()
        [[0.0, 2.5], [2.5, 0.0]]
    """
    return read_graph(path, "edges")
