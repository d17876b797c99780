"""Sizes, ties and data that the registry's small random points do not reach."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from torch.testing import assert_close

import torchprox as tp
from torchprox import functional as P

ties = st.lists(st.integers(-3, 3), min_size=1, max_size=40).map(lambda v: torch.tensor(v, dtype=torch.float64))


@given(x=ties, step=st.sampled_from([0.0, 0.5, 1.0, 7.0, 1e30]), kernels=st.booleans())
def test_chains_with_ties(x, step, kernels):
    with tp.use_kernels(kernels):
        monotone, fused = P.project_monotone(x), P.prox_total_variation(x, step)
    assert_close(monotone.numpy(), optimize.isotonic_regression(x).x)
    sums, jumps = (x - fused).cumsum(0), fused.diff()
    assert sums.abs().max() <= step + 1e-9 and abs(sums[-1]) < 1e-9
    assert (sums[:-1] + step * jumps.sign())[jumps.abs() > 1e-9].abs().sum() < 1e-8


@given(x=ties, share=st.sampled_from([0.0, 0.3, 0.5, 1.0]), kernels=st.booleans())
def test_the_capped_simplex_with_ties_and_at_its_ends(x, share, kernels):
    with tp.use_kernels(kernels):
        u = P.project_capped_simplex(x, share * len(x))
    assert float(u.sum()) == pytest.approx(share * len(x), abs=1e-9)
    gaps = x - u
    assert max(gaps[u < 1 - 1e-9], default=-9) <= min(gaps[u > 1e-9], default=9) + 1e-9


@pytest.mark.parametrize(
    "f", [P.project_monotone, lambda x: P.prox_total_variation(x, 3.0), lambda x: P.project_capped_simplex(x, 900.0)]
)
def test_the_kernels_match_torch_on_long_input(f):
    x = torch.randn(20_000).cumsum(0) / 10 + torch.randn(20_000)
    with tp.use_kernels(False):
        expected = f(x)
    assert_close(f(x), expected)


def test_large_sparse_systems():
    matrix = sparse.random_array((2100, 4000), density=1e-3, random_state=0) + sparse.eye_array(2100, 4000)
    x, b = torch.randn(4000, dtype=torch.float64), np.ones(2100)
    u = tp.sets.Affine(matrix, b).project(x).numpy()
    assert_close(u, x.numpy() + sparse.linalg.lsqr(matrix, b - matrix @ x.numpy(), atol=1e-14, btol=1e-14)[0])
    u = tp.losses.LeastSquares(matrix, b).prox(x, 2.0).numpy()
    assert np.abs(u - x.numpy() + 2 * matrix.T @ (matrix @ u - b)).max() < 1e-9


def test_an_iterative_map_warns_when_it_misses_its_tolerance():
    with pytest.warns(tp.ConvergenceWarning, match="project_polyhedron"):
        P.project_polyhedron(torch.zeros(1), [[1.0], [-1.0]], [-1.0, -1.0], max_iter=50)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: P.project_affine(x, [[1, 0, 0], [2, 0, 0]], [1, 1]), "no solution"),
        (lambda x: P.project_capped_simplex(x, 4.0), "empty"),
        (lambda x: P.project_hyperplane(x, torch.zeros(3), 1.0), "not zero"),
        (lambda x: P.project_sublevel(x, tp.penalties.L1(), -1.0), "empty"),
        (lambda x: P.project_sparse_box(x, 1, 1.0, 2.0), "allow zero"),
        (lambda x: P.prox_sorted_l1(x, 1.0, [1, 2, 3]), "must not increase"),
        (lambda x: P.project_integer(x, 0.2, 0.8), "empty"),
        (lambda x: tp.losses.Quadratic(-torch.eye(3)).prox(x, 2.0), "step must be below"),
        (lambda x: tp.losses.LeastSquares(torch.eye(4), torch.ones(4)).prox(x), "4 entries"),
        (lambda x: tp.losses.Hinge([0, 1, 2]), "labels"),
        (lambda x: tp.calculus.Conjugate(tp.sets.Sparse(1)), "convex"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(3))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_nuclear_prox_of_a_large_matrix(dtype):
    x = torch.randn(70, 90, dtype=dtype) * torch.logspace(0, -12, 70, dtype=torch.float64)[:, None]
    left, values, right = torch.linalg.svd(x, full_matrices=False)
    assert_close(P.prox_nuclear(x, 0.01), left * (values - 0.01).relu() @ right, atol=1e-11, rtol=0)
