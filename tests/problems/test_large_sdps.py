"""SDPs on a factor: terms of rank one, frames, faces, the rank, warm starts and true figures."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse

from benchmarks import _low_rank_sdps as families
from torchprox.problems import SDP, sdp

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")


def dense(case):
    """The cost, and then each constraint."""
    k, i, j, value = case.entries(written_out=True)
    matrices = np.zeros((len(case.b) + 1, case.size, case.size))
    np.add.at(matrices, (k, i, j), value / (1 + (i == j)))
    return matrices + matrices.swapaxes(1, 2)


def matrix_free(case, **options):
    matrices = torch.tensor(dense(case))
    cost, rows = matrices[0], matrices[1:].flatten(1).to_sparse_csr()
    return SDP.matrix_free(
        case.size,
        lambda u: cost @ u,
        lambda u, v: rows @ (v @ u.T).flatten(),
        case.b,
        lambda y, u: (y @ rows).view(cost.shape) @ u,
        **options,
    )


def assert_optimal(case, result, tol=1e-5):
    """By the conditions themselves, on dense matrices."""
    matrices, u, y = dense(case), result.x[0].numpy(), result.multipliers.numpy()
    cost, *values = np.tensordot(matrices, u @ u.T)
    least = np.linalg.eigvalsh(matrices[0] - np.tensordot(y, matrices[1:], 1))[0]
    assert result.converged and cost == pytest.approx(result.objective, rel=1e-8)
    assert np.abs(values - case.b).max() <= 10 * tol * np.abs(case.b).max()
    assert abs(cost - y @ case.b) - min(least, 0) * np.square(u).sum() <= 3 * tol * abs(cost)


SMALL = {
    "maxcut": 40,
    "bisection": 40,
    "theta": 40,
    "hamming": 32,
    "completion": 60,
    "phase_retrieval": 16,
    "rotations": 45,
}


@pytest.mark.parametrize("family", SMALL)
def test_each_family_meets_its_optimality_conditions(family, both_paths):
    case = getattr(families, family)(SMALL[family], 1)
    assert_optimal(case, sdp(case.sdp(), "ialm"))


@pytest.mark.mostly_slow(every=3)
@pytest.mark.parametrize("family", SMALL)
@pytest.mark.parametrize("form", ["interior", "splitting", "products"])
def test_terms_reach_every_method(family, form):
    case = getattr(families, family)(SMALL[family], 2)
    if (family, form) == ("bisection", "splitting"):  # which needs a dual solution, and 1ᵀX1 = 0 leaves none
        case.b[-1] = 16
    assert_optimal(case, sdp(matrix_free(case)) if form == "products" else sdp(case.sdp(), form))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, torch.tensor])
@pytest.mark.parametrize("method", ["ialm", "interior"])
def test_terms_in_several_blocks_against_cvxpy(is_complex, form, method):
    random = np.random.default_rng(0)
    vectors = random.normal(size=(6, 9)) + (1j * random.normal(size=(6, 9)) if is_complex else 0)
    vectors *= np.repeat([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]], [4, 3, 1, 1], 1)[[0, 1, 0, 1, 2, 0]]
    matrix, weight, rows = [0, 0, 2, 2, 2, 3], [-1.0, -2.0, 1.0, -0.5, 3.0, 1.0], np.arange(9)
    blocks, local = np.repeat([0, 1, 2], [4, 3, 2]), np.r_[:4, :3, :2]
    entries = np.ones(9, int), blocks, local, local, 1.0 + rows
    problem = SDP.from_entries([4, 3, -2], *entries, [5.0, 1.0, 0.5], outer=(matrix, weight, form(vectors)))
    X = cp.Variable((9, 9), hermitian=True)
    sums = [
        sum(w * cp.real(a.conj() @ X @ a) for k, w, a in zip(matrix, weight, vectors, strict=True) if k == n)
        for n in (0, 2, 3)
    ]
    constraints = [X >> 0, cp.real(cp.trace(np.diag(1.0 + rows) @ X)) == 5, sums[1] == 1, sums[2] == 0.5]
    result = sdp(pickle.loads(pickle.dumps(problem)), method)
    assert result.converged and result.objective == pytest.approx(
        cp.Problem(cp.Minimize(sums[0]), constraints).solve(cp.CLARABEL), rel=3e-5
    )


@pytest.mark.parametrize(
    ("outer", "cause"),
    [
        (([0], [1.0]), "tuple"),
        (([0], [1.0], np.ones((1, 3))), "shape"),
        (([0], [1.0, 2.0], np.eye(1, 4)), "weights"),
        (([2], [1.0], np.eye(1, 4)), "from 0 to 1"),
        (([0], [np.nan], np.eye(1, 4)), "finite"),
        (([0], [1.0], [[0, 1.0, 1, 0]]), "one block"),
        (([0], [1.0], [[0, 0, 1.0, 1]]), "diagonal"),
    ],
)
def test_bad_terms(outer, cause):
    with pytest.raises(ValueError, match=cause):
        SDP.from_entries([2, -2], [1], [0], [0], [0], [1.0], [1.0], outer=outer)


@pytest.mark.parametrize("kind", ["ones", "beside a graph", "complex", "none"])
def test_a_term_is_found_in_a_dense_matrix(kind):
    random = np.random.default_rng(0)
    a, graph = random.normal(size=60), np.triu(random.random((60, 60)) < 0.03, 1) * 1.0
    z, noise = a + 1j * a[::-1], random.normal(size=(60, 60))
    cost = {
        "ones": -np.ones((60, 60)),
        "beside a graph": graph + graph.T - 0.1 * np.outer(a, a),
        "complex": -np.outer(z, z.conj()),
        "none": 1e-9 * (noise + noise.T) - np.outer(a, a),
    }[kind]
    problem = SDP(cost, [np.eye(60)], [1.0])
    assert (len(problem._data.value) < 300) == (kind != "none")
    assert sdp(problem, "ialm").objective == pytest.approx(np.linalg.eigvalsh(cost)[0], rel=2e-5)


def test_a_dense_graph_still_takes_the_sweeps():
    result = sdp(SDP(np.ones((120, 120)) - np.eye(120), [sparse.diags_array(row) for row in np.eye(120)], np.ones(120)))
    assert result.converged and result.method == "sweeps" and result.objective == pytest.approx(-120, rel=2e-5)


def test_the_rank_falls_to_that_of_the_solution():
    case = families.completion(600)
    result = sdp(case.sdp(), rank=20)
    assert result.converged and result.rank == 3 and result.objective == pytest.approx(case.optimum, rel=1e-5)


def test_the_rank_grows_by_several_columns_at_once():
    result = sdp(families.maxcut(600).sdp(), "ialm", rank=2)
    assert result.converged and np.diff(result.history["rank"]).max() >= 3


def test_theta_of_a_large_cube_forms_no_matrix():
    result = sdp(families.hamming(8192).sdp())
    assert result.converged and result.bound <= -4096 == pytest.approx(result.objective, rel=1e-5)


@pytest.mark.parametrize("form", [families.Case.sdp, lambda case: case.sdp(written_out=True), matrix_free])
def test_a_bisection_needs_no_huge_penalty(form):
    result = sdp(form(families.bisection(60)), "ialm")
    assert result.converged and max(result.history["penalty"]) < 1e3 and result.x[0].sum(0).norm() < 1e-3


def test_a_face_that_leaves_no_point_is_infeasible():
    problem = SDP.from_entries(
        [2], [1, 2], [0, 0], [0, 1], [0, 1], [1.0, 1.0], [1.0, 4.0, 0.0], outer=([3], [1.0], [[1.0, 1.0]])
    )
    assert sdp(problem, "ialm").status == "infeasible"


@pytest.mark.parametrize("noise", [1e-5, 1e-3, 0.05, 0.6])
def test_a_pose_graph_has_its_digits_however_small_its_misfit(noise):
    """The misfit of the rotations is summed without cancellation, and a dense eigenvalue bounds it from below."""
    case = families.rotations(150, noise=noise)
    result, cost = sdp(case.sdp()), dense(case)[0]
    u = result.x[0].numpy()
    prices = np.kron(np.eye(50), np.ones((3, 3))) * (cost @ u @ u.T)
    least = np.linalg.eigvalsh(cost - (prices + prices.T) / 2)[0]
    assert result.converged and -least * 150 <= 2e-5 * result.objective + 2e-12


@pytest.mark.parametrize("method", ["ialm", "interior", "splitting"])
def test_an_optimum_of_zero_is_met(method):
    result = sdp(families.rotations(30, noise=0).sdp(), method)
    assert result.converged and abs(result.objective) < 1e-7


@pytest.mark.parametrize("without_degrees", [False, True])
def test_a_long_chain_of_poses_takes_few_steps(without_degrees):
    case = families.rotations(6000)
    case.groups = case.groups[without_degrees:]
    result = sdp(case.sdp())
    assert result.converged and result.rank == 3 and result.history["inner_steps"][-1] <= 30


@pytest.mark.parametrize(("name", "best"), [("sphere2500", 8.865715), ("parking-garage", 2.583678e-3)])
def test_real_pose_graphs(data, name, best):
    result = sdp(families.g2o(data / "poses" / f"{name}.g2o").sdp())
    assert result.converged and result.bound <= best == pytest.approx(result.objective, rel=1e-5)


@pytest.mark.parametrize("form", [families.Case.sdp, matrix_free])
@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_a_stopped_run_does_not_understate_its_gap(form, max_iter):
    case = families.rotations(90, noise=1e-3)
    best, result = sdp(case.sdp()).objective, sdp(form(case), "ialm", max_iter=max_iter)
    assert result.bound <= best * (1 + 1e-9)
    assert result.stationarity >= 0.99 * (result.objective - best) / result.objective


def test_a_stopped_run_returns_its_best_feasible_point():
    result = sdp(families.maxcut(400).sdp(), "ialm", max_iter=3)
    assert not result.converged and result.objective == pytest.approx(min(result.history["objective"]))


@pytest.mark.parametrize("second", [1.0, -1.0])
def test_a_large_right_side_hides_no_matrix_free_row(second):
    b = torch.tensor([1e7, second, 1, 1], dtype=torch.float64)
    result = sdp(SDP.matrix_free(4, torch.clone, lambda u, v: (u * v).sum(1), b), max_iter=60)
    assert result.converged == (second > 0)
    assert second < 0 or torch.allclose(result.x[0].square().sum(1), b, rtol=1e-5)


def test_a_trace_that_terms_fix_gives_a_bound():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    problem = SDP.from_entries(
        [20], [0], [0], [0], [1], [1.0], np.ones(20), outer=(1 + np.arange(20), np.ones(20), basis)
    )
    assert sdp(problem, "ialm", max_iter=1).bound <= sdp(problem, "interior").objective


@pytest.mark.parametrize("family", ["completion", "theta", "bisection", "maxcut"])
@pytest.mark.parametrize("options", [{}, {"trace_bound": 1e4}], ids=["", "traced"])
def test_a_warm_start_saves_steps(family, options):
    case = getattr(families, family)(120)
    method = "auto" if family == "maxcut" else "ialm"
    first = sdp(case.sdp(**options), method)
    case.b = case.b * (1 + 1e-3)
    cold, warm = sdp(case.sdp(**options), first.method), sdp(case.sdp(**options), warm_start=first)
    assert warm.converged and warm.objective == pytest.approx(cold.objective, rel=3e-5)
    if cold.method != "interior":
        assert sum(warm.history.get("inner_steps", [])[-1:]) < cold.history["inner_steps"][-1]


def test_a_warm_start_from_another_method_with_complex_and_diagonal_blocks():
    cost, eye = np.array([[1, 2j], [-2j, 0]]), np.eye(2)
    problem = SDP(
        [cost, np.array([3.0, 1])],
        [[eye, np.ones(2)], [None, np.array([0, 1.0])]],
        [2.0, 0.5],
        sense=["<=", ">="],
        maximize=True,
    )
    first = sdp(problem, "interior", tol=1e-9)
    again = sdp(problem, warm_start=first)
    assert (
        again.converged
        and again.method == "ialm"
        and again.iterations <= 1
        and again.objective == pytest.approx(first.objective, rel=1e-5)
    )


def test_bad_warm_starts():
    problem = SDP(np.eye(2), [np.eye(2)], [1.0])
    result = sdp(problem)
    with pytest.raises(ValueError, match="the blocks"):
        sdp(SDP(np.eye(3), [np.eye(3)], [1.0]), warm_start=result)
    with pytest.raises(ValueError, match="'ialm'"):
        sdp(problem, "interior", warm_start=result)
    with pytest.raises(TypeError, match="a result of sdp"):
        sdp(problem, warm_start=result.x)


@pytest.mark.slow
def test_auto_keeps_a_factor_that_is_converging():
    result = sdp(families.theta(1000).sdp())
    assert result.converged and result.method == "ialm" and None not in result.history["inner_steps"]
