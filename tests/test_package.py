"""The layout of the package."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

from torch.utils._device import _device_constructors

import torchprox as tp

ROOT = Path(tp.__file__).parent
LAYERS = [
    "__main__ cli cvxpy",
    "__init__",
    "io",
    "optim",
    "compress",
    "problems",
    "nn priors",
    "_weights",
    "_programs",
    "solvers",
    "calculus",
    "sets penalties losses",
    "functional",
    "batched_programs",
    "linalg",
    "results",
    "_core",
    "_kernels",
    "_migrations",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
TREES = {path: ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}


def file_of(module):
    path = ROOT.parent.joinpath(*module.split("."))
    return next((p for p in (path.with_suffix(".py"), path / "__init__.py") if p in TREES), None)


def imported(path):
    """The files that one imports, at any depth: inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (file_of(f"{node.module}.{alias.name}") or file_of(node.module) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (file_of(alias.name) for alias in node.names)


IMPORTS = {path: set(imported(path)) - {None} for path in TREES}


def place(path):
    """`project_polyhedron` needs the batched engines, so those and what they rest on lie below `functional`."""
    folder, *inner = (part.removesuffix(".py") for part in path.relative_to(ROOT).parts)
    above = "solve", "presolve", "interior", "splitting", "factored"
    return "batched_programs" if folder == "_programs" and inner[0] not in above else folder


def test_imports_run_down_the_folders():
    leaf = ROOT / "_core" / "private.py"
    upward = [(a, b) for a, targets in IMPORTS.items() for b in targets - {leaf} if DEPTH[place(b)] < DEPTH[place(a)]]
    assert not upward and not IMPORTS[leaf]


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(TREES)


def test_kernels_are_reached_only_through_their_dispatcher():
    door = ROOT / "_kernels" / "__init__.py"
    for path in (path for path in TREES if place(path) != "_kernels"):
        assert {target for target in IMPORTS[path] if place(target) == "_kernels"} <= {door}
        assert not re.search(r"torch\.ops\.torchprox|import numba|from numba", path.read_text())


def test_no_operator_is_known_by_its_module():
    assert not [path for path in TREES if "__module__" in path.read_text()]


def test_the_solvers_thresholds_have_names():
    plain = {0.0, 0.25, 0.5, 1.0, 2.0}
    for path in (
        path for path in TREES if place(path) in ("solvers", "problems", "optim", "_programs", "batched_programs")
    ):
        bodies = [part for node in ast.walk(TREES[path]) if isinstance(node, ast.FunctionDef) for part in node.body]
        values = [node.value for part in bodies for node in ast.walk(part) if isinstance(node, ast.Constant)]
        assert {value for value in values if isinstance(value, float)} <= plain, path


def test_importing_loads_neither_numba_nor_an_extra():
    heavy = {"numba", "matplotlib", "torchvision", "cvxpy", "transformers", "compressed_tensors"}
    code = f"import sys, torchprox; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_public_name_has_a_docstring():
    modules = [getattr(tp, name) for name in tp.__all__ if hasattr(getattr(tp, name), "__all__")]
    assert not [name for module in (tp, *modules) for name in module.__all__ if not getattr(module, name).__doc__]


def test_no_tensor_is_made_on_the_default_device():
    makers = {maker.__name__ for maker in _device_constructors()}
    calls = [(path, node) for path, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, ast.Call)]
    unplaced = [
        f"{path.relative_to(ROOT)}:{call.lineno}"
        for path, call in calls
        if ast.unparse(call.func).removeprefix("torch.") in makers and ast.unparse(call.func).startswith("torch.")
        if not {"device", None} & {keyword.arg for keyword in call.keywords}
    ]
    assert not unplaced, " ".join(unplaced)


def test_training_and_compression_know_no_operator_by_its_class():
    """Only the formulas for the library's own maps on many tensors name one."""
    classes = {*tp.sets.__all__, *tp.penalties.__all__, *tp.losses.__all__} - {"Set", "SupportSet", "Linear"}
    test = re.compile(rf"(isinstance\(|type\(.*\) (is|in) ).*\b(sets|penalties|losses)\.({'|'.join(classes)})\b")
    paths = [path for path in TREES if place(path) in ("optim", "compress", "nn", "_weights")]
    assert {path.name for path in paths if test.search(path.read_text())} <= {"joint_maps.py"}


def test_no_folder_has_over_22_files():
    assert not [folder for folder, count in Counter(path.parent for path in TREES).items() if count > 22]


def test_no_class_name_has_two_meanings():
    classes = (node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert not [name for name, count in Counter(node.name.lstrip("_") for node in classes).items() if count > 1]


def test_one_function_reads_what_kind_a_set_is():
    traits = re.compile(r"\.(only_(rank|nonzeros|pattern|groups)|factor_budget|sparse_and_rank|scaled_grid)\b")
    readers = {path.name for path in TREES if place(path) != "sets" and traits.search(path.read_text())}
    assert readers == {"structure.py"}


def test_nothing_guesses_who_calls():
    """A warning names the caller's line, and the tracer of `shrink` reads the code that it traces."""
    guesses = re.compile(r"gc\.get_|_getframe|inspect\.(stack|currentframe)")
    assert {path.name for path in TREES if guesses.search(path.read_text())} == {"iterate.py", "tracer.py"}
