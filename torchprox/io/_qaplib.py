"""QAPLIB instances."""

import torch
from torch import Tensor

from torchprox.io._text import Path, Text

MAX_ITEMS = 10_000


def read_qaplib(path: Path) -> tuple[Tensor, Tensor]:
    r"""The flow and distance matrices of a QAPLIB file: n, then two n × n matrices, in lines of any length.

    Some copies have one or two more numbers beside n, such as the optimum. They are passed over.

    Args:
        path: The file, which may be gzipped.

    Returns:
        The flows and the distances, in float64.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("2\n0 1\n1 0\n0 5\n5 0")
        >>> tp.io.read_qaplib("input")[1].tolist()
        [[0.0, 5.0], [5.0, 0.0]]
    """
    text = Text(path)
    (number, line), *body = text.lines()
    first, *rest = line.split()
    n = text.size(number, first, "the size n", 1, MAX_ITEMS)
    fields = [(at, word) for at, line in body for word in line.split()]
    if len(rest) > 2 or (n == 1 and not fields):
        fields = [(number, word) for word in rest] + fields
    values = text.values(fields)
    text.expect_count(fields, 2 * n * n, "matrix entries")
    flows, distances = torch.from_numpy(values).view(2, n, n)
    return flows, distances
