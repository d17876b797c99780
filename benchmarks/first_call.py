"""The first call.

Each call is timed in a new process, with an empty Numba cache and then with the cache that this left, and then again
within that process. Every other table is timed after a warm-up.
"""

import os
import tempfile
from unittest import mock

import torch

import torchprox as tp
from benchmarks._harness import alone, duration, head, row, timed

CALLS = {
    "project_simplex": lambda x: tp.functional.project_simplex(x),
    "project_sparse": lambda x: tp.functional.project_sparse(x, 5),
    "maxcut": lambda x: tp.problems.maxcut(x + x.T),
    "nmf": lambda x: tp.problems.nmf(x, 2, tol=0.1),
}


def twice(name, device):
    x = torch.rand(30, 30, device=device)
    return [timed(lambda: CALLS[name](x), 1, False)[0] for _ in range(2)]


def run(options):
    yield head("Call", "Compiling", "From the cache", "Again")
    for name in list(CALLS)[: options.pick(None, 1)]:
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            cold, warm = (alone(twice, name, options.device)[0] for _ in range(2))
        yield row(f"`{name}`", *map(duration, (cold[0], *warm)))
