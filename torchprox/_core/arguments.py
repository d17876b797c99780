"""The arguments that an operator was made with, and the same operator with others."""

import copy
import functools
import inspect
import operator
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

from torch import Tensor
from torch.nn import Parameter

Operator = TypeVar("Operator")
F = TypeVar("F", bound=Callable[..., Any])

SET_ARGUMENTS = "constraint", "constraints", "prox", "space"


def respelled(options: dict[str, Any], parameters: Collection[str]) -> dict[str, Any]:
    """Keywords, with any of `SET_ARGUMENTS` under the one of those names that is among the `parameters`."""
    own = [name for name in SET_ARGUMENTS if name in parameters]
    given = [name for name in SET_ARGUMENTS if name in options]
    if len(own) != 1 or not given:
        return options
    if len(given) > 1:
        raise TypeError(f"{' and '.join(given)} are names of the same argument; give only {own[0]}")
    return {own[0] if name in given else name: value for name, value in options.items()}


def any_spelling(function: F) -> F:
    """Let a call name its set by any of `SET_ARGUMENTS`."""
    parameters = tuple(inspect.signature(function).parameters)

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        return function(*args, **respelled(options, parameters))

    return cast(F, wrapped)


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
    signature = inspect.signature(op.__init__)
    bound = signature.bind_partial(*args, **respelled(options, signature.parameters))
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
    changes = respelled(changes, bound.signature.parameters)
    if unknown := changes.keys() - bound.signature.parameters.keys():
        allowed = ", ".join(bound.signature.parameters)
        raise TypeError(f"{type(op).__name__} has no argument {min(unknown)!r}; it takes {allowed or 'none'}")
    bound.arguments.update(changes)
    return type(op)(*bound.args, **bound.kwargs)


def moved(value: Any, move: Callable[[Tensor], Tensor]) -> Any:
    """An operator whose constant tensors have gone through `move`, or the operator itself if none has changed.

    What is learned or computed stays where its owner keeps it.
    """
    if isinstance(value, Tensor):
        return value if value.requires_grad or isinstance(value, Parameter) else move(value)
    if type(value) in (list, tuple):
        parts = [moved(part, move) for part in value]
        return value if all(map(operator.is_, parts, value)) else type(value)(parts)
    if not hasattr(value, "prox") or not hasattr(value, "__dict__"):
        return value
    held = {name: moved(old, move) for name, old in vars(value).items() if name != "_made_with"}
    changes = {name: new for name, new in held.items() if new is not vars(value)[name]}
    if changes:
        value = copy.copy(value)
        vars(value).update(changes)
    return value
