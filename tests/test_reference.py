"""Every public name has its arguments, its result and an example, and the example gives what it shows."""

import contextlib
import doctest
import importlib
import inspect
import math
import re

import pytest
import torch

import torchprox as tp
from tests.calls import under_global_switches

MODULES = [tp, *(value for value in map(vars(tp).get, tp.__all__) if inspect.ismodule(value))]
with contextlib.suppress(ImportError):  # the CVXPY that it needs does not install beside the oldest NumPy
    MODULES.append(importlib.import_module("torchprox.cvxpy"))
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if module is not tp.results and not inspect.ismodule(getattr(module, name))
}
NEW_LAYERS = "torchprox.nn.ConstrainedLinear", "torchprox.nn.ConstrainedConv2d"  # as torch's, on the default device
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
each_name = pytest.mark.parametrize("name", NAMES)


class NearlyEqual(doctest.OutputChecker):
    """The last digit, and the sign of a zero, may differ from one CPU to another."""

    def check_output(self, want, got, optionflags):
        texts = ["".join(NUMBER.sub("#", text).split()) for text in (want, got)]
        pairs = zip(NUMBER.findall(want), NUMBER.findall(got), strict=False)
        return texts[0] == texts[1] and all(math.isclose(float(a), float(b), abs_tol=2e-4) for a, b in pairs)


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
