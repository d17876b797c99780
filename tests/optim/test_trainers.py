"""The budget holds at the end of real runs of the training frameworks, on one rank and on two over loopback."""

import itertools
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.optim.trainers import BUDGET, STEPS


def settings(ranks):
    if ranks == 1:
        return [{}]
    with socket.create_server(("127.0.0.1", 0)) as server:
        shared = {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": server.getsockname()[1],
            "WORLD_SIZE": ranks,
            "LOCAL_WORLD_SIZE": ranks,
        }
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    return [{name: str(v) for name, v in (shared | {"RANK": r, "LOCAL_RANK": r}).items()} for r in range(ranks)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, ranks",
    [*itertools.product(["transformers", "lightning", "accelerate"], [1, 2]), ("accelerate_with_fsdp", 2)],
)
def test_the_budget_holds_after_a_resume(name, ranks, tmp_path):
    pytest.importorskip(name.split("_")[0])
    command, root = [sys.executable, "-m", "tests.optim.trainers", name, tmp_path], Path(__file__).parents[2]
    runs = [subprocess.Popen(command, cwd=root, env=os.environ | own) for own in settings(ranks)]
    try:
        assert [run.wait(90) for run in runs] == [0] * ranks
    finally:
        for run in runs:
            run.kill()
    found = [torch.load(tmp_path / f"rank {rank}") for rank in range(ranks)]
    assert all(steps == STEPS and torch.equal(weights, found[0][1]) for steps, weights in found)
    assert found[0][1].count_nonzero() == BUDGET
