"""Names in an edge list stay as they are written, and a short file cannot ask for much memory."""

import bz2
import csv

import pytest

import torchprox as tp
from torchprox.cli import main

NAMES = [
    "#python",
    "%cpu",
    "Gate #2",
    "two\nlines",
    "O’Neil",
    "Müller, Jörg",
    'the "boss"',
    "{x}",
    "50%",
    "a\xa0b",
    "C#",
    "nan",
]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("name", NAMES)
def test_a_name_is_read_as_written(name, encoding, delimiter, tmp_path):
    rows = [["source", "target", "weight"], [name, "b", 1], ["b", "c", 2], ["c", name, 4]]
    with open(path := tmp_path / "edges.csv", "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    weights, names = tp.io.read_graph(path, names=True)
    assert names == [name, "b", "c"] and weights.to_dense().tolist() == [[0, 1, 4], [1, 0, 2], [4, 2, 0]]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("# a note, with commas, 3\na,b,1\n#c,d,2\n", ["a", "b", "#c", "d"]),
        ("#from,to\na,b\n#c,b\n", ["a", "b", "#c"]),
        ("a b 1 # a note\n#c b 2\n", ["a", "b", "#c"]),
        ("1,2,1\n#2,3,1\n2,3,1\n", [1, 2, 3]),
        ("#a,#b\n#b,#c\n", ["#a", "#b", "#c"]),
        ("02134,01234,1\n02134,10001,2\n", ["01234", "02134", "10001"]),
    ],
)
def test_comments_and_codes(text, names, tmp_path):
    (path := tmp_path / "edges").write_text(text)
    assert tp.io.read_graph(path, names=True)[1] == names


def test_an_edge_that_may_be_commented_out_is_refused(tmp_path):
    (path := tmp_path / "edges").write_text("a,b,1\n#a,c,1\n")
    with pytest.raises(tp.io.FormatError, match="line 2.*commented out"):
        tp.io.read_graph(path)
    assert tp.io.read_graph(path, "names", names=True)[1] == ["a", "b", "#a", "c"]


def test_a_short_file_cannot_ask_for_much(tmp_path, capsys):
    (bomb := tmp_path / "bomb").write_bytes(bz2.compress(bytes(1 << 22)) * 2000)
    with pytest.raises(tp.io.FormatError, match="200 times"):
        tp.io.read_graph(bomb)
    (path := tmp_path / "graph").write_text("20000000 1\n1 20000000 3\n")
    assert tp.io.read_graph(path).indices().tolist() == [[0, 19_999_999], [19_999_999, 0]]
    assert main(["maxcut", str(path)]) == 2 and "claims" in capsys.readouterr().err
