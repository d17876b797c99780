"""Maps as layers."""

from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core import checks
from torchprox._core.arguments import arguments_of, moved, remade
from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator, check_operator, with_dim
from torchprox._core.set import Set
from torchprox._migrations.objects import complete_layer_state

GRADIENTS = ("exact", "straight-through")


class MapLayer(nn.Module):
    """A layer around an operator. An `nn.Parameter` that the operator holds becomes one of the layer's."""

    _version = 2  # of its state dict

    def __init__(self, op: Operator, gradient: str) -> None:
        super().__init__()
        self.op, self.gradient = op, checks.choice(gradient, "gradient", GRADIENTS)
        held = {k: v for k, v in vars(op).items() if isinstance(v, nn.Parameter)}
        given = {k: v for k, v in arguments_of(op).items() if isinstance(v, nn.Parameter)}
        self.learned = nn.ParameterDict(
            held | {k: v for k, v in given.items() if all(v is not h for h in held.values())}
        )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any) -> None:  # type: ignore[override]
        complete_layer_state(state, prefix, metadata, self.learned)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Moving the layer moves the tensors of its own copy of the operator too. They keep their dtypes."""
        super()._apply(fn, recurse)
        self.op = moved(self.op, lambda tensor: tensor if tensor.is_meta else tensor.to(fn(tensor.new_empty(0)).device))
        return self

    def _operator(self, changes: dict[str, Any]) -> Operator:
        """The operator of one call. Loading or moving the layer may have replaced its parameters."""
        for name, parameter in self.learned.items():
            if isinstance(self.op.__dict__.get(name), Tensor):  # torch 2.7 cannot compile `vars`
                setattr(self.op, name, parameter)
            elif arguments_of(self.op).get(name) is not parameter:
                changes = {name: parameter} | changes
        return remade(self.op, changes) if changes else self.op

    def _apply_map(self, op: Operator, x: Tensor, step: Scalar) -> Tensor:
        """An operator that would take all of x as one point gets each sample as one."""
        if not op.joins_parameters or op.on_matrices or x.ndim < 2:
            return op.prox(x, step)
        if not torch.compiler.is_compiling() and (own := with_dim(op, tuple(range(1 - x.ndim, 0)))) is not None:
            return own.prox(x, step)  # type: ignore[no-any-return]
        has_steps = isinstance(step, Tensor) and step.ndim == x.ndim
        steps: Any = step.expand(len(x), *step.shape[1:]) if has_steps else step  # type: ignore[union-attr]
        if op.vmappable:
            return torch.vmap(op.prox, (0, 0 if has_steps else None))(x, steps)  # type: ignore[no-any-return]
        return torch.stack([op.prox(own, steps[i] if has_steps else step) for i, own in enumerate(x)]) if len(x) else x

    def _run(self, x: Tensor, step: Scalar = 1.0, /, **arguments: Any) -> Tensor:
        op = self._operator(arguments)
        if self.gradient == "exact":
            return self._apply_map(op, x, step)
        return self._apply_map(op, x.detach(), step) + (x - x.detach()).nan_to_num(0.0)

    def extra_repr(self) -> str:
        return f"{self.op!r}, gradient={self.gradient!r}"


class Project(MapLayer):
    """x ↦ constraint.project(x): `Project(tp.sets.Simplex(dim=-1))` is sparsemax.

    If the set has no `dim`, an input of two or more dims has its batch first, and each sample is one point.

    Args:
        constraint: The set.
        gradient: "exact", or "straight-through" to pass gradients on as if the map were the identity.

    Examples:
        >>> tp.nn.Project(tp.sets.Simplex(dim=-1))(torch.tensor([[1.8, 1.2, 0.0]]))
        tensor([[0.8000, 0.2000, 0.0000]])
        >>> tp.nn.Project(tp.sets.L2Ball(dim=-1))(torch.full((2, 1), 5.0), radius=torch.tensor([[1.0], [2.0]]))
        tensor([[1.],
                [2.]])
    """

    def __init__(self, constraint: Set, gradient: str = "exact") -> None:
        super().__init__(check_operator(constraint, "constraint", Set), gradient)

    def forward(self, x: Tensor, **arguments: Any) -> Tensor:
        """Keywords replace the set's own arguments for this call."""
        return self._run(x, **arguments)


class Prox(MapLayer):
    """x ↦ penalty.prox(x, step), for each sample as in `Project`.

    Args:
        penalty: Any operator.
        step: A nonnegative number, or a tensor that broadcasts.
        learn: Train the step, through its logarithm.
        gradient: "exact", or "straight-through" to pass gradients on as if the map were the identity.

    Examples:
        >>> tp.nn.Prox(tp.penalties.L1(), 0.5)(torch.tensor([3.0, 4.0]))
        tensor([2.5000, 3.5000])
    """

    log_step: Tensor
    fixed_step: Tensor

    def __init__(self, penalty: Operator, step: Scalar = 1.0, learn: bool = False, gradient: str = "exact") -> None:
        super().__init__(check_operator(penalty, "penalty"), gradient)
        self.learn, checked = learn, checks.scalar(step, "step", strict=learn)
        # A number goes to the default device, as the parameters of any new layer do.
        value = checked.detach().clone() if isinstance(checked, Tensor) else torch.tensor(checked, device=None)
        if learn:
            self.log_step = nn.Parameter(value.log())
        else:
            self.register_buffer("fixed_step", value if isinstance(step, Tensor) else checks.array(step, "step"))

    @property
    def step(self) -> Tensor:
        """The step as it is now."""
        return self.log_step.exp() if self.learn else self.fixed_step

    def forward(self, x: Tensor, step: Scalar | None = None, **arguments: Any) -> Tensor:
        """`step` and further keywords replace the layer's step and the penalty's own arguments for this call."""
        return self._run(x, self.step if step is None else step, **arguments)
