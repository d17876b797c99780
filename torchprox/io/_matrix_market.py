"""Matrix Market files. SciPy reads one that is plain, and the rest are checked here line by line."""

import inspect
import io
import itertools
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.io._source import Path
from torchprox.io._text import MAX_SIZE, Lines, Text
from torchprox.linalg._data import is_sparse

_DIGITS = b"0123456789+-"
_VALUE = rb"\.?[eE]?"  # a number without its digits and signs
_BANNER = (
    ("object", ("matrix",)),
    ("layout", ("coordinate", "array")),
    ("field", ("real", "double", "integer", "unsigned-integer", "unsigned", "pattern")),
    ("symmetry", ("general", "symmetric", "skew-symmetric")),
)


def _banner(text: Text) -> tuple[int, list[str]]:
    number, line = next(((n, line) for n, line in text.numbered() if "%matrixmarket" in line.lower()), (1, ""))
    return number, line.lower().translate(str.maketrans(',;"', "   ")).split()


def is_matrix_market(text: Text) -> bool:
    """Whether the file has the format's banner near its top."""
    return any("%matrixmarket" in line.lower() for _, line in itertools.islice(text.numbered(), 20))


def to_torch(matrix: Any) -> Tensor:
    """A SciPy sparse matrix as a coalesced COO tensor, or an array as a dense one."""
    if not is_sparse(matrix):
        return torch.from_numpy(matrix)
    matrix = matrix if max(matrix.shape) > 10 * matrix.nnz else matrix.tocsr()  # which has a number for each row
    matrix.sum_duplicates()
    indices = np.empty((2, matrix.nnz), np.int64)
    entries = matrix.tocoo(copy=False)
    indices[0], indices[1] = entries.row, entries.col
    parts = torch.from_numpy(indices), torch.from_numpy(matrix.data.astype(np.float64, copy=False))
    return torch.sparse_coo_tensor(*parts, matrix.shape, device="cpu", check_invariants=False, is_coalesced=True)


def _by_scipy(text: Text, after: int, layout: str, field: str, sizes: list[int]) -> Any:
    """The lines after a line as a general matrix, or None unless they are plain.

    SciPy passes over whatever follows the start of a number, so the form of each line is checked without its digits.
    """
    from scipy.io import mmread

    start, data = text.stream(after).tell(), text.data
    marks = data.translate(None, _DIGITS)[len(data[:start].translate(None, _DIGITS)) :]
    line = {"array": _VALUE, "coordinate": b" " if field == "pattern" else b"  " + _VALUE}[layout]
    if marks.count(b"\n") != sizes[-1] or not data.endswith(b"\n"):
        return None
    first = marks[: marks.find(b"\n") + 1]
    if not re.fullmatch(b"(?:" + line + b"\n)*+", first if first * sizes[-1] == marks else marks):
        return None
    codes = np.frombuffer(data, np.uint8, offset=start - 1)
    for sign in (sign for sign in b"+-" if data.find(sign, start) >= 0):
        if codes[np.flatnonzero(codes == sign) - 1].tobytes().translate(None, b" \neE"):
            return None
    if any(mark in marks and re.search(mark + rb"[-+]?\n", data[start:]) for mark in (b"e", b"E")):
        return None
    size_line = " ".join(map(str, sizes)) if layout == "coordinate" else f"{sizes[-1]} 1"
    head = f"%%MatrixMarket matrix {layout} {'pattern' if field == 'pattern' else 'real'} general\n{size_line}\n"
    as_array = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}  # from SciPy 1.15
    try:
        matrix = mmread(io.BytesIO(b"".join([head.encode(), memoryview(data)[start:]])), **as_array)
    except (ValueError, OverflowError):
        return None
    values = matrix.data if is_sparse(matrix) else matrix
    return matrix if np.isfinite(values).all() else None


def _coordinates(text: Text, body: Lines, sizes: list[int], field: str, sign: int) -> Any:
    from scipy import sparse

    if (matrix := _by_scipy(text, body.after, "coordinate", field, sizes)) is None:
        table = text.table(body, ("row", "column") if field == "pattern" else ("row", "column", "value"))
        i, j = (text.indices(body, table[:, c], name, 1, sizes[c]) - 1 for c, name in enumerate(("a row", "a column")))
        text.expect_count(len(table), sizes[2], "entries")
        matrix = sparse.coo_array((np.ones(len(table)) if field == "pattern" else table[:, 2], (i, j)), shape=sizes[:2])
    if not sign:
        return matrix
    i, j = matrix.row, matrix.col
    if (i < j).any() and (i > j).any():
        for at in np.flatnonzero((i < j) & np.isin(j * np.int64(sizes[0]) + i, i * np.int64(sizes[0]) + j))[:1]:
            raise text.error(body[at][0], "a symmetric file lists one triangle, but this entry's mirror is there too")
    off, values = i != j, matrix.data
    return sparse.coo_array(
        (np.r_[values, sign * values[off]], (np.r_[i, j[off]], np.r_[j, i[off]])), shape=matrix.shape
    )


def _array(text: Text, body: Lines, sizes: list[int], sign: int) -> np.ndarray:
    count = sizes[0] * (sizes[0] + sign) // 2 if sign else sizes[0] * sizes[1]
    values = _by_scipy(text, body.after, "array", "real", [count]) if count else None
    values = text.values(body) if values is None else values.reshape(-1)
    text.expect_count(len(values), count, "values")
    if not sign:
        return values.reshape(sizes[::-1]).T.copy()
    matrix, upper = np.zeros(sizes), np.triu(np.ones(sizes, bool), sign < 0)
    matrix[upper] = sign * values
    matrix.T[upper] = values
    return matrix


def parse_matrix_market(text: Text) -> Any:
    """A SciPy sparse matrix, or a NumPy array for the array layout."""
    number, words = _banner(text)
    if len(words) != 5:
        raise text.error(number, "expected a banner such as '%%MatrixMarket matrix coordinate real general'")
    for word, (what, allowed) in zip(words[1:], _BANNER, strict=True):
        if word not in allowed:
            raise text.error(number, f"the {what} must be one of {', '.join(allowed)}, got {word!r}")
    layout, field, symmetry = words[2:]
    lines = text.lines()
    number, line = lines[0]
    names = ["rows", "columns"] + ["entries"] * (layout == "coordinate")
    if len(line.split()) != len(names):
        raise text.error(number, f"expected the numbers of {', '.join(names)}, found {len(line.split())} fields")
    sizes = [
        text.size(number, word, f"the number of {name}", *((0, 100 * MAX_SIZE) if name == "entries" else (1, MAX_SIZE)))
        for word, name in zip(line.split(), names, strict=True)
    ]
    if symmetry != "general" and sizes[0] != sizes[1]:
        raise text.error(number, f"a {symmetry} matrix must be square, got {sizes[0]} × {sizes[1]}")
    body, sign = lines.beyond(number), {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry]
    return _coordinates(text, body, sizes, field, sign) if layout == "coordinate" else _array(text, body, sizes, sign)


def read_matrix_market(path: Path) -> Tensor:
    r"""A real Matrix Market file as a float64 tensor: sparse for the coordinate layout, dense for the array layout.

    Args:
        path: The file, which may be compressed, or "-" for standard input.

    Returns:
        The matrix.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("%%MatrixMarket matrix array real general\n1 2\n3\n4")
        >>> tp.io.read_matrix_market("input").tolist()
        [[3.0, 4.0]]
    """
    return to_torch(parse_matrix_market(Text(path)))
