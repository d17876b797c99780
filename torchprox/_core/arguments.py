"""The arguments that an operator was made with, and the same operator with others."""

import copy
import functools
import inspect
import operator
from collections.abc import Callable
from numbers import Number
from typing import Any, TypeVar

from torch import Tensor
from torch.nn import Parameter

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
    signature = inspect.signature(op.__init__)
    bound = signature.bind_partial(*args, **options)
    for name in bound.signature.parameters.keys() & vars(op).keys():
        if not (args or options) or (name in bound.arguments and isinstance(vars(op)[name], (Tensor, int, float))):
            bound.arguments[name] = vars(op)[name]
    return bound


def arguments_of(op: Any) -> dict[str, Any]:
    """By their names."""
    return dict(_bound(op).arguments)


def _is_plain(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return bool(value) and all(hasattr(part, "prox") for part in value)
    return isinstance(value, (int, float, Tensor))


def described(value: Any) -> Any:
    """An operator as JSON data: its class, and the arguments that are not at their defaults. An array is its shape."""
    if hasattr(value, "prox"):
        given, found = arguments_of(value), {"class": type(value).__name__}
        for name, parameter in inspect.signature(value.__init__).parameters.items():
            own = vars(value)[name] if _is_plain(vars(value).get(name)) else given.get(name, parameter.default)
            if (argument := described(own)) != described(parameter.default):
                found[name] = argument
        return found
    if isinstance(value, dict):
        return {str(key): described(part) for key, part in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(described, value))
    if value is None or isinstance(value, (int, float, str)):
        return value
    if isinstance(value, Number):  # one of NumPy's
        return value.item()  # type: ignore[attr-defined]
    return {"shape": list(value.shape)} if hasattr(value, "shape") else getattr(value, "__name__", type(value).__name__)


def remade(op: Operator, changes: dict[str, Any]) -> Operator:
    """A new operator of the same class, in which `changes` replace some arguments."""
    bound = _bound(op)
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
