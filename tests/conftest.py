import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchprox as tp

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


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
def data():
    folder = os.environ.get("TORCHPROX_DATA")
    if not folder:
        pytest.skip("set TORCHPROX_DATA to the folder of public data")
    return Path(folder)
