"""Every Triton kernel compiles for Ampere and for Hopper, at the ends of its range of sizes, and spills nothing."""

import importlib
import pkgutil
import re

import pytest
import torch

from torchprox import _kernels

pytest.importorskip("triton", "3.6")
if _kernels.interprets:
    pytest.skip("the interpreter compiles nothing", allow_module_level=True)

from tests.kernels import ahead_of_time as launches  # noqa: E402

SINGLE, HALF, DOUBLE = torch.float32, torch.bfloat16, torch.float64
BEYOND = 2**31 + 5  # entries that a 32-bit offset cannot reach
# The widths that are no multiple of 16 take the most registers.
CASES = {
    "threshold": [(999, 1), (99, 8191), (99, 8192), (99, 8193), (99, 50_304), (1, BEYOND)],
    "clipped": [(999, 6), (99, 8191), (999, 40_001)],
    "largest": [(999, 3), (999, 33), (99, 4095), (99, 8191), (1, BEYOND)],
    "patterned": [(999, 4100)],
    "counted": [(1, 999), (1, BEYOND)],
    "multiplied": [(1, 4096), (3, 999), (99, 999)],
    "fused": [(1, 1), (99, 100)],
    "normed": [(999, 3), (99, 8191)],
    "descended": [(32, 999)],
    "decomposed": [(99, 3), (99, 12)],
    "gathered": [(999, 2), (999, 3), (999, 48), (999, 1023)],
    "guessed": [(10, 10), (61, 24), (127, 127), (63, 125), (250, 31), (500, 15)],
}
ONLY = {"descended": (SINGLE, DOUBLE), "decomposed": (SINGLE, DOUBLE), "guessed": (SINGLE,)}
ONLY |= {"counted": (SINGLE, DOUBLE), "multiplied": (SINGLE, HALF), "gathered": (SINGLE, DOUBLE)}


@pytest.mark.slow
@pytest.mark.parametrize("capability", [80, 90])
def test_no_kernel_spills_or_widens(capability):
    compiled, faults = set(), []
    for name, shapes in CASES.items():
        for dtype in ONLY.get(name, (SINGLE, HALF, DOUBLE)):
            for shape in shapes:
                with launches.compiling_for(capability) as kernels:
                    getattr(launches, name)(*shape, dtype)
                for kernel in dict.fromkeys(kernels):
                    compiled.add(kernel.src.fn.fn)
                    if launches.resources(kernel)[1] or (dtype != DOUBLE and ".f64" in kernel.asm["ptx"]):
                        faults.append((name, shape, dtype, kernel.name, launches.resources(kernel)))
    assert not faults, "\n".join(map(str, faults))

    folder = importlib.import_module("torchprox._kernels.cuda")
    for module in (
        importlib.import_module(f"{folder.__name__}.{m.name}") for m in pkgutil.iter_modules(folder.__path__)
    ):
        with open(module.__file__, encoding="utf-8") as source:
            assert {getattr(module, name).fn for name in re.findall(r"launch\(\s*(_\w+)", source.read())} <= compiled
