"""What training frameworks do to an optimizer's tensors, where that would let a constraint lapse."""

from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook

from torchprox._core.operator import Operator, holds_arrays
from torchprox._core.private import is_flattened

_USE_FSDP2 = "shard the model with FSDP2 (torch.distributed.fsdp.fully_shard) instead"


def sees_shapes(op: Operator | None) -> bool:
    """Whether the prox would be another on tensors that were flattened, cut or dealt out to ranks."""
    return op is not None and (not op.separable or holds_arrays(op))


def refuse_flattened(op: Operator | None, weights: Sequence[Tensor]) -> None:
    """FSDP1 leaves each rank a flat piece, and does not say of what."""
    if sees_shapes(op) and any(map(is_flattened, weights)):
        raise ValueError(f"{op!r} cannot hold on parameters that FullyShardedDataParallel has flattened; {_USE_FSDP2}")


def _refuse_zero(optimizer: Any, *_: Any) -> None:
    if not any(kind.__name__ == "ZeroRedundancyOptimizer" for kind in type(optimizer).__mro__):
        return
    for op in (group.get("prox") for group in optimizer.optim.param_groups):
        if isinstance(op, Operator) and op.joins_parameters:
            cause = f"under ZeroRedundancyOptimizer each rank would get the whole of {op!r} for its own tensors"
            raise ValueError(f"{cause}; {_USE_FSDP2}")


@cache
def refuse_dealt_out() -> None:
    """Have `ZeroRedundancyOptimizer` refuse to step a shared budget. The optimizer inside it cannot see it."""
    register_optimizer_step_pre_hook(_refuse_zero)


def replaced(what: str) -> RuntimeError:
    """The error for tensors that cannot be followed."""
    return RuntimeError(
        f"the optimizer's parameters were replaced by tensors of other shapes, as DeepSpeed does, so {what} would no "
        f"longer hold on the model; build the optimizer on the final parameters, or {_USE_FSDP2}"
    )


def successors(places: dict[Tensor, int], lost: Collection[Tensor], now: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    """Each weight, or if it is `lost` the parameter that `now` has its place and its shape."""
    for weight in lost:
        at = places[weight]
        if at >= len(now) or now[at] in places or now[at].shape != weight.shape:
            raise replaced("the constraints")
    return {weight: now[at] if weight in lost else weight for weight, at in places.items()}
