"""Text files as people save them: the one place that decompresses, decodes, and splits lines into fields."""

import codecs
import gzip
import math
import os
import re
import zlib
from collections.abc import Sequence

import numpy as np

Path = str | os.PathLike[str]
Line = tuple[int, str]
"""A line's number, from 1, and its text."""

MAX_SIZE = 20_000_000
"""The most rows, columns, nodes or constraints that a file may claim."""

MAX_BYTES = 4 << 30
"""The most that a compressed file may expand to."""

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"))
_MARKS += ((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))  # type: ignore[assignment]
_ODD_CHARACTERS = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u2212": "-"})
_BARE_EXPONENT = re.compile(r"(?<=[0-9.])(?=[+-][0-9]{3}$)")


class FormatError(ValueError):
    """A file that cannot be read. The message has the file's name, the line and the cause.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("no numbers")
        >>> try:
        ...     tp.io.read_qaplib("input")
        ... except tp.io.FormatError:
        ...     print("refused")
        refused
    """


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:400]
    if head.count(0) > len(head) // 4:
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # numbers are the same in every legacy code page


def parse_number(field: str) -> float:
    """A number in any of C's or Fortran's spellings, or NaN."""
    if "_" in field:
        return math.nan
    try:
        return float(field)
    except ValueError:
        try:
            return float(_BARE_EXPONENT.sub("e", field).lower().replace("d", "e"))
        except ValueError:
            return math.nan


class Text:
    """A file's lines, and errors that point into it."""

    def __init__(self, path: Path) -> None:
        self.name = os.fspath(path)
        with open(self.name, "rb") as file:
            raw = file.read()
        try:
            if raw.startswith(b"\x1f\x8b"):
                raw = self._expand()
            text = _decode(raw)
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeDecodeError) as error:
            raise FormatError(f"{self.name}: the file is damaged or cut short ({error})") from None
        if "\0" in text:
            raise self.error(text.count("\n", 0, text.index("\0")) + 1, "this is not a text file")
        if not text.isascii() or "\x1a" in text:
            text = text.translate(_ODD_CHARACTERS)
        self.raw = re.sub("\r+\n?", "\n", text).rstrip("\n").split("\n")

    def _expand(self) -> bytes:
        parts, size = [], 0
        with gzip.open(self.name) as file:
            while part := file.read(1 << 24):
                parts.append(part)
                if (size := size + len(part)) > MAX_BYTES:
                    raise FormatError(f"{self.name}: it expands to more than the limit of {MAX_BYTES >> 30} GiB")
        return b"".join(parts)

    def error(self, line: int | None, cause: str) -> FormatError:
        """The error for a line, or for the end of the file."""
        return FormatError(f"{self.name}, line {line or len(self.raw)}: {cause}")

    def lines(self, comments: str = "#%", separators: str = ',;"') -> list[Line]:
        """The lines that hold data, with comments cut off and separators turned into spaces."""
        text = re.sub(f"[{re.escape(comments)}].*", "", "\n".join(self.raw))
        self.refuse_decimal_commas(text)
        text = text.translate(str.maketrans(separators, " " * len(separators)))
        found = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line and not line.isspace()]
        if not found:
            raise self.error(None, "the file holds no data")
        return found

    def refuse_decimal_commas(self, text: str) -> None:
        """Between semicolons or tabs, a comma within a number is a spreadsheet's decimal point."""
        if ";" not in text and "\t" not in text:
            return
        if match := re.search(r"[0-9][;\t]+[-+]?[0-9]+,[0-9]+|[0-9],[0-9]+[;\t]+[-+0-9]", text):
            cause = f"{match[0]!r} looks like a decimal comma; save the file with decimal points"
            raise self.error(text.count("\n", 0, match.start()) + 1, cause)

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

    def values(self, lines: Sequence[Line]) -> np.ndarray:
        """Every field of these lines, as a number."""
        joined = " ".join(line for _, line in lines)
        try:
            values = np.array(joined.split(), dtype=np.float64)
            if np.isfinite(values).all() and "_" not in joined:
                return values
        except ValueError:
            pass
        return np.array([self.number(number, field) for number, line in lines for field in line.split()])

    def table(self, lines: Sequence[Line], columns: Sequence[str]) -> np.ndarray:
        """Lines that each hold the named columns."""
        for number, line in lines:
            if len(line.split()) != len(columns):
                cause = f"expected {len(columns)} fields ({', '.join(columns)}), found {len(line.split())}"
                raise self.error(number, cause + ("; is the file cut short?" if number == lines[-1][0] else ""))
        return self.values(lines).reshape(len(lines), len(columns))

    def indices(self, lines: Sequence[Line], values: np.ndarray, what: str, low: int, high: object) -> np.ndarray:
        """A column of `table` as whole numbers in [low, high]. `high` may differ from line to line."""
        highs = np.broadcast_to(np.asarray(high), values.shape)
        for at in np.flatnonzero((values != np.floor(values)) | (values < low) | (values > highs))[:1]:
            cause = f"{what} must be a whole number from {low} to {highs[at]:,}, got {values[at]:.15g}"
            raise self.error(lines[at][0], cause)
        return values.astype(np.int64)

    def expect_count(self, lines: Sequence[Line], count: int, what: str) -> None:
        """Refuse more or fewer lines than the header announced."""
        if len(lines) < count:
            raise self.error(None, f"the file ends after {len(lines)} of {count} {what}; is it cut short?")
        if len(lines) > count:
            raise self.error(lines[count][0], f"the header announces {count} {what}, but there are {len(lines)}")
