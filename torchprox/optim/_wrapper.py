"""An optimizer around another one, and how it is stored as a checkpoint and as a pickle."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torchprox._core.arguments import described
from torchprox._core.private import is_added_by_torch, optimizer_hooks
from torchprox._migrations.pickled_optimizers import wrapper_state
from torchprox._weights.saliency import Memory
from torchprox.optim._base import Closure, parameters_of
from torchprox.optim._checkpoints import (
    ABSENT,
    FORMAT,
    PREFIX,
    Describe,
    announce_header,
    check_fit,
    check_format,
    header,
    last_header,
    saved_headers,
    saved_ids,
    with_headers,
)
from torchprox.optim._inner import members


def _withdraw_names(optimizer: Optimizer) -> None:
    """Undo `Wrapper._announce_names`."""
    for parameter, entries in list(optimizer.state.items()):
        names = [name for name in entries if str(name).startswith(PREFIX)] if isinstance(entries, dict) else []
        for name in names:
            del entries[name]
        if names and not entries:
            del optimizer.state[parameter]


class Wrapper(Optimizer):
    """An optimizer around another one, whose groups, state and defaults it shares."""

    _saved_as: str
    _internals: tuple[str, ...]  # the attributes that a pickle leaves out, since `__init__` and `_load` make them again

    def __init__(self, optimizer: Optimizer) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must be a torch.optim.Optimizer, got {type(optimizer).__name__}")
        self.optimizer = optimizer
        Optimizer.__setstate__(self, {})  # sets up the hooks, as its __init__ would, without making groups of our own
        self._is_laid_out = self._has_announced = False
        announce_header(self)

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self.optimizer.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.optimizer.param_groups = groups

    @property
    def state(self) -> Any:
        return self.optimizer.state

    @state.setter
    def state(self, state: Any) -> None:
        self.optimizer.state = state

    @property
    def defaults(self) -> dict[str, Any]:
        return self.optimizer.defaults

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        self.optimizer.defaults = defaults

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the inner optimizer."""
        self.optimizer.add_param_group(param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the inner optimizer's gradients."""
        self.optimizer.zero_grad(set_to_none)

    def train(self) -> None:
        """Call the inner optimizer's `train()` if it has one, as schedule-free optimizers do."""
        for inner in members(self.optimizer):
            getattr(inner, "train", lambda: None)()

    def eval(self) -> None:
        """Call the inner optimizer's `eval()` if it has one."""
        for inner in members(self.optimizer):
            getattr(inner, "eval", lambda: None)()

    def _inner_step(self, closure: Closure) -> Any:
        return self.optimizer.step() if closure is None else self.optimizer.step(closure)

    def _arguments(self) -> dict[str, Any]:
        """The keywords with which `_build` makes this optimizer again, around the same inner one."""
        raise NotImplementedError

    def _build(self, optimizer: Optimizer, arguments: dict[str, Any]) -> None:
        """Run the `__init__` of the library's class, since that of a user's subclass may take other arguments."""
        raise NotImplementedError

    def _setup(self, describe: Describe) -> Any:
        """What a checkpoint must match, as JSON data."""
        raise NotImplementedError

    def _save(self, with_room: bool = True) -> tuple[Any, Memory]:
        """Progress as JSON data, and our tensors by parameter and name. `with_room` names those not yet held too."""
        raise NotImplementedError

    def _reader(self, saved: dict[str, Any], describe: Describe, tensors: Memory) -> Callable[[], None]:
        """Check a checkpoint's header and tensors. Returns the function that then resumes from them."""
        check_fit(self, saved, self._setup(describe))
        return partial(self._load, saved["progress"], tensors)

    def _load(self, progress: Any, tensors: Memory) -> None:
        """The inverse of `_save`."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """The arguments and the checkpoint, beside whatever attributes a subclass has added."""
        progress, tensors = self._save(with_room=False)
        stored = {"format": FORMAT, "arguments": self._arguments(), "progress": progress, "tensors": tensors}
        return self._others(vars(self)) | {"optimizer": self.optimizer, "_stored": stored}

    def _others(self, attributes: dict[str, Any]) -> dict[str, Any]:
        own = *self._internals, "optimizer", "_is_laid_out", "_has_announced", "_stored"
        return {name: value for name, value in attributes.items() if name not in own and not is_added_by_torch(name)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = wrapper_state(self._saved_as, state)
        stored = state["_stored"]
        check_format(stored["format"], "the pickle")
        vars(self).update(self._others(state))
        _withdraw_names(state["optimizer"])
        self._build(state["optimizer"], stored["arguments"])
        self._load(stored["progress"], stored["tensors"])

    def _announce_names(self, names: Iterable[tuple[Tensor, str]]) -> None:
        """A flattened distributed checkpoint is rebuilt from the names in the live state, so ours have to be there too.

        They stay until the next step. An empty state is left so, since optimizers take that as not yet made.
        """
        for parameter, name in names if self._is_laid_out or any(self.state.values()) else ():
            self.state[parameter].setdefault(name, ABSENT)
            self._has_announced = True

    def _step_on_probe(self) -> Any:
        """The step by which `torch.distributed.checkpoint` lays out the state. It moves nothing."""
        result = self._inner_step(None)
        Wrapper.state_dict(self)  # which announces our names
        return result

    def _begin_step(self) -> None:
        if self._has_announced:
            _withdraw_names(self)
        self._is_laid_out, self._has_announced = True, False

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's checkpoint with ours added. It loads with `torch.load(weights_only=True)`.

        As in torch's own, the tensors are the live ones.
        """
        for before in optimizer_hooks(self, "state_dict_pre"):
            before(self)
        _withdraw_names(self)
        inner = self.optimizer.state_dict()
        setup, (progress, tensors) = self._setup(described), self._save()
        headers = saved_headers(inner)
        result = with_headers(inner, [*headers, header(self, setup, progress)])
        keys = dict(zip(parameters_of(self), saved_ids(result), strict=True))
        tensors = {(parameter, f"{PREFIX}{len(headers)}_{name}"): value for (parameter, name), value in tensors.items()}
        for key in keys.values():
            result["state"].setdefault(key, {})  # a distributed checkpoint demands one each, and plain SGD makes none
        for (parameter, name), value in tensors.items():
            result["state"][keys[parameter]][name] = value
        self._announce_names(tensors)
        for after in optimizer_hooks(self, "state_dict_post"):
            result = after(self, result) or result
        return result

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint. One for other shapes or constraints is refused before anything changes."""
        for before in optimizer_hooks(self, "load_state_dict_pre"):
            state_dict = before(self, dict(state_dict)) or state_dict
        (saved, describe), headers = last_header(self, state_dict), saved_headers(state_dict)[:-1]
        inner, prefix = with_headers(state_dict, headers), f"{PREFIX}{len(headers)}_"
        tensors = {}
        for parameter, key in zip(parameters_of(self), saved_ids(inner), strict=False):
            entries = inner["state"].get(key, {})
            for name, value in list(entries.items()):
                if name.startswith(prefix) and isinstance(value, Tensor):
                    tensors[parameter, name.removeprefix(prefix)] = value.to(parameter.device, copy=True)
                # A flattened checkpoint has an empty dict for a name that it lacks.
                if name.startswith(prefix) or (isinstance(value, dict) and not value):
                    del entries[name]
            if not entries:
                inner["state"].pop(key, None)
        resume = self._reader(saved, describe, tensors)
        self.optimizer.load_state_dict(inner)
        announce_header(self)
        resume()
        for after in optimizer_hooks(self, "load_state_dict_post"):
            after(self)
