"""Scalars read back.

How often an iteration makes the host wait for the device: calls of `item`, `float`, `bool`, `tolist` and the like, with
the CPU's own shortcuts turned off, on the small problems of the tests. An iteration of iALM, of the SDP solvers and of
NExOS holds many inner steps. Maps in closed form and optimizer steps read nothing.
"""

import sys
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode

import torchprox as tp
from benchmarks._harness import head, row
from tests.calls import CALLS

READS = {"item", "tolist", "cpu", "equal", "nonzero", "__float__", "__int__", "__bool__"}


class Counter(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in READS
        return function(*args, **kwargs or {})


def run(options):
    yield head("Call", "Reads an iteration")
    users = [m for name, m in sys.modules.items() if name.startswith("torchprox") and hasattr(m, "on_host")]
    patches = [mock.patch.object(module, "on_host", lambda x: False) for module in users]
    for patch in patches:
        patch.start()
    try:
        for name, call in list(CALLS.items())[: options.pick(None, 3)]:
            marks = []
            with tp.use_kernels(False), Counter() as counter:
                call(
                    lambda a: torch.tensor(a, device=options.device),
                    max_iter=20,
                    tol=1e-13,
                    time_limit=5,
                    callback=lambda _: marks.append(counter.count),
                )
            yield row(
                f"`{name}`",
                f"{(marks[-1] - marks[0]) / (len(marks) - 1):.0f}" if len(marks) > 1 else f"{counter.count} in all",
            )
    finally:
        for patch in patches:
            patch.stop()
