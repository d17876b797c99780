"""Steps on weights of a half type that are right on average.

bfloat16 has 8 binary digits, so at a fine-tuning rate most steps would round to nothing. Here an optimizer steps from
zero, where no digit is lost, and the sum is rounded up or down with the probability that leaves no bias.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchprox._core.foreach import foreach
from torchprox._core.fusion import Pass
from torchprox._weights.batches import assign, on_device_of
from torchprox._weights.rows import as_rows, rows_of
from torchprox._weights.shards import local, shard
from torchprox.optim._inner import rate

DROPPED = 1 << 16  # the range of the bits of a float32 that bfloat16 does not have
# Multiples of these two cover that range evenly: by entry, and for one entry by step. So no generator is needed, and
# replicas and resumed runs round alike.
BY_ENTRY, BY_STEP = 27145, 40503


def _dither(like: Tensor, offset: Tensor) -> Tensor:
    """An integer below `DROPPED` for each entry of a matrix."""
    # A table for each axis, as an index for each entry would take three more passes.
    rows, columns = (torch.arange(size, dtype=torch.int32, device=like.device) for size in like.shape)
    by_row = (rows * like.shape[1] & DROPPED - 1) * BY_ENTRY + offset.int() & DROPPED - 1
    by_column = (columns & DROPPED - 1) * BY_ENTRY & DROPPED - 1
    return (by_row[:, None] + by_column).bitwise_and_(DROPPED - 1)


def _rounded(exact: Tensor, dtype: torch.dtype, offset: Tensor) -> Tensor:
    """A matrix in float32, moved to one of its two neighbours in a half type."""
    dither = _dither(exact, offset)
    if dtype == torch.float16:  # the same in units of its own spacing, which is even among its subnormal numbers
        spacing = (exact.abs().clamp(min=torch.finfo(dtype).tiny).log2().floor().exp2()) * torch.finfo(dtype).eps
        return ((exact / spacing + dither / DROPPED).floor() * spacing).where(exact != exact.to(dtype), exact)
    # An infinity stays one, and a NaN with all bits set would wrap around to zero.
    rounded = dither.add_(exact.view(torch.int32)).bitwise_and_(-DROPPED).view(torch.float32)
    return rounded.masked_fill_(exact.isnan(), torch.nan)


@Pass
def _add_and_round(step: Tensor, old: Tensor, kept: Tensor | None, offset: Tensor) -> None:
    """step ← `kept` times `old` plus `step`, rounded."""
    exact = old.float() if kept is None else old.float().mul_(kept)
    step.copy_(_rounded(exact.add_(step), step.dtype, offset))


def is_half(x: Tensor) -> bool:
    """Whether a short step could round to nothing in its type."""
    return x.dtype in (torch.bfloat16, torch.float16)


def offset_of(steps: Any) -> Any:
    """What the dither of this step starts from."""
    return steps * BY_STEP % DROPPED * 1.0


def store(weights: Sequence[Tensor], values: Sequence[Tensor], offset: Tensor | None) -> None:
    """Copy new values into the weights. With an `offset`, those of a half type are rounded at random."""
    if offset is None:
        return assign(weights, values)
    for w, value in zip(weights, values, strict=True):
        part = local(shard(value, w))
        if is_half(w) and part.numel():
            rows = part.float().reshape(len(part) if part.ndim > 1 else 1, -1)
            part = _rounded(rows, w.dtype, offset.to(w.device)).view(part.shape)
        local(w).copy_(part)


@contextmanager
def rounding_at_random(
    weights: Sequence[Tensor], groups: dict[Tensor, dict[str, Any]], steps: int | Tensor
) -> Iterator[None]:
    """Wraps a step of one of torch's entrywise optimizers. They read a weight only to decay it, which is done here."""
    stepping = [w for w in weights if w.grad is not None and not w.grad.is_sparse]
    gradients, parts = [w.grad for w in stepping], list(map(local, stepping))
    before = foreach("mul", parts, 1)  # copies, in one launch
    for w in stepping:
        group = groups[w]
        if group.get("weight_decay") and not group.get("decoupled_weight_decay"):
            sign = -1 if group.get("maximize") else 1
            w.grad = w.grad.add(w, alpha=sign * group["weight_decay"])  # type: ignore[union-attr]
    foreach("zero_", parts)
    try:
        yield
    finally:
        offset = offset_of(steps)
        for w, old, gradient in zip(stepping, before, gradients, strict=True):
            group, w.grad = groups[w], gradient
            kept = 1 - rate(group) * group["weight_decay"] if group.get("decoupled_weight_decay") else None
            if old.numel():
                with rows_of(w) as rows:
                    _add_and_round(rows, as_rows(old), on_device_of(kept, rows), on_device_of(offset, rows))
