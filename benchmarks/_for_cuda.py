"""What torch's compiler makes of a pass for an H100, found without one. It stops once the Triton source is written."""

import contextlib
import types
import warnings
from typing import NamedTuple
from unittest import mock

import torch
from torch._dynamo.device_interface import CudaInterface
from torch._inductor import scheduler
from torch._inductor.compile_fx import compile_fx
from torch._inductor.graph import GraphLowering
from torch._subclasses import FakeTensorMode

from torchprox._core.fusion import GPU_OPTIONS, compiling, own_copy

H100 = types.SimpleNamespace(
    name="H100",
    major=9,
    minor=0,
    multi_processor_count=132,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=80 << 30,
    L2_cache_size=50 << 20,
)
WITHOUT_DEVICE = {"fx_graph_cache": False, "joint_graph_constant_folding": False, "pattern_matcher": False}


class Schedule(NamedTuple):
    bytes: list[int]  # that each kernel reads and writes
    source: str


class _Written(BaseException):
    """Gets past the compiler's own handlers."""


def _stop(graph):
    source = graph.codegen()[0].value
    kernels = [node for node in graph.scheduler.nodes if not isinstance(node, scheduler.NopKernelSchedulerNode)]
    raise _Written(Schedule([kernel.get_read_write_buffers_sizes() for kernel in kernels], source))


@contextlib.contextmanager
def _an_h100():
    answers = [
        (torch.cuda, "get_device_properties", H100),
        (torch.cuda, "get_device_capability", (H100.major, H100.minor)),
        (torch.cuda, "current_device", 0),
        (CudaInterface, "is_bf16_supported", True),
        (CudaInterface, "get_device_properties", H100),
        (CudaInterface.Worker, "get_device_properties", H100),
        (CudaInterface, "get_compute_capability", 10 * H100.major + H100.minor),
        (scheduler, "has_triton", True),
        (torch.utils._triton, "triton_hash_with_backend", ""),
    ]
    with contextlib.ExitStack() as stack:
        for owner, name, answer in answers:
            stack.enter_context(mock.patch.object(owner, name, return_value=answer))
        stack.enter_context(mock.patch.object(GraphLowering, "compile_to_module", _stop))
        stack.enter_context(warnings.catch_warnings(action="ignore"))  # about a toolkit, which is not needed
        yield


def schedule_for_cuda(function, arguments):
    """The kernels of a pass, on CUDA tensors like these arguments."""

    def on_cuda(x):
        return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="cuda:0") if torch.is_tensor(x) else x

    def backend(graph, inputs):
        return compile_fx(graph, inputs, config_patches=GPU_OPTIONS | WITHOUT_DEVICE)

    with _an_h100():
        with FakeTensorMode():
            fakes = list(map(on_cuda, arguments))
        try:
            with compiling(fakes):
                torch.compile(own_copy(function), backend=backend, fullgraph=True, dynamic=True)(*fakes)
        except _Written as written:
            return written.args[0]
    raise AssertionError("the compiler wrote no kernel")
