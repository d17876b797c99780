"""The backward pass of a projection on a face that has some free entries and one equation ⟨a, u⟩ = b."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.points import as_tensor, promote, work_dtype


def along_face(grad: Tensor, normal: Scalar, free: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the rows and of b: g − ma on the free entries, and m = ⟨a, g⟩ / ⟨a, a⟩ over them."""
    kept = promote(grad).where(free, 0.0)  # a loss may have an infinite slope at the other entries
    normal = as_tensor(normal, kept) * free
    square = normal.square().sum(-1, keepdim=True)
    share = ((kept * normal).sum(-1, keepdim=True) / (square + (square == 0))).masked_fill(square == 0, 0.0)
    return torch.addcmul(kept, normal, share, value=-1).to(grad.dtype), share


def gradient_shapes(grad: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    """Empty tensors like the results of `along_face`."""
    return grad.new_empty(grad.shape), grad.new_empty(len(grad), 1, dtype=work_dtype(grad.dtype))


def differentiable(backward: Any) -> Callable[..., tuple[Tensor, Tensor]]:
    """A backward pass that has a kernel, or its torch twin while autograd records it for a second derivative."""
    return backward.__wrapped__ if torch.is_grad_enabled() else backward
