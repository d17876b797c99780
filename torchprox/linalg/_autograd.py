"""Gradients and Hessian products of a function written in torch, in whatever mode autograd is."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchprox._core.adapters import OrdinaryTensors
from torchprox.linalg._reductions import Map, unread

T = TypeVar("T")


def recorded(function: Callable[[], T]) -> T:
    """Call with autograd on: under `no_grad` and `inference_mode` too, and on tensors that were made there."""
    with torch.inference_mode(False), torch.enable_grad():
        try:
            return function()
        except RuntimeError as error:
            if "inference tensor" not in str(error).lower():
                raise
        with OrdinaryTensors():
            return function()


def leaf_of(x: Tensor) -> Tensor:
    """The values of x, to differentiate by. Call it within `recorded`."""
    return (x.clone() if x.is_inference() else x.detach()).requires_grad_()


def traced(f: Callable[[Tensor], T], x: Tensor) -> tuple[Tensor, T]:
    """A leaf with the values of x, and f of it."""

    def trace() -> tuple[Tensor, T]:
        leaf = leaf_of(x)
        return leaf, f(leaf)

    return recorded(trace)


def joint_gradient(terms: list[tuple[Tensor, Any]], x: Tensor, **options: bool) -> Tensor:
    """The sum of the vector-Jacobian products of these pairs of an output and its weights, in one pass."""
    if not (live := [pair for pair in terms if pair[0].requires_grad]):
        return torch.zeros_like(x)
    outputs, weights = zip(*live, strict=True)
    with torch.inference_mode(False):
        return torch.autograd.grad(outputs, x, weights, allow_unused=True, materialize_grads=True, **options)[0]


def gradient_of(output: Tensor, x: Tensor, weights: Tensor | None = None, **options: bool) -> Tensor:
    """A vector-Jacobian product, which is zero if `output` does not depend on `x`."""
    return joint_gradient([(output, weights)], x, **options)


def slope_of(f: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """∇f(x), as a function of x and of the tensors that f closes over. It has no graph if none of them needs one."""
    if x.requires_grad:
        own = x.view_as(x)
        return gradient_of(f(own), own, create_graph=True)
    learned = f(x).requires_grad
    leaf, value = traced(f, x)
    return gradient_of(value, leaf, create_graph=learned)


def unread_gradient(f: Callable[[Tensor], Tensor]) -> Callable[[Tensor], tuple[Any, Tensor]]:
    """x ↦ (f(x), ∇f(x)), where the value is `unread`."""
    ones: dict[Any, Tensor] = {}

    def oracle(x: Tensor) -> tuple[Any, Tensor]:
        leaf, value = traced(f, x)
        if (kind := (value.dtype, value.shape)) not in ones:
            ones[kind] = recorded(lambda: torch.ones_like(value))
        return unread(value), gradient_of(value, leaf, ones[kind])

    return oracle


def with_gradient(f: Callable[[Tensor], Tensor]) -> Callable[[Tensor], tuple[float, Tensor]]:
    """x ↦ (f(x), ∇f(x))."""
    oracle = unread_gradient(f)

    def read_out(x: Tensor) -> tuple[float, Tensor]:
        value, gradient = oracle(x)
        return float(value), gradient

    return read_out


def second_order(f: Callable[[Tensor], Tensor], x: Tensor) -> tuple[float, Tensor, Map]:
    """The value, the gradient and the product with the Hessian."""

    def with_slope(x: Tensor) -> tuple[Tensor, Tensor]:
        value = f(x)
        return value, gradient_of(value, x, create_graph=True)

    leaf, (value, grad) = traced(with_slope, x)
    return float(value.detach()), grad.detach(), lambda v: gradient_of(grad, leaf, v, retain_graph=True)
