"""The bytes that a step moves and the kernels that it launches, counted on the CPU for the code that a GPU runs."""

import contextlib
from unittest import mock

import torch
from torch._inductor import config, scheduler
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from benchmarks._counting import FREE
from torchprox._core.fusion import Pass

ONLY_WRITE_FIRST = {"copy_", "fill_", "zero_", "_foreach_copy_", "_foreach_zero_"}
ONLY_SHAPED_BY_FIRST = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}


def size(nest):
    """The bytes of the distinct tensors in a nest. A dim that is only broadcast takes none."""
    tensors = {id(t): t for t in tree_leaves(nest) if torch.is_tensor(t)}.values()
    extents = ([n for n, stride in zip(t.shape, t.stride(), strict=True) if stride] for t in tensors)
    return sum(t.element_size() * torch.Size(extent).numel() for t, extent in zip(tensors, extents, strict=True))


class Traffic(TorchDispatchMode):
    """An operation of torch is one launch that reads its inputs and writes its outputs once.

    A compiled pass counts as the kernels in the compiler's own schedule, with the bytes that it finds for them.
    """

    bytes = launches = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **kwargs or {}), function.overloadpacket.__name__
        if not function.is_view and name not in FREE:
            read = args[1:] if name in ONLY_WRITE_FIRST | ONLY_SHAPED_BY_FIRST else args
            self.bytes += size(read) + size(args[0] if result is None else result)
            self.launches += 1
        return result

    @contextlib.contextmanager
    def counting(self, optimizer):
        """Counts all but the inner optimizer's own steps. Passes have to be compiled anew within, to be counted."""
        inner, compile_pass, call = optimizer.optimizer, Pass._compile, Pass.__call__

        def uncounted(*args, step=type(inner).step, **kwargs):
            with _disable_current_modes():
                return step(*args, **kwargs)

        def compile_and_cost(function, arguments):
            with _disable_current_modes(), _schedules() as kernels:
                compiled = compile_pass(function, arguments)
            per_entry = sum(kernels) / arguments[0].numel()

            def counted(*arguments):
                _active[-1].bytes += per_entry * arguments[0].numel()
                _active[-1].launches += len(kernels)
                with _disable_current_modes():
                    return compiled(*arguments)

            return counted

        _active.append(self)
        with mock.patch.object(type(inner), "step", uncounted), mock.patch.object(Pass, "_compile", compile_and_cost):
            with mock.patch.object(Pass, "__call__", _with_cache(call)), self:
                yield self
        _active.pop()


_active, _counted = [], {}


def _with_cache(call):
    """Keeps the passes that count apart from those that the rest of the process uses."""

    def apart(function, *arguments):
        with mock.patch.object(function, "_compiled", _counted.setdefault(function, {})):
            return call(function, *arguments)

    return apart


@contextlib.contextmanager
def _schedules():
    """The bytes of each kernel that the compiler schedules within."""
    kernels, codegen = [], scheduler.Scheduler.codegen

    def noting(self):
        nodes = [node for node in self.nodes if not isinstance(node, scheduler.NopKernelSchedulerNode)]
        kernels.extend(node.get_read_write_buffers_sizes() for node in nodes)
        return codegen(self)

    with mock.patch.object(scheduler.Scheduler, "codegen", noting), config.patch(fx_graph_cache=False):
        yield kernels
