"""What the optimizers share: checkpoints that hold only plain data and keep their dtypes, and wrapping.

A checkpoint has torch's own two keys, `state` and `param_groups`, so tools that rebuild those keep all of it. Our
tensors sit in `state` under keys that start with "torchprox_", and the first group has a JSON header under "torchprox".
"""

import json
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._parameters.frameworks import is_called_from, is_unflattening
from torchprox._parameters.shards import local, total
from torchprox.optim._inner import rate

FORMAT = 3
HEADER = "torchprox"
PREFIX = "torchprox_"
DISTRIBUTED = "torch.distributed.checkpoint"

Closure = Callable[[], Any] | None


def evaluate(closure: Closure) -> Any:
    """The closure's loss, if there is a closure."""
    if closure is None:
        return None
    with torch.enable_grad():
        return closure()


def parameters_of(optimizer: Optimizer) -> Iterator[Tensor]:
    """Every parameter, in the order that a checkpoint numbers them."""
    return (p for group in optimizer.param_groups for p in group["params"])


def eager(step: Any) -> Any:
    """Keeps a step out of `torch.compile`, which would specialize on each rate and step count."""
    return torch._disable_dynamo(step)


def capture_refused(name: str, reason: str) -> RuntimeError:
    """The error for a step whose replays would be wrong."""
    return RuntimeError(f"a CUDA graph cannot capture this step of {name}: {reason}")


def is_probe(optimizer: Optimizer) -> bool:
    """Whether rates and gradients are all zero, as in the step that `torch.distributed.checkpoint` takes first."""
    rates = [rate(group) for group in optimizer.param_groups]
    if any(isinstance(lr, Tensor) or lr != 0 for lr in rates):  # its zeros are on the host
        return False
    grads = [p.grad for p in parameters_of(optimizer) if p.grad is not None]
    return bool(grads) and not total([local(g).to_dense().count_nonzero() for g in grads], grads)


def header(optimizer: Optimizer, setup: Any, progress: Any = None) -> str:
    """The format, the class, the shapes, the `setup` that must match on loading, and the `progress` to resume from."""
    shapes = [list(p.shape) for p in parameters_of(optimizer)]
    kind = optimizer._saved_as  # type: ignore[attr-defined]  # a user's subclass saves as the class that it extends
    return json.dumps({"format": FORMAT, "optimizer": kind, "shapes": shapes, "setup": setup, "progress": progress})


def read_header(optimizer: Optimizer, saved: list[str], setup: Any) -> Any:
    """The progress in the last saved header, once that is known to fit `optimizer`."""
    own = json.loads(header(optimizer, setup))
    if not saved:
        raise ValueError(f"state_dict was not saved by torchprox's {own['optimizer']}")
    theirs = json.loads(saved[-1])
    if theirs["format"] > FORMAT:
        raise ValueError(f"state_dict has format {theirs['format']}, and this release reads up to {FORMAT}; upgrade")
    for key in ("optimizer", "shapes", "setup"):
        if theirs[key] != own[key]:
            raise ValueError(f"state_dict does not fit: it was saved for {key} {theirs[key]}, not {own[key]}")
    return theirs["progress"]


def saved_headers(state_dict: dict[str, Any]) -> list[str]:
    """The headers in a checkpoint, one for each nested optimizer of ours, innermost first."""
    groups = state_dict.get("param_groups") or [{}]
    return json.loads(groups[0].get(HEADER, "[]"))


def saved_setup(state_dict: dict[str, Any]) -> Any:
    """The `setup` in a checkpoint's last header, or None."""
    headers = saved_headers(state_dict)
    return json.loads(headers[-1]).get("setup") if headers else None


def with_headers(state_dict: dict[str, Any], headers: list[str]) -> dict[str, Any]:
    """A copy of a checkpoint with these headers, in which the dicts are the caller's to change."""
    groups = [{k: v for k, v in group.items() if k != HEADER} for group in state_dict["param_groups"]]
    if headers:
        groups[0][HEADER] = json.dumps(headers)
    return {**state_dict, "state": {k: dict(v) for k, v in state_dict["state"].items()}, "param_groups": groups}


def saved_ids(state_dict: dict[str, Any]) -> list[Any]:
    """The checkpoint's key for each parameter."""
    return [key for group in state_dict["param_groups"] for key in group["params"]]


def saved_groups(optimizer: Any) -> list[dict[str, Any]]:
    """The groups with the keys that they have in a checkpoint. It also notes the result for `saved_names`.

    A flattened distributed checkpoint is rebuilt from the keys of the live groups and state, which lack ours.
    """
    saved, parameters = optimizer.state_dict(), list(parameters_of(optimizer))
    optimizer._optimizer_saved_names = [dict.fromkeys(saved["state"].get(key, ())) for key in saved_ids(saved)]
    rest = iter(parameters)
    return [group | {"params": [next(rest) for _ in group["params"]]} for group in saved["param_groups"]]


def saved_names(optimizer: Any) -> dict[Tensor, dict[str, None]]:
    """The names in each parameter's state in a checkpoint, as the keys of a dict."""
    return dict(zip(parameters_of(optimizer), optimizer._optimizer_saved_names, strict=True))


class Wrapper(Optimizer):
    """An optimizer around another one, whose groups, state and defaults it shares."""

    def __init__(self, optimizer: Optimizer) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must be a torch.optim.Optimizer, got {type(optimizer).__name__}")
        self.optimizer = optimizer
        self.__setstate__({})  # sets up the hooks, as Optimizer.__init__ would, without making groups of our own

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return saved_groups(self) if is_unflattening() else self.optimizer.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.optimizer.param_groups = groups

    @property
    def state(self) -> Any:
        return saved_names(self) if is_unflattening() else self.optimizer.state

    @state.setter
    def state(self, state: Any) -> None:
        self.optimizer.state = state

    @property
    def defaults(self) -> dict[str, Any]:
        return self.optimizer.defaults

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        self.optimizer.defaults = defaults

    def __getstate__(self) -> dict[str, Any]:
        # A scheduler leaves a `step` on the instance that is bound to it, and a copy must not call that.
        return {k: v for k, v in vars(self).items() if k != "step" and not k.startswith("_optimizer_")}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the inner optimizer."""
        self.optimizer.add_param_group(param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the inner optimizer's gradients."""
        self.optimizer.zero_grad(set_to_none)

    def train(self) -> None:
        """Call the inner optimizer's `train()` if it has one, as schedule-free optimizers do."""
        getattr(self.optimizer, "train", lambda: None)()

    def eval(self) -> None:
        """Call the inner optimizer's `eval()` if it has one."""
        getattr(self.optimizer, "eval", lambda: None)()

    def _inner_step(self, closure: Closure) -> Any:
        return self.optimizer.step() if closure is None else self.optimizer.step(closure)

    def _setup(self) -> Any:
        """What a checkpoint must match, as JSON data."""
        return None

    def _match(self, state_dict: dict[str, Any]) -> Any:
        """The setup that this checkpoint has to have. It is `_setup`, unless `_adopt` can change over to another."""
        return self._setup()

    def _adopt(self, setup: Any) -> None:
        """Change over to a result of `_match`."""

    def _save(self) -> tuple[Any, dict[tuple[Tensor, str], Tensor]]:
        """Progress as JSON data, and our tensors by the parameter that each is stored with and a name."""
        return None, {}

    def _load(self, progress: Any, tensors: dict[tuple[Tensor, str], Tensor]) -> None:
        """The inverse of `_save`."""

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's checkpoint with ours added. It loads with `torch.load(weights_only=True)`.

        As in torch's own, the tensors are the live ones.
        """
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        inner = self.optimizer.state_dict()
        setup, (progress, tensors) = self._setup(), self._save()
        headers = saved_headers(inner)
        result = with_headers(inner, [*headers, header(self, setup, progress)])
        keys = dict(zip(parameters_of(self), saved_ids(result), strict=True))
        for (parameter, name), value in tensors.items():
            result["state"].setdefault(keys[parameter], {})[f"{PREFIX}{len(headers)}_{name}"] = value
        for key in keys.values() if is_called_from(DISTRIBUTED) else ():
            result["state"].setdefault(key, {})  # it demands an entry for each parameter, and plain SGD makes none
        for after in self._optimizer_state_dict_post_hooks.values():
            result = after(self, result) or result
        return result

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint. One for other shapes or constraints is refused before anything changes."""
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, dict(state_dict)) or state_dict
        headers = saved_headers(state_dict)
        setup = self._match(state_dict)
        progress = read_header(self, headers, setup)
        inner, prefix = with_headers(state_dict, headers[:-1]), f"{PREFIX}{len(headers) - 1}_"
        tensors = {}
        for parameter, key in zip(parameters_of(self), saved_ids(inner), strict=True):
            entries = inner["state"].get(key, {})
            for name in [name for name, value in entries.items() if isinstance(value, dict) and not value]:
                del entries[name]  # what a flattened checkpoint has for a name that it lacks
            for name in [name for name in entries if name.startswith(prefix)]:
                tensors[parameter, name.removeprefix(prefix)] = entries.pop(name).to(parameter.device, copy=True)
            if not entries:
                inner["state"].pop(key, None)
        self.optimizer.load_state_dict(inner)
        self._adopt(setup)
        self._load(progress, tensors)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)
