"""The layout of the package."""

import ast
import subprocess
import sys
from pathlib import Path

import torchprox as tp

ROOT = Path(tp.__file__).parent
LAYERS = [
    "cli __main__ _moved",
    "io",
    "problems",
    "optim nn",
    "_parameters",
    "solvers",
    "sets penalties losses calculus _operator _layout _sums _transforms _assemblies",
    "functional",
    "linalg",
    "_checks _points _iterate _result",
    "_kernels",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torchprox":
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names if alias.name in DEPTH]
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".")[1] for alias in node.names if alias.name.startswith("torchprox."))


def test_imports_run_one_way():
    files = [path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"]
    own = {path: DEPTH[path.relative_to(ROOT).parts[0].removesuffix(".py")] for path in files}
    assert not [(path.name, name) for path in files for name in imported(path) if DEPTH[name] < own[path]]


def test_importing_loads_neither_numba_nor_an_extra():
    code = "import sys, torchprox; sys.exit(bool({'numba', 'matplotlib', 'torchvision', 'cvxpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_public_name_has_a_docstring():
    modules = [getattr(tp, name) for name in tp.__all__ if hasattr(getattr(tp, name), "__all__")]
    assert not [name for module in (tp, *modules) for name in module.__all__ if not getattr(module, name).__doc__]
