"""The user's variables as one vector, and the user's functions on that vector."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.convexity import correct_convexity
from torchprox._core.loop import Iterate
from torchprox._core.operator import Operator, check_operator, flatten, unflatten
from torchprox._core.points import needs_grad, promote, work_dtype
from torchprox._core.set import Set
from torchprox.calculus import Sum
from torchprox.linalg._autograd import with_gradient
from torchprox.linalg._functions import as_real, from_real
from torchprox.linalg._iterative.lbfgs import Oracle
from torchprox.linalg._maps import LinearMap
from torchprox.losses import Smooth
from torchprox.losses._quadratic import LeastSquares, squares_oracle
from torchprox.solvers._run.gradient_check import check_gradient

Point = Any
"""A tensor, or a tuple or dict of tensors."""

Function = Operator | Callable[[Any], Tensor]


RECORDING: ContextVar[bool] = ContextVar("recording", default=False)
"""Whether gradients are to reach the tensors in the operators. During a solve they would chain all of its steps."""


def released(result: Tensor, x: Tensor) -> Tensor:
    """A function's result at x, cut off from the tensors that the function holds unless a gradient is wanted."""
    return result if not result.requires_grad or needs_grad(x) or RECORDING.get() else result.detach()


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """One real vector. A complex entry takes two places."""
    return flatten([as_real(part) for part in parts])


def _taken_apart(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `_joined`."""
    if not like[0].is_complex():
        return unflatten(vector, like)
    pairs = unflatten(vector, [as_real(part) for part in like])
    return [from_real(pair, part) for pair, part in zip(pairs, like, strict=True)]


def _total(values: list[Tensor], x: Tensor) -> Tensor:
    first, *others = [v.sum() if v.ndim else v for v in values] or [x.new_zeros(())]
    return released(promote(sum(others, first)), x)


class Variables:
    """A tensor, or a tuple or dict of tensors, laid end to end in the real vector `start`. `dtype` is real too."""

    def __init__(self, x0: Point) -> None:
        self.keys = list(x0) if isinstance(x0, Mapping) else None
        several = isinstance(x0, tuple) or (isinstance(x0, list) and any(isinstance(v, Tensor) for v in x0))
        self.single = self.keys is None and not several
        parts = self._listed(x0)
        self.parts = [checks.tensor(part, "x0", complex_ok=True).detach() for part in parts]
        if sum(part.numel() for part in self.parts) == 0:
            raise ValueError("x0 must hold at least one entry, got none")
        if len({(part.device, part.dtype) for part in self.parts}) > 1:
            found = ", ".join(f"{part.dtype} on {part.device}" for part in self.parts)
            raise ValueError(f"the tensors of x0 must share a dtype and a device, got {found}")
        self.dtype, self.is_complex = self.parts[0].real.dtype, self.parts[0].is_complex()
        self.start = _joined(self.parts).to(work_dtype(self.dtype), copy=True)
        if not self.start.isfinite().all():
            raise ValueError("x0 must be finite, got NaN or inf in it")

    def _listed(self, x: Point) -> list[Any]:
        """The tensors of something in the structure of x0."""
        if self.single:
            return [x]
        return list(x) if self.keys is None else [x[key] for key in self.keys]

    def unpack(self, vector: Tensor) -> Point:
        """A vector in the structure and dtype of x0. One in float64 keeps its digits."""
        vector = vector if vector.dtype == torch.float64 else vector.to(self.dtype)
        parts = _taken_apart(vector, self.parts)
        if self.single:
            return parts[0]
        return tuple(parts) if self.keys is None else dict(zip(self.keys, parts, strict=True))

    def pack(self, x: Point) -> Tensor:
        """Tensors in the structure of x0, as a vector like `start`."""
        return _joined(self._listed(x)).detach().to(self.start)

    def operator(self, op: Any, name: str) -> "OnVector":
        """An operator on x, as one on the vector. A tuple or dict like x0 gives each tensor its own, or None."""
        if isinstance(op, Mapping):
            if self.keys is None or not set(op) <= set(self.keys):
                raise ValueError(f"{name} must have keys of x0, {self.keys}, got {list(op)}")
            return OnVector(self, [op.get(key) for key in self.keys], name)
        if isinstance(op, (tuple, list)) and self.single:
            op = Sum(*op)
        if isinstance(op, (tuple, list)) and len(op) != len(self.parts):
            raise ValueError(f"{name} must have one entry for each of the {len(self.parts)} tensors, got {len(op)}")
        return OnVector(self, op, name)

    def unpacked(self, steps: Iterator[Iterate]) -> Iterator[Iterate]:
        """Iterates on the vector, in the structure of x0."""
        return (replace(point, x=self.unpack(point.x)) for point in steps)

    def with_prox(self, f: Function, name: str, folded: Sequence[Operator] = ()) -> "OnVector":
        """f plus the sets `folded`, as an operator. A plain function gets its prox from an inner solve."""
        if isinstance(f, (Operator, Mapping, tuple, list)):
            return self.operator(Sum(f, *folded) if folded else f, name)  # type: ignore[arg-type]
        terms = [Smooth(self.scalar_function(f, name)), *(self.operator(space, name) for space in folded)]
        return Variables(self.start).operator(Sum(*terms) if folded else terms[0], name)

    def smooth_function(self, f: Function, name: str) -> Callable[[Tensor], Tensor]:
        """`scalar_function`, for a method that takes its gradient."""
        if isinstance(f, Set):
            raise TypeError(f"{name} must be differentiable, got the set {f!r}")
        return self.scalar_function(f, name)

    def has_own_gradient(self, f: Any) -> bool:
        """Whether f returns its value and its gradient as a pair."""
        return not isinstance(f, Operator) and callable(f) and isinstance(f(self.unpack(self.start)), tuple)

    def differentiable(self, f: Any, name: str) -> Callable[[Tensor], Tensor]:
        """`smooth_function`, also for an f that has its own gradient, which autograd then finds."""
        if not self.has_own_gradient(f):
            return self.smooth_function(f, name)
        oracle = self.oracle(f, name)

        def tangent(vector: Tensor) -> Tensor:
            value, grad = oracle(vector.detach())
            return value + grad @ (vector - vector.detach())

        return tangent

    def closed_oracle(self, f: Any) -> Oracle | None:
        """The value and gradient without autograd, for plain least squares on a vector."""
        plain = type(f) is LeastSquares and isinstance(f.A, LinearMap) and f.b.ndim == 1 and not self.is_complex
        if not (plain and self.single and self.parts[0].shape == f.A.shape[1:]):
            return None
        stored = f.A.dense is not None or f.A.sparse is not None
        return squares_oracle(f.A.like(self.start), f.b.detach().to(self.start)) if stored else None

    def oracle(self, f: Any, name: str) -> Oracle:
        """The value and gradient of f, from autograd unless f returns them as a pair."""
        if not self.has_own_gradient(f):
            return with_gradient(self.smooth_function(f, name))

        def own(vector: Tensor) -> tuple[float, Tensor]:
            value, grad = f(self.unpack(vector))
            parts = self._listed(grad)
            if [p.shape for p in parts] != [p.shape for p in self.parts]:
                raise ValueError(f"{name} must return a gradient in the shape of x0")
            return float(value), _joined(parts).detach().to(vector)

        return own

    def scalar_function(self, f: Function, name: str) -> Callable[[Tensor], Tensor]:
        """`f` on the vector, checked to give one number."""
        if isinstance(f, Operator):
            return self.operator(f, name)
        if not callable(f):
            raise TypeError(f"{name} must be a function or an Operator, got {f!r}")

        def on_vector(vector: Tensor) -> Tensor:
            value = f(self.unpack(vector))
            if not isinstance(value, Tensor):
                raise TypeError(f"{name} must return a tensor made by torch operations, got {type(value).__name__}")
            if value.numel() != 1:
                raise ValueError(f"{name} must return one number, got shape {tuple(value.shape)}")
            if value.is_complex():
                raise TypeError(f"{name} must return a real number, got {value.dtype}")
            return value.reshape(()).to(vector.dtype)

        check_gradient(on_vector, self.start, name)
        return on_vector

    def vector_function(self, f: Any, name: str) -> Callable[[Tensor], Tensor]:
        """A function, a list of them or None, with all of the outputs laid end to end."""
        functions = checks.listed(f)
        if not all(map(callable, functions)) or any(isinstance(function, Operator) for function in functions):
            raise TypeError(f"{name} must be a function of x, a list of them or None, got {f!r}")

        def on_vector(vector: Tensor, chosen: list[Any] = functions) -> Tensor:
            x, parts = self.unpack(vector), []
            for output in (function(x) for function in chosen):
                output = list(output.values()) if isinstance(output, Mapping) else output
                parts += list(output) if isinstance(output, (tuple, list)) else [output]
            if not all(isinstance(part, Tensor) for part in parts):
                raise TypeError(f"{name} must return tensors made by torch operations, got {parts!r}")
            return _joined(parts).to(vector.dtype) if parts else vector.new_zeros(0)

        for function in functions:
            check_gradient(partial(on_vector, chosen=[function]), self.start, name)
        return on_vector


class OnVector(Operator):
    """One operator on all of the variables, or one for each, acting on their vector."""

    def __init__(self, variables: Variables, op: Any, name: str) -> None:
        self._parts = variables.parts
        self._each = isinstance(op, (tuple, list))
        self.ops = [None if o is None else check_operator(o, name) for o in (op if self._each else [op])]
        for own, part in self._pieces(variables.start):
            if isinstance(own, Smooth):
                check_gradient(own, part, name)
            if isinstance(own, Set):
                correct_convexity(own, [part] if self._joint() is None else self._parts, part.device)
        self.convex = all(o is None or o.convex for o in self.ops)
        self.separable = all(o is None or o.separable for o in self.ops) and not variables.is_complex
        used = [o for o in self.ops if o is not None]
        self.is_smooth, self.never_negative = all(o.is_smooth for o in used), all(o.never_negative for o in used)
        self.is_set = all(isinstance(o, Set) or getattr(o, "is_set", False) for o in used)
        self.vmappable = all(o.vmappable for o in used)

    def _pieces(self, vector: Tensor) -> list[tuple[Operator | None, Tensor]]:
        parts, op = _taken_apart(vector, self._parts), self.ops[0]
        if self._each:
            return list(zip(self.ops, parts, strict=True))
        return [(op, p) for p in parts] if self._joint() is None else [(op, flatten(parts))]

    def _joint(self) -> Operator | None:
        """The operator, if it makes several tensors one point."""
        op = self.ops[0]
        return op if not self._each and op is not None and op.joins_parameters and len(self._parts) > 1 else None

    def __call__(self, x: Tensor) -> Tensor:
        space = self._joint()
        if isinstance(space, Set):
            return x.new_full((), 0.0 if space.contains_parameters(_taken_apart(x, self._parts)) else torch.inf)
        return _total([op(part) for op, part in self._pieces(x) if op is not None], x)

    def finite_total(self, x: Tensor) -> Tensor:
        return _total([op.finite_total(part) for op, part in self._pieces(x) if op is not None], x)

    def prox(self, x: Tensor, step: checks.Scalar = 1.0) -> Tensor:
        if (joint := self._joint()) is not None:
            return released(_joined(joint.prox_parameters(_taken_apart(x, self._parts), step)), x)
        steps = unflatten(step, self._parts) if isinstance(step, Tensor) and step.ndim else [step] * len(self._parts)
        pieces = zip(self._pieces(x), steps, strict=False)
        return released(_joined([part if op is None else op.prox(part, own) for (op, part), own in pieces]), x)
