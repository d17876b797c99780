"""Where the names in old pickles live now. A pickle stores each class and function by its module."""

import importlib
import sys
from functools import cache, partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

STORED = "stored"  # in place of a home: the class is gone, and `pickled_optimizers` reads its attributes

# An old module, and the homes of its names, which are tried in order. All are within the package.
MOVED = {
    # Of 0.1.0 and 0.2.0.
    "_assemblies": "calculus._assemblies",
    "_iterate": "_core.iterate",
    "_operator": "_core.operator _core.set",
    "_result": "_core.result",
    "_sums": "calculus._sums",
    "_transforms": "calculus._transforms calculus._envelopes",
    "compress._quantized": "sets",
    "functional._dual": "functional functional._polyhedron",
    "optim._pulls": STORED,
    "problems._generative_inverse": "problems",
    "problems._linear_program": "problems",
    "problems._lp_data": "problems",
    "problems._matrix_completion": "problems._completion.solve",
    "problems._nmf_incremental": "problems._nmf.incremental",
    "problems._sdp_data": "problems._sdp.data",
    "problems._sparse_regression": "problems",
    "sets._matrix": "sets",
    "solvers._distance_model": "solvers",
    # Of 0.3.0.
    "_parameters.constraint": f"_weights.constraint {STORED}",
    "_parameters.fitting": STORED,
    "_parameters.layers": "_weights.layers",
    "_parameters.team": "_weights.team",
    "compress._channel_sets": "compress._shrink.channel_sets",
    "compress._channels": "compress",
    "compress._export": "compress",
    "compress._files": "compress",
    "compress._one_shot": "compress",
    "compress._report": "compress",
    "compress._shrink": "compress",
    "linalg._cg": "linalg",
    "linalg._data": "linalg._data",
    "linalg._maps": "linalg._maps",
    "nn._constrain": "nn._constrain",
    "optim._curvature.plan": STORED,
    "optim._curvature.recorder": STORED,
    "optim._curvature.taps": "optim._refits.listener",
    "optim._pair": STORED,
    "optim._pairs": STORED,
    "optim._report": "optim._report",
    "problems._complementarity": "problems",
    "problems._factor_analysis": "problems",
    "problems._generalized_eigen": "problems",
    "problems._generative.solve": "problems",
    "problems._qp.solve": "problems",
    "problems._restore.solve": "problems",
    "solvers._methods.distance_model": "solvers",
}
RENAMED = {
    ("optim._curvature.taps", "_Hook"): "InputHook",
    ("linalg._data", "Entries"): "GatheredMatrix",
    ("linalg._maps", "_Sparse"): "_SparseMatrix",
    ("nn._constrain", "Constraint"): "Parametrization",
    ("optim._report", "Report"): "TrainingReport",
}


@cache
def _stored(name: str) -> type:
    return type(name, (), {})


def _homes(old: str) -> list[str]:
    return [STORED] if old.startswith("optim._schemes") else MOVED.get(old, "").split()


def _find(old: str, name: str) -> Any:
    new = RENAMED.get((old, name), name)
    for home in () if name.startswith("__") else _homes(old):
        if home == STORED:
            return _stored(name)
        if new in vars(module := importlib.import_module(f"torchprox.{home}")):
            return vars(module)[new]
    raise AttributeError(f"torchprox.{old} has no {name!r}")


class _Importer:
    """Makes a module for an old path when a pickle asks for it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        old = name.removeprefix("torchprox.")
        is_known = old != name and (_homes(old) or any(moved.startswith(f"{old}.") for moved in MOVED))
        return ModuleSpec(name, self, is_package=True) if is_known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        module.__getattr__ = partial(_find, module.__name__.removeprefix("torchprox."))  # type: ignore[method-assign]


def answer_for_old_modules() -> None:
    """Answer for the paths that are gone, after every real module has had its turn, and for names that left others."""
    sys.meta_path.append(importer := _Importer())
    for name in sys.modules.keys() & {f"torchprox.{old}" for old in MOVED}:
        importer.exec_module(sys.modules[name])
