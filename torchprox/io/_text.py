"""Text files as people save them: lines, fields and numbers, with errors that point into the file.

NumPy parses a table that is plain. Only one that it refuses is gone through line by line, for a dialect or a message.
"""

import copy
import io
import itertools
import math
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from torchprox.io._source import FormatError, Path, read_bytes

Line = tuple[int, str]
"""A line's number, from 1, and its text."""

MAX_SIZE = 20_000_000
"""The most rows, columns, nodes or constraints that a file may claim."""

TYPESET = str.maketrans({"\u200b": "", "\xa0": " ", "\u2212": "-"})
_BARE_EXPONENT = re.compile(r"(?<=[0-9.])(?=[+-][0-9]{3}$)")
_ERROR_CELL = re.compile(rb'#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)(?=[,;\t"])')
# A whole cell beside a semicolon that is a number with a decimal comma, and one that has a point in it.
_COMMA_CELL = re.compile(rb'(?m)((?:(?<=;)|^(?=[^;\n]*;)) *"?[-+]?[0-9]+),(?=[0-9]+(?:[eEdD][-+]?[0-9]+)?"? *(?:;|$))')
_POINT_CELL = re.compile(rb'(?m)(?:;|^) *"?[-+]?[0-9,]*\.[0-9][0-9,]*(?:[eEdD][-+]?[0-9]+)?"? *(?:;|$)')
_DECIMAL_COMMA = re.compile(
    rb"[0-9][;\t]+[-+]?[0-9]+,[0-9]+|[0-9],[0-9]+[;\t]+[-+0-9]|(?<=[A-Za-z\"]);[-+]?[0-9]+,[0-9]+"
)


def parse_number(field: str) -> float:
    """A number in any of C's or Fortran's spellings, or NaN."""
    if "_" in field:
        return math.nan
    try:
        return float(field)
    except ValueError:
        try:
            return float(_BARE_EXPONENT.sub("e", field.translate(TYPESET)).lower().replace("d", "e"))
        except ValueError:
            return math.nan


def is_number(field: str) -> bool:
    """Whether the field is one."""
    return not math.isnan(parse_number(field))


class Lines:
    """The lines after line `after` that hold data, with comments cut off and separators turned into spaces.

    They are split only as far as they are asked for.
    """

    def __init__(self, text: "Text", after: int, comments: str, separators: str) -> None:
        self.text, self.after, self.comments, self.separators = text, after, comments, separators

    def __iter__(self) -> Iterator[Line]:
        comment = re.compile(f"[{re.escape(self.comments)}].*")
        spaces = str.maketrans(self.separators, " " * len(self.separators))
        for number, line in self.text.numbered(self.after):
            line = comment.sub("", line).translate(spaces)
            if line and not line.isspace():
                yield number, line

    def __getitem__(self, at: int) -> Line:
        return next(itertools.islice(self, at, None))

    def beyond(self, line: int) -> "Lines":
        """Those after a line."""
        return Lines(self.text, line, self.comments, self.separators)


class Text:
    """A file's content as it was `written`, the same as `data` without typeset signs, and errors that point into it."""

    def __init__(self, path: Path) -> None:
        self.name, self.written = read_bytes(path)
        self.data = self.written if self.written.isascii() else self.written.decode().translate(TYPESET).encode()
        if b"\0" in self.data:
            raise self.error(self.line_at(self.data.index(0)), "this is not a text file")
        if b"#" in self.data:
            match = _ERROR_CELL.search(self.data)
            if match:  # it would pass for a comment
                raise self.error(
                    self.line_at(match.end()), f"{match[0].decode()} is a spreadsheet's error, and no value"
                )

    def changed(self, data: bytes) -> "Text":
        """The same file, with other content on the same lines."""
        twin = copy.copy(self)
        twin.data = data
        return twin

    @cached_property
    def count(self) -> int:
        """The number of lines."""
        return self.line_at(len(self.data.rstrip(b"\n")))

    def line_at(self, offset: int) -> int:
        """The number of the line that holds a byte."""
        return self.data.count(b"\n", 0, offset) + 1

    def stream(self, after: int) -> io.BytesIO:
        """The content, from after a line on."""
        stream = io.BytesIO(self.data)
        for _ in range(after):
            stream.readline()
        return stream

    def numbered(self, after: int = 0) -> Iterator[Line]:
        """Every line after a line, without its end."""
        return ((number, line.decode().rstrip("\n")) for number, line in enumerate(self.stream(after), after + 1))

    def error(self, line: int | None, cause: str) -> FormatError:
        """The error for a line, or for the end of the file."""
        error = FormatError(f"{self.name}, line {line or self.count}: {cause}")
        error.line = line or self.count
        return error

    def lines(self, comments: str = "#%", separators: str = ',;"') -> Lines:
        """Those of the whole file, which has to have one."""
        self.data = self.with_decimal_points(comments).data
        lines = Lines(self, 0, comments, separators)
        if next(iter(lines), None) is None:
            raise self.error(None, "the file holds no data")
        return lines

    def with_decimal_points(self, comments: str = "#%") -> "Text":
        """Between semicolons, a comma within a number is the decimal point of a European spreadsheet.

        Between tabs, or beside a point, it may also separate thousands, and is refused.
        """
        if b"," not in self.data or not (b";" in self.data or b"\t" in self.data):
            return self
        bare = self.changed(re.sub(f"[{re.escape(comments)}].*".encode(), b"", self.data))
        if b";" in bare.data and _COMMA_CELL.search(bare.data) and not _POINT_CELL.search(bare.data):
            changed = self.changed(_COMMA_CELL.sub(rb"\1.", self.data))
            bare = self.changed(_COMMA_CELL.sub(rb"\1.", bare.data))
        else:
            changed = self
        if match := _DECIMAL_COMMA.search(bare.data):
            cause = f"{match[0].decode()!r} has a comma that may be a decimal point or not; save it with decimal points"
            raise self.error(bare.line_at(match.start()), cause)
        return changed

    def quick_table(self, after: int, comments: str, separators: str) -> np.ndarray | None:
        """The lines after a line, if they are a table of finite numbers as C writes them."""
        data, start = self.data, self.stream(after).tell()
        if any(data.find(mark, start) >= 0 for mark in comments.encode()):
            data, start = re.sub(f"[{re.escape(comments)}].*".encode(), b"", memoryview(data)[start:]), 0
        if any(data.find(mark, start) >= 0 for mark in separators.encode()):
            data = data.translate(bytes.maketrans(separators.encode(), b" " * len(separators)))
        stream = io.BytesIO(data)
        stream.seek(start)
        try:
            with warnings.catch_warnings(action="ignore"):
                table = np.loadtxt(io.TextIOWrapper(stream, "ascii"), comments=None, ndmin=2)
        except ValueError:
            return None
        return table if table.size and np.isfinite(table).all() else None

    def number(self, line: int, field: str, what: str = "a value") -> float:
        """A finite number."""
        value = parse_number(field)
        if not math.isfinite(value):
            raise self.error(line, f"{what} must be a finite number, got {field[:40]!r}")
        return value

    def size(self, line: int, field: str, what: str, low: int = 1, high: int = MAX_SIZE) -> int:
        """A whole number from a header, within the limit."""
        value = self.number(line, field, what)
        if value != int(value) or value < low:
            raise self.error(line, f"{what} must be a whole number of at least {low}, got {field}")
        if value > high:
            raise self.error(line, f"{what} is {field}, above the limit of {high:,}")
        return int(value)

    def values(self, lines: Lines) -> np.ndarray:
        """Every field of these lines, as a number. The lines may differ in length."""
        if (table := self.quick_table(lines.after, lines.comments, lines.separators)) is not None:
            return table.reshape(-1)
        return np.concatenate([np.zeros(0), *(self._numbers(number, line) for number, line in lines)])

    def _numbers(self, number: int, line: str) -> np.ndarray:
        with suppress(ValueError):
            values = np.array(line.split(), dtype=np.float64)
            if np.isfinite(values).all() and "_" not in line:
                return values
        return np.array([self.number(number, field) for field in line.split()])

    def table(self, lines: Lines, columns: Sequence[str]) -> np.ndarray:
        """Lines that each hold the named columns."""
        table = self.quick_table(lines.after, lines.comments, lines.separators)
        if table is not None and table.shape[1] == len(columns):
            return table
        values = array("d")
        for number, line in lines:
            fields = line.split()
            if len(fields) != len(columns):
                cause = f"expected {len(columns)} fields ({', '.join(columns)}), found {len(fields)}"
                raise self.error(
                    number, cause + "; is the file cut short?" * (next(iter(lines.beyond(number)), None) is None)
                )
            values.extend(self.number(number, field) for field in fields)
        return np.array(values).reshape(-1, len(columns))

    def indices(self, lines: Lines, values: np.ndarray, what: str, low: int, high: object) -> np.ndarray:
        """A column of `table` as whole numbers in [low, high]. `high` may differ from line to line."""
        highs = np.broadcast_to(np.asarray(high), values.shape)
        for at in np.flatnonzero((values != np.floor(values)) | (values < low) | (values > highs))[:1]:
            cause = f"{what} must be a whole number from {low} to {highs[at]:,}, got {values[at]:.15g}"
            raise self.error(lines[at][0], cause)
        return values.astype(np.int32)

    def expect_count(self, found: int, count: int, what: str) -> None:
        """Refuse more or fewer items than the header announced."""
        if found < count:
            raise self.error(None, f"the file ends after {found} of {count} {what}; is it cut short?")
        if found > count:
            raise self.error(None, f"the header announces {count} {what}, but there are {found}")
