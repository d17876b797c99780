"""The solver for CVXPY, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import _sdps

Solver = pytest.importorskip("torchprox.cvxpy", exc_type=ImportError).Solver


def lyapunov(source):
    A, P = source.normal(size=(6, 6)) - 4 * np.eye(6), cp.Variable((6, 6), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(6), P >> 0])


def theta(source):
    X, (i, j) = cp.Variable((7, 7), symmetric=True), (np.arange(7), np.roll(np.arange(7), 1))
    return cp.Problem(cp.Maximize(cp.sum(X)), [X >> 0, cp.trace(X) == 1, X[i, j] == 0])


def sensors(source, count=12):
    """Noisy distances, fitted in the ℓ1 norm. The first two rows of Z are the plane's axes."""
    points, anchors = source.random((count, 2)), np.array([[0, 0], [0, 1], [1, 0], [1, 1.0]])
    own = np.eye(count + 2)[2:]
    pairs = [own[i] - own[j] for i in range(count) for j in range(i)] + [
        e - np.r_[a, np.zeros(count)] for e in own for a in anchors
    ]
    lengths = np.linalg.norm((pairs := np.array(pairs)) @ np.r_[np.eye(2), points], axis=1)
    pairs, lengths, Z = (
        pairs[near := lengths < 2.5 / count**0.5],
        lengths[near],
        cp.Variable((count + 2,) * 2, symmetric=True),
    )
    misses = cp.sum(cp.multiply(pairs @ Z, pairs), axis=1) - (lengths * source.normal(1, 0.05, len(lengths))) ** 2
    return cp.Problem(cp.Minimize(cp.norm1(misses)), [Z >> 0, Z[0, :2] == [1, 0], Z[1, 1] == 1])


def few_variables(source):
    x, matrices = cp.Variable(3), source.normal(size=(4, 12, 12))
    pencil = sum(w * (m + m.T) for w, m in zip([1, x[0], x[1], x[2]], matrices, strict=True))
    return cp.Problem(cp.Minimize(cp.lambda_max(pencil)), [cp.sum(x) == 1, x >= 0])


def second_order(source):
    x = cp.Variable(4)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - source.normal(size=4)) + 3), [cp.norm(x) <= 0.5, x[0] == 0.1])


def unsymmetric_variable(source):
    X = cp.Variable((3, 3))
    return cp.Problem(
        cp.Minimize(cp.trace(source.normal(size=(3, 3)) @ X)), [X >> 0, 1 + source.random((3, 3)) >= X, X >= -2]
    )


def linear(source):
    x = cp.Variable(3)
    return cp.Problem(cp.Maximize(source.random(3) @ x), [source.random((5, 3)) @ x <= 1, x >= 0])


def only_equations(source):
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum(x)), [source.random((2, 2)) @ x == 1])


MODELS = lyapunov, theta, sensors, few_variables, second_order, unsymmetric_variable, linear, only_equations


@pytest.mark.parametrize("model", [*MODELS, pytest.param(lambda source: sensors(source, 50), marks=pytest.mark.slow)])
def test_values_and_duals(model):
    ours, theirs = (model(np.random.default_rng(0)) for _ in range(2))
    assert (
        ours.solve(solver=Solver()) == pytest.approx(theirs.solve(cp.CLARABEL), rel=1e-6) and ours.status == "optimal"
    )
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(mine.dual_value, other.dual_value, atol=2e-3)
        assert np.max(mine.violation()) < 1e-6


@pytest.mark.parametrize("declared", ["PSD", "symmetric"])
def test_a_matrix_variable_keeps_its_structure(declared):
    weights = np.triu(np.random.default_rng(0).random((24, 24)) < 0.3, 1) * 1.0
    X, laplacian = (
        cp.Variable((24, 24), **{declared: True}),
        np.diag((weights + weights.T).sum(0)) - weights - weights.T,
    )
    problem = cp.Problem(cp.Maximize(cp.trace(laplacian @ X)), [cp.diag(X) == 1] + [X >> 0] * (declared != "PSD"))
    best, duals = problem.solve(cp.CLARABEL), problem.constraints[0].dual_value
    assert problem.solve(solver=Solver(), tol=1e-6) == pytest.approx(best, rel=1e-5)
    assert problem.solver_stats.extra_stats.method == "sweeps"
    np.testing.assert_allclose(problem.constraints[0].dual_value, duals, atol=0.02)


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_statuses(method):
    X, t, free = cp.Variable((4, 4), PSD=True), cp.Variable(), cp.Variable()
    for cost, constraints, status in (
        (cp.trace(X), [X[0, 0] == -1], "infeasible"),
        (-cp.trace(X), [X[0, 0] == 1], "unbounded"),
        (t, [t * np.eye(4) >> np.ones((4, 4)), t <= 1], "infeasible"),
        (-t, [t * np.eye(4) >> np.ones((4, 4))], "unbounded"),
        (free, [X[0, 0] == 1], "unbounded"),
        (free, [X[0, 0] == 1, X[0, 0] == 2], "infeasible"),
        (0, [X[0, 1] == 1], "optimal"),
    ):
        (problem := cp.Problem(cp.Minimize(cost), constraints)).solve(solver=Solver(method=method))
        assert problem.status == status
    with pytest.warns(UserWarning, match="inaccurate"):
        (problem := theta(None)).solve(solver=Solver(method=method, max_iter=0))
    assert problem.status == "user_limit"


GENERATED = {
    "tomography": lambda source: _sdps.tomography(source, 4, 30),
    "phase": lambda source: _sdps.phase_retrieval(source, 4, 24),
    "moments": lambda source: _sdps.moment_matrix(source, 2),
    "completion": lambda source: _sdps.completion(source, 6, 1, 0.6),
    "cone": lambda source: _sdps.long_cone(source, 30, 6),
}


@pytest.mark.parametrize("model", [*MODELS, *GENERATED.values()])
def test_splitting_on_the_cones_as_they_are(model):
    ours, theirs = (model(np.random.default_rng(0)) for _ in range(2))
    assert ours.solve(solver=Solver(method="splitting", tol=1e-7)) == pytest.approx(theirs.solve(cp.CLARABEL), rel=1e-5)
    assert ours.status == "optimal" and ours.solver_stats.extra_stats.method == "splitting"
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True) if model in MODELS else ():
        np.testing.assert_allclose(mine.dual_value, other.dual_value, atol=2e-3)


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_general_quadratic_cost_and_the_duals_of_a_cone(method):
    def model():
        x, root = cp.Variable(4), np.random.default_rng(0).normal(size=(4, 2))
        return cp.Problem(cp.Minimize(cp.quad_form(x, root @ root.T, True) - 3 * cp.sum(x)), [cp.SOC(x[0] / 2 + 1, x)])

    ours, theirs = model(), model()
    assert ours.solve(solver=Solver(method=method)) == pytest.approx(theirs.solve(cp.CLARABEL), rel=1e-5)
    for mine, other in zip(ours.constraints[0].dual_value, theirs.constraints[0].dual_value, strict=True):
        np.testing.assert_allclose(mine, other, atol=2e-3)


def test_a_long_cone_stays_a_cone():
    ours, theirs = (_sdps.long_cone(np.random.default_rng(0), 600, 10) for _ in range(2))
    assert ours.solve(solver=Solver()) == pytest.approx(theirs.solve(cp.CLARABEL), rel=1e-5)
    assert ours.solver_stats.extra_stats.method == "interior"
