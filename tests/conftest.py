import contextlib
import os
from collections import Counter
from pathlib import Path

import pytest
import torch

import torchprox as tp
from benchmarks._counting import as_on_a_device

with contextlib.suppress(ImportError):  # the device tests run without it
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
    settings.load_profile("seeded")

if tp._kernels.interprets:
    from tests.kernels.interpreter import patch_the_language_once_a_launch

    patch_the_language_once_a_launch()

DEVICE = torch.device(os.environ.get("TORCHPROX_TEST_DEVICE", "cuda"))


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def pytest_generate_tests(metafunc):
    own = any("both_paths" in mark.args[0] for mark in metafunc.definition.iter_markers("parametrize"))
    if "both_paths" in metafunc.fixturenames and not own:
        metafunc.parametrize("both_paths", [True, False], ids=["kernel", "torch"], indirect=True)


@pytest.fixture
def both_paths(request):
    with tp.use_kernels(request.param):
        yield


@pytest.fixture
def device():
    """That of `make gpu`. If it is the CPU, the library takes the paths that it takes on a GPU."""
    with as_on_a_device() if DEVICE.type == "cpu" else contextlib.nullcontext():
        yield DEVICE


@pytest.fixture(params=[torch.float32, torch.bfloat16, torch.float64], ids=lambda dtype: str(dtype)[6:])
def device_dtype(request):
    return request.param


@pytest.fixture
def plain_passes(monkeypatch):
    """Each run would compile its own for many seconds. tests/optim/test_fused.py has the compiled steps."""
    monkeypatch.setattr("torchprox._core.fusion.NOT_COMPILED", ["cuda"])


@pytest.fixture
def data():
    folder = os.environ.get("TORCHPROX_DATA")
    if not folder:
        pytest.skip("set TORCHPROX_DATA to the folder of public data")
    return Path(folder)


# A file runs on one worker, so that its kernels are compiled once. These start first, or one of them would end alone.
LONGEST = "test_gpu_command.py", "test_fused.py", "test_trainers.py", "test_interpreter.py"
LONGEST += "test_training.py", "test_notebooks.py", "test_ranks.py", "test_stationary.py", "test_claims.py"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (*LONGEST, item.path.name).index(item.path.name))
    cases = Counter()
    for item in items:
        sampling = item.get_closest_marker("mostly_slow")
        if sampling and not item.get_closest_marker("slow"):
            if cases[item.function] % sampling.kwargs["every"]:
                item.add_marker(pytest.mark.slow)
            cases[item.function] += 1
        stands_in = DEVICE.type == "cpu" and "device" in item.fixturenames
        if item.get_closest_marker("gpu") and not (stands_in or (DEVICE.type == "cuda" and torch.cuda.is_available())):
            item.add_marker(pytest.mark.skip(reason="there is no GPU"))
        if item.get_closest_marker("fake_gpu") and not (torch.backends.cuda.is_built() and torch.__version__ >= "2.13"):
            item.add_marker(pytest.mark.skip(reason="fake CUDA tensors need a recent torch that is built with CUDA"))


def pytest_terminal_summary(terminalreporter):
    """Print what tests have recorded as their "report"."""
    for test in terminalreporter.stats.get("passed", []):
        for line in (value for name, value in test.user_properties if name == "report"):
            terminalreporter.write_line(line)
