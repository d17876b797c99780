"""Every public name has its arguments, its result and an example, and the example gives what it shows."""

import contextlib
import doctest
import inspect
import re

import pytest
import torch

import torchprox as tp
from tests.calls import under_global_switches
from tests.reference import NAMES, NearlyEqual

NEW_LAYERS = "torchprox.nn.ConstrainedLinear", "torchprox.nn.ConstrainedConv2d"  # as torch's, on the default device
each_name = pytest.mark.parametrize("name", NAMES)


@each_name
@pytest.mark.parametrize("switched", [False, True], ids=["plain", "another default device, deterministic"])
def test_the_example_gives_what_it_shows(name, switched, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(NAMES[name].__doc__, {"torch": torch, "tp": tp}, name, None, None)
    with under_global_switches(name not in NEW_LAYERS) if switched else contextlib.nullcontext():
        result = doctest.DocTestRunner(NearlyEqual()).run(test)
    assert result.attempted and not result.failed


@each_name
def test_the_arguments_and_the_result_are_described(name):
    value = NAMES[name]
    if inspect.isclass(value) and (issubclass(value, (Exception, tp.Status, tp.Result, torch.nn.Sequential))):
        return
    arguments = set(inspect.signature(value.__init__ if name.endswith("Shifted") else value).parameters) - {"self"}
    assert arguments <= set(re.findall(r"^\s+\**(\w+): ", value.__doc__, re.MULTILINE))
    assert inspect.isclass(value) or value is tp.use_kernels or "Returns:" in value.__doc__
