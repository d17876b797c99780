"""Layers, programs and tables on which a default could give a plausible wrong number."""

import math

import numpy as np
import pytest
import torch
from scipy import io, sparse
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.solvers import convex_draws
from tests.solvers.extremes import gradient_error
from torchprox import problems, sets, solvers

DOUBLE = torch.float64


class Centred(sets.Set):
    def project(self, x):
        return x - x.mean()


@pytest.mark.parametrize("shape", [(4, 3), (4, 2, 3)])
@pytest.mark.parametrize(
    "op", [sets.Simplex(), sets.Sparse(2), Centred(), tp.penalties.L2(), sets.L2Ball() + sets.Nonnegative()], ids=repr
)
def test_a_layer_never_mixes_samples(op, shape):
    x, steps = torch.randn(shape), torch.rand(4)
    found = tp.nn.Prox(op)(x, steps.view(-1, *[1] * (len(shape) - 1)))
    assert_close(found, torch.stack([op.prox(own, float(step)) for own, step in zip(x, steps, strict=True)]))


@pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
@pytest.mark.parametrize("limit", [-1.0, math.nan])
@pytest.mark.parametrize("call", ["project", "quadratic", "convex"])
def test_a_sample_without_a_solution_is_nan_and_leaves_the_others_clean(call, limit):
    A, x, Q = (t.requires_grad_() for t in (torch.tensor([[1.0, 0], [-1, 0]]), torch.full((2, 2), 3.0), torch.eye(2)))
    b = torch.tensor([[1.0, 1.0], [limit, -1.0]])
    if call == "project":
        found = tp.nn.Project(sets.Polyhedron(A, 0.0))(x, b=b)
    else:
        limits = [A, b] if call == "quadratic" else [[(sets.Box(None, b), A)]]
        found = getattr(problems, f"{call}_program")(Q, -x, *limits).x
    assert_close(found, torch.tensor([[1.0, 3.0], [math.nan, math.nan]]), equal_nan=True)
    of_x, of_A = torch.autograd.grad(found.square().sum(), (x, A))
    assert_close(of_x, torch.tensor([[0.0, 6.0], [0.0, 0.0]]), atol=1e-4, rtol=0)
    assert of_A.isfinite().all()


def test_the_gradient_under_heavily_penalized_slacks():
    """The controls lie at their limits, so they do not move with the start."""
    G, pick = torch.ones(8, 8, dtype=DOUBLE).tril().cumsum(0), torch.eye(16, dtype=DOUBLE)
    u, slack, start = pick[:8], pick[8:], (50 + 10 * torch.rand(16, 1, dtype=DOUBLE)).requires_grad_()
    Q, ones = torch.block_diag(G.T @ G, 1e5 * u[:, :8]), torch.ones(16, 8, dtype=DOUBLE)
    rows, b = torch.cat([G @ u - slack, u, -u, -slack]), torch.cat([4 - start * ones, ones, ones, 0 * ones], 1)
    for kernels in (True, False):
        with tp.use_kernels(kernels):
            x = problems.quadratic_program(Q, (start * ones) @ G @ u, rows, b).x
            slopes = [torch.autograd.grad(part.sum(), start, retain_graph=True)[0] for part in x.split(8, 1)]
        assert_close(slopes, [0 * start, 0 * start + 8], atol=1e-5, rtol=0)


@pytest.mark.mostly_slow(every=10)
@pytest.mark.parametrize("family", ["quadratic_program", "convex_program"])
@pytest.mark.parametrize("seed", [400_447, 53, 71, 88, 91, 92, 99, 139, 148, *range(1, 13)])
def test_gradients_among_huge_numbers(family, seed):
    assert (gradient_error(family, seed) or 0.0) < 1e-3


@pytest.mark.mostly_slow(every=10)
@pytest.mark.parametrize("seed", range(60))
def test_any_convex_sets_against_clarabel(seed):
    found = convex_draws.verdict(seed)
    assert found is None or (found.is_solved and not found.is_false)


def test_a_gradient_along_a_face_of_solutions_warns():
    q, A = torch.ones(2, dtype=torch.float64, requires_grad=True), torch.tensor([[-1.0, -1.0], [-1, 0], [0, -1]])
    x = tp.problems.quadratic_program(torch.zeros(2, 2), q, A, torch.tensor([-1.0, 0, 0])).x
    assert torch.autograd.grad(x.sum(), q, retain_graph=True)[0].abs().max() < 1e-9
    with pytest.warns(tp.ConvergenceWarning, match="not unique"):
        x[0].backward()


@pytest.mark.parametrize("seed", [100_238, 100_300, 100_471, 200_324])
def test_far_limits_leave_no_rounding_in_the_gradient_at_a_vertex(seed):
    assert gradient_error("quadratic_program", seed) < 1e-3


@pytest.mark.parametrize("seed", [0, 100_326, 200_120])
def test_the_gradient_beside_nearly_flat_costs(seed):
    assert gradient_error("convex_program", seed) < 1e-4


@pytest.mark.parametrize("seed", [100_118, 100_146, 100_164, 100_251])
def test_a_shifted_set_that_only_touches_the_origin(seed):
    found = convex_draws.verdict(seed)
    assert found.status == "converged" and abs(found.value) < 1e-12


@pytest.mark.mostly_slow(every=3)
@pytest.mark.parametrize("seed", [190, 445, 452, 556, 710, 1335])
def test_a_projection_of_ones_own_that_only_touches_the_origin(seed, monkeypatch):
    def hidden(space, offset):
        own = tp.calculus.FromProjection(tp.calculus.Shifted(space, offset).project, convex=True)
        own.on_matrices = space.on_matrices
        return own

    monkeypatch.setattr(convex_draws, "Shifted", hidden)
    found = convex_draws.verdict(seed)
    assert found.status == "converged" and abs(found.value) < 1e-12


@pytest.mark.parametrize(
    "space",
    [
        tp.sets.Polyhedron(torch.eye(9).roll(1, 0) + torch.eye(9), 0.3),
        tp.sets.DoublyStochastic(),
        tp.calculus.Intersection(tp.sets.L1Ball(2.0), tp.sets.L2Ball(1.0)),
    ],
    ids=lambda space: type(space).__name__,
)
def test_a_shifted_set_with_an_iterative_projection(space):
    q, identity = torch.randn(2, 9, dtype=torch.float64), torch.eye(9, dtype=torch.float64)
    shifted = tp.problems.convex_program(identity, q, [tp.calculus.Shifted(space, 0.25)])
    assert shifted.converged
    assert (shifted.x - 0.25 - tp.problems.convex_program(identity, q + 0.25, [space]).x).abs().max() < 1e-7


@pytest.mark.parametrize("size", [10, pytest.param(100, marks=pytest.mark.slow)])
def test_an_entropy_layer_has_the_gradient_of_a_softmax(size):
    scores, weights = torch.randn(size, requires_grad=True), torch.randn(size)
    start = torch.full((size,), 1 / size)
    result = solvers.forward_backward(
        lambda x: torch.xlogy(x, x).sum() / 10 - scores @ x, sets.Simplex(), start, differentiable=True
    )
    assert_close(*(torch.autograd.grad(x @ weights, scores)[0] for x in (result.x, (10 * scores).softmax(0))))


def test_a_third_derivative_raises():
    w, start = torch.tensor(2.0, dtype=DOUBLE, requires_grad=True), torch.zeros(1, dtype=DOUBLE)
    log = solvers.forward_backward(lambda x: (x.exp() - w * x).sum(), sets.Box(-9, 9), start, differentiable=True).x[0]
    (second,) = torch.autograd.grad(torch.autograd.grad(log, w, create_graph=True)[0], w, create_graph=True)
    assert second.item() == pytest.approx(-0.25)
    with pytest.raises(RuntimeError, match="no higher ones"):
        second.backward()


def test_a_second_constraint_keeps_the_first_or_is_refused():
    layer = tp.nn.constrain(nn.Linear(5, 5), "weight", sets.PSD())
    weight = tp.nn.constrain(layer, "weight", sets.FixedDiagonal(0.01)).weight.detach()
    assert torch.linalg.eigvalsh(weight)[0] > -1e-5 and torch.allclose(weight.diag(), torch.tensor(0.01), atol=1e-5)
    with pytest.raises(ValueError, match="constrained already"):
        tp.nn.constrain(layer, "weight", sets.Rank(1), "straight-through")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
def test_two_nearly_equal_columns_among_many_variables():
    target, weights = torch.randn(51_000), torch.linspace(0.1, 1, 51_000)

    def f(x):
        return ((weights * (x[2:] - target) ** 2).sum() + (x[:2].mean() - 1) ** 2 + (1e-5 * x[1] - 1) ** 2) / 2 + 0.01

    result = solvers.forward_backward(f, tp.penalties.L1(1e-14), torch.zeros(51_002), max_iter=300)
    assert not result.converged or result.objective < 0.0101


def test_what_one_call_returns_another_accepts():
    pairwise = np.array([[1, 0.9, 0.9, 0.2], [0.9, 1, 0.5, 0.2], [0.9, 0.5, 1, 0.3], [0.2, 0.2, 0.3, 1]])
    assert problems.factor_analysis(problems.nearest_kinship(pairwise, nonnegative=False).x, 1).converged
    Q, q, simplex = torch.randn(5, 20).T.cov(), torch.randn(20), [sets.Simplex()]
    right = problems.convex_program(Q, q, simplex).objective
    rows, high = torch.cat([torch.ones(1, 20), torch.eye(20)]), torch.ones(21)
    assert problems.convex_program(Q.double(), q.double(), simplex).objective == pytest.approx(right, rel=1e-4)
    wide = problems.quadratic_program(Q.double(), q.double(), rows, high, torch.eye(21)[0])
    assert wide.objective == pytest.approx(right, rel=1e-4)


def test_primal_dual_takes_a_map_without_outputs():
    y = torch.tensor([3.0])
    assert_close(solvers.primal_dual(tp.losses.MaskedSquares(y), None, 0 * y, [(tp.penalties.L1(), torch.diff)]).x, y)


@pytest.mark.parametrize(
    "call",
    [
        lambda big: problems.quadratic_program(None, np.ones(big.shape[0]), big, 1.0),
        lambda big: problems.convex_program(big, np.ones(big.shape[0]), [sets.Simplex()]),
        lambda big: problems.nearest_kinship(big),
        lambda big: problems.factor_analysis(big, 1),
        lambda big: problems.qap(big, big),
        lambda big: problems.matrix_completion(big, 10**6),
        lambda big: problems.matrix_completion(big, 1, method="nexos"),
        lambda big: problems.matrix_completion(([10**13], [0], [1.0]), 1),
        lambda big: problems.nmf(big, 10**6),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_allocated(call):
    with pytest.raises(MemoryError, match="needs about"):
        call(sparse.eye_array(10**6, format="csr"))


def by_both(model, **options):
    """Our solver's value, with its method, and Clarabel's."""
    Solver = pytest.importorskip("torchprox.cvxpy", exc_type=ImportError).Solver
    theirs = model.solve("CLARABEL")
    return (model.solve(solver=Solver(**options)), model.solver_stats.extra_stats.method), theirs


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("size", [3, 400])
def test_cones_a_small_matrix_and_a_quadratic_cost_together(size, kernels):
    cp, random = pytest.importorskip("cvxpy"), np.random.default_rng(0)
    x, X = cp.Variable(size), cp.Variable((3, 3), PSD=True)
    cost = cp.sum_squares(x - random.normal(size=size)) + cp.trace(random.normal(size=(3, 3)) @ X)
    model = cp.Problem(cp.Minimize(cost), [cp.norm(x) <= X[0, 1] + 1, cp.trace(X) == 1, x >= -0.1])
    with tp.use_kernels(kernels):
        ours, theirs = by_both(model)
    assert ours == (pytest.approx(theirs, rel=1e-6), "interior")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nql30", "sched_50_50_orig"])
def test_the_cone_programs_of_dimacs(name, data):
    from benchmarks._sdps import dimacs

    ours, theirs = by_both(dimacs(io.loadmat(data / "dimacs" / f"{name}.mat")))
    assert ours == (pytest.approx(theirs, rel=1e-5), "interior")


@pytest.mark.parametrize("method", ["auto", "splitting"])
@pytest.mark.parametrize("kind", ["linear", "cone"])
def test_cvxpy_gets_the_proof_of_infeasibility(kind, method):
    cp = pytest.importorskip("cvxpy")
    Solver = pytest.importorskip("torchprox.cvxpy", exc_type=ImportError).Solver
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, (cp.sum(x) if kind == "linear" else cp.norm(x)) <= 1])
    model.solve(solver=Solver(method=method))
    low, high = (rule.dual_value for rule in model.constraints)
    longest = np.linalg.norm(low, np.inf if kind == "linear" else 2)
    assert model.status == "infeasible" and low.min() >= 0 and longest <= high * (1 + 1e-4) and low.sum() > high


def table():
    random, spreads = np.random.default_rng(0), np.array([8, 1.7, 100, 40, 850, 3, 4])
    scores = random.normal(size=(300, 1)) * np.array([-9, 9, 9, 9, 9, -6, -5]) / 10 + 0.4 * random.normal(size=(300, 7))
    return spreads * (scores + np.array([3, 3, 2, 2, 4, 5, 19])), random.random((300, 7)) < 0.15


def test_a_table_in_mixed_units_beats_its_column_means_in_any_units():
    whole, hidden = table()
    result = problems.matrix_completion(np.ma.array(np.where(hidden, -999, whole), mask=hidden), 2)
    found = (result.x[0] @ result.x[1].T).numpy()
    assert np.square((found - whole) / whole.std(0))[hidden].mean() < 0.5
    assert result.objective == pytest.approx(np.square(found - whole)[~hidden].sum())
    left, right = problems.matrix_completion(np.where(hidden, np.nan, whole * np.arange(1, 8) ** 3 + 5), 2).x
    assert np.allclose((left @ right.T).numpy(), found * np.arange(1, 8) ** 3 + 5)


def test_the_factors_hold_the_offsets_that_nobody_asked_for():
    truth = 3.5 + 0.3 * torch.randn(60, 2) @ torch.randn(2, 80)
    seen = torch.rand(60, 80) < torch.linspace(0.1, 0.7, 80) ** 2
    default, apart = (problems.matrix_completion(truth.where(seen, math.nan), 3, offsets=own) for own in (None, True))
    assert_close(default.x[0] @ default.x[1].T, apart.predict(torch.arange(60)[:, None], torch.arange(80)))


def test_the_gaps_of_numpy_and_pandas_are_missing_or_refused():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"a": [1, 2, 3, 4], "b": [2, None, 6, 8], "c": [True, True, None, True]}).convert_dtypes()
    plain = np.array([[1, 2, 1], [2, np.nan, 1], [3, 6, np.nan], [4, 8, 1]])
    for given in (frame, np.ma.masked_equal(np.nan_to_num(plain).astype(int), 0)):
        assert_close(problems.matrix_completion(given, 1).x, problems.matrix_completion(plain, 1).x)
        assert sets.L2Ball(dim=-1).project(given).isnan().any(1).tolist() == [False, True, True, False]
        with pytest.raises(ValueError, match="missing"):
            problems.cluster(given, 2)
    with pytest.raises(TypeError, match="observed must"):
        problems.matrix_completion(frame.assign(d=list("1234")), 1)
