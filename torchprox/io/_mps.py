"""Linear programs in MPS format, fixed or free."""

import math
import re

import numpy as np
import torch

from torchprox.io._matrix_market import to_torch
from torchprox.io._text import Path, Text, parse_number
from torchprox.problems import LP

SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
UNSUPPORTED = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "INDICATORS")
FIXED = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
INFINITY = 1e30


class _Reader:
    """Takes the data lines of each section, already split into fields."""

    def __init__(self, text: Text) -> None:
        self.text, self.maximize, self.objective = text, False, ""
        self.kinds: dict[str, str] = {}
        self.columns: dict[str, int] = {}
        self.entries: dict[tuple[str, int], float] = {}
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
        if valued and (len(rest) < 2 or math.isnan(value := parse_number(rest.pop()))):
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
            if (word := " ".join(fields).upper()) not in ("MAX", "MAXIMIZE", "MIN", "MINIMIZE"):
                raise self.text.error(line, f"OBJSENSE must be MAX or MIN, got {word!r}")
            self.maximize = word.startswith("MAX")
        elif section == "OBJNAME":
            self.objective = " ".join(fields)
        elif section == "ROWS":
            if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G") or fields[1] in self.kinds:
                raise self.text.error(line, "expected a row's type (N, E, L or G) and a name that is new")
            self.kinds[fields[1]] = fields[0].upper()
        elif section == "COLUMNS":
            if "MARKER" in (field.strip("'").upper() for field in fields[1:2]) and fields[1] not in self.kinds:
                raise self.text.error(
                    line, "an integer MARKER (INTORG) makes variables integer; only linear programs are read"
                )
            pairs, at = self._pairs(line, fields[1:]), self.columns.setdefault(fields[0], len(self.columns))
            for row, value in pairs:
                if (row, at) in self.entries:
                    raise self.text.error(line, f"the entry of row {row!r} in column {fields[0]!r} was given before")
                self.entries[row, at] = value
        elif section in self.sides:
            named = len(fields) % 2
            pairs = self._pairs(line, fields[named:])
            if self._in_first_set(section, fields[0] * named):
                self.sides[section].update(pairs)
        elif section == "BOUNDS":
            self._bound(line, fields)
        else:
            raise self.text.error(line, f"expected a section such as ROWS, got {fields[0][:40]!r}")

    def _limits(self, row: str) -> tuple[float, float]:
        kind, side, span = self.kinds[row], self.sides["RHS"].get(row, 0.0), self.sides["RANGES"].get(row)
        if kind == "E":
            return side + min(span or 0.0, 0.0), side + max(span or 0.0, 0.0)
        width = math.inf if span is None else abs(span)
        low, high = (side - width, side) if kind == "L" else (side, side + width)
        return low if low > -INFINITY else -math.inf, high if high < INFINITY else math.inf

    def problem(self) -> LP:
        from scipy import sparse

        objective = self.objective or next((row for row, kind in self.kinds.items() if kind == "N"), "")
        if not self.columns or (self.objective and self.kinds.get(objective) != "N"):
            raise self.text.error(
                None, f"the file has no {'objective row ' + objective if self.columns else 'columns'}"
            )
        rows = {row: i for i, row in enumerate(row for row, kind in self.kinds.items() if kind != "N")}
        n, kept = len(self.columns), [(rows[row], at, v) for (row, at), v in self.entries.items() if row in rows]
        i, j, values = np.array(kept).reshape(-1, 3).T
        matrix = to_torch(sparse.coo_array((values, (i.astype(int), j.astype(int))), shape=(len(rows), n)))
        limits = torch.from_numpy(np.array([self._limits(row) for row in rows]).reshape(-1, 2).T.copy())
        table = [
            (self.entries.get((objective, j), 0.0), self.lower.get(j, 0.0), self.upper.get(j, math.inf))
            for j in range(n)
        ]
        c, lower, upper = torch.from_numpy(np.array(table).T.copy())
        constant = 0.0 - self.sides["RHS"].get(objective, 0.0)
        return LP(
            c, matrix, limits[0], limits[1], lower, upper, constant, self.maximize, list(rows), list(self.columns)
        )


def _parse(text: Text, fixed: bool) -> LP:
    reader, section = _Reader(text), ""
    for number, line in enumerate(text.raw, 1):
        words = re.sub(r"(^|\s)[#%$*](\s.*)?$" if line[:1].isspace() else r"^[#%*].*|\s[#%$*]\s.*", "", line)
        fields = (words if fixed else re.sub('[,;"]', " ", words)).split()
        if (
            not fields
            or fields[0][0] == "*"
            or (fields[0][0] in "#%" and fields[0] not in reader.columns and section != "COLUMNS")
        ):
            continue
        head = fields[0].upper()
        if head in UNSUPPORTED and (len(fields) == 1 or not line[0].isspace()):
            raise text.error(number, f"the section {head} is not part of a linear program")
        if head in SECTIONS and (
            len(fields) == 1
            or (head in SECTIONS[:3] and section in ("", *SECTIONS[:3]))
            or (head == "OBJSENSE" and len(fields) == 2)
        ):
            if (section := head) == "ENDATA":
                return reader.problem()
            fields = fields[1:] if head != "NAME" else []
        elif fixed and section not in SECTIONS[:3]:
            if any(line[end:start].strip() for (_, end), (start, _) in zip(FIXED, FIXED[1:], strict=False)):
                raise text.error(number, "the fields are not in their fixed columns")
            fields = [field for a, b in FIXED if (field := line[a:b].strip())]
        if fields:
            reader.take(section, number, fields)
    raise text.error(None, "ENDATA must stand on a line of its own")


def read_mps(path: Path) -> LP:
    r"""A linear program in free or fixed MPS format. Only in the fixed one may names hold spaces or commas.

    The first N row is the objective, and its right side is minus the objective's constant. A negative UP bound with no
    lower one before it makes the lower bound −inf. Integer variables and quadratic terms are refused.

    Args:
        path: The file, which may be gzipped.

    Returns:
        A `problems.LP`.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("input").write_text("ROWS\n N cost\n G r\nCOLUMNS\n x cost 1 r 2\nRHS\n b r 4\nENDATA")
        >>> tp.io.read_mps("input")
        LP(1 rows, 1 columns)
    """
    text = Text(path)
    text.refuse_decimal_commas("\n".join(text.raw))
    if not any("ENDATA" in line.upper() for line in reversed(text.raw)):
        raise text.error(None, "the file has no ENDATA; is it cut short?")
    try:
        return _parse(text, fixed=False)
    except ValueError as error:
        try:
            return _parse(text, fixed=True)
        except ValueError:
            raise error from None
