"""What training frameworks do to an optimizer's tensors, where that would let a constraint lapse."""

import inspect
import sys
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchprox._core.operator import Operator, holds_arrays
from torchprox._parameters.shards import has_ranks

_USE_FSDP2 = "shard the model with FSDP2 (torch.distributed.fsdp.fully_shard) instead"


def sees_shapes(op: Operator | None) -> bool:
    """Whether the prox would be another on tensors that were flattened, cut or dealt out to ranks."""
    return op is not None and (not op.separable or holds_arrays(op))


def refuse_flattened(op: Operator | None, weights: Sequence[Tensor]) -> None:
    """FSDP1 leaves each rank a flat piece, and does not say of what."""
    marks = "_is_flat_param", "_fsdp_flattened"
    if sees_shapes(op) and any(getattr(weight, mark, False) for weight in weights for mark in marks):
        raise ValueError(f"{op!r} cannot hold on parameters that FullyShardedDataParallel has flattened; {_USE_FSDP2}")


def is_called_from(package: str) -> bool:
    """Whether a function of that module or package is on the call stack."""
    frame = inspect.currentframe()
    while frame is not None and not frame.f_globals.get("__name__", "").startswith(package):
        frame = frame.f_back
    return frame is not None


def is_unflattening() -> bool:
    """Whether the property that asks was read in order to rebuild a flattened distributed checkpoint."""
    if torch.compiler.is_compiling():
        return False
    reader = sys._getframe(2)
    if reader.f_code.co_name in ("param_groups", "state") and not reader.f_globals["__name__"].startswith("torchprox"):
        reader = reader.f_back or reader  # it was read through another library's wrapper
    return reader.f_code.co_name == "_unflatten_optim_state_dict"


def refuse_dealt_out(op: Operator | None) -> None:
    """`ZeroRedundancyOptimizer` builds an optimizer on each rank's tensors, and only the call stack shows that."""
    if op is None or not op.joins_parameters or not has_ranks():
        return
    if is_called_from("torch.distributed.optim.zero_redundancy_optimizer"):
        raise ValueError(
            f"under ZeroRedundancyOptimizer each rank would get the whole of {op!r} for its own tensors; {_USE_FSDP2}"
        )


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
