"""Where the names in old pickles live now. A pickle stores each class and function by its module."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An old module, and the new homes of its names. An entry "module:name" takes the place of all of them.
MOVED = {
    "torchprox.sets._matrix": "torchprox.sets",
    "torchprox.functional._dual": "torchprox.functional torchprox.functional._polyhedron",
    "torchprox._iterate": "torchprox._core.iterate",
    "torchprox._result": "torchprox._core.result",
    "torchprox._operator": "torchprox._core.operator torchprox._core.set",
    "torchprox._sums": "torchprox.calculus._sums",
    "torchprox._transforms": "torchprox.calculus._transforms torchprox.calculus._envelopes",
    "torchprox._assemblies": "torchprox.calculus._assemblies",
    "torchprox.solvers._distance_model": "torchprox.solvers._methods.distance_model",
    "torchprox.problems._sdp_data": "torchprox.problems._sdp.data",
    "torchprox.problems._linear_program": "torchprox.problems._lp.solve",
    "torchprox.problems._lp_data": "torchprox.problems._lp.data",
    "torchprox.problems._generative_inverse": "torchprox.problems._generative.solve",
    "torchprox.problems._nmf_incremental": "torchprox.problems._nmf.incremental",
    "torchprox.problems._matrix_completion": "torchprox.problems._completion.solve",
    "torchprox.problems._sparse_regression": "torchprox.problems._regression.solve",
    "torchprox.compress._quantized": "torchprox.sets",
    "torchprox.optim._schemes.thresholds": "torchprox.optim._schemes.global_cut torchprox.optim._schemes.rising",
    "torchprox.optim._pulls": "types:SimpleNamespace",  # `optim/_old_formats.py` reads their attributes
}


class _Importer:
    """Makes a module for an old path when a pickle asks for it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes, _, only = MOVED[module.__name__].partition(":")

        def find(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            modules = [importlib.import_module(home) for home in homes.split()]
            return getattr(next((m for m in modules if hasattr(m, name)), modules[0]), only or name)

        module.__getattr__ = find  # type: ignore[method-assign]


def install() -> None:
    """Answer for the old paths, after every real module has had its turn."""
    sys.meta_path.append(_Importer())
