"""Edge lists, with nodes that are numbered or named, as pandas, networkx, KONECT and spreadsheets write them."""

import re
import unicodedata
import warnings
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchprox.io._columns import ColumnRoles, layout_of, without_titles
from torchprox.io._records import records
from torchprox.io._text import Text, is_number, parse_number

EXACT = 2**53  # from here on a float cannot tell two ids apart
GAPS = 10, 1000  # ids keep their places if the largest is under this many times their number, plus this many
STRAY = 0.2  # names among numbers are taken for slips while they are under this share of the fields

_ATTRIBUTES = re.compile(rb"""(?m)(?<=[\s,;])"?\{(['"].*:.*)?\}"?[ \t]*$""")  # networkx's, at the end of a line
_WEIGHT = re.compile(rb"""['"]weight['"]\s*:\s*(?:np\.\w+\()?['"]?([^,})'"\s]+)""")


class EdgeList(NamedTuple):
    """The weights in SciPy's form, a name for each node, and how the file was read. A range is a plain numbering."""

    weights: Any
    names: Sequence[str | int]
    format: str


def adjacency(n: int, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> Any:
    """Repeated edges add up, unless every edge is listed once in each direction."""
    from scipy import sparse

    if n > 2 * len(i) + GAPS[1]:  # most nodes have no edge, and are to take no memory
        used, places = np.unique(np.concatenate([i, j]), return_inverse=True)
        few = adjacency(max(len(used), 1), *np.split(places, 2), weights).tocoo()  # type: ignore[call-arg]
        return sparse.coo_array((few.data, (used[few.row], used[few.col])), shape=(n, n))
    listed = sparse.coo_array((weights, (i.astype(np.int32), j.astype(np.int32))), shape=(n, n)).tocsr()
    if (
        np.allclose(listed.sum(0), listed.sum(1), EXACT**-0.5, EXACT**-0.5 * abs(weights).max(initial=0))
        and not (listed != listed.T).nnz
    ):
        return listed
    both = listed + listed.T
    return both - sparse.diags_array(listed.diagonal()) if (i == j).any() else both


def _weight_of(attributes: re.Match[bytes]) -> bytes:
    found = _WEIGHT.search(attributes[0])
    return found[1] if found else b"1"


def _numbered(ends: Sequence[np.ndarray]) -> tuple[list[np.ndarray], Sequence[int]]:
    """The places of whole ids, and the id at each place. Scattered ones are closed up."""
    base, top = min(1, *(int(v.min()) for v in ends)), max(int(v.max()) for v in ends)
    if top <= GAPS[0] * sum(map(len, ends)) + GAPS[1]:
        used = np.zeros(top + 1, bool)
        for own in ends:
            used[own] = True
        if top <= GAPS[0] * used.sum() + GAPS[1]:
            return [own - base for own in ends], range(base, top + 1)
    ids, places = np.unique(np.concatenate(ends), return_inverse=True)
    return np.split(places, len(ends)), ids.tolist()


def _has_padded_numbers(text: Text) -> bool:
    """Such as a postal code, whose first zero belongs to it."""
    codes = np.frombuffer(b"\n" + text.data + b"\n", np.uint8)
    zeros = np.flatnonzero(codes == ord("0"))
    return bool((np.isin(codes[zeros - 1], list(b' \t\n,;"')) & (codes[zeros + 1] - ord("0") < 10)).any())


def _as_numbers(text: Text, layout: ColumnRoles) -> tuple[list[np.ndarray], np.ndarray] | None:
    """The ids of both ends and the weights, or None unless the file is a plain table of them."""
    table = text.quick_table(layout.skipped, "#%", ',;"')
    if table is None or table.shape[1] != layout.width or _has_padded_numbers(text):
        return None
    ends = [table[:, column] for column in layout.columns[:2]]
    if not all(own.min() >= 0 and own.max() < EXACT for own in ends):
        return None
    ids = [own.astype(np.int64) for own in ends]
    weights = table[:, layout.columns[2]].copy() if len(layout.columns) > 2 else np.ones(len(table))
    return (ids, weights) if all(map(np.array_equal, ids, ends)) else None


def _whole(text: Text, line: int, name: str) -> int:
    value = int(name) if name.isdecimal() and len(name) < 100 else parse_number(name)
    if not 0 <= value < np.inf or value != int(value):
        raise text.error(
            line, f"a node must be a whole number from 0, got {name[:40]!r}; for names, give the format 'names'"
        )
    return int(value)


def _point_out_twins(text: Text, names: list[str], lines: Sequence[int]) -> None:
    """Names that differ only as one name typed twice might. They stay different nodes."""
    seen: dict[str, str] = {}
    for name, line in zip(names, lines, strict=True):
        if (first := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            warnings.warn(str(text.error(line, f"{first!r} and {name!r} are read as two nodes")), stacklevel=6)
            return


def _as_fields(text: Text, layout: ColumnRoles, named: bool) -> tuple[list[np.ndarray], np.ndarray, list[Any] | None]:
    """The ends, the weights, and the names that the ends stand for. Those are None if the ends are the ids."""
    places: dict[str, int] = {}
    ends, weights, firsts, (source, target, *weight) = array("q"), array("d"), array("q"), layout.columns
    for number, fields in records(text, named):
        if number <= layout.skipped:
            continue
        if not max(layout.columns) < len(fields) <= layout.width or not (fields[source] and fields[target]):
            cause = f"expected {layout.width} fields, found {sum(map(bool, fields))}"
            raise text.error(number, cause + "; is the file cut short?" * (number == text.count))
        for name in fields[source], fields[target]:
            at = places.setdefault(name, len(places))
            ends.append(at)
            if at == len(firsts):
                firsts.append(number)
        weights.append(text.number(number, fields[weight[0]], "a weight") if weight else 1.0)
    index, names = np.asarray(ends), list(places)
    words = np.array([not is_number(name) for name in names])
    if named or words[index].mean() >= STRAY:
        _point_out_twins(text, names, firsts)
        return [index[::2], index[1::2]], np.asarray(weights), names
    ids = [_whole(text, number, name) for number, name in zip(firsts, names, strict=True)]
    if any(re.match("0[0-9]", name) for name in names):  # they stay as written, in the order of their values
        order = sorted(range(len(names)), key=ids.__getitem__)
        index = np.argsort(order)[index]
        return [index[::2], index[1::2]], np.asarray(weights), [names[at] for at in order]
    ordered, ranks = np.unique(np.array(ids, object), return_inverse=True)
    index, small = (np.array(ids)[index], True) if ordered[-1] < EXACT else (ranks[index], False)
    return [index[::2], index[1::2]], np.asarray(weights), None if small else ordered.tolist()


def is_konect(text: Text) -> re.Match[bytes] | None:
    """KONECT's first line, whose first group is the kind of graph."""
    return re.match(rb"\s*%\s*(bip|sym|asym)\b", text.data)


def parse_edges(text: Text, named: bool, header: bool | None, columns: Sequence[str | int] | None) -> EdgeList:
    """With `named`, the nodes are names whatever they look like."""
    kind, form = is_konect(text), "an edge list"
    text = text.changed(_ATTRIBUTES.sub(_weight_of, text.written) if b"{" in text.data else text.written)
    text = text if header is False else without_titles(text)
    text = text.with_decimal_points()
    layout = layout_of(text, header, columns, 4 if kind else 3, named)  # KONECT's fourth column is a time
    found = None if named else _as_numbers(text, layout)
    ends, weights, known = (*found, None) if found else _as_fields(text, layout, named)
    names: Sequence[Any]
    if kind and kind[1] == b"bip":
        sides = [np.unique(own, return_inverse=True) for own in ends]
        (left_nodes, left_ends), (_, right_ends) = sides
        ends, form = [left_ends, right_ends + len(left_nodes)], "a bipartite edge list"
        names = [
            f"{side}:{known[k] if known else k}"
            for side, (ids, _) in zip(("left", "right"), sides, strict=True)
            for k in ids.tolist()
        ]
    else:
        ends, names = (ends, known) if known else _numbered(ends)
    form += (
        f" with the weights in {layout.weight!r}" if layout.weight else " with no weights" * (len(layout.columns) == 2)
    )
    return EdgeList(adjacency(len(names), ends[0], ends[1], weights), names, form)
