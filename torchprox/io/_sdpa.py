"""SDPA's sparse and dense formats."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from torchprox.io._source import FormatError, Path
from torchprox.io._text import MAX_SIZE, Line, Lines, Text, parse_number
from torchprox.linalg._data import ASYMMETRY
from torchprox.problems import SDP


def _header_fields(text: Text, lines: Iterator[Line], count: int, what: str) -> list[Line]:
    """The next `count` fields. They may span lines, and a remark may follow the last of them, as in `3 = mDIM`."""
    found: list[Line] = []
    for number, line in lines:
        for word in line.replace("=", " = ").split():
            if len(found) == count:
                if not math.isnan(parse_number(word)):
                    raise text.error(number, f"expected {count} value(s) for {what}, but the line has more")
                break
            found.append((number, word))
        if len(found) == count:
            return found
    raise text.error(None, f"the file ends after {len(found)} of {count} value(s) for {what}; is it cut short?")


def _sparse(text: Text, body: Lines, m: int, blocks: list[int]) -> Sequence[np.ndarray]:
    """The matrix, block, row, column and value of each entry, from 0."""
    table = text.table(body, ("matrix", "block", "row", "column", "value"))
    matrix = text.indices(body, table[:, 0], "the matrix", 0, m)
    block = text.indices(body, table[:, 1], "the block", 1, len(blocks)) - 1
    sizes = np.array(blocks, np.int32)[block]
    i, j = (text.indices(body, table[:, c], what, 1, abs(sizes)) - 1 for c, what in ((2, "the row"), (3, "the column")))
    for at in np.flatnonzero((sizes < 0) & (i != j))[:1]:
        raise text.error(body[at][0], f"block {block[at] + 1} is diagonal, but this entry is off the diagonal")
    values, size = table[:, 4].copy(), sum(map(abs, blocks))
    del table
    places = (np.cumsum(np.abs(blocks)) - np.abs(blocks))[block] + np.minimum(i, j)
    places = places * size + np.maximum(i, j)
    mixed = np.sort(places * (m + 1) + matrix)  # it may wrap around, which only costs the closer look
    if (mixed[1:] == mixed[:-1]).any():
        keys = np.stack([matrix, places])
        order = np.lexsort(keys)
        for at in np.sort(order[1:][(np.diff(keys[:, order]) == 0).all(0)])[:1]:
            raise text.error(body[at][0], "this entry, or its mirror image, was given before")
    if matrix.max(initial=0) < m:
        raise text.error(None, f"the file has no entry of matrix {m}, the last one; is it cut short?")
    return matrix, block, i, j, values


def _dense(text: Text, values: np.ndarray, blocks: list[int]) -> Sequence[np.ndarray]:
    """The same from a row of `values` for each matrix: every block in full, or its diagonal."""
    found, start = [], 0
    for block, size in enumerate(blocks):
        own, start = values[:, start : start + _length(size)], start + _length(size)
        if size > 0:
            own = own.reshape(-1, size, size)
            if not np.allclose(own, own.swapaxes(1, 2), ASYMMETRY, 0):
                raise text.error(None, f"block {block + 1} of a dense matrix is not symmetric")
        matrix, *place = at = (np.triu(own) if size > 0 else own).nonzero()
        found.append((matrix, np.full(len(matrix), block), place[0], place[-1], own[at]))
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def _length(size: int) -> int:
    return size * size if size > 0 else -size


def load_sdpa(path: Path) -> tuple[SDP, str]:
    """`read_sdpa`, and which of the two forms the file has."""
    text = Text(path)
    if b"*" in text.data:
        match = re.search(rb"\n[ \t]*\*(INTEGER|RANK1)[\s,;]*\n[ \t]*\*[ \t]*\d", text.data)
        if match:
            section = match[1].decode()
            cause = f"the section *{section} is not part of a semidefinite program; remove it to solve the relaxation"
            raise text.error(text.line_at(match.start(1)), cause)
    if b'"' in text.data:  # a spreadsheet's quotes, where a lone one opens a comment
        quoted = rb'(?m)^[ \t]*"[-+.0-9eEdD]+"[ \t]*([,;\t].*|$)'
        text = text.changed(re.sub(quoted, lambda line: line[0].replace(b'"', b" "), text.data))
    lines = text.lines('"*#%', ",;{}()")
    header = iter(lines)
    m, count = (
        text.size(*_header_fields(text, header, 1, what)[0], what)
        for what in ("the number of constraints", "the number of blocks")
    )
    blocks = []
    for number, word in _header_fields(text, header, count, "the block sizes"):
        blocks.append(text.size(number, word.removeprefix("-"), "a block size") * (-1 if word[0] == "-" else 1))
    if sum(map(abs, blocks)) > MAX_SIZE:
        raise text.error(number, f"the blocks have {sum(map(abs, blocks)):,} rows, above the limit of {MAX_SIZE:,}")
    fields = _header_fields(text, header, m, "the right-hand side")
    b, body, form = [text.number(*field) for field in fields], lines.beyond(fields[-1][0]), "sparse"
    try:
        entries = _sparse(text, body, m, blocks)
    except FormatError:
        values = text.values(body)
        if len(values) != (m + 1) * sum(map(_length, blocks)) or text.name.endswith("-s"):
            raise
        entries, form = _dense(text, values.reshape(m + 1, -1), blocks), "dense"
    return SDP.from_entries(blocks, *entries, b, maximize=True), form  # type: ignore[call-arg, arg-type, misc]


def read_sdpa(path: Path) -> SDP:
    r"""An SDPA file, sparse (.dat-s) or dense (.dat), as the problem max ⟨F₀, Y⟩ subject to ⟨Fᵢ, Y⟩ = cᵢ and Y ⪰ 0.

    Args:
        path: The file, which may be compressed, or "-" for standard input.

    Returns:
        A `problems.SDP`.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("1\n1\n2\n1.0\n0 1 1 2 1\n1 1 1 1 1")
        >>> tp.io.read_sdpa("input")
        SDP(1 constraints, blocks [2])
    """
    return load_sdpa(path)[0]
