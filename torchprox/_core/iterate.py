"""Running an iterative map to its tolerance."""

import contextlib
import functools
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.private import is_fake, outside_transforms

F = TypeVar("F", bound=Callable[..., Any])

DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
"""The clock's reading at which the solver that is running has to stop."""


class TimeUp(Exception):
    """Takes an iterative map back to the solver that called it, so that no unfinished result is ever used."""


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """Within it, `check_deadline` raises once the clock has passed this reading, or that of a solve around it."""
    token = DEADLINE.set(min(DEADLINE.get(), deadline))
    try:
        yield
    finally:
        DEADLINE.reset(token)


def check_deadline() -> None:
    """Raise `TimeUp` if the map is part of a solve whose time has run out."""
    if time.perf_counter() > DEADLINE.get():
        raise TimeUp


class ConvergenceWarning(UserWarning):
    """An iterative map or a solver stopped before it met its tolerance.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=tp.ConvergenceWarning):
        ...     result = tp.problems.maxcut(1 - torch.eye(5), max_iter=0)
        >>> result.converged
        False
    """


def user_level() -> int:
    """The `stacklevel` at which a warning from the caller names the line that called the library."""
    frame, level, package = sys._getframe(1), 1, str(Path(__file__).parents[1]) + os.sep
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level


QUIET: ContextVar[bool] = ContextVar("quiet", default=False)
"""Whether the solve that is running is a step of another, which will say itself how it ended."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """No solver or map warns that it has not converged. The filters of `warnings` would change for every thread."""
    token = QUIET.set(True)
    try:
        yield
    finally:
        QUIET.reset(token)


def outside_graphs(function: F) -> F:
    """Under `torch.compile` the function runs eagerly, as a loop whose length depends on the values has to."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*args, **options)

    return cast(F, wrapped)


def has_values(x: Tensor) -> bool:
    """Whether a tensor holds numbers, and not only a shape."""
    return not (x.is_meta or is_fake(x))


def is_wrapped(x: Tensor) -> bool:
    """Whether a transform of `torch.func` maps over this tensor, or differentiates by it."""
    return not torch.compiler.is_compiling() and torch.func.debug_unwrap(x) is not x


def read_max(values: Tensor) -> float | None:
    """The largest value, over a `vmap` batch too, with NaN skipped. None where a tensor holds no values to read."""
    values = torch.func.debug_unwrap(values.detach().nan_to_num(0.0))
    if not has_values(values):
        return None
    with outside_transforms():
        return float(values.max()) if values.numel() else 0.0


def relative(error: Tensor, scale: Tensor) -> Tensor:
    """error / scale, and 0 where both are zero."""
    return error.detach() / scale.detach().clamp(min=torch.finfo(scale.dtype).tiny)


def default_tol(dtype: torch.dtype, double: float = 1e-10, single: float = 2e-6) -> float:
    """The tolerance where none is given. The defaults are those of the iterative maps."""
    return double if dtype in (torch.float64, torch.complex128) else single


def iterate(steps: Iterator[tuple[Tensor, Tensor]], name: str, tol: float | None, max_iter: int) -> Tensor:
    """Draw (point, relative error) pairs until the error meets `tol`, and warn if `max_iter` of them do not.

    Off the CPU the error is read at every tenth step.
    """
    max_iter = checks.integer(max_iter, "max_iter", 1)
    tol = None if tol is None else checks.number(tol, "tol")
    worst = None
    for count, (point, error) in zip(range(1, max_iter + 1), steps, strict=False):
        if tol is None:
            tol = default_tol(error.dtype)
        if error.device.type == "cpu" or count % 10 == 0 or count == max_iter:
            worst = read_max(error)
            if worst is None or worst <= tol:
                return point
            check_deadline()
    if worst is not None and not QUIET.get():
        message = f"{name} stopped at a relative error of {worst:.1e}, above tol={tol:g}; raise max_iter={max_iter}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return point
