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

from torchprox._kernels.cuda import (
    _tiles,
    active_set,
    chain,
    grids,
    jacobi,
    knapsack,
    norms,
    packed,
    pattern,
    select,
    simplex,
)


def rows(count, width, dtype):
    return torch.empty(count, width, dtype=dtype, device="meta")


def threshold(count, width, dtype):
    x = rows(count, width, dtype)
    simplex.project(x, 1.0, False)
    simplex.backward(x, *simplex.project(x, rows(count, 1, _tiles.work_dtype(x)), True))


def clipped(count, width, dtype):
    x = rows(count, width, dtype)
    for value in (1.0, rows(1, width, _tiles.work_dtype(x))):
        knapsack.backward(x, value, knapsack.project(x, value, 1.0, value, value)[1])


def largest(count, width, dtype):
    select.keep_top(rows(count, width, dtype), 2, width, True)


def counted(count, width, dtype):
    select.histogram(rows(count, width, dtype).flatten(), rows(1, 1, select.INTEGERS[dtype.itemsize]), (15, 16))


def multiplied(count, width, dtype):
    scales = rows(1, width, dtype)
    for bits in (4, 8):
        words = rows(width, width, torch.int32)
        packed.product(rows(count, width, dtype), (words, scales, scales.byte(), bits, width))
    packed.product(rows(count, width, dtype), (words.new_empty(1, 1, 32, 4), scales, scales.byte(), 4, 32))


def patterned(count, width, dtype):
    select.keep_top(rows(count, width, dtype), 2, 4, False)
    select.top_mask(rows(count, 4, dtype), 2)


def fused(count, width, dtype):
    x = rows(count, width, dtype)
    chain.fuse(x, -1.0, 1.0)
    chain.sorted_l1(x, 1.0, rows(1, width, _tiles.work_dtype(x)))


def normed(count, width, dtype):
    norms.of_rows(rows(count, width, dtype))
    norms.project(rows(count, width, dtype), 1.0)


def descended(count, width, dtype):
    panel = rows(count, width, dtype)[None]
    grids.descend(panel, panel, rows(count, count, dtype)[None], panel, panel, 15, False)


def decomposed(count, side, dtype):
    jacobi.eigh(rows(count, side * side, dtype).view(count, side, side))


def guessed(height, width, dtype):
    active_set.multipliers(rows(9, height, dtype), rows(9, height, dtype), rows(height, width, dtype))


def gathered(count, width, dtype):
    v, index, values = rows(count, width, dtype), rows(1, count, torch.int32)[0], rows(1, count, dtype)[0]
    pattern.sampled(v, v, index, index)
    pattern.product(v, index, index, values, index)
    pattern.sweep(v, v, index, index, values, values, values)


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
