"""The base class of every set, penalty and loss."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.arguments import arguments_of, remade, remembering
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, split
from torchprox._migrations.objects import operator_state


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """The entries of several tensors as one vector, on the device of the first."""
    return (
        tensors[0].reshape(-1)
        if len(tensors) == 1
        else torch.cat([t.reshape(-1).to(tensors[0].device) for t in tensors])
    )


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `flatten`."""
    if len(like) == 1:
        return [vector.view(like[0].shape)]
    parts = zip(split(vector, [t.numel() for t in like]), like, strict=True)
    # `flatten` has brought the others to the device of the first.
    return [part.view(t.shape).to(part.device if t.device == like[0].device else t.device) for part, t in parts]


def as_matrix(parameter: Tensor) -> Tensor:
    """A weight as a matrix: a conv kernel is (out_channels, -1)."""
    if parameter.ndim < 2:
        raise ValueError(
            f"a matrix operator needs parameters with at least 2 dims, got shape {tuple(parameter.shape)}; "
            "leave out biases and norm scales"
        )
    return parameter.flatten(1)


def add_values(values: Sequence[Tensor]) -> Tensor:
    """The sum of several operators' values: per point if they agree on the batch, and otherwise in total."""
    if len({v.shape for v in values}) > 1:
        values = [v.sum() for v in values]
    return torch.stack(list(values)).sum(0)


class Composition(NamedTuple):
    """g(x) = outer(K x), for a linear K and a convex `outer` whose prox is in closed form.

    The rows of K x belong to the points of x, in their order. `norm` is at least ‖K‖.
    """

    outer: "Operator"
    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    norm: float


class GridShape(NamedTuple):
    """The values s × {lowest, …, lowest + levels − 1}, with a scale s for each `group` of a row, or for each row.

    If `lowest` is None, each group has its own, which puts one of its values at zero. `floats` names a format of
    `sets.FloatGrid`, whose elements and scales then take the place of the even steps.
    """

    levels: int
    lowest: float | None
    group: int | None
    floats: str | None = None


_TRAITS = {"on_matrices", "ignores_signs", "is_homogeneous", "never_negative", "is_smooth", "needs_data", "vmappable"}


class Operator(ABC):
    """A function g with a proximal map, prox(x, step) = argmin g(u) + ‖u − x‖² / (2 step).

    `op(x)` gives g at each point of the batch, `a + b` is a sum, and `weight * a` a multiple. A subclass defines
    `__call__` and `prox`. It may also declare the traits below and override the other methods, which is all that the
    library's own operators do.

    Attributes:
        convex: g is convex. This is the one trait that is assumed unless denied.
        separable: g is a sum over the entries, so its prox takes a step for each.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.
        on_matrices: A point is the last two dims, and a kernel is seen as (outputs, everything else).
        ignores_signs: g depends only on magnitudes, and does not fall when one grows. Sums use it for closed forms.
        is_homogeneous: g(tx) = t g(x) for t > 0. Sums use it too.
        never_negative: g ≥ 0, which dual bounds use.
        is_smooth: g has a gradient everywhere, which autograd finds.
        solves_for_prox: The prox is an inner solve and not a formula, so a solver may prefer gradient steps.
        needs_data: If False, the prox also runs on meta tensors, so that a wrong shape is refused before training.
        vmappable: The value and the prox run under `torch.vmap`, so that many starts can be one batch.

    Examples:
        >>> class Square(tp.Operator):
        ...     separable = is_smooth = True
        ...
        ...     def __call__(self, x):
        ...         return x.square().sum() / 2
        ...
        ...     def prox(self, x, step=1.0):
        ...         return x / (1 + step)
        >>> (Square() + tp.sets.Box(0, 1)).prox(torch.tensor([1.0, 4.0]))
        tensor([0.5000, 1.0000])
    """

    convex: bool = True
    separable: bool = False
    dim: Dim = None
    on_matrices = ignores_signs = is_homogeneous = never_negative = is_smooth = vmappable = False
    needs_data, solves_for_prox = True, False

    _sum: ClassVar[Any]  # set by `calculus`, which is built on this module
    _scaled: ClassVar[Any]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = remembering(cls.__init__)  # type: ignore[method-assign]

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """The value at each point."""

    @abstractmethod
    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        """The minimizer of g(u) + |u − x|² / (2 step)."""

    def __add__(self, other: "Operator") -> "Operator":
        return Operator._sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __rmul__(self, weight: Scalar) -> "Operator":
        return Operator._scaled(self, weight)

    __mul__ = __rmul__

    def __repr__(self) -> str:
        own = {k: v for k, v in vars(self).items() if not k.startswith("_") and k not in _TRAITS}
        return f"{type(self).__name__}({', '.join(f'{k}={_describe(v)}' for k, v in own.items() if v is not None)})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(operator_state(self, state, is_ours=isinstance(self, PureTorch)))

    def finite_values(self, x: Tensor) -> Tensor:
        """The values at an output of the prox, where indicators are zero and need no test."""
        return self(x)

    def finite_total(self, x: Tensor) -> Tensor:
        """The total of `finite_values`."""
        values = self.finite_values(x)
        return values.sum() if values.ndim else values

    def composition(self, x: Tensor) -> Composition | None:
        """This operator as h(Kx), for tensors like x, if its own prox is iterative. Sums and solvers then use h."""
        return None

    def _points(self, x: Tensor) -> Points:
        if self.on_matrices:
            return Points(checks.matrix(x), (-2, -1), complex_ok=True)
        return Points(x, self.dim, complex_ok=True)

    @property
    def joins_parameters(self) -> bool:
        """Whether several parameters under this operator form one point."""
        return not (self.separable or self.on_matrices) and self.dim is None

    def parameter_view(self, parameter: Tensor) -> Tensor:
        """A parameter in the shape that this operator acts on."""
        return as_matrix(parameter) if self.on_matrices else parameter

    def _arrange(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The tensors that this operator sees when it is put on `parameters`."""
        if self.joins_parameters and len(parameters) > 1:
            return [flatten(parameters)]
        return [self.parameter_view(p) for p in parameters]

    def check_parameters(self, parameters: Sequence[Tensor]) -> None:
        """Raise now what the prox would raise about these parameters' shapes and types, by a dry run with no data."""
        shells = [torch.empty(p.shape, dtype=p.dtype, device="meta") for p in parameters]
        if self.needs_data:
            self._arrange(shells)
        elif shells:
            self.prox_parameters(shells, 1.0)

    def prox_parameters(self, parameters: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        """The prox on a list of parameters."""
        results = [self.prox(x, step) for x in self._arrange(parameters)]
        if len(results) < len(parameters):
            return unflatten(results[0], parameters)
        return [result.reshape(p.shape) for result, p in zip(results, parameters, strict=True)]

    def prox_shards(self, shards: Any, x: Tensor, step: Scalar) -> Tensor | None:
        """The prox on sharded parameters that form one point, or None to have them gathered on every rank.

        `x` is the vector of this rank's entries. `shards.sum(v)`, `shards.norm(v)` and the mask `shards.top(v, k)`
        take such a vector, and answer for all ranks.
        """
        return None


class PureTorch(Operator):
    """An operator that is written in plain torch operations, as most of the library's are."""

    needs_data, vmappable = False, True

    def __init_subclass__(cls) -> None:
        """A subclass that replaces a finished map may do so in any way, so it has to claim these traits anew."""
        super().__init_subclass__()
        maps = {"project", "prox", "__call__"} & set(vars(cls))
        finished = not any(base.__abstractmethods__ for base in cls.__bases__ if issubclass(base, Operator))
        if maps and finished and "vmappable" not in vars(cls):
            cls.needs_data, cls.vmappable = vars(cls).get("needs_data", True), False


def holds_arrays(op: Operator) -> bool:
    """Whether one of the operator's own arguments is more than a number, so that it fits only some shapes."""
    return any(isinstance(value, Tensor) and value.ndim for value in vars(op).values())


def _describe(value: Any) -> str:
    if isinstance(value, (tuple, list)):
        return f"({', '.join(map(_describe, value))})"
    if getattr(value, "shape", None) is not None:
        return f"tensor{list(value.shape)}"
    return getattr(value, "__name__", None) or repr(value)


def check_operator(value: Any, name: str, kind: type = Operator) -> Any:
    """`value`, if it is an instance of `kind`."""
    if not isinstance(value, kind):
        example = "an Operator such as tp.penalties.L1(0.1)" if kind is Operator else "a set such as tp.sets.Sparse(10)"
        raise TypeError(f"{name} must be {example}, got {value!r}")
    return value


def with_dim(space: Any, dims: tuple[int, ...]) -> Any:
    """One of the library's operators, for points of these dims. None if it cannot be told."""
    if not (isinstance(space, PureTorch) and space.vmappable):
        return None
    names, changed = inspect.signature(type(space).__init__).parameters, None
    if "dim" in names:
        changed = remade(space, {"dim": dims})
    elif "op" in names:  # a shifted set, or a sublevel set
        inner = with_dim(arguments_of(space)["op"], dims)
        changed = None if inner is None else remade(space, {"op": inner})
    return changed if changed is not None and changed.dim == dims else None
