"""Linear programs in MPS format, fixed or free."""

import math
import re
from array import array
from typing import Any

import numpy as np
import torch

from torchprox.io._matrix_market import to_torch
from torchprox.io._source import FormatError, Path
from torchprox.io._text import Text, parse_number
from torchprox.problems import LP

SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
UNSUPPORTED = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "INDICATORS")
FIXED = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
INFINITY = 1e30
DIALECTS = "free", "spreadsheet", "fixed"  # fields between spaces, also between commas and semicolons, or in columns
CHUNK = 1 << 18  # bytes of COLUMNS that are split at a time

_MARKS = re.compile(r"[#%$*]")
_SENSE = re.compile(r'"?\*\s*SENSE\s*:\s*(MAX|MIN)', re.IGNORECASE)  # PuLP's comment


class _Sections:
    """Takes the data lines of each section, already split into fields."""

    def __init__(self, text: Text) -> None:
        self.text, self.maximize, self.objective = text, False, ""
        self.kinds: dict[str, str] = {}
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.entries: list[array[Any]] = [array(kind) for kind in "iidi"]  # the rows, columns, values and lines
        self.sides: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.sets: dict[str, str] = {}

    def _pairs(self, line: int, fields: list[str]) -> list[tuple[str, float]]:
        if len(fields) not in (2, 4):
            raise self.text.error(line, "expected one or two pairs of a row and a value")
        for row in fields[::2]:
            if row not in self.kinds:
                raise self.text.error(line, f"the row {row!r} is not in the ROWS section")
        return [(row, self.text.number(line, word)) for row, word in zip(fields[::2], fields[1::2], strict=True)]

    def _in_first_set(self, section: str, name: str) -> bool:
        """A file may hold several right sides, ranges or bounds, and the first of each is the problem's."""
        return not name or self.sets.setdefault(section, name) == name

    def _bound(self, line: int, fields: list[str]) -> None:
        kind, *rest = fields
        if (kind := kind.upper()) in ("BV", "LI", "UI", "SC"):
            raise self.text.error(
                line, f"the bound type {kind} makes a variable integer or semicontinuous; only linear programs are read"
            )
        if kind not in ("UP", "LO", "FX", "FR", "MI", "PL"):
            raise self.text.error(line, f"the bound type must be UP, LO, FX, FR, MI or PL, got {kind!r}")
        value = 0.0
        valued = kind in ("UP", "LO", "FX") or len(rest) == 3
        if valued:
            value = parse_number(rest.pop()) if len(rest) >= 2 else math.nan
        if math.isnan(value):
            raise self.text.error(line, "expected a bound's type, column and value")
        if len(rest) not in (1, 2) or rest[-1] not in self.columns:
            raise self.text.error(line, f"the column {' '.join(rest[-1:])!r} is not in the COLUMNS section")
        if self._in_first_set("BOUNDS", rest[0] if len(rest) == 2 else ""):
            at, value = self.columns[rest[-1]], value if abs(value) < INFINITY else math.copysign(math.inf, value)
            if kind in ("LO", "FX", "FR", "MI") or (kind == "UP" and value < 0 and at not in self.lower):
                self.lower[at] = value if kind in ("LO", "FX") else -math.inf
            if kind in ("UP", "FX", "FR", "PL"):
                self.upper[at] = value if kind in ("UP", "FX") else math.inf

    def take(self, section: str, line: int, fields: list[str]) -> None:
        if section == "OBJSENSE":
            if (word := " ".join(fields).upper()) not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
                raise self.text.error(line, f"OBJSENSE must be MAX or MIN, got {word!r}")
            self.maximize = word.startswith("MAX")
        elif section == "OBJNAME":
            self.objective = " ".join(fields)
        elif section == "ROWS":
            if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G") or fields[1] in self.kinds:
                raise self.text.error(line, "expected a row's type (N, E, L or G) and a name that is new")
            self.kinds[fields[1]], self.rows[fields[1]] = fields[0].upper(), len(self.rows)
        elif section == "COLUMNS":
            if "MARKER" in (field.strip("'").upper() for field in fields[1:2]) and fields[1] not in self.kinds:
                raise self.text.error(
                    line, "an integer MARKER (INTORG) makes variables integer; only linear programs are read"
                )
            pairs, at = self._pairs(line, fields[1:]), self.columns.setdefault(fields[0], len(self.columns))
            for row, value in pairs:
                for known, new in zip(self.entries, (self.rows[row], at, value, line), strict=True):
                    known.append(new)
        elif section in self.sides:
            named = len(fields) % 2
            pairs = self._pairs(line, fields[named:])
            if self._in_first_set(section, fields[0] * named):
                self.sides[section].update(pairs)
        elif section == "BOUNDS":
            self._bound(line, fields)
        else:
            raise self.text.error(line, f"expected a section such as ROWS, got {fields[0][:40]!r}")

    def take_columns(self, first: int, chunk: bytes) -> bool:
        """Many lines of COLUMNS at once, from line `first` on. False, with nothing taken, unless all are plain."""
        codes, words = np.frombuffer(chunk, np.uint8), np.array(chunk.decode().split(), object)
        blank = codes <= ord(" ")
        starts = np.flatnonzero(blank[:-1] & ~blank[1:])
        ends = np.searchsorted(starts, np.flatnonzero(codes == ord("\n")))
        counts = np.diff(ends, prepend=0)
        if (
            len(starts) != len(words)
            or not np.isin(counts, (3, 5)).all()
            or not blank[np.flatnonzero(codes[:-1] == ord("\n")) + 1].all()
        ):
            return False
        lines = np.repeat(np.arange(len(counts)), counts // 2)
        at = (ends - counts)[lines] + np.where(np.diff(lines, prepend=-1), 1, 3)
        try:
            rows, values = np.fromiter(map(self.rows.__getitem__, words[at]), np.int32), words[at + 1].astype(float)
        except (KeyError, ValueError):
            return False
        if not np.isfinite(values).all() or (b"_" in chunk and "_" in "".join(words[at + 1])):
            return False
        names = words[ends - counts]
        new = np.append(True, names[1:] != names[:-1])
        columns = np.array([self.columns.setdefault(name, len(self.columns)) for name in names[new]], np.int32)
        found = rows, columns[new.cumsum() - 1][lines], values, (first + lines).astype(np.int32)
        for known, more in zip(self.entries, found, strict=True):
            known.frombytes(more.tobytes())
        return True

    def _table(self) -> Any:
        """The entries of all rows, the free ones too."""
        from scipy import sparse

        i, j, values, lines = map(np.asarray, self.entries)
        table = sparse.coo_array((values, (i, j)), shape=(len(self.rows), len(self.columns))).tocsr()
        if table.nnz < len(values):
            at = np.setdiff1d(np.arange(len(i)), np.unique(i * np.int64(len(self.columns)) + j, return_index=True)[1])[
                0
            ]
            row, column = list(self.rows)[i[at]], list(self.columns)[j[at]]
            raise self.text.error(int(lines[at]), f"the entry of row {row!r} in column {column!r} was given before")
        return table

    def _limits(self, row: str) -> tuple[float, float]:
        kind, side, span = self.kinds[row], self.sides["RHS"].get(row, 0.0), self.sides["RANGES"].get(row)
        if kind == "E":
            return side + min(span or 0.0, 0.0), side + max(span or 0.0, 0.0)
        width = math.inf if span is None else abs(span)
        low, high = (side - width, side) if kind == "L" else (side, side + width)
        return low if low > -INFINITY else -math.inf, high if high < INFINITY else math.inf

    def problem(self) -> LP:
        objective = self.objective or next((row for row, kind in self.kinds.items() if kind == "N"), "")
        if not self.columns or (self.objective and self.kinds.get(objective) != "N"):
            raise self.text.error(
                None, f"the file has no {'objective row ' + objective if self.columns else 'columns'}"
            )
        rows, table, n = [row for row, kind in self.kinds.items() if kind != "N"], self._table(), len(self.columns)
        matrix = to_torch(table[np.array([self.rows[row] for row in rows], int)])
        limits = torch.from_numpy(np.array([self._limits(row) for row in rows]).reshape(-1, 2).T.copy())
        vectors = (
            table[[self.rows[objective]]].toarray()[0] if objective else np.zeros(n),
            np.zeros(n),
            np.full(n, math.inf),
        )
        for vector, given in zip(vectors[1:], (self.lower, self.upper), strict=True):
            vector[list(given)] = list(given.values())
        c, lower, upper = map(torch.from_numpy, vectors)
        constant = 0.0 - self.sides["RHS"].get(objective, 0.0)
        return LP(
            c, matrix, limits[0], limits[1], lower, upper, constant, self.maximize, list(rows), list(self.columns)
        )


def _fields(text: Text, number: int, line: str, dialect: str, section: str) -> list[str]:
    """Those of a line of data, or of one that opens a section."""
    if _MARKS.search(line):
        line = re.sub(r"^[#%*].*|\s[#%$*](\s.*)?$", "", line)
    fields = (re.sub('[,;"]', " ", line) if dialect == "spreadsheet" else line).split()
    if dialect != "fixed" or section in ("", *SECTIONS[:3]) or not line[:1].isspace() or len(fields) < 2:
        return fields
    if any(line[end:start].strip() for (_, end), (start, _) in zip(FIXED, FIXED[1:], strict=False)):
        raise text.error(number, "the fields are not in their fixed columns")
    return list(filter(None, (line[start:end].strip() for start, end in FIXED)))


def _take(reader: _Sections, section: str, number: int, fields: list[str]) -> None:
    """A field that starts with the mark of a comment is a name if the line reads that way, and else opens a comment."""
    try:
        reader.take(section, number, fields)
    except FormatError:
        marked = [at for at, field in enumerate(fields) if _MARKS.match(field) and field not in reader.kinds]
        if not marked or (marked[-1] == 0 and len(fields) > 1 and fields[1] in reader.kinds):
            raise
        if marked[-1]:
            _take(reader, section, number, fields[: marked[-1]])


def _parse(text: Text, dialect: str) -> LP:
    text = text.with_decimal_points() if dialect == "spreadsheet" else text
    reader, section, number, stream, slow_until = _Sections(text), "", 0, text.stream(0), 0
    while True:
        if section == "COLUMNS" and dialect == "free":
            start = stream.tell()
            if start >= slow_until:
                chunk = stream.read(CHUNK) + stream.readline()
                match = re.search(rb"\n\S", chunk)
                chunk = chunk[: match.start() + 1] if match else chunk
                if chunk[:1].isspace() and chunk.endswith(b"\n") and reader.take_columns(number + 1, chunk):
                    number += chunk.count(b"\n")
                    stream.seek(start + len(chunk))
                    continue
                slow_until = start + max(len(chunk), CHUNK // 16)
                stream.seek(start)
        if not (line := stream.readline().decode()):
            raise text.error(None, "ENDATA must stand on a line of its own")
        number += 1
        if not reader.rows:
            sense = _SENSE.match(line)
            if sense:
                reader.maximize = reader.maximize or sense[1].upper() == "MAX"
        if not (fields := _fields(text, number, line.rstrip("\n"), dialect, section)):
            continue
        head = fields[0].upper()
        if head in UNSUPPORTED and (len(fields) == 1 or not line[0].isspace()):
            section, opened = head, number
            continue  # some writers put the heading there with nothing under it
        opening = head in SECTIONS[:3] and section in ("", *SECTIONS[:3])
        if head in SECTIONS and (len(fields) == 1 or opening or (head == "OBJSENSE" and len(fields) == 2)):
            if (section := head) == "ENDATA":
                return reader.problem()
            fields = fields[1:] if head != "NAME" else []
        if fields and section in UNSUPPORTED:
            raise text.error(opened, f"the section {section} is not part of a linear program")
        if fields:
            _take(reader, section, number, fields)


def read_mps(path: Path) -> LP:
    r"""A linear program in free or fixed MPS format. Only in the fixed one may names hold spaces.

    The first N row is the objective, and its right side is minus the objective's constant. A negative UP bound with no
    lower one before it makes the lower bound −inf. The sense is that of OBJSENSE, or of PuLP's comment
    `*SENSE:Maximize`. Integer variables and quadratic terms are refused.

    Args:
        path: The file, which may be compressed, or "-" for standard input.

    Returns:
        A `problems.LP`.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("ROWS\n N cost\n G r\nCOLUMNS\n x cost 1 r 2\nRHS\n b r 4\nENDATA")
        >>> tp.io.read_mps("input")
        LP(1 rows, 1 columns)
    """
    text = Text(path)
    if not any(re.search(rb"(?i)ENDATA", part) for part in (text.data[-CHUNK:], text.data)):
        raise text.error(None, "the file has no ENDATA; is it cut short?")
    errors = []
    for dialect in DIALECTS:
        try:
            return _parse(text, dialect)
        except FormatError as error:
            errors.append(error)
    raise max(errors, key=lambda error: error.line)  # of the dialect that read the most
