import json

import pytest
import torch

from tests.io.samples import SAMPLES
from torchprox import cli
from torchprox.solvers._run.loop import Loop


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
