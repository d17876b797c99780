"""Verdicts hold on the problem that the user wrote, when a few of its numbers are huge on purpose."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.overrides import TorchFunctionMode

import torchprox as tp
from tests.calls import CALLS
from tests.solvers import extremes
from torchprox import losses, penalties, problems, solvers
from torchprox.solvers._newton import audit

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
ACROSS = np.array([[0, 0.5], [0.5, 0]])


def solved_draws(family, seeds):
    if family == "cvxpy_model":
        pytest.importorskip("torchprox.cvxpy", exc_type=ImportError)
    verdicts = {seed: extremes.verdict(family, seed) for seed in seeds}
    assert not {seed: verdict for seed, verdict in verdicts.items() if verdict.is_false}
    return sum(verdict.is_solved for verdict in verdicts.values())


@pytest.mark.slow
@pytest.mark.parametrize("family", extremes.FAMILIES)
def test_no_verdict_is_false(family):
    assert solved_draws(family, range(8)) >= 7


@pytest.mark.slow
@pytest.mark.parametrize("family", extremes.FAMILIES)
def test_no_verdict_is_false_in_a_long_run(family, record_property):
    count = solved_draws(family, range(8, 68))
    record_property("report", f"{family} with huge numbers: {count} of 60 draws are solved")
    assert count >= 56


@pytest.mark.parametrize("upper", [1e10, 1e20, 1e30])
def test_a_far_bound_changes_nothing_until_it_binds(upper):
    loose = problems.linear_program([-3.0, -2.0], [[1.0, 1.0], [1.0, 3.0]], [4.0, 6.0], sense="<=", upper=upper)
    binding = problems.linear_program([-1.0, 0.5], [[1.0, -1.0]], [3.0], sense="<=", upper=upper)
    assert loose.converged and loose.objective == pytest.approx(-12)
    assert binding.converged and binding.objective == pytest.approx(-upper / 2)


@pytest.mark.parametrize("needed", [False, True])
def test_closed_routes_of_a_transport_problem(needed):
    rng = np.random.default_rng(0)
    supply, c = rng.integers(5000, 20000, 4), rng.integers(10, 30, 20).astype(float)
    b = np.r_[supply, rng.multinomial(supply.sum(), [0.2] * 5)].astype(float)
    c[[0, 5, 10, 15] if needed else [0, 7, 13]] = 1e12
    A = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    result = problems.linear_program(c, A, b)
    assert result.converged and result.objective == pytest.approx(linprog(c, A_eq=A, b_eq=b).fun, rel=1e-6)


def test_a_penalized_slack_of_a_quadratic_program_keeps_its_gradient():
    """min (x − a)² / 2 + 1e12 s with x ≤ limit + s and 0 ≤ s ≤ 1e20, whose x is the limit."""
    limit = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    Q, q, A = np.diag([1.0, 0.0]), np.array([-3.0, 1e12]), np.array([[1.0, -1.0], [0.0, 1.0]])
    b = torch.stack([limit, limit.new_tensor(1e20)])
    result = problems.quadratic_program(Q, q, A, b, [-np.inf, 0.0], differentiable=True)
    assert result.converged and result.objective.item() == pytest.approx(-2.5, rel=1e-9)
    assert torch.autograd.grad(result.x[0], limit)[0] == pytest.approx(1)


def test_an_infeasible_block_beside_a_large_one_has_a_ray():
    first, second, eye = np.diag([1.0, 0]), np.diag([0.0, 1]), np.eye(2)
    problem = problems.SDP([eye, eye], [[first, None], [second, None], [ACROSS, None], [None, eye]], [1.0, 1, 2, 1e8])
    result = problems.sdp(problem)
    y = result.ray.numpy()
    assert result.status == "infeasible" and y @ [1, 1, 2, 1e8] > 0 >= y[3]
    assert np.linalg.eigvalsh(y[0] * first + y[1] * second + y[2] * ACROSS)[-1] <= 1e-6 * abs(y).max()


@pytest.mark.parametrize("method", ["ialm", "interior"])
def test_a_penalty_cost_in_an_sdp(method):
    problem = problems.SDP([np.diag([1.0, 2]), np.array([1e8])], [[np.eye(2), np.ones(1)], [ACROSS, None]], [3.0, 1])
    result = problems.sdp(problem, method)
    assert result.converged and result.objective == pytest.approx((9 - 5**0.5) / 2, rel=1e-4)
    assert result.finished_by == method


@pytest.fixture
def cvxpy():
    solver = pytest.importorskip("torchprox.cvxpy", exc_type=ImportError).Solver
    return pytest.importorskip("cvxpy"), solver


@pytest.mark.parametrize("limit", [1e12, np.inf])
def test_far_bounds_in_a_cvxpy_model(cvxpy, limit):
    cp, Solver = cvxpy
    C, X = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]]), cp.Variable((3, 3), symmetric=True)
    model = cp.Problem(cp.Minimize(cp.trace(C @ X)), [X >> 0, cp.trace(X) == 1, limit >= X, -limit <= X])
    assert model.solve(solver=Solver()) == pytest.approx(np.linalg.eigvalsh(C)[0], rel=1e-6)


@pytest.mark.parametrize("seed", range(3, 6))
def test_a_redundant_variable_in_a_matrix_inequality(cvxpy, seed):
    (cp, Solver), rng = cvxpy, np.random.default_rng(seed)
    F = [(a + a.T) / 2 for a in rng.standard_normal((3, 3, 3))]
    F.append(np.tensordot(rng.standard_normal(3), F, 1))
    y, gains = cp.Variable(4), np.array([np.trace(f) for f in F])
    inequality = [sum(y[i] * f for i, f in enumerate(F)) << np.diag([1.0, 2, 3])]
    model = cp.Problem(cp.Maximize(gains @ y), inequality)
    assert model.solve(solver=Solver()) == pytest.approx(model.solve(solver="CLARABEL"), rel=1e-5)
    assert cp.Problem(cp.Maximize(gains @ y + y[3]), inequality).solve(solver=Solver()) == np.inf


def test_threads_leave_the_warning_filters_alone(cvxpy, monkeypatch):
    cp, Solver = cvxpy

    def solve(_):
        X = cp.Variable((4, 4), PSD=True)
        return cp.Problem(cp.Minimize(X[0, 1]), [cp.diag(X) == 1]).solve(solver=Solver())

    solve(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(solve, range(8))) == pytest.approx([-1] * 8)
    assert not [own for own in warnings.filters if own not in before and own[2] is tp.ConvergenceWarning]


STIFF = losses.LeastSquares(torch.tensor([1e4, 1.0]).diag().double(), torch.tensor([1e4, 1.0]).double())


def test_the_result_names_the_method_that_finished():
    x0 = torch.zeros(2).double()
    easy = solvers.forward_backward(losses.MaskedSquares([3.0, 1.0]), penalties.L1(), x0)
    checked, trusted = (solvers.forward_backward(STIFF, None, x0, tol=1e-5, check=check) for check in (True, False))
    assert (easy.finished_by, checked.finished_by, trusted.finished_by) == (
        "forward_backward",
        "newton",
        "forward_backward",
    )
    assert checked.objective < 1e-10 < trusted.objective


def test_stationarity_is_a_relative_residual_whichever_method_finished():
    weights = torch.tensor([1e8, 1.0]).double()
    result = solvers.forward_backward(lambda x: weights @ (x - 1) ** 2 / 2 + 1, None, torch.zeros(2).double())
    assert result.finished_by == "newton"
    assert result.stationarity == pytest.approx(
        float((weights * (result.x - 1)).norm() / (1e8 * result.x.norm())), abs=1e-15
    )


@pytest.mark.parametrize(
    "name", ["forward_backward", "douglas_rachford", "proximal_distance", "nips", "nexos", "primal_dual"]
)
def test_without_the_check_newton_s_method_never_runs(name, monkeypatch):
    expected = CALLS[name](torch.tensor).objective
    monkeypatch.setattr(audit, "Multipliers", None)
    assert CALLS[name](torch.tensor, check=False).objective == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_large_problem_is_not_fooled(hidden, monkeypatch):
    monkeypatch.setattr(audit, "LARGE", 100)
    target, weights = torch.randn(500).double() + 3, torch.rand(500).double() + 0.5
    if hidden:
        weights[:250] = 1e9
    result = solvers.forward_backward(losses.MaskedSquares(target, weights), penalties.L1(0.1), 0 * target, tol=1e-6)
    assert result.converged and (result.x - penalties.L1(0.1 / weights).prox(target)).abs().max() < 1e-3


class Work(TorchFunctionMode):
    """A clock that counts calls of torch."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **kwargs or {})


def overrun(call, limit, monkeypatch):
    """The calls of torch that a solve makes after its time is up."""
    with Work() as work:
        monkeypatch.setattr(time, "perf_counter", lambda: float(work.count))
        call(time_limit=limit)
    return work.count - limit


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("name", CALLS)
def test_every_call_stops_soon_after_its_time_limit(name, monkeypatch):
    def endless(**options):
        return CALLS[name](torch.tensor, tol=0.0, max_iter=10**6, **options)

    assert max(overrun(endless, limit, monkeypatch) for limit in (1500, 12_000)) < 2500


@pytest.mark.parametrize("limit", [20_000, pytest.param(45_000, marks=pytest.mark.slow)])
def test_the_time_limit_holds_while_an_answer_is_checked(limit, monkeypatch):
    y, entered = torch.rand(12, 12).double(), []
    estimates = audit.Multipliers.estimates
    monkeypatch.setattr(audit.Multipliers, "estimates", lambda *args: entered.append(1) or estimates(*args))

    def call(**options):
        return solvers.forward_backward(
            losses.MaskedSquares(y), penalties.TotalVariation2d(0.1, tol=1e-4), y, step=1.0, **options
        )

    assert overrun(call, limit, monkeypatch) < 2500 and entered
