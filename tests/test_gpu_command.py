"""`make gpu`, on the CPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
ABSENT = ["cvxpy", "diffusers", "deepinv", "torchao", "compressed_tensors", "hypothesis", "xdist", "matplotlib"]
BARE = f"import sys\nsys.modules.update(dict.fromkeys({ABSENT}))\n"
# Takes the place of the timings in each worker.
FAULTS = """
import os, sys, time, types

def main(pipe, settings):
    from benchmarks.gpu._workers import serve

    items = {"raises": lambda _: 1 / 0, "dies": lambda _: os._exit(7), "works": lambda _: [{"name": "a row"}]}
    serve(pipe, items | {"hangs": lambda _: time.sleep(999), "waits": lambda _: []}, settings)

if "--out" in sys.orig_argv:
    sys.path.insert(0, os.getcwd())
    from benchmarks.gpu import _workers

    _workers.LONGEST_SHARE, _workers.SHORTEST_LIMIT = 0, 3

sys.modules["benchmarks.gpu.timings"] = types.SimpleNamespace(main=main)
"""


def run(folder, start_up, *options):
    """The process, and the status of each item."""
    (folder / "sitecustomize.py").write_text(start_up)
    environment = os.environ | {"PYTHONPATH": str(folder), "HF_HUB_OFFLINE": "1", "TORCHPROX_DATA": ""}
    command = [sys.executable, "-m", "benchmarks.gpu", "--device", "cpu", "--quick", "--out", folder, *options]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    return done, json.loads((folder / "results.json").read_text())["records"]


def test_all_of_it_runs_on_a_bare_machine(tmp_path):
    done, records = run(tmp_path, BARE, "--budget", "3000")
    assert done.returncode == 0, done.stdout[-4000:]
    assert {record["status"] for record in records} <= {"passed", "skipped"}
    assert {record["part"] for record in records if record["status"] == "passed"} == {"tests", "probes", "timings"}
    assert "| Simplex" in (tmp_path / "results.md").read_text()


def test_it_outlives_an_error_a_crash_and_a_hang(tmp_path):
    done, records = run(tmp_path, FAULTS, "--only", "timings")
    statuses = {"raises": "failed", "dies": "failed", "works": "passed", "hangs": "failed", "waits": "passed"}
    assert done.returncode == 1 and {record["name"]: record["status"] for record in records} == statuses


def test_what_the_budget_does_not_reach_is_listed(tmp_path):
    records = run(tmp_path, "", "--budget", "0")[1]
    assert [record["status"] for record in records] == ["not run"] * 3
