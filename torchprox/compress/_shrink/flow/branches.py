"""The branches in a model's own Python code that another input could take the other way.

A run shows one path only. What such a branch mentions may be used differently on the other, so it has to stay as it is.
A branch on the module's attributes alone, such as `if self.downsample is not None`, goes the same way for all inputs.
"""

import ast
import dis
import linecache
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

from torch import Tensor, nn

# Their branches choose among masks, caches, kernels and outputs, and treat all channels alike.
LIBRARIES = {"torch", "torchprox", "torchvision", "transformers", "timm", "diffusers", "accelerate", "numpy", "scipy"}
EXITS = ast.Return, ast.Break, ast.Continue

Regions = dict[int, list[ast.AST]]
"""For the line on which a decision falls, the code that depends on it."""


def is_library(module_name: str) -> bool:
    """Whether code from this Python module is taken on trust."""
    package = module_name.partition(".")[0]
    return package in LIBRARIES or package in sys.stdlib_module_names


def _inside(nodes: Iterable[ast.AST | None]) -> Iterator[ast.AST]:
    return (inner for node in nodes if node is not None for inner in ast.walk(node))


def _names(*nodes: ast.AST | None) -> set[str]:
    return {node.id for node in _inside(nodes) if isinstance(node, ast.Name)}


def _input_names(function: ast.FunctionDef | ast.Lambda) -> set[str]:
    """The arguments, and the variables that are computed from them."""
    found = {node.arg for node in ast.walk(function.args) if isinstance(node, ast.arg)} - {"self"}
    assignments = []
    for node in ast.walk(function):
        targets = getattr(node, "targets", None) or [getattr(node, "target", None)]
        source = getattr(node, "value", None) or getattr(node, "iter", None)
        if isinstance(source, ast.AST):
            assignments.append((_names(*targets) - {"self"}, _names(source)))
    while new := {name for targets, sources in assignments if sources & found for name in targets} - found:
        found |= new
    return found


def _decision(node: ast.AST) -> ast.AST | None:
    """What a branch or a loop depends on. A guard that only raises an error decides nothing."""
    if isinstance(node, ast.If) and not node.orelse and isinstance(node.body[-1], ast.Raise):
        return None
    if isinstance(node, (ast.If, ast.IfExp, ast.While)):
        return node.test
    if isinstance(node, ast.For) and "range" in _names(node.iter) and "len" not in _names(node.iter):
        return node.iter
    return node.subject if isinstance(node, ast.Match) else None


def _regions_in(function: ast.FunctionDef | ast.Lambda) -> Regions:
    inputs, regions = _input_names(function), defaultdict[int, list[ast.AST]](list)
    statements = [node for node in ast.walk(function) if isinstance(node, ast.stmt) and node is not function]
    for node in ast.walk(function):
        decision: Any = _decision(node)
        if decision is None or not _names(decision) & inputs:
            continue
        regions[decision.lineno].append(node)
        if not isinstance(node, ast.If):
            continue
        rest = [later for later in statements if later.lineno > (node.end_lineno or node.lineno)]
        for body in (node.body, node.orelse):
            if any(isinstance(inner, EXITS) for inner in _inside(body)):  # taking it skips the rest
                regions[body[0].lineno] += rest
    return dict(regions)


@lru_cache(maxsize=16)
def _functions(source: str) -> dict[tuple[str, int], Any]:
    found: dict[tuple[str, int], Any] = {}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef):
            found[node.name, min([node.lineno, *(part.lineno for part in node.decorator_list)])] = node
        elif isinstance(node, ast.Lambda):
            found["<lambda>", node.lineno] = node
    return found


def regions_of(frame: FrameType) -> Regions | None:
    """Those of the frame's function. None says that it has branches, and that its source cannot be read."""
    code = frame.f_code
    if code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>"):  # read with the function around them
        return {}
    try:
        source = "".join(linecache.getlines(code.co_filename, frame.f_globals))
        return _regions_in(_functions(source)[code.co_name, code.co_firstlineno])
    except (KeyError, SyntaxError):
        return None if any("JUMP" in step.opname and "IF" in step.opname for step in dis.get_instructions(code)) else {}


def mentioned(region: list[ast.AST], frame: FrameType) -> list[Any]:
    """The present values of the variables in a piece of code, and of the attributes of `self` in it."""
    variables = frame.f_locals
    attributes = [node for node in _inside(region) if isinstance(node, ast.Attribute)]
    own = [node.attr for node in attributes if isinstance(node.value, ast.Name) and node.value.id == "self"]
    found = [variables.get(name) for name in _names(*region) - {"self"}]
    return found + [getattr(variables.get("self"), name, None) for name in own]


def _may_see_channels(frame: FrameType) -> bool:
    """A run also calls code that has nothing to do with the model, as when it imports a package."""
    if frame.f_code.co_name == "<module>":
        return False
    values = list(frame.f_locals.values())
    values += [part for value in values if type(value) in (list, tuple) for part in value]
    values += [part for value in values if type(value) is dict for part in value.values()]
    return any(issubclass(type(value), (Tensor, nn.Module)) for value in values)


@contextmanager
def watching_branches(on_branch: Callable[[list[Any] | None, str], None]) -> Iterator[None]:
    """Call `on_branch` with what each such branch mentions, or with None if that is not known, and with its place."""
    known: dict[CodeType, Regions | None] = {}

    def on_line(frame: FrameType, event: str, _: Any) -> Any:
        if event == "line":
            region = (known[frame.f_code] or {}).get(frame.f_lineno)
            if region:
                on_branch(mentioned(region, frame), f"line {frame.f_lineno} of {frame.f_code.co_qualname}")
        return on_line

    def on_call(frame: FrameType, *_: Any) -> Any:
        if is_library(frame.f_globals.get("__name__") or "") or not _may_see_channels(frame):
            return None
        if frame.f_code not in known:
            known[frame.f_code] = regions_of(frame)
        if known[frame.f_code] is None:
            on_branch(None, frame.f_code.co_qualname)
        return on_line if known[frame.f_code] else None

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(before)
