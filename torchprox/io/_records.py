"""The rows of an edge list, by Python's `csv`, without its comments. A name may start with a comment's sign too."""

import csv
import itertools
import math
import re
from collections.abc import Iterator

from torchprox.io._text import Text, is_number, parse_number

Record = tuple[int, list[str]]
"""The number of a row's first line, and its fields."""

SIGNS = "#", "%"
SAMPLE = 100  # rows that show what the file's rows look like
_PLAIN_LINE = re.compile(rb"(?m)^[ \t]*[^#%\s].*")
_ENCLOSED = re.compile(r'"[^"]*"|\([^()]*\)|\[[^][]*\]')
_TUPLE = re.compile(r'(?<!\S)\([^()"]*\)(?!\S)')  # networkx writes one with a space in it, and without quotes
_REMARK = re.compile(r"(\S+?)(\s+[#%]|#).*", re.DOTALL)


def _delimiter(text: Text) -> str:
    """The first line of data shows it."""
    found = _PLAIN_LINE.search(text.data) or re.search(rb"(?m)^.*\S.*\s*\Z", text.data)
    bare = _ENCLOSED.sub("", re.sub(r"\s[#%]\s.*", "", found[0].decode() if found else "")).rstrip()
    return next((mark for mark in "\t;," if mark in bare), " ")


def _by_spaces(line: str) -> list[str]:
    return next(csv.reader([_TUPLE.sub(r'"\g<0>"', " ".join(line.split()))], delimiter=" "), [])


def _without_remark(fields: list[str], delimiter: str) -> list[str]:
    """One may follow a number, or stand after the two nodes."""
    for at, field in enumerate(fields[1:], 1):
        if field.startswith(SIGNS) and (at > 1 or field in SIGNS) and (delimiter == " " or at > 2):
            return fields[:at]
        if (found := _REMARK.fullmatch(field)) and is_number(found[1]):
            return [*fields[:at], found[1]]
    return fields


def _rows(text: Text) -> Iterator[tuple[int, list[str], bool]]:
    """With whether each line starts with a comment's sign."""
    delimiter, opening = _delimiter(text), list[tuple[int, str]]()

    def lines() -> Iterator[str]:
        for number, line in text.numbered():
            opening.append((number, line))
            # A quote in a comment must not open a field that runs on.
            yield (
                line.replace('"', "") if len(opening) == 1 and line.count('"') % 2 and line.startswith(SIGNS) else line
            ) + "\n"

    try:
        for row in (
            ([line] for line in lines())
            if delimiter == " "
            else csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
        ):
            number, line = opening[0]
            opening.clear()
            fields = _by_spaces(line) if len(row) == 1 else [field.strip() for field in row]
            fields = _without_remark(fields, delimiter) if "#" in line or "%" in line else fields
            while fields and not fields[-1]:
                fields.pop()
            if fields:
                yield number, fields, line.lstrip().startswith(SIGNS)
    except csv.Error as error:
        raise text.error(opening[0][0] if opening else None, str(error)) from None


def _kinds(fields: list[str]) -> list[bool]:
    return [math.isfinite(parse_number(field)) for field in fields]


def records(text: Text, named: bool) -> Iterator[Record]:
    """A line that starts with # or % is an edge if it looks like the others, and their nodes are names."""
    sample = [fields for _, fields, is_marked in itertools.islice(_rows(text), SAMPLE) if not is_marked]
    typical, names, has_begun = sample[-1] if sample else None, None, False
    are_names = named or not all(all(_kinds(fields[:2])) for fields in sample[-1:] + sample[1:]) or not sample
    for number, fields, is_marked in _rows(text):
        if is_marked:
            sign, rest = fields[0][0], fields[0][1:]
            is_alike = _kinds(fields)[2:] == _kinds(typical)[2:] if typical else all(_kinds(fields)[2:])
            if not (are_names and is_alike and len(fields) > 1 and rest[:1].strip(sign + " ")):
                continue
            names = names or {field for _, own, marked in _rows(text) for field in own[marked:2]}
            if fields[0] not in names and not named:
                if typical and not has_begun and len(fields) == 2 and fields[1] not in names:
                    continue  # a title, or the names of the columns
                if rest in names:
                    remedy = "delete the line, or give the format 'names'"
                    raise text.error(
                        number, f"{fields[0]!r} could be a name, or an edge that is commented out; {remedy}"
                    )
        has_begun = True
        yield number, fields
