"""How Triton's kernels are chosen, checked and given up."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from torchprox import _kernels
from torchprox import functional as P

pytestmark = pytest.mark.skipif(not _kernels.interprets, reason="test_interpreter.py runs it")


@pytest.fixture
def replace_kernel(monkeypatch):
    """Puts a function in the place of every Triton kernel, on a device that has run none."""
    real = _kernels._kernel
    monkeypatch.setattr(_kernels, "_compared", set())
    monkeypatch.setattr(_kernels, "_failed", set())

    def replace(make):
        monkeypatch.setattr(
            _kernels,
            "_kernel",
            lambda folder, name: make(real(folder, name)) if folder == "cuda" else real(folder, name),
        )

    return replace


def simplex(x):
    return P.project_simplex(x, dim=1)


def broken(kernel):
    raise RuntimeError("no compiler")


def all_zeros(kernel):
    return lambda *args: tuple(map(torch.zeros_like, kernel(*args)))


@pytest.mark.parametrize("fault", [broken, all_zeros])
def test_a_bad_kernel_gets_one_warning_and_changes_nothing(fault, replace_kernel):
    x = torch.randn(4, 3000)  # under 1% of the result is nonzero
    with tp.use_kernels(False):
        expected = simplex(x)
    replace_kernel(fault)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_close([simplex(x), simplex(x)], [expected, expected])
    assert ["plain torch" in str(warning.message) for warning in caught] == [True]


def test_each_kind_of_call_is_compared_once_and_on_a_sample(replace_kernel, monkeypatch):
    shapes = []
    replace_kernel(lambda kernel: lambda x, *rest: shapes.append(tuple(x.shape)) or kernel(x, *rest))
    monkeypatch.setattr(_kernels, "COMPARED_ENTRIES", 64)
    for shape in (9, 20), (7, 30), (2, 100):
        P.project_sparse(torch.randn(shape), 10, 1)
    assert [shape for shape in shapes if shape[0] != 3 and shape != (1, 64)] == [(9, 20), (7, 30), (2, 100)]
    assert shapes[0] == (3, 20) and (1, 64) in shapes and (2, 30) not in shapes


@pytest.mark.parametrize("switch", ["_has_triton", "_enabled", "is_capturing"])
def test_the_plain_path_runs_without_triton_and_in_a_capture_that_comes_first(switch, replace_kernel, monkeypatch):
    replace_kernel(broken)
    monkeypatch.setattr(_kernels, switch, (lambda: True) if switch == "is_capturing" else False)
    assert_close(simplex(torch.tensor([[1.8, 1.2, 0.0]])), torch.tensor([[0.8, 0.2, 0.0]]))


def last_program(monkeypatch):
    """Only the last program of each launch runs, so no other page of a huge tensor is touched."""
    from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

    run, place = GridExecutor.__call__, InterpreterBuilder.set_grid_idx

    def launch(executor, *args, **options):
        grid = (*executor.grid, 1, 1)[:3]
        executor.grid = (1,)

        def at_the_end(builder, *_):
            builder.set_grid_dim(*grid)
            place(builder, *(size - 1 for size in grid))

        monkeypatch.setattr(InterpreterBuilder, "set_grid_idx", at_the_end)
        return run(executor, *args, **options)

    monkeypatch.setattr(GridExecutor, "__call__", launch)


@pytest.mark.parametrize("name", ["simplex", "backward", "knapsack", "top", "2:4", "ball"])
@pytest.mark.parametrize("width", [1024, 1 << 15])
def test_offsets_beyond_32_bits(name, width, monkeypatch):
    from torchprox._kernels.cuda import knapsack, norms, select, simplex

    kernel = {
        "simplex": lambda x: simplex.project(x, 1.0, True)[0],
        "backward": lambda x: simplex.backward(x, x, x.new_zeros(len(x), 1, dtype=torch.bool))[0],
        "knapsack": lambda x: knapsack.project(x, 1.0, 4.0, 0.0, 0.5)[0],
        "top": lambda x: select.keep_top(x, 9, 1024, False)[0],
        "2:4": lambda x: select.keep_top(x, 2, 4, False)[0],
        "ball": lambda x: norms.project(x, 1.0),
    }[name]
    x = torch.empty(2**31 // width + 16, width, dtype=torch.bfloat16)
    x[-16:] = torch.randn(16, width)
    expected = kernel(x[-1:].clone())
    last_program(monkeypatch)
    assert torch.equal(kernel(x)[-1:], expected)
