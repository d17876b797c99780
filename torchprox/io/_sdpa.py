"""SDPA's sparse format."""

import math
import re
from collections.abc import Iterator

import numpy as np

from torchprox.io._text import MAX_SIZE, Line, Path, Text, parse_number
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


def read_sdpa(path: Path) -> SDP:
    r"""An SDPA sparse file (.dat-s), as the problem max ⟨F₀, Y⟩ subject to ⟨Fᵢ, Y⟩ = cᵢ and Y ⪰ 0.

    Args:
        path: The file, which may be gzipped.

    Returns:
        A `problems.SDP`.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("1\n1\n2\n1.0\n0 1 1 2 1\n1 1 1 1 1")
        >>> tp.io.read_sdpa("input")
        SDP(1 constraints, blocks [2])
    """
    text = Text(path)
    quoted = re.compile(r'\s*"[-+.0-9eEdD]+"\s*([,;\t]|$)')  # a spreadsheet's quotes, where a lone one opens a comment
    text.raw = [line.replace('"', " ") if '"' in line and quoted.match(line) else line for line in text.raw]
    lines = iter(text.lines('"*#%', ",;{}()"))
    m, count = (
        text.size(*_header_fields(text, lines, 1, what)[0], what)
        for what in ("the number of constraints", "the number of blocks")
    )
    blocks = []
    for number, word in _header_fields(text, lines, count, "the block sizes"):
        blocks.append(text.size(number, word.removeprefix("-"), "a block size") * (-1 if word[0] == "-" else 1))
    if sum(map(abs, blocks)) > MAX_SIZE:
        raise text.error(number, f"the blocks have {sum(map(abs, blocks)):,} rows, above the limit of {MAX_SIZE:,}")
    b = text.values(_header_fields(text, lines, m, "the right-hand side"))
    body = list(lines)
    table = text.table(body, ("matrix", "block", "row", "column", "value"))
    matrix = text.indices(body, table[:, 0], "the matrix", 0, m)
    block = text.indices(body, table[:, 1], "the block", 1, count) - 1
    sizes = np.array(blocks)[block]
    i, j = (text.indices(body, table[:, c], what, 1, abs(sizes)) - 1 for c, what in ((2, "the row"), (3, "the column")))
    for at in np.flatnonzero((sizes < 0) & (i != j))[:1]:
        raise text.error(body[at][0], f"block {block[at] + 1} is diagonal, but this entry is off the diagonal")
    keys = np.stack([matrix, block, np.minimum(i, j), np.maximum(i, j)])
    order = np.lexsort(keys)
    for at in np.sort(order[1:][(np.diff(keys[:, order]) == 0).all(0)])[:1]:
        raise text.error(body[at][0], "this entry, or its mirror image, was given before")
    if not body or matrix.max() < m:
        raise text.error(None, f"the file has no entry of matrix {m}, the last one; is it cut short?")
    return SDP.from_entries(blocks, matrix, block, i, j, table[:, 4], b, maximize=True)
