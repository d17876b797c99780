"""The rows that each of a module's fused experts gets."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from torchprox._weights.capture.batches import map_tensors, tensors_in
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.padding import Padding
from torchprox._weights.patches import Rows

PRODUCTS = {F.linear, torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm, torch.bmm, Tensor.bmm}


class _RowWatcher(TorchFunctionMode):
    """Notes the rows that are multiplied by one matrix of the stack, or by all of them as a batch."""

    def __init__(self, stack: Tensor, mover: DeviceMover) -> None:
        super().__init__()
        self.stack, self.mover = mover.fetch(stack), mover
        self.rows: list[list[Tensor]] = [[] for _ in range(len(stack))]

    def _note(self, x: Tensor, operand: Tensor) -> None:
        if operand.untyped_storage() is not self.stack.untyped_storage():
            return
        if operand.ndim == 2:
            expert = (operand.storage_offset() - self.stack.storage_offset()) // self.stack.stride(0)
            self.rows[expert].append(x.reshape(-1, x.shape[-1]))
        elif operand.ndim == 3 and len(operand) == len(self.stack):
            for own, part in zip(self.rows, x.expand(*x.shape[:-3], len(operand), -1, -1).unbind(-3), strict=True):
                own.append(part.reshape(-1, x.shape[-1]))

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = self.mover(getattr(function, "__name__", ""), (args, kwargs or {}))
        if function in PRODUCTS and len(args) > 1:
            self._note(*args[:2])
        return function(*args, **kwargs)


def expert_rows(
    module: nn.Module, given: Any, stack: Tensor, mover: DeviceMover, _: Tensor | None, padding: Padding
) -> Rows:
    """One piece for each expert, in order, from a run of the module on the arguments `given`."""
    if all(t.ndim == 2 for t in tensors_in(given)):  # the tokens, their experts and their weights
        given = map_tensors(padding.rows, given)
    # transformers wraps a plain loop over the experts in a choice of fused kernels, which would hide their inputs.
    loop = inspect.unwrap(type(module).forward)
    with _RowWatcher(stack, mover) as products:
        loop(module, *given[0], **given[1])
    for pieces in products.rows:
        yield (torch.cat(pieces) if pieces else products.stack.new_zeros(0, 0))[None], None
