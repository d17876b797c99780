"""The example of every public name, with the device and the dtype as torch's defaults."""

import contextlib
import doctest
import re

import pytest
import torch

import torchprox as tp
from tests.reference import NAMES, NearlyEqual

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.many_launches,
    pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning"),
]

PLACE = re.compile(r",\s*(device='[\w:]+'|dtype=torch\.\w+)")


class OnAnyDevice(NearlyEqual):
    def check_output(self, want, got, optionflags):
        return super().check_output(PLACE.sub("", want), PLACE.sub("", got), optionflags)


@contextlib.contextmanager
def by_default(device, dtype):
    torch.set_default_dtype(dtype)
    try:
        with device:
            yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", NAMES)
def test_the_example_gives_what_it_shows(name, device, device_dtype, plain_passes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(NAMES[name].__doc__, {"torch": torch, "tp": tp}, name, None, None)
    for package in re.findall(r">>> (?:import|from) (\w+)", NAMES[name].__doc__):
        pytest.importorskip(package)
    messages, checker = [], OnAnyDevice(0.05 if device_dtype == torch.bfloat16 else 2e-4)
    with by_default(device, device_dtype):
        result = doctest.DocTestRunner(checker, verbose=False).run(test, out=messages.append)
    assert result.attempted and not result.failed, "".join(messages)
