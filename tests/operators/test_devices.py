"""Every operator off the CPU, and under torch.compile."""

import copy

import pytest
import torch
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode
from torch.testing import assert_close

import tests.nn.test_layers as layers
import torchprox as tp
from tests.calls import lazy, under_global_switches
from tests.operators.test_registry import draw, over, over_both_paths


@pytest.mark.mostly_slow(every=5)
@over(lambda case: not case.searches)  # a search reads which rows are on their grids already
@pytest.mark.fake_gpu
def test_fake_cuda_finds_no_mixed_device_and_no_read(case):
    op = copy.deepcopy(case.op)
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(case.shape, device="cuda")
        assert op(x).device == x.device
        if isinstance(op, tp.losses.Smooth):  # its line search has to read values, which the lazy device has
            with pytest.raises(DataDependentOutputException):
                op.prox(x, 0.7)
        else:
            assert op.prox(x, torch.ones((), device="cuda")).device == op.prox(x, 0.7).device == x.device


def test_the_inner_solve_of_smooth_on_the_lazy_device():
    x = torch.randn(6, dtype=torch.float64)
    found = tp.losses.Smooth(lambda u: (u * u).sum()).prox(lazy()(x.numpy()), 0.5)
    assert found.device.type == "lazy"
    assert_close(found.cpu(), x / 2)


@over_both_paths()
def test_another_default_device_and_deterministic_algorithms(case, both_paths):
    x = draw(case).requires_grad_()
    with under_global_switches():
        found = case.op.prox(x, 0.7)
        value = case.op(found)
        assert not found.requires_grad or torch.autograd.grad(found, x, torch.ones_like(found))[0].isfinite().all()
    assert_close((found, value), (case.op.prox(x, 0.7), case.op(found)))


@pytest.mark.mostly_slow(every=7)
@over(lambda case: case.closed)
def test_a_closed_form_compiles_whole(case):
    torch.compiler.reset()
    compiled, x = torch.compile(lambda v: case.op.prox(v, 0.7), fullgraph=True, backend="eager"), draw(case)
    assert_close(compiled(x), case.op.prox(x, 0.7))


@pytest.mark.slow
def test_the_layers_compile_whole_with_their_gradients():
    torch.compiler.reset()
    model, x = layers.network(), torch.randn(8, 2, 3, 3)
    outputs = torch.compile(model, fullgraph=True, backend="aot_eager")(x), model(x)
    assert_close(*((out, torch.autograd.grad(out[:, 0].sum(), list(model.parameters()))) for out in outputs))


def test_an_iterative_map_runs_inside_a_compiled_function():
    x, project = torch.randn(3, 3), tp.functional.project_doubly_stochastic
    assert_close(torch.compile(lambda v: project(v) + 1, backend="eager")(x), project(x) + 1)


def test_the_kernels_pass_opcheck():
    x, ones, ops = torch.randn(3, 40, dtype=torch.float64), torch.ones(3, 1, dtype=torch.float64), torch.ops.torchprox
    line = x, *(torch.full_like(x, v) for v in (1, 1, 0, 1)), ones
    calls = {
        ops.simplex_project: (x, ones, True),
        ops.simplex_backward: (x, x.relu(), ones < 0),
        ops.select_top_mask: (x, 5),
        ops.select_keep_top: (x, 2, 4, True),
        ops.chain_fuse: (x, -ones, ones),
        ops.chain_sorted_l1: (x, ones, x.new_ones(40)),
        ops.knapsack_root: line,
        ops.knapsack_project: (x, ones, ones, -ones, ones),
        ops.knapsack_backward: (x, ones, x > 0),
    }
    for op, arguments in calls.items():
        assert set(torch.library.opcheck(op.default, arguments).values()) == {"SUCCESS"}
