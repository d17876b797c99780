"""Runs tests in Triton's interpreter, in a process of their own, since Triton reads that switch on import."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RUNS = {
    "the dispatch and the counts": ["tests/kernels/test_dispatch.py", "tests/kernels/test_counts.py"],
    "the registry": ["tests/operators/test_registry.py", "tests/functional/test_pitfalls.py"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_in_the_interpreter(name):
    pytest.importorskip("triton", "3.6")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *RUNS[name]]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | {"TRITON_INTERPRET": "1"}, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-4000:]
