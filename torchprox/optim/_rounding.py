"""Steps on bfloat16 weights that are right on average.

bfloat16 has 8 binary digits, so at a fine-tuning rate most steps would round to nothing. Here the optimizer steps from
zero, where no digit is lost, and the sum is rounded up or down with the probability that leaves no bias.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchprox._parameters.batches import beside
from torchprox._parameters.shards import local
from torchprox.optim._inner import rate

DROPPED = 1 << 16  # the range of the bits of a float32 that bfloat16 does not have
# Multiples of these two cover that range evenly: by entry, and for one entry by step. So no generator is needed, and
# replicas and resumed runs round alike.
BY_ENTRY, BY_STEP = 27145, 40503


def _rounded(x: Tensor, steps: int) -> Tensor:
    """float32 values, moved to one of their two neighbours in bfloat16."""
    places = torch.arange(x.numel(), dtype=torch.int32, device=x.device).view(x.shape) & DROPPED - 1
    dither = (places * BY_ENTRY + steps * BY_STEP % DROPPED) & DROPPED - 1
    return ((x.view(torch.int32) + dither) & -DROPPED).view(torch.float32).where(x.isfinite(), x)


@contextmanager
def rounding_at_random(weights: Sequence[Tensor], groups: dict[Tensor, dict[str, Any]], steps: int) -> Iterator[None]:
    """Wraps a step of one of torch's entrywise optimizers. They read a weight only to decay it, which is done here."""
    stepping = [w for w in weights if w.grad is not None and not w.grad.is_sparse]
    before = {w: (local(w).clone(), w.grad) for w in stepping}
    for w in stepping:
        group = groups[w]
        if group.get("weight_decay") and not group.get("decoupled_weight_decay"):
            sign = -1 if group.get("maximize") else 1
            w.grad = w.grad.add(w, alpha=sign * group["weight_decay"])  # type: ignore[union-attr]
        w.zero_()
    try:
        yield
    finally:
        for w, (old, gradient) in before.items():
            value, group, w.grad = old.float(), groups[w], gradient
            if group.get("decoupled_weight_decay"):
                value *= 1 - beside(rate(group), value) * group["weight_decay"]
            local(w).copy_(_rounded(value.add_(local(w)), steps))
