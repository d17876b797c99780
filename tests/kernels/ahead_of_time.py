"""Compiles Triton's kernels for a GPU that is not there, from the launches that tensors without values ask for."""

import contextlib
import re
import subprocess
import tempfile
import types
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from torchprox._kernels.cuda import chain, grids, knapsack, select, simplex


def rows(count, width, dtype):
    return torch.empty(count, width, dtype=dtype, device="meta")


def threshold(count, width, dtype, signed=True):
    x = rows(count, width, dtype)
    out, inside = simplex.project(x, 1.0, signed)
    simplex.backward(x, out, inside)


def clipped(count, width, dtype, tensors=False):
    x, value = rows(count, width, dtype), rows(1, width, torch.promote_types(dtype, torch.float32)) if tensors else 1.0
    knapsack.backward(x, value, knapsack.project(x, value, 1.0, value, value)[1])


def largest(count, width, dtype, length=None):
    select.keep_top(rows(count, width, dtype), 2, length or width, True)


def fused(count, width, dtype):
    chain.fuse(rows(count, width, dtype), -1.0, 1.0)
    chain.sorted_l1(rows(count, width, dtype), 1.0, rows(1, width, torch.promote_types(dtype, torch.float32)))


def descended(count, width, dtype):
    panel = rows(count, width, dtype)[None]
    grids.descend(panel, panel, rows(count, count, dtype)[None], panel, panel, 15, False)


@contextlib.contextmanager
def compiling_for(capability):
    """Yields a list, to which each launch adds its compiled kernel in place of running it."""
    kernels, run = [], JITFunction.run
    driver = types.SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
        get_current_device=lambda: capability,  # Triton keeps its kernels by device
        get_current_stream=lambda device: 0,
    )

    def compile_only(function, *args, **options):
        kernels.append(run(function, *args, **options | {"warmup": True}))

    with (
        mock.patch.object(triton.runtime.driver, "_active", driver),
        mock.patch.object(JITFunction, "run", compile_only),
    ):
        yield kernels


def resources(kernel):
    """The registers of a thread, and the bytes that it spills."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", report)[1]) for name in ("REG", "STACK", "LOCAL"))
    return registers, stack + local
