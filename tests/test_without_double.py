"""On a device without float64, such as MPS, a call is right or refused by name. The lazy device stands in for one."""

import copy

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchprox as tp
from tests.calls import CALLS, WIDE, b, fit, lazy, x
from tests.operators.test_registry import draw, over

WORKING = {
    "generative_inverse",
    "low_rank_recovery",
    "constrained_least_squares",
    "cone_projection",
    "quadratic_program",
    "restore",
}


class NoDouble(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        assert not any(
            t.device.type == "lazy" and t.dtype == torch.float64 for t in tree_leaves(result) if torch.is_tensor(t)
        )
        return result


@pytest.fixture
def put(monkeypatch):
    lazy()
    monkeypatch.setattr("torchprox._core.points.WITHOUT_DOUBLE", ("lazy",))
    with NoDouble():
        yield lambda a: torch.as_tensor(a).float().to("lazy")


@pytest.mark.parametrize("name", sorted(set(CALLS) - WORKING - set(tp.solvers.__all__)))
def test_a_problem_that_needs_float64_is_refused_by_name(put, name):
    with pytest.raises(TypeError, match=f"{name} computes in float64"):
        CALLS[name](put)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(CALLS) & {*WORKING, *tp.solvers.__all__} - {"generative_inverse"}))
def test_the_other_calls_converge(put, name):
    result = CALLS[name](put)
    assert result.converged and result.x.device.type == "lazy"
    assert float(result.objective) == pytest.approx(float(CALLS[name](torch.tensor).objective), rel=1e-3)


def test_newtons_method_runs_on_the_host(put):
    normal = put(x)
    result = tp.solvers.ialm(lambda v: (v - 1).square().sum(), put(0 * x), eq=lambda v: normal @ v)
    assert result.x.device.type == result.multipliers.device.type == "lazy"
    assert result.x.tolist() == pytest.approx(1 - x * x.sum() / (x @ x), abs=1e-6)


@over(lambda case: case.closed)
def test_a_closed_form(put, case):
    op, point = copy.deepcopy(case.op), draw(case)
    if isinstance(op, tp.sets.Sublevel):
        with pytest.raises(TypeError, match="Sublevel computes in float64"):
            op.prox(put(point))
    else:
        assert_close(op.prox(put(point), 0.7).cpu(), op.prox(point, 0.7).float(), atol=1e-4, rtol=1e-4)


def test_a_matrix_that_is_given_on_the_device(put):
    for make in (fit, lambda put: tp.sets.Affine(put(WIDE), put(b[:3]))):
        assert_close(make(put).prox(put(x)).cpu(), make(torch.tensor).prox(torch.tensor(x)).float(), atol=1e-5, rtol=0)


def test_a_matrix_free_map_works_in_float32_and_is_refused_in_float64(put):
    def value(**options):
        differences = tp.linalg.LinearMap((2, 3), lambda v: v[1:] - v[:-1], columns=True, **options)
        return tp.losses.LeastSquares(differences, torch.ones(2))(put([1.0, 3.0, 7.0]))

    assert float(value(dtype=torch.float32)) == 5
    with pytest.raises(TypeError, match="LinearMap of the default dtype computes in float64"):
        value()
