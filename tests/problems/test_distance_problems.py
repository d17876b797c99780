"""The convex problems of the proximal distance paper, copositivity and complementarity."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from torch.testing import assert_close

import torchprox as tp
from torchprox import problems, sets

stops = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
METHODS = pytest.mark.parametrize("method", ["auto", "affine", "nonnegative"])
FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
SCALES = pytest.mark.parametrize("scale", [1e-4, 1e4])


@pytest.fixture
def draw():
    return np.random.default_rng(0)


def solved(cost, rules):
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.SCS, eps=1e-10)


@METHODS
@FORMS
@SCALES
def test_a_linear_program_with_every_kind_of_row_and_bound(draw, method, form, scale):
    a, c, sense = draw.normal(size=(6, 10)), draw.random(10), ["="] * 3 + ["<="] * 2 + [">="]
    a[2] = a[0] + a[1]
    b = a @ np.r_[draw.random(9), 0.5]
    lower, upper = np.array([-np.inf] * 2 + [-1] * 2 + [0] * 5 + [0.5]), np.array([np.inf, 2, 1] + [np.inf] * 6 + [0.5])
    best = optimize.linprog(c, a[3:] * [[1], [1], [-1]], b[3:] * [1, 1, -1], a[:3], b[:3], np.c_[lower, upper])
    options = {"sense": sense, "lower": scale * lower, "upper": scale * upper, "method": method}
    result = problems.linear_program(-c / scale, form(a), scale * b, maximize=True, **options)
    assert -result.objective == pytest.approx(best.fun, rel=1e-6)
    # With free variables the multipliers are never exactly feasible, so a bound is asked of the boxed program.
    options |= {"lower": scale * lower.clip(-50), "upper": scale * upper.clip(max=50)}
    boxed = problems.linear_program(-c / scale, form(a), scale * b, maximize=True, **options)
    assert best.fun - 1e-3 <= -boxed.bound <= best.fun + 1e-9
    assert_close(result.x.numpy() / scale, best.x, atol=1e-4, rtol=0)


@stops
@METHODS
@pytest.mark.parametrize(
    ("c", "a", "b", "status"),
    [
        ([1, 1], [[1, 1]], [-1], "infeasible"),
        ([1, 1], [[1, 1], [1, 1]], [1, 2], "infeasible"),
        ([-1, 0], [[1, -1]], [1], "unbounded"),
        ([0, 0], [[1, -1]], [0], "converged"),
    ],
)
def test_linear_programs_without_a_solution(method, c, a, b, status):
    assert problems.linear_program(c, a, b, method=method).status == status


@stops
@FORMS
def test_a_dependent_row_is_harmless_unless_it_contradicts_the_others(draw, form):
    for miss in (0, 1, -1, 1e-3) * 10:
        a, weights, c = draw.integers(-2, 3, (3, 5)), draw.integers(-1, 3, 3), draw.integers(-1, 3, 5)
        b = a @ draw.integers(0, 3, 5)
        result = problems.linear_program(c, form(np.vstack([a, weights @ a])), np.append(b, weights @ b + miss))
        assert result.status in (["infeasible"] if miss else ["converged", "unbounded"])


@stops
def test_random_small_programs_get_the_verdict_of_highs(draw):
    for _ in range(60):
        a, b, c = (draw.integers(-2, 3, size) for size in ((3, 5), 3, 5))
        best, result = (
            optimize.linprog(c, A_eq=a, b_eq=b, options={"presolve": False}),
            problems.linear_program(c, a, b),
        )
        assert result.status == {0: "converged", 2: "infeasible", 3: "unbounded"}[best.status]
        assert best.status or result.objective == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.parametrize("name", ["adlittle", "afiro", "blend", "boeing2", "kb2", "sc50a"])
def test_netlib(data, name):
    optima = dict(line.split() for line in (data / "netlib" / "optima.tsv").read_text().splitlines())
    result = problems.linear_program(tp.io.read_mps(data / "netlib" / f"{name}.mps"))
    assert result.objective == pytest.approx(float(optima[name]), rel=1e-6)


@FORMS
@pytest.mark.parametrize("spread", [0, 2])
def test_least_squares_on_a_simplex_and_on_two_sets(draw, form, spread):
    a, y, u = draw.normal(size=(30, 12)) * np.logspace(0, spread, 12), draw.normal(size=30), cp.Variable(12)
    cost = cp.sum_squares(a @ u - y) / 2
    for constraint, rules in (
        (sets.Simplex(), [cp.sum(u) == 1]),
        ([sets.Nonnegative(), sets.L2Ball(0.1)], [cp.norm(u) <= 0.1]),
    ):
        result = problems.constrained_least_squares(form(a), y, constraint)
        assert result.objective == pytest.approx(solved(cost, [u >= 0, *rules]), rel=1e-6)


@SCALES
@pytest.mark.parametrize("nonnegative", [True, False])
def test_the_nearest_kinship_and_correlation(draw, nonnegative, scale):
    y, x = draw.normal(size=(9, 9)), cp.Variable((9, 9), PSD=True)
    best = solved(cp.sum_squares(x - (y + y.T)) / 2, [cp.diag(x) == 0.5, *[x >= 0] * nonnegative])
    result = problems.nearest_kinship(scale * (y + y.T), 0.5 * scale, nonnegative=nonnegative)
    assert result.objective / scale**2 == pytest.approx(best, rel=1e-5)
    assert (result.x.diagonal() == 0.5 * scale).all() and torch.linalg.eigvalsh(result.x)[0] > -1e-5 * scale


@FORMS
@SCALES
@pytest.mark.parametrize("rho", [None, 1.0])
def test_cone_projection(draw, form, scale, rho):
    a, b, (c, x), u = draw.normal(size=(6, 10)), draw.normal(size=6), draw.normal(size=(2, 10)), cp.Variable(10)
    best = solved(cp.sum_squares(u - x) / 2, [cp.norm(a @ u + b) <= c @ u + 0.5])
    result = problems.cone_projection(scale * x, form(a), scale * b, c, 0.5 * scale, rho=rho)
    assert result.objective / scale**2 == pytest.approx(best, rel=1e-5)
    assert problems.cone_projection(x, form(a), b, c, 1e3).objective == 0


@stops
def test_an_empty_cone_is_not_converged():
    assert problems.cone_projection([0.0], [[1.0]], [0.0], [0.0], -1.0).status == "infeasible"


def horn(n):
    return torch.ones(n, n).double() - 2 * (torch.eye(n).roll(1, 0) + torch.eye(n).roll(-1, 0))


@pytest.mark.parametrize("n", [4, 5, 17, 65])
def test_horn_matrices_have_the_index_zero(n):
    assert abs(problems.copositivity_index(horn(n)).objective) < 1e-9


@FORMS
def test_the_index_against_every_principal_submatrix(draw, form):
    m = (m := draw.normal(size=(6, 6))) + m.T
    subsets = [np.flatnonzero([bits >> i & 1 for i in range(6)]) for bits in range(1, 64)]
    pairs = [pair for s in subsets for pair in zip(*(lambda w, v: (w, v.T))(*np.linalg.eigh(m[s][:, s])), strict=True)]
    result = problems.copositivity_index(form(m))
    assert result.objective == pytest.approx(min(w for w, v in pairs if (v > 0).all() or (v < 0).all()))
    assert sets.NonnegativeSphere().contains(result.x)
    assert problems.copositivity_index(m, rho=10.0).objective < 0


@FORMS
@SCALES
@pytest.mark.parametrize("kind", ["gram", "singular", "skew", "indefinite"])
def test_complementarity(draw, form, scale, kind):
    g, (x, y) = draw.normal(size=(12, 12)), np.maximum(np.array([[1], [-1]]) * draw.normal(size=12), 0)
    a = {"gram": g.T @ g, "singular": g[:5].T @ g[:5], "skew": g - g.T, "indefinite": g + 2 * np.eye(12)}[kind]
    result = problems.linear_complementarity(form(a), b := scale * (y - a @ x))
    x, y = result.x.numpy(), result.y.numpy()
    assert min(x.min(), y.min()) >= 0 and x @ y == 0 and np.linalg.norm(a @ x + b - y) < 1e-9 * scale


@stops
def test_complementarity_by_the_papers_update_and_without_a_solution():
    assert problems.linear_complementarity([[2, 1], [1, 2]], [-1, 3], rho=1.0, tol=1e-6).x.tolist() == pytest.approx(
        [0.5, 0], abs=1e-5
    )
    assert problems.linear_complementarity([[-1.0]], [-1.0]).status == "stalled"
