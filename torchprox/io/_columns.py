"""Which columns of an edge list hold what: its fields, its header, and the names in that."""

import itertools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from torchprox.io._records import records
from torchprox.io._text import Line, Text, is_number

_SOURCES = r"source|src|from|start|origin|tail|parent|u|i|(node|vertex|id|v|n)[1a]"
_TARGETS = r"target|tgt|dst|dest|destination|to|end|head|child|v|j|(node|vertex|id|v|n)[2b]"
_ROLES = [re.compile(f"({names})(node|vertex)?(id)?") for names in (_SOURCES, _TARGETS)]
_WEIGHT = re.compile(r"(edge)?(weights?|wt|w)")
_LIKELY_WEIGHT = re.compile(r"value|val|cost|capacity|strength|score|count|length|distance")
_NO_WEIGHT = re.compile(r"|index|unnamed\d*|(edge)?id|key|time|timestamp|date|type|label")
TITLES = 6  # lines in which a header is looked for
HEADER_OPTION = "say which with header=True or False (--header or --no-header)"
COLUMNS_OPTION = "name the two nodes' columns and the weight's with columns= (--columns)"


@dataclass
class ColumnRoles:
    """`columns` has the places of the two nodes, and of the weight if there is one. `skipped` lines come first."""

    columns: list[int]
    width: int
    skipped: int
    weight: str = ""


def _plain(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def _find(pattern: re.Pattern[str], names: Sequence[str], taken: Sequence[int]) -> list[int]:
    return [at for at, name in enumerate(names) if pattern.fullmatch(_plain(name)) and at not in taken]


def by_names(text: Text, line: int, names: list[str]) -> list[int]:
    """The columns that a header means. Names that say nothing are taken in the order node, node, weight."""
    weight = _find(_WEIGHT, names, []) or _find(_LIKELY_WEIGHT, names, [])
    ends = [at for role in _ROLES for at in _find(role, names, weight)[:1]]
    idle = _find(_NO_WEIGHT, names, ends) if len(names) > 2 else []
    rest = [at for at in range(len(names)) if at not in (*weight, *idle)]
    if len(ends) != 2:
        ends = rest[:2] if len(rest) <= 3 - len(weight) else []
    others = [at for at in rest if at not in ends]
    if len(ends) != 2 or len(weight or others) > 1 or (not weight and others and others[0] < max(ends)):
        raise text.error(
            line, f"the columns {', '.join(map(repr, names))} can be read in several ways; {COLUMNS_OPTION}"
        )
    return ends + (weight or others)


def without_titles(text: Text) -> Text:
    """The text with the lines blanked that stand above a header which names both nodes."""
    for number, line in itertools.islice(text.numbered(), TITLES):
        fields = re.split("[,;\t]", line)
        if is_number(fields[0]) or len(line.split()) > 1 and any(map(is_number, fields[1:])):
            break
        if (
            number > 1
            and line[:1] not in "#%"
            and all(_find(role, fields, []) for role in _ROLES)
            and len(min(fields, key=len)) != 1
        ):
            return text.changed(b"\n" * (number - 1) + text.stream(number - 1).read())
    return text


def _numbers_the_columns(text: Text, line: int, fields: list[str]) -> bool:
    """pandas writes 0,1 above columns that have no names. It is as good an edge, if node 0 has others."""
    if fields[0] == "":
        return fields[1:] == list("012"[: len(fields) - 1])
    if fields != list("012"[: len(fields)]) or len(fields) < 2:
        return False
    if not (own := re.search(rb"(?m)^\"?0\"?,\"?1\b.*\n", text.data)):
        return False
    rest, cause = text.data[own.end() :], f"{','.join(fields)} could be a header or an edge; {HEADER_OPTION}"
    if rest.strip() and (not re.search(rb"(?m)^(0,|[^,\n]*,0\b)", rest) or re.search(rb"(?m)^0,1\b", rest)):
        raise text.error(line, cause)
    if rest.strip():
        warnings.warn(f"{text.error(line, cause)}. It was read as an edge", stacklevel=6)
    return False


def _is_header(text: Text, first: tuple[int, list[str]], second: list[str] | None, named: bool) -> bool:
    line, fields = first
    if second is None or any(map(is_number, fields)):
        return second is not None and _numbers_the_columns(text, line, fields)
    if any(map(is_number, second)) or len(fields) != len(second) or not fields[0]:
        return True
    later = {field for number, record in records(text, named) if number > line for field in record}
    if later & set(fields):
        return False
    if all(_find(role, fields, []) for role in _ROLES):
        return True
    raise text.error(line, f"this could be the names of the columns or an edge; {HEADER_OPTION}")


def _chosen(text: Text, line: Line, names: list[str], width: int, columns: Sequence[str | int]) -> list[int]:
    numbers = [int(c) if str(c).isdecimal() else -1 for c in columns]
    places = [names.index(c) if c in names else number for c, number in zip(columns, numbers, strict=True)]
    if len(places) not in (2, 3) or len(set(places)) < len(places) or not all(0 <= at < width for at in places):
        known = f"of {', '.join(map(repr, names))}, or " * bool(names)
        raise text.error(
            line[0], f"columns must be two or three {known}numbers from 0 to {width - 1}, got {list(columns)}"
        )
    return places


def layout_of(
    text: Text, header: bool | None, columns: Sequence[str | int] | None, widest: int, named: bool
) -> ColumnRoles:
    """That of an edge list. Without a header, columns beyond the third are passed over, up to the `widest`."""
    rows = records(text, named)
    if (first := next(rows, None)) is None:
        raise text.error(None, "the file holds no data")
    second = next(rows, None)
    if header is None:
        header = _is_header(text, first, second and second[1], named)
    if header and second is None:
        raise text.error(None, "the file holds no data under its header")
    number, fields = second if header and second else first
    names, width = first[1] if header else [], len(fields)
    if (
        len(names) == width - 1
        and all(_find(role, names, []) for role in _ROLES)
        and (width > 3 or not is_number(fields[-1]))
    ):
        names = ["", *names]  # R leaves out the name of its row names
    if columns is not None:
        places = _chosen(text, (number, ""), names, width, columns)
    elif len(names) >= width > 1:
        places, width = by_names(text, first[0], names), len(names)
    elif 2 <= width <= widest:
        places = list(range(min(width, 3)))
    else:
        raise text.error(number, f"expected two nodes and perhaps a weight, found {width} fields; {COLUMNS_OPTION}")
    return ColumnRoles(places, width, number - 1, names[places[2]] if len(places) > 2 and len(names) == width else "")
