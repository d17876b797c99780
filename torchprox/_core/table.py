"""Rows of figures that print as a table."""

from collections.abc import Sequence


def table(lines: Sequence[Sequence[str]]) -> str:
    """The cells in columns, aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
