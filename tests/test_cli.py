import csv
import errno
import json
import tempfile
from pathlib import Path

import pytest
import torch

from tests.io.samples import SAMPLES
from torchprox import cli
from torchprox._core import memory
from torchprox._core.loop import Loop


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for kind, text in SAMPLES.items():
        (tmp_path / kind).write_text(text)
    return lambda line: (cli.main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize(("line", "best"), [("maxcut gset", 102.5), ("sdp sdpa", 2 * 150**0.5), ("qap qaplib", 137)])
def test_json_and_a_saved_solution(run, tmp_path, line, best):
    status, out, err = run(f"{line} --json --out x.json")
    assert (status, err) == (0, "") and json.loads(out)["objective"] == pytest.approx(best, rel=1e-4)
    assert json.loads((tmp_path / "x.json").read_text())["status"] == "converged"


def test_a_limit_gives_status_1(run):
    status, out, _ = run("sdp sdpa --time-limit 0")
    assert status == 1 and out.startswith("time_limit")


@pytest.mark.parametrize(
    "line",
    ["maxcut absent", "sdp gset", "qap qaplib --tol -1", "maxcut gset --device nowhere", "maxcut gset --out gset", "x"],
)
def test_bad_input_gets_one_line(run, line):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_ctrl_c_prints_and_saves_the_best_point(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Loop, "_record", interrupt)
    status, out, _ = run("maxcut gset --out x.pt")
    assert status == 1 and out.startswith("interrupted")
    assert torch.load("x.pt", weights_only=True)["x"].abs().tolist() == [1] * 4


def test_a_linear_program(tmp_path, capsys):
    (path := tmp_path / "plan.mps").write_text(SAMPLES["mps"])
    assert cli.main(["lp", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(107.5)


def test_a_solution_has_its_names_and_they_stay_text(run, tmp_path):
    (tmp_path / "named").write_text('source,target\n=A1,"b, c"\n')
    assert "an edge list with no weights, 2 nodes, 1 edges; maximize" in run("maxcut named --out x.csv")[1]
    head, *rows = csv.reader((tmp_path / "x.csv").read_text().splitlines())
    assert (
        head == ["name", "value"]
        and [row[0] for row in rows] == ["'=A1", "b, c"]
        and {row[1] for row in rows} == {"1", "-1"}
    )
    run("lp mps --out x.json")
    saved = json.loads((tmp_path / "x.json").read_text())
    assert saved["format"] == 1 and dict(zip(saved["names"], saved["x"], strict=True))["Y"] == pytest.approx(3)
    run("lp mps --out x.txt")
    assert [float(line) for line in (tmp_path / "x.txt").read_text().splitlines()] == saved["x"]


def test_a_failed_write_keeps_the_old_file_and_the_solution(run, tmp_path, monkeypatch):
    def dump(value, file, dump=json.dump, calls=[]):  # noqa: B006
        calls.append(file.write(" "))
        if len(calls) == 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        dump(value, file)

    (tmp_path / "x.json").write_text("old")
    monkeypatch.setattr(json, "dump", dump)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    status, _, err = run("maxcut gset --out x.json")
    assert status == 2 and (tmp_path / "x.json").read_text() == "old" and "No space" in err
    assert json.loads(Path(err.split()[-1]).read_text())["objective"] == pytest.approx(102.5)


@pytest.mark.parametrize("out", ["absent/x.json", ".", "x" * 300, "gset/x"])
def test_out_is_checked_before_the_file_is_read(run, out):
    assert run(f"maxcut absent --out {out}")[2].startswith("torchprox: --out")


@pytest.mark.parametrize(
    ("command", "content"), [("maxcut", "1000000 1\n1 2 1\n"), ("sdp", "1\n1\n1000000\n1\n1 1 1 1 1\n")]
)
def test_what_cannot_fit_gets_one_line(run, tmp_path, monkeypatch, command, content):
    monkeypatch.setattr(memory, "_available", lambda: 1e6)
    monkeypatch.setattr(memory, "SMALL", 0)
    (tmp_path / "huge").write_text(content)
    status, _, err = run(f"{command} huge")
    assert status == 2 and err.count("\n") == 1 and "GB of memory" in err
