"""How much each weight matters to the loss: |w| v^¼, where v is its mean squared gradient.

Keeping the largest of these is the projection in Adam's metric √v. Without Adam's v, the mean squared gradients of each
row and column stand in for it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core.fusion import Pass
from torchprox._core.iterate import has_values
from torchprox._core.points import TINY, promote, squares, work_dtype
from torchprox._weights.batches import Lazy
from torchprox._weights.shards import gathered, joined, local, shard, total

Memory = dict[tuple[Tensor, str], Tensor]

DAMPING = 0.01  # the share of a tensor's mean second moment that is added to each entry's
FORGETTING = 0.3  # the weight of the newest gradient in the means of rows and columns, which see one in ten steps


def sides(weight: Tensor) -> tuple[int, int]:
    """The rows and columns of a weight as a matrix, where a vector is one column."""
    rows = len(weight) if weight.ndim else 1
    return rows, weight.numel() // max(rows, 1)


def blank_moments(weight: Tensor) -> Memory:
    """What `saliency` may store for a weight, as zeros."""
    (m, n), real = sides(weight), work_dtype(weight.dtype.to_real())
    shapes = {"rows": (m, 1), "columns": (1, n)}
    return {(weight, name): torch.zeros(shape, dtype=real, device=weight.device) for name, shape in shapes.items()}


def is_plain(moment: Tensor) -> bool:
    """Low-bit optimizers keep their moments in tensor subclasses that support next to no arithmetic."""
    return type(local(moment)) is Tensor or not has_values(local(moment))


def _own_moment(weight: Tensor, optimizer: Optimizer) -> Tensor | None:
    state = optimizer.state.get(weight, {})
    moments = (state.get(key) for key in ("exp_avg_sq", "square_avg"))
    return next((v for v in moments if isinstance(v, Tensor) and v.shape == weight.shape and is_plain(v)), None)


def _track(weight: Tensor, grad: Tensor, memory: Memory) -> None:
    power, (m, n) = squares(promote(grad.to_dense() if grad.is_sparse else grad)), sides(weight)
    by_row = power.sum(tuple(range(1, power.ndim))) if power.ndim > 1 else power
    means = {"rows": gathered(by_row).reshape(m, 1) / n, "columns": gathered(power.sum(0)).reshape(1, n) / m}
    for name, mean in means.items():
        memory[weight, name] = memory.get((weight, name), mean).lerp(mean, FORGETTING).nan_to_num_(0.0, 0.0)


def _second_moment(weight: Tensor, optimizer: Optimizer, memory: Memory) -> Tensor:
    """This rank's part of v."""
    if (own := _own_moment(weight, optimizer)) is not None:
        return local(promote(own).abs() if weight.is_complex() else promote(own))
    rows, columns = memory[weight, "rows"], memory[weight, "columns"]
    return local(shard((rows / rows.mean().clamp(min=TINY) * columns).reshape(weight.shape), weight))


def magnitudes(weights: Sequence[Tensor]) -> Lazy:
    """Real tensors as large as the weights. Their signs do not matter."""
    return Lazy(lambda i: promote(weights[i].abs() if weights[i].is_complex() else weights[i].detach()), weights)


@Pass
def _score(size: Tensor, second: Tensor, damping: Tensor) -> Tensor:
    return (second + damping).rsqrt_().rsqrt_().mul_(size)


def saliency(weights: Sequence[Tensor], optimizer: Optimizer, memory: Memory) -> Lazy:
    """The scores, up to sign. They are the magnitudes while some weight has had no gradient."""
    sizes, dampings = magnitudes(weights), []
    for weight in weights:
        if _own_moment(weight, optimizer) is None:
            if weight.grad is not None and weight.numel():
                _track(weight, weight.grad, memory)
            if (weight, "rows") not in memory:
                return sizes
        # A tiny v says little about removing a whole weight, as for the embedding of a rare token. Such weights
        # rank by magnitude.
        mass = total([_second_moment(weight, optimizer, memory).sum()], [weight])
        dampings.append(DAMPING / max(weight.numel(), 1) * mass + TINY)

    def score(i: int) -> Tensor:
        size, second = local(sizes[i]), _second_moment(weights[i], optimizer, memory)
        found = _score(size.reshape(-1), second.reshape(-1), dampings[i])
        return joined(found.view(size.shape), weights[i])

    return Lazy(score, weights)
