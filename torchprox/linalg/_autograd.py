"""Gradients and Hessian products of a function written in torch."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprox.linalg._reductions import Map


def gradient_of(output: Tensor, x: Tensor, weights: Tensor | None = None, **options: bool) -> Tensor:
    """A vector-Jacobian product, which is zero if `output` does not depend on `x`."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(output, x, weights, allow_unused=True, materialize_grads=True, **options)[0]


def with_gradient(f: Callable[[Tensor], Tensor]) -> Callable[[Tensor], tuple[float, Tensor]]:
    """x ↦ (f(x), ∇f(x))."""

    def oracle(x: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = f(x)
            return float(value.detach()), gradient_of(value, x)

    return oracle


def second_order(f: Callable[[Tensor], Tensor], x: Tensor) -> tuple[float, Tensor, Map]:
    """The value, the gradient and the product with the Hessian."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = f(x)
        grad = gradient_of(value, x, create_graph=True)
    return float(value.detach()), grad.detach(), lambda v: gradient_of(grad, x, v, retain_graph=True)
