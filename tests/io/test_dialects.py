"""Files as other programs write them."""

import bz2
import contextlib
import io
import lzma
import os
import sys
import zipfile

import numpy as np
import pytest
from torch.testing import assert_close

import torchprox as tp
from tests.io.samples import SAMPLES
from tests.io.test_readers import contents, read  # noqa: F401

# ruff: noqa: F811
PATH = [[0, 7, 0], [7, 0, 9], [0, 9, 0]]
GRAPHS = {
    "pandas": (",source,target,weight\n0,1,2,7\n1,2,3,9\n", [1, 2, 3]),
    "pandas without names": (",0,1,2\n0,1,2,7\n1,2,3,9\n", [1, 2, 3]),
    "weight first": ("weight,from,to\n7,0,1\n9,1,2\n", [0, 1, 2]),
    "titles": ("sep=;\nRoads, by length\n\nfrom;to;weight\n1;2;7\n2;3;9\n", [1, 2, 3]),
    "gephi": ("Source,Target,Type,Id,Weight\na,b,Undirected,0,7\nb,c,Undirected,1,9\n", ["a", "b", "c"]),
    "quoted": ('city;other;km\n"New York, NY";C#;7\nC#;Köln;9\n', ["New York, NY", "C#", "Köln"]),
    "r": ('"from" "to" "weight"\n"1" "a" "b" 7\n"2" "b" "c" 9\n', ["a", "b", "c"]),
    "networkx": ("0 1 {'colour': 'red', 'weight': np.float64(7.0)}\n1 2 {'weight': 9}\n", [0, 1, 2]),
    "networkx grid": ("(0, 0) (0, 1) {'weight': 7}\n(0, 1) (0, 2) {'weight': 9}\n", ["(0, 0)", "(0, 1)", "(0, 2)"]),
    "scattered": ("5 70000 7\n70000 19000000 9\n", [5, 70000, 19000000]),
    "beyond floats": (f"{2**62} {2**62 + 1} 7\n{2**62 + 1} {2**70} 9\n", [2**62, 2**62 + 1, 2**70]),
    "dimacs": ("c a path\np edge 3 2\nn 1 5\ne 1 2 7\nc more\ne 2 3 9\n", [1, 2, 3]),
    "dimacs arcs": ("p sp 3 4\na 1 2 7\na 2 1 7\na 2 3 9\na 3 2 9\n", [1, 2, 3]),
    "konect": ("% sym positive\n% 2 3 3\n1 2 7 1e9\n2 3 9 1e9\n", [1, 2, 3]),
    "triangle": ("%%MatrixMarket matrix coordinate unsigned-integer general\n3 3 2\n1 2 7\n2 3 9\n", [1, 2, 3]),
}


@pytest.fixture
def file(tmp_path):
    def file(content):
        (tmp_path / "input").write_text(content)
        return tmp_path / "input"

    return file


@pytest.mark.parametrize(("content", "names"), GRAPHS.values(), ids=GRAPHS)
def test_one_path_in_many_dialects(file, content, names):
    weights, found = tp.io.read_graph(file(content), names=True)
    assert weights.to_dense().tolist() == PATH and found == names


def test_the_sides_of_a_bipartite_graph_stay_apart(file):
    weights, names = tp.io.read_graph(file("% bip unweighted\n1 1\n2 1\n"), names=True)
    assert names == ["left:1", "left:2", "right:1"] and weights.to_dense()[2].tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("content", "option", "edges"),
    [
        ("0,1\n1,2\n2,3\n", {"header": True}, 2),
        ("0,1\n1,2\n2,3\n", {"header": False}, 3),
        ("cat dog\nfox owl\n", {"header": False}, 2),
        ("source,target,km,hours\n1,2,1,5\n", {"columns": ("source", "target", "km")}, 1),
        ("1 2 1 5\n", {"columns": (0, 1)}, 1),
        ("3 2\n1 2\n2 3\n", {"format": "gset"}, 2),
        ("1 2\n2 3\n3 4\n4 x\n", {"format": "names"}, 4),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(file, content, option, edges):
    with pytest.raises(tp.io.FormatError, match=next(iter(option))):
        tp.io.read_graph(file(content))
    assert tp.io.read_graph(file(content), **option).values().sum() == 2 * edges


def test_slips_in_a_spreadsheet(file):
    with pytest.raises(tp.io.FormatError, match="line 2: #DIV/0!"):
        tp.io.read_graph(file("weight,source,target\n#DIV/0!,1,2\n5,2,3\n"))
    with pytest.warns(UserWarning, match="'east' and 'East' are read as two nodes"):
        tp.io.read_graph(file("source,target\neast,west\nwest,East\n"))


def test_a_first_edge_that_looks_like_a_header_is_pointed_out(file):
    with pytest.warns(UserWarning, match="header=.*read as an edge"):
        assert tp.io.read_graph(file("0,1\n1,2\n0,2\n")).values().sum() == 6


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("NAME T\nOBJSENSE\n MAX\n", "*SENSE:Maximize\nNAME T\n"),
        (" RHS ", " *RHS* "),
        (" BND ", " #B "),
        (" X ", " ship[a,b] "),
        (" Y ", " $y "),
        (" N COST", " N COST $profit in euros"),
        (" X EQ 1", " X EQ 1 $two words\n  *a remark"),
    ],
)
def test_mps_dialects(read, old, new):
    assert_close(contents(read("mps", SAMPLES["mps"].replace(old, new))), contents(read("mps", SAMPLES["mps"])))


def test_a_repeated_entry_of_an_mps_file_is_found(read):
    with pytest.raises(tp.io.FormatError, match="line 11: .*'LIM' in column 'X' was given before"):
        read("mps", SAMPLES["mps"].replace("X EQ 1", "X LIM 1"))


def test_dense_sdpa_and_its_integer_section(read):
    dense = "2 = m\n2\n(2, -1)\n{1.5, 100}\n{{{0,1},{1,0}} {0}}\n{{{1,0},{0,0}} {0}}\n{{{0,0},{0,1}} {1}}\n"
    assert_close(contents(read("sdpa", dense)), contents(read("sdpa", SAMPLES["sdpa"])))
    with pytest.raises(tp.io.FormatError, match=r"line 9: .*\*INTEGER"):
        read("sdpa", SAMPLES["sdpa"] + "*INTEGER\n*1\n")


def test_qaplib_with_its_optimum_last_but_not_first(read):
    assert_close(read("qaplib", SAMPLES["qaplib"] + "137\n"), read("qaplib", SAMPLES["qaplib"]))
    with pytest.raises(tp.io.FormatError, match="there are 19"):
        read("qaplib", SAMPLES["qaplib"].replace("3\n", "3\n137\n", 1))


@pytest.mark.parametrize(
    ("field", "value"),
    [("1.5-100", 1.5e-100), ("1d2", 100), ("1.2.3", None), ("1 2", None), ("1e", None), ("1x", None)],
)
def test_matrix_market_values_that_scipy_would_cut_short(read, field, value):
    content = f"%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 {field}\n"
    if value is None:
        with pytest.raises(tp.io.FormatError, match="line 3"):
            read("matrix_market", content)
    else:
        assert read("matrix_market", content).values().item() == value


def zipped(*members):
    with zipfile.ZipFile(whole := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in zip(("problem", "__MACOSX/._problem", "second"), members, strict=False):
            archive.writestr(name, member)
    return whole.getvalue()


@pytest.mark.parametrize("kind", SAMPLES)
def test_archives_a_pipe_and_standard_input(read, kind, monkeypatch):
    raw, reader = SAMPLES[kind].encode(), getattr(tp.io, f"read_{kind}")
    for packed in bz2.compress(raw), lzma.compress(raw), zipped(raw, b"x"):
        assert_close(contents(read(kind, packed)), expected := contents(read(kind, raw)))
        with pytest.raises(tp.io.FormatError, match="damaged"):
            read(kind, packed[:-25])
    with pytest.raises(tp.io.FormatError, match="holds 2"):
        read(kind, zipped(raw, raw, raw))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(bz2.compress(raw))))
    assert_close(contents(reader("-")), expected)
    out, into = os.pipe()
    os.write(into, lzma.compress(raw))
    os.close(into)
    assert_close(contents(reader(f"/dev/fd/{out}")), expected)
    os.close(out)


PIECES = [
    *'019 \n\t,;"{}()*$#%-+.eé',
    "\x1c",
    "\x85",
    "²",
    "\u0663",
    "1e999",
    "nan",
    "9" * 30,
    "RHS",
    "ENDATA",
    "p edge 2 1\n",
    "",
]


@pytest.mark.filterwarnings("ignore:.*read as")
@pytest.mark.parametrize("count", [150, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [*SAMPLES, "graph"])
def test_any_input_gives_a_result_or_a_format_error(read, kind, count):
    source, results = np.random.default_rng(0), 0
    samples = [SAMPLES[kind]] if kind != "graph" else [SAMPLES["gset"], *(text for text, _ in GRAPHS.values())]
    for _ in range(count):
        text = samples[source.integers(len(samples))]
        for at in source.integers(len(text), size=source.integers(1, 4)):
            text = text[:at] + source.choice(PIECES) + text[at + source.choice([0, 0, 1, 2, 9, 999]) :]
        with contextlib.suppress(tp.io.FormatError):
            results += read(kind, text) is not None
    assert 0 < results < count


@pytest.mark.parametrize("rows", ["a;b;1,5\nb;c;2\n", "1;2;1,5\n2;3;0,2e1\n", '"a,1";b;"1,5"\nb;c;2,0\n'])
def test_decimal_commas_between_semicolons(tmp_path, rows):
    (path := tmp_path / "edges.csv").write_text("source;target;weight\n" + rows)
    assert float(tp.io.read_graph(path).to_dense().sum()) == 7


@pytest.mark.parametrize("rows", ["1;2;1,500\n2;3;2.5\n", "1\t2\t1,5\n", "1;2;1.000,5\n"])
def test_a_comma_that_may_separate_thousands_is_refused(tmp_path, rows):
    (path := tmp_path / "edges.csv").write_text(rows)
    with pytest.raises(tp.io.FormatError, match="line 1"):
        tp.io.read_graph(path)


def test_an_empty_quadratic_section_is_still_a_linear_program(tmp_path):
    rows = "NAME\nROWS\n N  COST\n G  NEED\nCOLUMNS\n    a  COST  3  NEED  1\n    b  COST  5  NEED  2\n"
    (path := tmp_path / "plan.mps").write_text(rows + "RHS\n    rhs  NEED  4\nQUADOBJ\nENDATA\n")
    assert tp.problems.linear_program(tp.io.read_mps(path)).objective == pytest.approx(10)
