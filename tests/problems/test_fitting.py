"""Sparse and low-rank fits."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from torch.testing import assert_close

from torchprox import problems, sets


def exhaustive(a, b, k, bound=np.inf):
    subsets = map(list, itertools.combinations(range(a.shape[1]), k))
    return min(2 * optimize.lsq_linear(a[:, s], b, (-bound, bound), "bvls").cost for s in subsets)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bound", [None, 0.3])
def test_best_subsets_against_exhaustive_search(seed, bound):
    source = np.random.default_rng(seed)
    a, b = source.normal(size=(10, 14)), source.normal(size=10)
    result = problems.sparse_regression(a, b, 3, bound)
    assert result.objective == pytest.approx(exhaustive(a, b, 3, bound or np.inf))
    assert result.objective == pytest.approx(np.square(a @ result.x.numpy() - b).sum())
    assert result.x.count_nonzero() <= 3 and result.x.abs().max() <= (bound or np.inf)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_awkward_columns_an_intercept_and_a_path(form):
    source = np.random.default_rng(0)
    a = source.normal(size=(30, 6))
    b = 5 + a[:, 0] - 2 * a[:, 3] + 0.1 * source.normal(size=30)
    wide = np.c_[a * [1e-8, 1, 1, 1e8, 1, 1], a[:, 0], np.full(30, 0.1), np.zeros(30)]
    path = problems.sparse_regression_path(form(wide), b, range(10), intercept=True)
    for k, result in enumerate(path):
        expected = exhaustive(a - a.mean(0), b - b.mean(), min(k, 6)) if k else 30 * b.var()
        assert result.objective == pytest.approx(expected)
        assert np.square(wide @ result.x.numpy() + result.intercept - b).sum() == pytest.approx(expected)


def test_more_columns_than_the_working_set():
    a, x = torch.randn(80, 1500), torch.zeros(1500).index_fill(0, torch.arange(0, 1500, 300), 1.0)
    for options in ({}, {"starts": 0}):
        assert_close(problems.sparse_regression(a, a @ x, 5, **options).x, x, atol=1e-5, rtol=0)


@pytest.mark.parametrize("method", ["nexos", "gradient"])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_recovery_without_noise(method, scale):
    truth, a = torch.randn(8, 2).double() @ torch.randn(2, 12).double(), torch.randn(70, 96).double()
    result = problems.low_rank_recovery(a, scale * a @ truth.flatten(), (8, 12), 2, method=method)
    assert_close(result.x / scale, truth, atol=1e-5, rtol=0)


@pytest.mark.parametrize("method", ["spectral", "nexos"])
def test_completion_from_every_form_of_input(both_paths, method):
    truth, seen = 1e3 * torch.randn(40, 2).double() @ torch.randn(2, 30).double(), torch.rand(40, 30) < 0.5
    truth[5], truth[:, 7], seen[5], seen[:, 7] = 0, 0, False, False
    rows, cols = seen.nonzero().T
    triples = rows.tolist(), cols.numpy(), truth[seen]
    for given in (truth.where(seen, torch.nan), triples, (truth * seen).to_sparse(), sparse.csr_array(truth * seen)):
        result = pickle.loads(pickle.dumps(problems.matrix_completion(given, 2, method=method)))
        assert_close(result.x[0] @ result.x[1].T, truth, atol=1e-3, rtol=0)
        assert_close(result.predict(rows, cols), truth[seen], atol=1e-3, rtol=0)


def test_completion_with_offsets_and_a_ridge_is_stationary(both_paths):
    y, seen = torch.randn(30, 40).double() + torch.randn(30, 1) + 3, torch.rand(30, 40) < 0.6
    result = problems.matrix_completion(y.where(seen, torch.nan), 2, offsets=True, ridge=2.0, tol=1e-12, max_iter=3000)
    residual, (u, v) = (y - result.predict(torch.arange(30)[:, None], torch.arange(40))) * seen, result.x
    assert result.objective == pytest.approx(float(residual.square().sum()))
    assert_close((residual @ v, residual.T @ u), (2 * u, 2 * v), atol=1e-3, rtol=0)


@pytest.mark.parametrize("rank", [1, 4, 10])
def test_factor_analysis_is_feasible_and_beats_the_nuclear_norm(data, rank):
    s = np.loadtxt(data / "factor" / "neo.csv", delimiter=",", skiprows=1)[:20, :20]
    result = problems.factor_analysis(s, rank)
    x, d = result.x
    assert sets.LowRankPSD(rank).contains(x) and d.min() >= 0 and np.linalg.eigvalsh(s - np.diag(d))[0] > -1e-9
    assert result.objective == pytest.approx(np.square(s - x.numpy() - np.diag(d)).sum())
    assert_close(result.loadings @ result.loadings.T, x)
    other = cp.Variable(20, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(s - x.numpy() - cp.diag(other))), [s - cp.diag(other) >> 0]).solve(
        cp.SCS, eps=1e-9
    )
    assert result.objective <= np.square(s - x.numpy() - np.diag(other.value)).sum() + 1e-6
    trace = cp.Problem(cp.Maximize(cp.sum(other)), [s - cp.diag(other) >> 0])
    trace.solve()
    assert result.objective < np.square(np.linalg.eigvalsh(s - np.diag(other.value))[:-rank]).sum()


def test_factor_analysis_of_an_exact_model_a_singular_matrix_and_a_bound():
    loadings, d = torch.randn(9, 2).double(), torch.rand(9).double()
    assert_close(problems.factor_analysis(1e4 * (loadings @ loadings.T + d.diag()), 2).x[1] / 1e4, d, atol=1e-4, rtol=0)
    assert problems.factor_analysis(loadings @ loadings.T, 2).objective < 1e-9
    assert (
        torch.linalg.matrix_norm(problems.factor_analysis(loadings @ loadings.T + d.diag(), 2, 1.0).x[0], 2) < 1 + 1e-9
    )
    with pytest.raises(ValueError, match="semidefinite"):
        problems.factor_analysis(-torch.eye(3), 1)


FOUND = [0.461844, 0.321753, 0.253594, 0.210322, 0.178108, 0.151178, 0.126297, 0.100776, 0.070436]
BOUND = [0.461844, 0.321753, 0.253594, 0.210149, 0.177777, 0.150782, 0.125877, 0.100343, 0.069968]


@pytest.mark.parametrize("rank", range(1, 10))
def test_the_hankel_table(rank):
    result = problems.hankel_approximation(torch.ones(10, 10).double().triu().flip(1), rank)
    assert (result.objective / 55) ** 0.5 == pytest.approx(FOUND[rank - 1], abs=2e-6)
    assert (result.bound / 55) ** 0.5 == pytest.approx(BOUND[rank - 1], abs=2e-6)
    assert result.certified == (rank <= 3) and sets.Rank(rank).contains(result.x)


def test_a_gamma_that_is_too_large_comes_down():
    result = problems.hankel_approximation(torch.ones(10, 10).double().triu().flip(1), 6, gamma=10.0)
    assert result.gamma < 10 and (result.objective / 55) ** 0.5 < 0.16


@pytest.mark.parametrize("per_column", [True, False])
@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_sparse_pca_finds_planted_loadings(per_column, form):
    planted = torch.zeros(40, 2).double()
    planted[:5, 0], planted[10:15, 1] = 3, 2
    x = torch.randn(100, 2).double() @ planted.T + 0.3 * torch.randn(100, 40) + 7
    result = problems.sparse_pca(form(x), 2, 5 if per_column else 10, per_column=per_column)
    assert torch.equal(result.x != 0, planted != 0)
    x -= x.mean(0)
    best = sum(torch.linalg.svdvals(x[:, column != 0])[0] ** 2 for column in planted.T)
    assert result.objective == pytest.approx(float(best / x.square().sum()))


@pytest.mark.parametrize(("components", "nonzeros"), [(3, 1), (4, 8), (3, 12)])
def test_sparse_loadings_that_overlap_are_orthonormal(components, nonzeros):
    u = problems.sparse_pca(torch.randn(30, 12).double() @ torch.randn(12, 12).double(), components, nonzeros).x
    assert_close(u.T @ u, torch.eye(components).double(), atol=1e-6, rtol=0)
    assert u.count_nonzero(0).max() <= nonzeros


@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_nmf_meets_its_optimality_conditions(both_paths, form, scale):
    y, l1 = scale * (torch.rand(20, 3) @ torch.rand(3, 70) + 0.4 * torch.randn(20, 70)).double(), 0.3 * scale**1.5
    result = problems.nmf(form(y), 3, l1_x=l1, l1_a=l1, tol=1e-7)
    x, a = result.x
    assert result.objective == pytest.approx(float((y - x @ a).square().sum() / 2 + l1 * (x.sum() + a.sum())))
    for own, grad in ((x, (x @ a - y) @ a.T + l1), (a, x.T @ (x @ a - y) + l1)):
        assert own.min() >= 0 and grad.minimum(own * scale).abs().max() < 1e-3 * l1
    assert_close(result.encode(y), a, atol=1e-4 * scale**0.5, rtol=0)


@pytest.mark.parametrize(("rule", "error"), [("surrogate", 0.05), ("paper", 0.15)])
def test_nmf_of_columns_that_arrive_in_pieces(rule, error):
    y = (torch.rand(20, 3) ** 3 @ torch.rand(3, 3000) ** 3).double()
    model = problems.IncrementalNMF(3, rule=rule)
    for piece in y.split(50, 1):
        model.partial_fit(piece)
    assert (y - model.X @ model.encode(y)).norm() < error * y.norm()
    assert_close(model.encode(y[:, 0]).numpy(), optimize.nnls(model.X, y[:, 0])[0], atol=1e-6, rtol=0)
    assert (2 * problems.nmf(y, 3, batch_size=50, rule=rule, tol=0.05).objective) ** 0.5 < error * y.norm()
