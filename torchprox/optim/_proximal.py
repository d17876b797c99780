"""The base of the optimizers that have a `prox` for each parameter group."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core import checks
from torchprox._core.arguments import described
from torchprox._core.checks import Scalar
from torchprox._core.fusion import fusing
from torchprox._core.operator import Operator, check_operator, flatten, unflatten
from torchprox._core.points import promote, row_norms, work_dtype
from torchprox._core.structure import structure_of
from torchprox._kernels import on_host
from torchprox._weights.batches import FEW, Lazy, assign, batches, entries, on_device_of
from torchprox._weights.frameworks import refuse_dealt_out, refuse_flattened, replaced, sees_shapes
from torchprox._weights.operators import is_uniform, prox_in_turn, prox_parameters, works_in_turn
from torchprox._weights.shards import gathered, is_sharded, local
from torchprox._weights.team import has_many_ranks
from torchprox.calculus import Sum
from torchprox.optim._base import Closure, evaluate, is_probe, parameters_of
from torchprox.optim._checkpoints import (
    Describe,
    announce_header,
    check_fit,
    header,
    last_header,
    saved_ids,
    with_headers,
)
from torchprox.optim._rounding import DROPPED, is_half, offset_of, store

Prox = Operator | Sequence[Operator] | None


def dense_gradient(parameter: Tensor) -> Tensor:
    """The dense gradient, and zeros if there is none."""
    grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
    return grad.to_dense() if grad.is_sparse else grad


def gradient(parameter: Tensor) -> Tensor:
    """`dense_gradient`, in the type that it computes in."""
    return promote(dense_gradient(parameter))


def apply_prox(op: Operator | None, points: Sequence[Tensor], step: Scalar) -> Sequence[Tensor]:
    """The prox on a group's parameters, where None is no penalty."""
    return points if op is None else prox_in_turn(op, points, step)


def prox_apart(op: Operator | None, points: Sequence[Tensor], steps: Scalar | Sequence[Tensor]) -> Sequence[Tensor]:
    """The prox on each point of a batch, with one step for all or one for each. A step of NaN counts as zero.

    An operator that treats all entries alike gets them in one call, unless copying costs more than the calls.
    """
    if op is None:
        return points
    large = on_host(points[0]) and entries(points) > FEW * len(points)
    if len(points) > 1 and is_uniform(op) and not large and not any(map(is_sharded, points)):
        step = [flatten(steps)] if isinstance(steps, Sequence) else steps
        return unflatten(prox_apart(op, [flatten(points)], step)[0], points)
    each = (
        [s.nan_to_num(0.0) for s in steps]
        if isinstance(steps, Sequence)
        else [on_device_of(steps, points[0])] * len(points)
    )
    return [prox_parameters(op, [x], step)[0] for x, step in zip(points, each, strict=True)]


def step_together(
    op: Operator,
    params: list[Tensor],
    move: Callable[[list[Tensor]], list[Tensor]],
    step: Scalar,
    offset: Tensor | None,
) -> None:
    """params ← prox(move(params), step), where `move` takes a batch. A prox that works in turn needs no copy."""
    if not works_in_turn(op, params):
        return store(params, prox_parameters(op, [x for batch in batches(params) for x in move(batch)], step), offset)
    exact = [p.dtype == work_dtype(p.dtype) for p in params]  # half types would round the moved point
    for batch in batches(list(itertools.compress(params, exact))):
        assign(batch, move(batch))
    moved = Lazy(lambda i: params[i] if exact[i] else move([params[i]])[0], params)
    store(params, prox_in_turn(op, moved, step), offset)


def _is_flat(group: dict[str, Any]) -> bool:
    return len(group["params"]) == 1 and group["params"][0].ndim == 1


class ProximalOptimizer(Optimizer):
    """Checks the groups, reports the residual, and keeps operators out of checkpoints."""

    _shapes: Sequence[list[torch.Size]] = ()  # of each group's tensors, as they were given
    _fused: bool | None = None
    _rounds: Any = 0  # counts the steps on half types, on their device, so that each is rounded otherwise

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_fused": self._fused, "_rounds": self._rounds}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # which loading a checkpoint calls too
        announce_header(self)

    def _check_group(self, group: dict[str, Any]) -> None:
        lr = group["lr"]
        if not (isinstance(lr, Tensor) and lr.numel() == 1 and not on_host(lr)):
            checks.number(lr, "lr")
        for key in (key for key, value in group.items() if key != "prox" and isinstance(value, Operator)):
            raise TypeError(f'a parameter group has its operator under "prox", got one under {key!r}')
        if isinstance(group["prox"], (list, tuple)):
            group["prox"] = Sum(*group["prox"])
        if group["prox"] is not None:
            check_operator(group["prox"], "prox").check_parameters(group["params"])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which may have its own `prox`."""
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        group["params"] = list(dict.fromkeys(group["params"]))  # a tied weight counts once
        self._check_group(group)
        if has_many_ranks():
            refuse_dealt_out()
        refuse_flattened(group["prox"], group["params"])
        self.param_groups.append(group)
        announce_header(self)
        self._shapes = [*self._shapes, sorted(p.shape for p in group["params"])]

    def _check_parameters(self) -> None:
        """A framework may swap a group's tensors for others of the same shapes, and the prox then acts on those."""
        for group, shapes in zip(self.param_groups, self._shapes, strict=False):
            refuse_flattened(group["prox"], group["params"])
            if sees_shapes(group["prox"]) and sorted(p.shape for p in group["params"]) != shapes and _is_flat(group):
                raise replaced(repr(group["prox"]))

    def _prepare(self, parameter: Tensor, group: dict[str, Any]) -> None:
        """Give a parameter the state that it has before its first step."""

    def _step_group(self, group: dict[str, Any], offset: Tensor | None) -> None:
        """Step the parameters of one group. `offset` is for `store`."""

    def _next_offset(self) -> Tensor | None:
        """None where no weight has a half type."""
        if (half := next(filter(is_half, parameters_of(self)), None)) is None:
            return None
        self._rounds = torch.as_tensor(self._rounds, device=local(half).device)
        return offset_of(self._rounds.add_(1).bitwise_and_(DROPPED - 1))

    def _step(self, closure: Closure) -> Any:
        loss = evaluate(closure)
        if self._only_prepares():
            return loss
        with fusing(self._fused):
            offset = self._next_offset()
            for group in self.param_groups:
                # A point of a grid has to round to the same number every time.
                is_grid = (
                    offset is not None and group["prox"] is not None and structure_of(group["prox"]).kind == "grid"
                )
                self._step_group(group, None if is_grid else offset)
        return loss

    def _only_prepares(self) -> bool:
        self._check_parameters()
        if probe := is_probe(self):
            for group in self.param_groups:
                for parameter in self._active(group):
                    self._prepare(parameter, group)
        return probe

    @staticmethod
    def _active(group: dict[str, Any], *, all_trainable: bool = False) -> list[Tensor]:
        """The parameters to step: those with a gradient, or all trainable ones where they are coupled."""
        active = [p for p in group["params"] if p.grad is not None]
        if all_trainable or (active and group["prox"] is not None and group["prox"].joins_parameters):
            return [p for p in group["params"] if p.requires_grad or p.grad is not None]
        return active

    @torch.no_grad()
    def residual(self) -> Tensor:
        """‖x − prox(x − ∇f(x), 1)‖ over all groups, which is zero exactly at a stationary point (Sra's equation 12).

        ∇f is read from `.grad`, so call it between `backward()` and `step()`. With several terms, call `backward()`
        on all of them first.
        """
        gaps = []
        for group in self.param_groups:
            if params := self._active(group):
                moved = apply_prox(group["prox"], [p - gradient(p) for p in params], 1.0)
                gaps += [row_norms(gathered(p - m).reshape(1, -1)) for p, m in zip(params, moved, strict=True)]
        if not gaps:
            raise ValueError("residual() needs gradients, and no parameter has one; call backward() first")
        return row_norms(flatten([gap.to(gaps[0].device) for gap in gaps]))[0]

    def _setup(self, describe: Describe) -> list[Any]:
        return [describe(group["prox"]) for group in self.param_groups]

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint of plain data, which loads with `torch.load(weights_only=True)`."""
        result = with_headers(super().state_dict(), [header(self, self._setup(described), int(self._rounds))])
        for group in result["param_groups"]:
            # A flattened distributed checkpoint is rebuilt with each key of the live groups. It stores no empty dict.
            group["prox"] = {}
        return result

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint. One for other shapes or operators is refused before anything changes."""
        saved, describe = last_header(self, state_dict)
        check_fit(self, saved, self._setup(describe))
        plain, operators = with_headers(state_dict, []), [group["prox"] for group in self.param_groups]
        super().load_state_dict(plain)
        self._rounds = saved["progress"] or 0
        for group, op in zip(self.param_groups, operators, strict=True):
            group["prox"] = op
        for parameter, key in zip(parameters_of(self), saved_ids(plain), strict=True):
            for name, value in plain["state"].get(key, {}).items():
                if isinstance(value, Tensor):  # torch would cast it to the parameter's dtype
                    self.state[parameter][name] = value.to(parameter.device, copy=True)
