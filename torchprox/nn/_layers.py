"""Maps as layers."""

import torch
from torch import Tensor, nn

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator, Set, check_operator

GRADIENTS = ("exact", "straight-through")


class MapLayer(nn.Module):
    """A layer around an operator. An `nn.Parameter` that the operator holds becomes one of the layer's."""

    def __init__(self, op: Operator, gradient: str) -> None:
        super().__init__()
        self.op, self.gradient = op, checks.choice(gradient, "gradient", GRADIENTS)
        self.learned = nn.ParameterDict({k: v for k, v in vars(op).items() if isinstance(v, nn.Parameter)})

    def _apply_map(self, x: Tensor, step: Scalar) -> Tensor:
        return self.op.prox(x, step)

    def _run(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        for name, parameter in self.learned.items():  # loading or moving the layer may have replaced them
            setattr(self.op, name, parameter)
        if self.gradient == "exact":
            return self._apply_map(x, step)
        return self._apply_map(x.detach(), step) + (x - x.detach()).nan_to_num(0.0)

    def extra_repr(self) -> str:
        return f"{self.op!r}, gradient={self.gradient!r}"


class Project(MapLayer):
    """x ↦ space.project(x): `Project(tp.sets.Simplex(dim=-1))` is sparsemax.

    Args:
        space: The set.
        gradient: "exact", or "straight-through" to pass gradients on as if the map were the identity.

    Examples:
        >>> tp.nn.Project(tp.sets.Simplex(dim=-1))(torch.tensor([[1.8, 1.2, 0.0]]))
        tensor([[0.8000, 0.2000, 0.0000]])
    """

    def __init__(self, space: Set, gradient: str = "exact") -> None:
        super().__init__(check_operator(space, "space", Set), gradient)

    def forward(self, x: Tensor) -> Tensor:
        return self._run(x)


class Prox(MapLayer):
    """x ↦ penalty.prox(x, step).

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
        value, self.learn = torch.as_tensor(checks.scalar(step, "step", strict=learn)).detach().clone(), learn
        if learn:
            self.log_step = nn.Parameter(value.log())
        else:
            self.register_buffer("fixed_step", value if isinstance(step, Tensor) else checks.array(step, "step"))

    @property
    def step(self) -> Tensor:
        """The step as it is now."""
        return self.log_step.exp() if self.learn else self.fixed_step

    def forward(self, x: Tensor) -> Tensor:
        return self._run(x, self.step)
