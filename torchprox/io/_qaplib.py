"""QAPLIB instances."""

import numpy as np
import torch
from torch import Tensor

from torchprox.io._source import Path
from torchprox.io._text import Text

MAX_ITEMS = 10_000


def read_qaplib(path: Path) -> tuple[Tensor, Tensor]:
    r"""The flow and distance matrices of a QAPLIB file: n, then two n × n matrices, in lines of any length.

    Some copies have one or two more numbers beside n, or one on a last line, such as the optimum.
    They are passed over.

    Args:
        path: The file, which may be compressed, or "-" for standard input.

    Returns:
        The flows and the distances, in float64.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("2\n0 1\n1 0\n0 5\n5 0")
        >>> tp.io.read_qaplib("input")[1].tolist()
        [[0.0, 5.0], [5.0, 0.0]]
    """
    text = Text(path)
    lines = text.lines()
    number, line = lines[0]
    (first, *rest), body = line.split(), lines.beyond(number)
    n, values = text.size(number, first, "the size n", 1, MAX_ITEMS), text.values(body)
    if len(rest) > 2 or (n == 1 and not len(values)):
        values = np.append([text.number(number, word) for word in rest], values)
    if len(values) == 2 * n * n + 1:
        widths = [len(line.split()) for _, line in body]
        if widths and widths[-1] == 1 and (widths[0] > 1 or len(widths) == 1):
            values = values[:-1]
    text.expect_count(len(values), 2 * n * n, "matrix entries")
    flows, distances = torch.from_numpy(values).view(2, n, n)
    return flows, distances
