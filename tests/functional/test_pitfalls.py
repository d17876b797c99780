"""Small inputs on which maps commonly go wrong."""

import math

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import torchprox as tp
from torchprox import functional as P

pytestmark = pytest.mark.usefixtures("both_paths")


def diag(*values, dtype=torch.float64):
    return torch.diag(torch.tensor(values, dtype=dtype))


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda x: P.project_rank(x, 1), diag(3, 1, 0, 0)),
        (lambda x: P.project_rank(x, 2), diag(2, 2, 1)),
        (lambda x: P.project_rank(x, 1), diag(3, 0, 0, 0)[:3]),
        (lambda x: P.prox_nuclear(x, 0.5), diag(2, 2, 0, 0)[:, :3]),
        (lambda x: P.prox_nuclear(x, 0.5), diag(0, 0)),
        (P.project_psd, diag(2, 2, -1, -1)),
        (P.project_stiefel, diag(1, 1, 1)[:, :2]),
    ],
)
def test_backward_at_repeated_and_zero_singular_values(function, x):
    assert torch.autograd.gradcheck(function, x.clone().requires_grad_())


def test_backward_is_finite_where_the_projection_jumps():
    x = diag(1, 1, 1).requires_grad_()
    P.project_rank(x, 1).sum().backward()
    assert x.grad.isfinite().all()


def test_a_decomposition_does_not_hide_nan():
    x = torch.eye(3).repeat(2, 1, 1)
    x[0, 0, 1] = math.nan
    for space in (tp.sets.Rank(1), tp.sets.Rank(3), tp.sets.PSD(), tp.sets.Stiefel()):
        assert not space.contains(x)[0]
        assert space.project(x)[0].isnan().all()
        assert space.project(x)[1].isfinite().all()
    assert tp.penalties.Nuclear()(x).isnan().tolist() == [True, False]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("autocast", [False, True])
def test_svd_in_half_types(dtype, autocast):
    with torch.autocast("cpu", enabled=autocast):
        assert_close(P.project_rank(diag(3, 1, dtype=dtype), 1), diag(3, 0, dtype=dtype))


def test_autocast_does_not_lower_the_precision():
    x = torch.randn(6, 4)
    with torch.autocast("cpu"):
        inside = P.project_rank(x, 2), P.prox_nuclear(x, 0.3)
    assert_close(inside, (P.project_rank(x, 2), P.prox_nuclear(x, 0.3)))


def test_a_large_offset_does_not_swamp_the_threshold():
    x = torch.full((64,), -2000.0, dtype=torch.float16)
    x[5] = -1992
    assert torch.equal(P.project_simplex(x), torch.eye(64, dtype=torch.float16)[5])
    assert P.project_simplex(torch.tensor([1e30, 1e30, 0.0])).tolist() == [0.5, 0.5, 0]
    assert P.project_l1_ball(torch.tensor([1e30, -1e30, 0.0])).tolist() == [0.5, -0.5, 0]


def test_masked_entries():
    x = torch.tensor([0, -math.inf, 0], requires_grad=True)
    y = P.project_simplex(x)
    assert y.tolist() == [0.5, 0, 0.5]
    y[0].backward()
    assert x.grad.tolist() == [0.5, 0, -0.5]
    assert P.project_simplex(torch.full((3,), -math.inf)).isnan().all()


@pytest.mark.parametrize("project", [P.project_l1_ball, P.project_l2_ball, P.project_linf_ball])
def test_a_ball_leaves_interior_points(project):
    x = torch.tensor([0.1, -0.2])
    assert torch.equal(project(x), x)


def test_l1_ball_threshold():
    assert_close(P.project_l1_ball(torch.tensor([3, 2.5, 0.1])), torch.tensor([0.75, 0.25, 0]))


def test_gradient_of_a_norm_at_zero():
    zeros = torch.zeros(3)
    assert torch.equal(jacobian(P.project_l2_ball, zeros), torch.eye(3))
    assert torch.equal(jacobian(P.project_l1_ball, zeros), torch.eye(3))
    assert torch.equal(jacobian(lambda x: P.prox_l2(x, 0.5), zeros), torch.zeros(3, 3))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_norms_neither_overflow_nor_underflow(scale):
    assert_close(P.project_l2_ball(torch.tensor([3.0, 4.0]) * scale, scale) / scale, torch.tensor([0.6, 0.8]))


@pytest.mark.parametrize("k", range(6))
def test_ties_go_to_the_lowest_index(k):
    expected = (torch.arange(5) < k).float()
    assert torch.equal(P.project_sparse(torch.ones(5), k), expected)
    assert torch.equal(P.project_sparse(torch.ones(3, 5), k, dim=1), expected.expand(3, 5))


def test_prox_and_box_compose_in_the_right_order():
    for op in (tp.penalties.L1(0.5) + tp.sets.Box(0, 1), tp.sets.Box(0, 1) + tp.penalties.L1(0.5)):
        assert op.prox(torch.tensor([3.0]), 1.0).item() == 1


def test_a_step_per_sample():
    assert_close(P.prox_l1(torch.ones(2, 2), [[0.1], [0.5]]), torch.tensor([[0.9, 0.9], [0.5, 0.5]]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: P.project_simplex(x, -1), ValueError, "radius"),
        (lambda x: P.project_simplex(x, dim=2), ValueError, "dim"),
        (lambda x: P.project_simplex(x.cfloat()), TypeError, "real"),
        (lambda x: P.prox_l1(x, torch.tensor([1.0, -1, 1])), ValueError, "step"),
        (lambda x: P.prox_l1(x, math.nan), ValueError, "step"),
        (lambda x: P.prox_l2(x, torch.ones(2, 3), dim=1), ValueError, "one value per point"),
        (lambda x: P.project_sparse(x, 1.5), TypeError, "k"),
        (lambda x: P.project_box(x, 1, 0), ValueError, "empty"),
        (lambda x: P.project_nm(x), ValueError, "divide"),
        (lambda x: P.project_psd(x), ValueError, "square"),
        (lambda x: P.project_rank(x[0], 1), ValueError, "matrix"),
        (lambda x: tp.sets.Sparse(0.1), TypeError, "density=0.1"),
        (lambda x: tp.sets.Sparse(), ValueError, "exactly one"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.ones(2, 3))
