"""The arguments that an operator was made with, and the same operator with others."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

Operator = TypeVar("Operator")


def remembering(init: Callable[..., None]) -> Callable[..., None]:
    """An `__init__` that keeps its arguments, unless a subclass's has kept its own."""

    @functools.wraps(init)
    def wrapped(self: Any, *args: Any, **options: Any) -> None:
        vars(self).setdefault("_made_with", (args, options))
        init(self, *args, **options)

    return wrapped


def _bound(op: Any) -> inspect.BoundArguments:
    """An attribute that has an argument's name holds its present value. An old pickle has no more than those."""
    args, options = vars(op).get("_made_with", ((), {}))
    bound = inspect.signature(op.__init__).bind_partial(*args, **options)
    for name in bound.signature.parameters.keys() & vars(op).keys():
        if not (args or options) or (name in bound.arguments and isinstance(vars(op)[name], (Tensor, int, float))):
            bound.arguments[name] = vars(op)[name]
    return bound


def arguments_of(op: Any) -> dict[str, Any]:
    """By their names."""
    return dict(_bound(op).arguments)


def remade(op: Operator, changes: dict[str, Any]) -> Operator:
    """A new operator of the same class, in which `changes` replace some arguments."""
    bound = _bound(op)
    if unknown := changes.keys() - bound.signature.parameters.keys():
        allowed = ", ".join(bound.signature.parameters)
        raise TypeError(f"{type(op).__name__} has no argument {min(unknown)!r}; it takes {allowed or 'none'}")
    bound.arguments.update(changes)
    return type(op)(*bound.args, **bound.kwargs)
