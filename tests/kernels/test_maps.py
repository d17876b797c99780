"""Each kernel against the torch path."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from tests.kernels.inputs import INPUTS
from torchprox import functional as P

SHAPES = [(7, 1), (50, 4), (9, 33), (300, 2000), (1, 300_000)]


def both(function, x):
    with tp.use_kernels(True):
        fast = function(x)
    with tp.use_kernels(False):
        return fast, function(x)


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_kernels_match_torch(kind, shape, dtype):
    x, eps = INPUTS[kind](shape).to(dtype), torch.finfo(dtype).eps
    for project in (P.project_simplex, P.project_l1_ball):
        fast, slow = both(lambda x, project=project: project(x, 1.0, dim=1), x)
        assert_close(fast, slow, rtol=0, atol=8 * eps)
    assert_close(P.project_simplex(x, dim=1).double().sum(1), torch.ones(len(x)).double(), rtol=0, atol=1e-6)
    for k in {1, shape[1] // 10, shape[1] // 2, shape[1] - 1}:
        assert torch.equal(*both(lambda x, k=k: P.project_sparse(x, k, dim=1), x))


@pytest.mark.parametrize("shape", [(3, 40), (3, 200_000)])
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_nonfinite_entries_match_torch(shape, value):
    x = torch.randn(shape)
    x[1, 17] = value
    for function in (P.project_simplex, P.project_l1_ball, P.project_sparse):
        assert_close(*both(lambda x, function=function: function(x, 2, dim=1), x), equal_nan=True)


def test_callers_in_threads():
    x = torch.randn(8, 600, 1000)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda part: P.project_simplex(part, dim=1), x))
    assert torch.equal(torch.stack(results), P.project_simplex(x, dim=2))


def project_in_worker(batch):
    torch.set_num_threads(2)
    from torchprox import _kernels

    return _kernels.run("simplex.project", batch[0], torch.ones(600, 1), False)[0]


@pytest.mark.filterwarnings("ignore")
def test_forked_workers():
    x = torch.randn(2, 600, 1000)
    expected = P.project_simplex(x, dim=2)
    loader = torch.utils.data.DataLoader(
        x, num_workers=2, collate_fn=project_in_worker, multiprocessing_context="fork", timeout=60
    )
    assert_close(torch.stack(list(loader)), expected)


def test_a_cache_that_cannot_be_written_only_costs_a_compilation(monkeypatch):
    from numba.core.caching import FunctionCache

    from torchprox._kernels.cpu._runtime import kernel

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(FunctionCache, "_save_overload", full)

    @kernel()
    def doubled(x):
        return 2 * x

    assert doubled(4) == 8
