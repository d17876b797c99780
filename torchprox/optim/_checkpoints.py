"""The header of a checkpoint.

A checkpoint has torch's own two keys, `state` and `param_groups`, so tools that rebuild those keep all of it. Our
tensors sit in `state` under keys that start with "torchprox_", and the first group has a JSON header under "torchprox".
"""

import json
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from torchprox._core.arguments import described
from torchprox._core.operator import Operator
from torchprox._migrations.optimizers import knows_sets_by_repr
from torchprox.optim._base import parameters_of

FORMAT = 4
HEADER = "torchprox"
PREFIX = "torchprox_"
ABSENT = 0  # in the place of a tensor that is not held; a flattened checkpoint takes numbers, and not None

Describe = Callable[[Operator | None], Any]


def header(optimizer: Optimizer, setup: Any, progress: Any = None) -> str:
    """The format, the class, the shapes, the `setup` that must match on loading, and the `progress` to resume from."""
    shapes = [list(p.shape) for p in parameters_of(optimizer)]
    kind = optimizer._saved_as  # type: ignore[attr-defined]  # a user's subclass saves as the class that it extends
    return json.dumps({"format": FORMAT, "optimizer": kind, "shapes": shapes, "setup": setup, "progress": progress})


def saved_headers(state_dict: dict[str, Any]) -> list[str]:
    """The headers in a checkpoint, one for each nested optimizer of ours, innermost first."""
    groups = state_dict.get("param_groups") or [{}]
    return json.loads(groups[0].get(HEADER, "[]"))


def check_format(number: int, what: str) -> None:
    """Refuse what a later release has stored."""
    if number > FORMAT:
        raise ValueError(f"{what} has format {number}, and this release reads up to {FORMAT}; upgrade")


def last_header(optimizer: Any, state_dict: dict[str, Any]) -> tuple[dict[str, Any], Describe]:
    """The header that is meant for this optimizer, and the function that gives its words for an operator."""
    if not (headers := saved_headers(state_dict)):
        raise ValueError(f"state_dict was not saved by torchprox's {optimizer._saved_as}")
    saved = json.loads(headers[-1])
    check_format(saved["format"], "state_dict")
    return saved, repr if knows_sets_by_repr(saved["format"]) else described


def check_fit(optimizer: Optimizer, saved: dict[str, Any], setup: Any) -> None:
    """Refuse a header that is not of this optimizer, its shapes and this setup."""
    own = json.loads(header(optimizer, setup))
    for key in ("optimizer", "shapes", "setup"):
        if saved[key] != own[key]:
            raise ValueError(f"state_dict does not fit: it was saved for {key} {saved[key]}, not {own[key]}")


def announce_header(optimizer: Optimizer) -> None:
    """A flattened distributed checkpoint is rebuilt from the keys of the live groups, so ours has to be among them."""
    optimizer.param_groups[0][HEADER] = "[]"


def with_headers(state_dict: dict[str, Any], headers: list[str]) -> dict[str, Any]:
    """A copy of a checkpoint with these headers, in which the dicts are the caller's to change."""
    groups = [{k: v for k, v in group.items() if k != HEADER} for group in state_dict["param_groups"]]
    if headers:
        groups[0][HEADER] = json.dumps(headers)
    return {**state_dict, "state": {k: dict(v) for k, v in state_dict["state"].items()}, "param_groups": groups}


def saved_ids(state_dict: dict[str, Any]) -> list[Any]:
    """The checkpoint's key for each parameter."""
    return [key for group in state_dict["param_groups"] for key in group["params"]]
