"""The derivatives of the most common projections, written out.

A backward pass along a face saves autograd's graph. Newton's method takes a whole Jacobian as a dense matrix, for which
autograd would need a pass for each entry of a point.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.points import as_tensor, promote, row_norms, work_dtype
from torchprox.linalg._decompositions import eigh


def _diagonal_plus(diagonal: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """diag(diagonal) + left rightᵀ for each row."""
    matrices = left[:, :, None] * right[:, None]
    matrices.diagonal(0, 1, 2).add_(diagonal)
    return matrices


def of_ball(rows: Tensor, radius: Scalar) -> Tensor:
    """I inside, and outside (I − nnᵀ) radius / ‖x‖ for the direction n of x."""
    lengths = row_norms(rows)
    is_outside = (lengths > radius) | (lengths + radius == 0)
    lengths = lengths.where(lengths > 0, 1.0)
    shrinking, direction = (radius / lengths).where(is_outside, 1.0), rows / lengths
    return _diagonal_plus(shrinking, -shrinking * is_outside * direction, direction)


def of_simplex(nearest: Tensor) -> Tensor:
    """The projection on the changes of the support that sum to zero."""
    support = (nearest > 0).to(nearest)
    return _diagonal_plus(support, -support / support.sum(1, keepdim=True).clamp(min=1), support)


def of_second_order_cone(rows: Tensor) -> Tensor:
    """A point is a sum of two rays on the cone's edge. Each ray keeps or loses its share, and the rest shrinks."""
    u, t = rows[:, :-1], rows[:, -1:]
    length = row_norms(u)
    direction = u / length.where(length > 0, length.new_ones(()))
    is_between = length > t.abs()
    shrinking = ((1 + t / length) / 2).where(is_between, (t > 0).to(t))
    kept, lost = (torch.cat([sign * direction, torch.ones_like(t)], 1) * is_between for sign in (1, -1))
    matrices = _diagonal_plus(shrinking, (1 - shrinking) / 2 * kept, kept)
    return matrices.baddbmm_((shrinking / 2 * lost)[:, :, None], lost[:, None], alpha=-1)


def of_psd(x: Tensor) -> Tensor:
    """In the basis of the eigenvectors, entry (i, j) of a change shrinks by (λᵢ⁺ + λⱼ⁺) / (|λᵢ| + |λⱼ|)."""
    values, vectors = eigh(((x + x.mT) / 2).nan_to_num(0.0, 0.0, 0.0))
    i, j = torch.triu_indices(*x.shape[1:], device=x.device)
    kept, sizes = values.relu(), values.abs()
    shares = ((kept[:, i] + kept[:, j]) / (sizes[:, i] + sizes[:, j])).nan_to_num(0.0)
    # The work is done on one triangle of the matrices, and only the result is spread over both.
    first, second = vectors.index_select(2, i), vectors.index_select(2, j)
    basis = (first[:, i] * second[:, j]).addcmul_(second[:, i], first[:, j])
    squared_norms = 2 + 2 * (i == j).to(x)
    triangle = (basis * (shares / squared_norms)[:, None]) @ basis.mT
    places = i.new_zeros(x.shape[1:])
    places[i, j] = places[j, i] = torch.arange(len(i), device=x.device)
    pairs = places.view(-1, 1) * len(i) + places.view(-1)
    return triangle.flatten(1).gather(1, pairs.view(1, -1).expand(len(x), -1)).view(len(x), *pairs.shape)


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
