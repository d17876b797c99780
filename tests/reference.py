"""The public names, and the check of their examples."""

import contextlib
import doctest
import importlib
import inspect
import math
import re

import torchprox as tp

MODULES = [tp, *(value for value in map(vars(tp).get, tp.__all__) if inspect.ismodule(value))]
with contextlib.suppress(ImportError):  # the CVXPY that it needs does not install beside the oldest NumPy
    MODULES.append(importlib.import_module("torchprox.cvxpy"))
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if module is not tp.results and not inspect.ismodule(getattr(module, name))
}
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


class NearlyEqual(doctest.OutputChecker):
    """The last digit, and the sign of a zero, may differ from one CPU to another."""

    def __init__(self, tolerance=2e-4):
        self.tolerance = tolerance

    def check_output(self, want, got, optionflags):
        texts = ["".join(NUMBER.sub("#", text).split()) for text in (want, got)]
        pairs = zip(NUMBER.findall(want), NUMBER.findall(got), strict=False)
        return texts[0] == texts[1] and all(math.isclose(float(a), float(b), abs_tol=self.tolerance) for a, b in pairs)
