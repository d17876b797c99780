"""The bytes that a step moves and the kernels that it launches, counted on the CPU for the code that a GPU runs."""

import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from benchmarks._counting import FREE, as_on_a_device
from benchmarks._for_cuda import schedule_for_cuda
from torchprox._core.fusion import Pass, fusing, kind_of

ONLY_WRITE_FIRST = {"copy_", "fill_", "zero_", "_foreach_copy_", "_foreach_zero_"}
ONLY_SHAPED_BY_FIRST = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}

_costs = {}  # for each kind of call of a pass, its bytes for each entry and its kernels


def size(nest):
    """The bytes of the distinct tensors in a nest. A dim that is only broadcast takes none."""
    tensors = {id(t): t for t in tree_leaves(nest) if torch.is_tensor(t)}.values()
    extents = ([n for n, stride in zip(t.shape, t.stride(), strict=True) if stride] for t in tensors)
    return sum(t.element_size() * torch.Size(extent).numel() for t, extent in zip(tensors, extents, strict=True))


class Traffic(TorchDispatchMode):
    """An operation of torch is one launch that reads its inputs and writes its outputs once.

    A compiled pass counts as the kernels that the compiler writes for CUDA, with the bytes that it finds for them.
    """

    bytes = launches = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **kwargs or {}), function.overloadpacket.__name__
        if function.namespace == "aten" and not function.is_view and name not in FREE:
            read = args[1:] if name in ONLY_WRITE_FIRST | ONLY_SHAPED_BY_FIRST else args
            self.bytes += size(read) + size(args[0] if result is None else result)
            self.launches += 1
        return result

    def _fused(self, function, arguments):
        """Adds the cost of a compiled pass, and takes the values from the plain one."""
        key = function, *map(kind_of, arguments)
        with _disable_current_modes(), fusing(False):
            if key not in _costs:
                kernels = schedule_for_cuda(function.function, arguments).bytes
                _costs[key] = sum(kernels) / arguments[0].numel(), len(kernels)
            per_entry, launches = _costs[key]
            self.bytes += per_entry * arguments[0].numel()
            self.launches += launches
            return function.function(*arguments)

    @contextlib.contextmanager
    def counting(self, optimizer):
        """Counts what a wrapper does around the steps of its inner optimizer, or all that another optimizer does."""
        inner = type(getattr(optimizer, "optimizer", mock.Mock()))
        step = getattr(inner, "step", None)

        def uncounted(*args, **kwargs):
            with _disable_current_modes():
                return step(*args, **kwargs)

        with (
            mock.patch.object(inner, "step", uncounted, create=True),
            mock.patch.object(Pass, "_run_compiled", lambda function, arguments: self._fused(function, arguments)),
            as_on_a_device(),
            self,
        ):
            yield self
