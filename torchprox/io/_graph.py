"""Graphs: telling their formats apart, and those that count their nodes."""

import re
from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np
from torch import Tensor

from torchprox._core import checks
from torchprox.io._edges import EdgeList, adjacency, is_konect, parse_edges
from torchprox.io._matrix_market import is_matrix_market, parse_matrix_market, to_torch
from torchprox.io._source import FormatError, Path
from torchprox.io._text import MAX_SIZE, Lines, Text, is_number, parse_number
from torchprox.linalg._data import check_symmetric

GRAPH_FORMATS = ("auto", "gset", "edges", "names", "dimacs", "mtx")

_PROBLEM_LINE = re.compile(rb"(?mi)^[ \t]*p[ \t]+[a-z]+[ \t]+(?=\d+[ \t]+\d+[ \t]*$)")
Columns = Sequence[str | int] | None


def _counted(text: Text, lines: Lines, form: str, either_way: bool = False) -> EdgeList:
    """The numbers of nodes and edges, and then the edges. With `either_way`, an edge may count once or twice."""
    number, line = lines[0]
    header = line.split()
    if len(header) != 2:
        raise text.error(number, f"expected the numbers of nodes and edges, found {len(header)} fields")
    n, body = text.size(number, header[0], "the number of nodes"), lines.beyond(number)
    count = text.size(number, header[1], "the number of edges", 0, 100 * MAX_SIZE)
    weighted = len(next(iter(body), (0, ""))[1].split()) != 2
    table = text.table(body, ("node", "node", "weight") if weighted else ("node", "node"))
    i, j = (text.indices(body, table[:, column], "a node", 1, n) - 1 for column in (0, 1))
    if not (either_way and len(table) == 2 * count):
        text.expect_count(len(table), count, "edges")
    weights = table[:, 2].copy() if weighted else np.ones(len(table))
    del table
    return EdgeList(adjacency(n, i, j, weights), range(1, n + 1), form)


def _parse_dimacs(text: Text) -> EdgeList:
    """Without the letters that open its lines, it has the form of Gset."""
    if not _PROBLEM_LINE.search(text.data):
        raise text.error(None, "expected a line such as 'p edge 3 2', with the numbers of nodes and edges")
    data = _PROBLEM_LINE.sub(b"", b"\n" + text.data, 1).replace(b"\ne ", b"\n").replace(b"\na ", b"\n")
    text = text.changed(re.sub(rb"\n[ \t]*(?:[cnCN]\b.*|[eaEA]\b)", b"\n", data)[1:])
    return _counted(text, text.lines(), "a DIMACS graph", either_way=True)


def _parse_matrix(text: Text) -> EdgeList:
    from scipy import sparse

    matrix = sparse.csr_array(parse_matrix_market(text))
    if matrix.shape[0] == matrix.shape[1] and not (sparse.triu(matrix, 1).nnz and sparse.tril(matrix, -1).nnz):
        matrix = matrix + matrix.T - sparse.diags_array(matrix.diagonal())
    try:
        check_symmetric(matrix, "the matrix")
    except ValueError as error:
        raise FormatError(f"{text.name}: {str(error).partition(';')[0]}") from None
    return EdgeList(matrix, range(1, matrix.shape[0] + 1), "a Matrix Market graph")


def _under_title(text: Text) -> Lines:
    lines = text.lines()
    number, line = lines[0]
    return (
        lines
        if any(map(is_number, line.split())) or not next(iter(lines.beyond(number)), None)
        else lines.beyond(number)
    )


def _counts_its_edges(text: Text) -> bool:
    """Whether the first line of numbers is the header of Gset."""
    lines = _under_title(text)
    number, line = lines[0]
    body = lines.beyond(number)
    first, second = line.split(), next(iter(body), (0, ""))[1].split()
    if len(first) != 2 or not all(map(is_number, first + second)) or re.match(rb"\s*,", text.data):
        return False
    if len(second) != 2:
        return not second or lines.after == 0 or len(text.lines()[0][1].split()) != 3
    nodes, count = map(parse_number, first)
    fits = (parse_number(field) <= nodes for _, line in body for field in line.split())
    if count <= text.count - number and all(fits) and count == sum(1 for _ in body):
        raise text.error(number, "this could be a header or an edge; give the format (--format) as 'gset' or 'edges'")
    return False


def load_graph(path: Path, format: str = "auto", header: bool | None = None, columns: Columns = None) -> EdgeList:
    """`read_graph`, with all that is known of the file."""
    checks.choice(format, "format", GRAPH_FORMATS)
    text = Text(path)
    if format == "auto" and header is None and columns is None and not is_konect(text):
        dimacs = re.match(rb"(?i)\s*[cp#%]", text.data) and _PROBLEM_LINE.search(text.data)
        if is_matrix_market(text):
            format = "mtx"
        elif dimacs:
            format = "dimacs"
        elif re.search(rb"(?m)^[ \t]*[^#%\s]", text.data) and _counts_its_edges(text):
            format = "gset"
    if format in ("auto", "edges", "names"):
        return parse_edges(text, format == "names", header, columns)
    if format == "gset":
        return _counted(text, _under_title(text), "a Gset graph")
    return _parse_matrix(text) if format == "mtx" else _parse_dimacs(text)


@overload
def read_graph(
    path: Path, format: str = ..., *, header: bool | None = ..., columns: Columns = ..., names: Literal[False] = ...
) -> Tensor: ...
@overload
def read_graph(
    path: Path, format: str = ..., *, header: bool | None = ..., columns: Columns = ..., names: Literal[True]
) -> tuple[Tensor, list[Any]]: ...
def read_graph(
    path: Path, format: str = "auto", *, header: bool | None = None, columns: Columns = None, names: bool = False
) -> Any:
    r"""The symmetric weight matrix of a graph, as a sparse float64 tensor.

    "gset" has a line `nodes edges`, then `i j weight`, numbered from 1. "edges" has only lines `i j` or `i j weight`,
    perhaps under a header. Its nodes are names, or numbers from 0 if a 0 occurs and otherwise from 1; scattered numbers
    are closed up. "names" takes even numbers for names. "auto" tells these, "dimacs" and "mtx" apart by content.
    Repeated edges add up, unless every edge is listed in both directions with the same weight.

    Args:
        path: The file, which may be compressed, or "-" for standard input.
        format: "auto", "gset", "edges", "names", "dimacs" or "mtx".
        header: Whether an edge list starts with the names of its columns. By default the content tells.
        columns: Those of the two nodes, and perhaps of the weight, by name or by number from 0.
        names: Also return each row's node, as the file calls it.

    Returns:
        The weights, as a sparse float64 tensor; with `names`, a pair of that and the list.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("2 1\n1 2 3")
        >>> tp.io.read_graph("input").to_dense().tolist()
        [[0.0, 3.0], [3.0, 0.0]]
    """
    graph = load_graph(path, format, header, columns)
    return (to_torch(graph.weights), list(graph.names)) if names else to_torch(graph.weights)


def read_gset(path: Path) -> Tensor:
    r"""A graph in the format of the Gset library: `read_graph(path, "gset")`.

    Args:
        path: The file, which may be compressed, or "-" for standard input.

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
        path: The file, which may be compressed, or "-" for standard input.

    Returns:
        The weights, as a sparse float64 tensor.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("0 1 2.5")
        >>> tp.io.read_edge_list("input").to_dense().tolist()
        [[0.0, 2.5], [2.5, 0.0]]
    """
    return read_graph(path, "edges")
