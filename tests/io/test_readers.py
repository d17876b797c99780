import gzip

import numpy as np
import pytest
import scipy.io
import torch
from scipy import sparse
from torch.testing import assert_close

import torchprox as tp
from tests.io.samples import SAMPLES

SAVES = {
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf16": lambda t: t.encode("utf-16"),
    "utf16 without a mark": lambda t: t.encode("utf-16-be"),
    "tabs": lambda t: t.replace(" ", "\t").encode(),
    "commas": lambda t: t.replace(" ", ",").encode(),
    "blank lines": lambda t: t.replace("\n", "\n \n").encode(),
    "comments": lambda t: t.replace("\n", "\n% café\n").encode("cp1252"),
    "fortran": lambda t: t.replace("100", "1.0D+02").encode(),
    "no last newline": lambda t: t.rstrip().encode(),
    "gz": lambda t: gzip.compress(t.encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(kind, content):
        (path := tmp_path / "input.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return getattr(tp.io, f"read_{kind}")(path)

    return read


def contents(value):
    if isinstance(value, tp.problems.SDP):
        return value.blocks, value.b, vars(value._data)
    if isinstance(value, tp.problems.LP):
        return [contents(v) for k, v in vars(value).items() if "names" not in k]
    return value.to_dense() if isinstance(value, torch.Tensor) else value


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_every_way_of_saving_reads_the_same(read, kind, save):
    assert_close(contents(read(kind, save(SAMPLES[kind]))), contents(read(kind, SAMPLES[kind])))


@pytest.mark.parametrize("kind", ["gset", "edge_list", "matrix_market"])
def test_the_graph_and_its_detection(read, kind):
    expected = [[0, 1.5, 0, 100], [1.5, 0, -1, 0], [0, -1, 0, 2], [100, 0, 2, 0]]
    assert read(kind, SAMPLES[kind]).to_dense().tolist() == read("graph", SAMPLES[kind]).to_dense().tolist() == expected


def test_the_values_of_the_other_samples(read):
    assert read("qaplib", SAMPLES["qaplib"])[1][0].tolist() == [0, 5, 100]
    assert tp.problems.sdp(read("sdpa", SAMPLES["sdpa"])).objective == pytest.approx(2 * 150**0.5, rel=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("sign", [0, 1, -1])
def test_matrix_market_as_scipy_writes_it(tmp_path, form, sign):
    a = np.random.default_rng(0).normal(size=(4, 4))
    scipy.io.mmwrite(tmp_path / "a.mtx", form(a + sign * a.T))
    assert_close(tp.io.read_matrix_market(tmp_path / "a.mtx").to_dense(), torch.tensor(a + sign * a.T))


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_cut_or_a_bad_value_names_the_file_and_line(read, kind):
    with pytest.raises(tp.io.FormatError, match=r"input.txt, line \d+: .*cut short"):
        read(kind, SAMPLES[kind].rstrip().rsplit(" ", 1)[0])
    with pytest.raises(tp.io.FormatError, match=r"line \d+: .*'-?1o0'"):
        read(kind, SAMPLES[kind].replace("100", "1o0"))
    with pytest.raises(tp.io.FormatError, match="damaged"):
        read(kind, gzip.compress(SAMPLES[kind].encode())[:-9])


@pytest.mark.parametrize("kind", ["gset", "qaplib", "sdpa"])
def test_an_absurd_size_is_refused(read, kind):
    with pytest.raises(tp.io.FormatError, match="line 1: .*above the limit"):
        read(kind, "99999999999" + SAMPLES[kind])


def test_every_public_file(data):
    for folder, pattern, reader in (("gset", "G*", "graph"), ("qaplib", "*.dat", "qaplib"), ("sdplib", "*-s", "sdpa")):
        assert len([getattr(tp.io, f"read_{reader}")(path) for path in (data / folder).glob(pattern)]) >= 9


def test_the_sections_of_an_mps_file(read):
    lp = read("mps", SAMPLES["mps"])
    assert (lp.row_lower.tolist(), lp.row_upper.tolist()) == ([-np.inf, -1, 0], [4, 1, np.inf])
    assert (lp.lower.tolist(), lp.upper.tolist()) == ([0, 0, -np.inf], [np.inf, 3, np.inf])
    assert tp.problems.linear_program(lp).objective == pytest.approx(107.5)


def test_fixed_mps_with_spaces_in_its_names(read):
    lines = [
        "NAME",
        "ROWS",
        " N  MY COST",
        " G  ROW 1",
        "COLUMNS",
        f"    {'X 1':10}{'MY COST':10}{'2':15}{'ROW 1':10}4",
    ]
    lp = read("mps", "\n".join([*lines, "RHS", f"{'':14}{'ROW 1':10}2", "ENDATA"]))
    assert lp.column_names == ["X 1"] and tp.problems.linear_program(lp).objective == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" Y COST", " M1 'MARKER' 'INTORG'\n Y COST", "line 12: an integer MARKER"),
        ("MI BND", "BV BND", "bound type BV"),
        ("ENDATA\n", "", "cut short"),
        ("X EQ 1", "X QE 1", "line 11: the row 'QE'"),
        ("ENDATA", "QUADOBJ\n X X 1\nENDATA", "QUADOBJ"),
    ],
)
def test_a_bad_mps_file_is_refused_by_name(read, old, new, message):
    with pytest.raises(tp.io.FormatError, match=message):
        read("mps", SAMPLES["mps"].replace(old, new))
