"""Passes over a tensor that `torch.compile` fuses into one kernel each, with plain torch to fall back on.

A pass is a function of tensors alone. It may write into them, and it reads no value back. Whatever changes from step to
step comes in as a tensor, and sizes are compiled as symbols, so a new rate compiles nothing, and nor do most layers.
"""

import types
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import update_wrapper
from typing import Any

import torch
from torch import Tensor

from torchprox._core.points import work_dtype
from torchprox._core.precision import keeping_precision
from torchprox._core.private import compiler_error, compiling_for_all_sizes, fix_size, tree_leaves
from torchprox._kernels import agree, is_capturing

OPTIONS: dict[str, Any] = {"emulate_precision_casts": True}  # round to half precision wherever plain torch does
# The compiler's own choice leaves 2:4 in scalar code, which is five times slower.
CPU_OPTIONS = OPTIONS | {"cpp.enable_tiling_heuristics": False}
# A GPU waits for its memory, so it should compute a value twice rather than store it in between.
GPU_OPTIONS = OPTIONS | {
    "realize_opcount_threshold": 200,
    "realize_reads_threshold": 32,
    "realize_acc_reads_threshold": 32,
}
# A GPU's kernel is tuned for the sizes of its first call, so tensors from this many entries on get their own. Those
# know the usual lengths of rows, which spares each entry a division, and lets loads be wide.
LARGE, USUAL_LENGTHS = 1 << 18, {2**power for power in range(1, 11)}
NOT_COMPILED = ("meta", "lazy", "xla")  # these devices have no values, or a compiler of their own


@dataclass
class _StepChoice:
    """The choice of one optimizer for one step, and the tensors that stand for its numbers."""

    fused: bool | None
    numbers: dict[tuple[float, torch.dtype, torch.device], Tensor] = field(default_factory=dict)


_step: ContextVar[_StepChoice | None] = ContextVar("step", default=None)
_failed: set[torch.device] = set()


def check_fused(fused: Any) -> bool | None:
    """An optimizer's argument `fused`, if it is one."""
    if fused is not None and not isinstance(fused, bool):
        raise TypeError(f"fused must be True, False or None, got {fused!r}")
    return fused


@contextmanager
def fusing(fused: bool | None) -> Iterator[None]:
    """Compile the passes that run within: on any device, on none, or with None on all but the CPU."""
    token = _step.set(_StepChoice(fused))
    try:
        yield
    finally:
        _step.reset(token)


def fuses(x: Tensor) -> bool:
    """Whether a pass over `x` would now be compiled."""
    if torch.compiler.is_compiling():
        return False
    if (step := _step.get()) is None:
        return False
    if not (step.fused or (step.fused is None and not x.is_cpu)):
        return False
    is_plain = type(x) in (Tensor, torch.nn.Parameter) and not x.is_complex() and x.numel() > 0
    return is_plain and x.device.type not in NOT_COMPILED and x.device not in _failed


def _as_tensor(number: float, like: Tensor) -> Tensor:
    """Making one is a launch, so a step makes each only once."""
    dtype, step = work_dtype(like.dtype.to_real()), _step.get()
    known = {} if step is None else step.numbers
    key = number, dtype, like.device
    if key not in known:
        known[key] = torch.full((), number, dtype=dtype, device=like.device)
    return known[key]


def kind_of(argument: Any) -> Any:
    """What the compiler specializes on. It takes a size of 1 for a constant."""
    if isinstance(argument, Tensor):
        return argument.dtype, argument.device, argument.is_contiguous(), *(size == 1 for size in argument.shape)
    return argument if isinstance(argument, (int, str, torch.dtype)) else type(argument)


def _fixed_sizes(arguments: list[Any]) -> tuple[int | None, ...] | None:
    """For each argument, the length of its rows if that is compiled as a constant. None for a small call."""
    if arguments[0].is_cpu or arguments[0].numel() < LARGE:
        return None
    lengths = (a.shape[-1] if isinstance(a, Tensor) and a.ndim > 1 else None for a in arguments)
    return tuple(length if length in USUAL_LENGTHS else None for length in lengths)


@contextmanager
def compiling(arguments: list[Any]) -> Iterator[None]:
    """The context for the first call of a compiled pass, on these very tensors."""
    lengths = _fixed_sizes(arguments)
    for argument, length in zip(arguments, lengths or (), strict=False):
        if length is not None:
            fix_size(argument, argument.ndim - 1)
    # The compiler would leave an inherited precision explicit.
    with compiling_for_all_sizes("" if lengths is None else "large"), keeping_precision():
        yield


def _copies(arguments: list[Any]) -> list[Any]:
    return [a.clone() if isinstance(a, Tensor) else a for a in arguments]


def _outcome(function: Callable[..., Any], copies: list[Any]) -> list[Tensor]:
    """The results of a call, and its arguments after it."""
    return [leaf for leaf in tree_leaves((function(*copies), copies)) if isinstance(leaf, Tensor)]


def own_copy(function: Callable[..., Any]) -> Callable[..., Any]:
    """torch limits how often it compiles one code object, so each kind of call gets its own."""
    return types.FunctionType(function.__code__.replace(), function.__globals__, closure=function.__closure__)


class Pass:
    """A decorator for a pass, whose first argument is a tensor. The function gets each float as a tensor like that."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._compiled: dict[Any, Callable[..., Any]] = {}
        update_wrapper(self, function)

    def __call__(self, first: Tensor, *rest: Any) -> Any:
        arguments = [first, *(_as_tensor(a, first) if isinstance(a, float) else a for a in rest)]
        if not fuses(first):
            return self.function(*arguments)
        # The compiler would also specialize on the tensor that an argument is a view of, and on being a parameter.
        return self._run_compiled([a.detach() if isinstance(a, Tensor) else a for a in arguments])

    def with_numbers(self, first: Any, *rest: Any) -> Any:
        """A call in which floats stay floats, unless it is compiled."""
        return self(first, *rest) if isinstance(first, Tensor) and fuses(first) else self.function(first, *rest)

    def _run_compiled(self, arguments: list[Any]) -> Any:
        kinds = _fixed_sizes(arguments), *map(kind_of, arguments)
        if kinds not in self._compiled and is_capturing():  # the comparison would read values back
            return self.function(*arguments)
        try:
            if kinds not in self._compiled:
                self._compiled[kinds] = self._compile(arguments)
        except Exception as error:  # a missing compiler shows as any kind of error
            return self._fall_back(error, arguments)
        try:
            return self._compiled[kinds](*arguments)
        except compiler_error() as error:
            return self._fall_back(error, arguments)  # it had to compile again, and has not touched the arguments

    def _compile(self, arguments: list[Any]) -> Callable[..., Any]:
        """The compiled pass, once it has given what the plain one gives."""
        options = CPU_OPTIONS if arguments[0].is_cpu else GPU_OPTIONS
        # Without `fullgraph`, a user's operator may break the graph, and a profiler's dispatch mode may run it eagerly.
        compiled = torch.compile(own_copy(self.function), dynamic=True, options=options)
        copies = _copies(arguments)
        with compiling(copies):
            found = _outcome(compiled, copies)
        with fusing(False):
            expected = _outcome(self.function, _copies(arguments))
        if len(found) != len(expected) or not all(map(agree, found, expected)):
            raise ArithmeticError("its result differs from that of plain torch")
        return compiled

    def _fall_back(self, error: Exception, arguments: list[Any]) -> Any:
        with fusing(False):
            result = self.function(*arguments)  # if this raises too, the fault is not the compiler's
        device, cause = arguments[0].device, str(error).strip().partition("\n")[0]
        _failed.add(device)
        warnings.warn(
            f"the compiled step failed on {device} ({type(error).__name__}: {cause}), so the optimizers go on in plain "
            "torch there; fused=False does so from the start",
            stacklevel=2,
        )
        return result
