"""What the steps of all optimizers share."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core.private import never_compiled
from torchprox._weights.shards import local, total
from torchprox.optim._inner import rate

Closure = Callable[[], Any] | None


def evaluate(closure: Closure) -> Any:
    """The closure's loss, if there is a closure."""
    if closure is None:
        return None
    with torch.enable_grad():
        return closure()


def parameters_of(optimizer: Optimizer) -> Iterator[Tensor]:
    """Every parameter, in the order that a checkpoint numbers them."""
    return (p for group in optimizer.param_groups for p in group["params"])


def eager(step: Any) -> Any:
    """Keeps a step out of `torch.compile`, which would specialize on each rate and step count."""
    return never_compiled(step)


def capture_refused(name: str, reason: str) -> RuntimeError:
    """The error for a step whose replays would be wrong."""
    return RuntimeError(f"a CUDA graph cannot capture this step of {name}: {reason}")


def is_probe(optimizer: Optimizer) -> bool:
    """Whether rates and gradients are all zero, as in the step that `torch.distributed.checkpoint` takes first."""
    rates = [rate(group) for group in optimizer.param_groups]
    if any(isinstance(lr, Tensor) or lr != 0 for lr in rates):  # its zeros are on the host
        return False
    grads = [p.grad for p in parameters_of(optimizer) if p.grad is not None]
    return bool(grads) and not total([local(g).to_dense().count_nonzero() for g in grads], grads)
