"""Matrix Market files: checked here line by line, then assembled by SciPy."""

import io
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.io._text import MAX_SIZE, Line, Path, Text
from torchprox.linalg._data import is_sparse

_BANNER = (
    ("object", ("matrix",)),
    ("layout", ("coordinate", "array")),
    ("field", ("real", "double", "integer", "pattern")),
    ("symmetry", ("general", "symmetric", "skew-symmetric")),
)


def _banner(text: Text) -> tuple[int, list[str]]:
    number, line = next(((n, line) for n, line in enumerate(text.raw, 1) if "%matrixmarket" in line.lower()), (1, ""))
    return number, line.lower().translate(str.maketrans(',;"', "   ")).split()


def is_matrix_market(text: Text) -> bool:
    """Whether the file has the format's banner near its top."""
    return any("%matrixmarket" in line.lower() for line in text.raw[:20])


def to_torch(matrix: Any) -> Tensor:
    """A SciPy sparse matrix as a coalesced COO tensor, or an array as a dense one."""
    if not is_sparse(matrix):
        return torch.from_numpy(matrix)
    coo = matrix.tocoo()
    indices = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
    return torch.sparse_coo_tensor(indices, torch.from_numpy(coo.data), coo.shape, check_invariants=False).coalesce()


def _coordinates(text: Text, body: list[Line], shape: list[int], field: str, symmetry: str) -> list[str]:
    table = text.table(body, ("row", "column") if field == "pattern" else ("row", "column", "value"))
    i, j = (text.indices(body, table[:, c], name, 1, shape[c]) for c, name in enumerate(("a row", "a column")))
    if symmetry != "general":
        for at in np.flatnonzero((i < j) & np.isin(j * (shape[0] + 1) + i, i * (shape[0] + 1) + j))[:1]:
            raise text.error(body[at][0], f"a {symmetry} file lists one triangle, but this entry's mirror is there too")
    values = np.ones(len(table)) if field == "pattern" else table[:, 2]
    return [f"{a} {b} {v!r}" for a, b, v in zip(i.tolist(), j.tolist(), values.tolist(), strict=True)]


def parse_matrix_market(text: Text) -> Any:
    """A SciPy sparse matrix, or a NumPy array for the array layout."""
    from scipy.io import mmread

    number, words = _banner(text)
    if len(words) != 5:
        raise text.error(number, "expected a banner such as '%%MatrixMarket matrix coordinate real general'")
    for word, (what, allowed) in zip(words[1:], _BANNER, strict=True):
        if word not in allowed:
            raise text.error(number, f"the {what} must be one of {', '.join(allowed)}, got {word!r}")
    layout, field, symmetry = words[2:]
    (number, line), *body = text.lines()
    names = ["rows", "columns"] + ["entries"] * (layout == "coordinate")
    if len(line.split()) != len(names):
        raise text.error(number, f"expected the numbers of {', '.join(names)}, found {len(line.split())} fields")
    sizes = [
        text.size(number, word, f"the number of {name}", *((0, 100 * MAX_SIZE) if name == "entries" else (1, MAX_SIZE)))
        for word, name in zip(line.split(), names, strict=True)
    ]
    if symmetry != "general" and sizes[0] != sizes[1]:
        raise text.error(number, f"a {symmetry} matrix must be square, got {sizes[0]} × {sizes[1]}")
    if layout == "coordinate":
        entries = _coordinates(text, body, sizes, field, symmetry)
        text.expect_count(body, sizes[2], "entries")
    else:
        body = [(number, word) for number, line in body for word in line.split()]
        triangle = sizes[0] * (sizes[0] + (1 if symmetry == "symmetric" else -1)) // 2
        text.expect_count(body, sizes[0] * sizes[1] if symmetry == "general" else triangle, "values")
        entries = list(map(repr, text.values(body).tolist()))
    clean = [f"%%MatrixMarket matrix {layout} real {symmetry}", " ".join(map(str, sizes)), *entries, ""]
    return mmread(io.StringIO("\n".join(clean)), spmatrix=False)


def read_matrix_market(path: Path) -> Tensor:
    r"""A real Matrix Market file as a float64 tensor: sparse for the coordinate layout, dense for the array layout.

    Args:
        path: The file, which may be gzipped.

    Returns:
        The matrix.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("%%MatrixMarket matrix array real general\n1 2\n3\n4")
        >>> tp.io.read_matrix_market("input").tolist()
        [[3.0, 4.0]]
    """
    return to_torch(parse_matrix_market(Text(path)))
