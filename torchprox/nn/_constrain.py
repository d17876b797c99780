"""Weights that lie in a set at every forward pass."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator
from torchprox._core.set import Set
from torchprox.calculus import Intersection
from torchprox.nn._layers import Project

JOINT_TOL = 1e-3  # the relative distance from each set that an iterative projection on both may keep


class Parametrization(Project):
    """The parametrization. The free tensor starts as the weight itself, so nothing is redrawn."""

    def _apply_map(self, op: Operator, x: Tensor, step: Scalar) -> Tensor:
        return op.prox_parameters([x], step)[0]

    def right_inverse(self, x: Tensor) -> Tensor:
        return x


def _parametrized_shell(kind: type[nn.Module], names: list[str]) -> nn.Module:
    """An empty module of the class that torch generates from `kind`, for a pickle to fill. Pickles name this."""
    module = kind.__new__(kind)
    nn.Module.__init__(module)
    for name in names:
        module.register_buffer(name, torch.zeros((), device="cpu"))
        parametrize.register_parametrization(module, name, nn.Identity())
    type(module).__reduce_ex__ = _reduce  # type: ignore[assignment, method-assign]
    return module


def _reduce(module: Any, protocol: int) -> tuple[Any, ...]:
    """torch refuses to pickle a parametrized module, since its class is generated. So generate it again on loading."""
    kind: Any = parametrize.type_before_parametrizations(module)
    return _parametrized_shell, (kind, list(module.parametrizations)), kind.__getstate__(module)


def _with_both(first: Any, second: Parametrization, weight: Tensor) -> Parametrization:
    """One projection after another would leave the first set, so the two become one on their intersection."""
    remedy = "give one set that has both, such as calculus.Intersection"
    if not isinstance(first, Parametrization) or first.learned or second.learned or first.gradient != second.gradient:
        raise ValueError(f"this tensor is constrained already, and the two cannot be joined; {remedy}")
    spaces: Any = first.op, second.op
    both = Parametrization(Intersection(*spaces), second.gradient)
    found = both(weight)
    if not all((own(found) - found).norm() <= JOINT_TOL * found.norm() for own in (first, second)):
        raise ValueError(
            f"this tensor is constrained to {first.op!r} already, and no point of {second.op!r} was found in that"
        )
    return both


def constrain(module: nn.Module, name: str, constraint: Set, gradient: str = "exact") -> nn.Module:
    """Make `module.<name>` the projection of a free parameter on a set.

    Any optimizer can then train it. With "exact" gradients, what the projection drops gets none, so a sparse support or
    a quantized value cannot change: use `gradient="straight-through"` for those. After a second call, the weight lies
    in both sets.

    Args:
        module: It is changed in place.
        name: That of one of its tensors.
        constraint: The set.
        gradient: "exact", or "straight-through" to pass gradients on as if the map were the identity.

    Returns:
        The module.

    Examples:
        >>> layer = tp.nn.constrain(torch.nn.Linear(4, 2), "weight", tp.sets.Sparse(3))
        >>> int(layer.weight.count_nonzero())
        3
    """
    if not isinstance(module, nn.Module) or not isinstance(getattr(module, name, None), Tensor):
        raise ValueError(f"name must be that of a tensor of the module, got {name!r} on {type(module).__name__}")
    projection = Parametrization(constraint, gradient)
    projection(getattr(module, name).detach())  # a set that does not fit raises before the module changes
    earlier: Any = module.parametrizations[name] if parametrize.is_parametrized(module, name) else ()  # type: ignore[index]
    if any(isinstance(own, Parametrization) for own in earlier):
        earlier[len(earlier) - 1] = _with_both(earlier[-1], projection, getattr(module, name).detach())
        return module
    parametrize.register_parametrization(module, name, projection)
    type(module).__reduce_ex__ = _reduce  # type: ignore[assignment, method-assign]
    return module


def unconstrain(module: nn.Module, name: str, keep_projection: bool = True) -> nn.Module:
    """Remove the parametrizations of `module.<name>`, and leave the projected weight, or else the free one.

    Args:
        module: It is changed in place.
        name: That of one of its tensors.
        keep_projection: If False, the free tensor becomes the weight.

    Returns:
        The module.

    Examples:
        >>> layer = tp.nn.constrain(torch.nn.Linear(4, 2), "weight", tp.sets.Sparse(3))
        >>> type(tp.nn.unconstrain(layer, "weight").weight).__name__
        'Parameter'
    """
    if not parametrize.is_parametrized(module, name):
        raise ValueError(f"name must be that of a constrained tensor, got {name!r}")
    # A deep copy shares its generated class with the original, and torch removes the property from the class.
    module.__class__ = type(type(module).__name__, type(module).__bases__, dict(vars(type(module))))
    return parametrize.remove_parametrizations(module, name, leave_parametrized=keep_projection)


class ConstrainedLinear(nn.Linear):
    """An `nn.Linear` whose weight lies in `constraint`.

    Args:
        *args: Those of torch's layer.
        constraint: The set.
        gradient: "exact", or "straight-through" to pass gradients on as if the map were the identity.
        **options: Likewise.

    Examples:
        >>> tp.nn.ConstrainedLinear(4, 2, constraint=tp.sets.Simplex(dim=1)).weight.detach().sum(1).round()
        tensor([1., 1.])
    """

    def __init__(self, *args: Any, constraint: Set, gradient: str = "exact", **options: Any) -> None:
        super().__init__(*args, **options)
        constrain(self, "weight", constraint, gradient)


class ConstrainedConv2d(nn.Conv2d):
    """An `nn.Conv2d` whose kernel lies in `constraint`. A matrix set sees it as (out_channels, -1).

    Args:
        *args: Those of torch's layer.
        constraint: The set.
        gradient: "exact", or "straight-through" to pass gradients on as if the map were the identity.
        **options: Likewise.

    Examples:
        >>> conv = tp.nn.ConstrainedConv2d(2, 4, 3, constraint=tp.sets.Rank(1))
        >>> bool(tp.sets.Rank(1).contains(conv.weight.flatten(1)))
        True
    """

    def __init__(self, *args: Any, constraint: Set, gradient: str = "exact", **options: Any) -> None:
        super().__init__(*args, **options)
        constrain(self, "weight", constraint, gradient)
