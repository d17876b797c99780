"""Several optimizers over separate parameters, as one."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.optim import LBFGS, Optimizer


class Together(Optimizer):
    """Its groups are those of its `members`, in their order, and they all share one `state`."""

    def __init__(self, members: Sequence[Optimizer]) -> None:
        if not members or not all(isinstance(member, Optimizer) for member in members):
            raise TypeError(f"optimizer must be a torch.optim.Optimizer or a list of them, got {members!r}")
        if any(isinstance(member, LBFGS) or hasattr(member, "_saved_as") for member in members):
            raise ValueError("a list of optimizers cannot hold L-BFGS or one of torchprox's own; pass that one alone")
        owners = Counter(p for member in members for p in {p for group in member.param_groups for p in group["params"]})
        if shared := [tuple(p.shape) for p, count in owners.items() if count > 1]:
            raise ValueError(f"the optimizers must have separate parameters, and share those of shapes {shared}")
        self.__setstate__({"members": list(members)})

    def __getstate__(self) -> dict[str, Any]:
        return {"members": self.members}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.members: list[Optimizer] = state["members"]
        first, *others = (member.defaults for member in self.members)
        defaults = {key: value for key, value in first.items() if all(key in other for other in others)}
        super().__setstate__({"defaults": defaults})  # which sets up the hooks
        self._share_state()

    def _share_state(self) -> None:
        self.state = defaultdict(dict, {p: own for member in self.members for p, own in member.state.items()})
        for member in self.members:
            member.state = self.state

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return [group for member in self.members for group in member.param_groups]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        raise ValueError("add the group to one of the optimizers in the list, since it has to say which steps it")

    def zero_grad(self, set_to_none: bool = True) -> None:
        for member in self.members:
            member.zero_grad(set_to_none)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for member in self.members:
            member.step()
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Each member loads its own groups."""
        if (count := len(state_dict["param_groups"])) != len(self.param_groups):
            raise ValueError(f"state_dict has {count} parameter groups, and the optimizers {len(self.param_groups)}")
        groups = iter(state_dict["param_groups"])
        for member in self.members:
            own = [next(groups) for _ in member.param_groups]
            keys = {key for group in own for key in group["params"]}
            member.load_state_dict(
                {"state": {k: v for k, v in state_dict["state"].items() if k in keys}, "param_groups": own}
            )
        self._share_state()
