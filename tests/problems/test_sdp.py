import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse

import torchprox as tp
from torchprox._programs.interior import schur
from torchprox.problems import SDP, sdp

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")


def symmetric(source, n):
    a = source.normal(size=(n, n))
    return a + a.T


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, torch.tensor])
@pytest.mark.parametrize("method", ["interior", "ialm", "splitting"])
def test_blocks_and_inequalities_against_cvxpy(form, method):
    source = np.random.default_rng(0)
    c, *a = [[symmetric(source, 5), source.normal(size=3)] for _ in range(4)]
    b, x, d = source.normal(size=3), cp.Variable((5, 5), PSD=True), cp.Variable(3, nonneg=True)
    cost, first, second, third = (cp.trace(m @ x) + v @ d for m, v in [c, *a])
    constraints = [first == b[0], second <= b[1], third >= b[2], cp.trace(x) + cp.sum(d) <= 4]
    best = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    c, *a = [[form(m), v] for m, v in [c, *a]]
    result = sdp(SDP(c, a, b, sense=["=", "<=", ">="], trace_bound=4), method)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-4) and result.bound <= best + 1e-7
    x.value, d.value = (result.x[0] @ result.x[0].T).numpy(), result.x[1].square().numpy()
    assert cost.value == pytest.approx(result.objective) and max(k.violation() for k in constraints) < 1e-4


@pytest.mark.parametrize("max_iter", [0, 1, 3, 1000])
def test_matrix_free_data_and_a_bound_at_every_stop(max_iter):
    c = torch.tensor(symmetric(np.random.default_rng(1), 40))
    problem = SDP.matrix_free(40, lambda u: c @ u, lambda u, v: (u * v).sum()[None], [1.0], trace_bound=1.5)
    result, best = sdp(problem, max_iter=max_iter), float(torch.linalg.eigvalsh(c)[0])
    assert result.bound <= best + 1e-9
    assert max_iter < 1000 or (result.converged and result.objective == pytest.approx(best, rel=1e-4))


@pytest.mark.parametrize(("name", "best"), [("truss1", -8.999996), ("theta1", 23.0), ("mcp250-1", 317.2643)])
def test_published_optima(data, name, best):
    result = sdp(tp.io.read_sdpa(data / "sdplib" / f"{name}.dat-s"), "ialm", rank=2)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-4)
    assert best - 1e-4 <= result.bound <= best + 1e-3 * abs(best)


@pytest.mark.parametrize(("name", "status"), [("infd1", "infeasible"), ("infp1", "unbounded")])
@pytest.mark.parametrize("method", ["interior", "ialm", "splitting"])
def test_published_diagnoses(data, name, status, method):
    assert sdp(tp.io.read_sdpa(data / "sdplib" / f"{name}.dat-s"), method).status == status


@pytest.mark.parametrize("method", ["interior", "ialm", "splitting"])
def test_small_diagnoses(method):
    assert sdp(SDP(np.eye(2), [np.eye(2)], [-1.0]), method).status == "infeasible"
    assert sdp(SDP(-np.eye(2), [np.diag([1.0, 0])], [1.0]), method).status == "unbounded"
    assert sdp(SDP(np.eye(2), [np.eye(2)] * 2, [1.0, 2.0]), method).status == "infeasible"


def test_a_ray_without_a_point_is_infeasible():
    assert sdp(SDP(-np.eye(2), [np.diag([1.0, 0])], [-1.0])).status == "infeasible"


@pytest.mark.parametrize(
    ("name", "best"), [("control1", 17.78463), ("hinf1", 2.0326), ("qap5", -436.0), ("truss7", -900.001)]
)
def test_degenerate_files(data, name, best):
    result = sdp(tp.io.read_sdpa(data / "sdplib" / f"{name}.dat-s"))
    assert result.converged and result.objective == pytest.approx(best, rel=3e-5)


def unit(i, j, n=6):
    return np.outer(np.eye(n)[i], np.eye(n)[j]) + np.outer(np.eye(n)[j], np.eye(n)[i])


DIAGONAL = [unit(i, i) for i in range(6)]
STRUCTURES = {
    "diagonal": (DIAGONAL, np.arange(1.0, 7), "="),
    "limits": (DIAGONAL, np.arange(1.0, 7), "<="),
    "partition": ([*DIAGONAL, np.ones((6, 6))], [2.0] * 6 + [1.0], "="),
    "blocks": ([*DIAGONAL, unit(0, 1), unit(0, 2), unit(1, 2), unit(3, 4)], [2.0] * 6 + [0.0] * 4, "="),
    "trace": ([np.eye(6), unit(0, 1), unit(2, 3)], [3.0, 0.5, -1.0], ["=", ">=", "<="]),
}


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("method", ["auto", "ialm", "interior"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_every_method_gives_the_same_fields(name, method, maximize, both_paths):
    (matrices, b, sense), x, c = STRUCTURES[name], cp.Variable((6, 6), PSD=True), symmetric(np.random.default_rng(2), 6)
    c -= np.diag(c.diagonal()) * (name == "limits")
    relations = {"=": cp.Expression.__eq__, "<=": cp.Expression.__le__, ">=": cp.Expression.__ge__}
    rows = [
        relations[s](cp.trace(a @ x), v) for a, v, s in zip(matrices, b, np.broadcast_to(sense, len(b)), strict=True)
    ]
    best = cp.Problem((cp.Maximize if maximize else cp.Minimize)(cp.trace(c @ x)), rows).solve(cp.CLARABEL)
    result, sign = sdp(SDP(c, matrices, b, sense=sense, maximize=maximize), method), 1 - 2 * maximize
    assert result.converged and result.objective == pytest.approx(best, rel=3e-5)
    assert -1e-6 <= sign * (best - result.bound) <= 1e-4 * abs(best)
    assert result.method == {"auto": "sweeps" if name in ("diagonal", "limits") else "interior"}.get(method, method)
    X, y = (result.x[0] @ result.x[0].T).numpy(), result.multipliers.numpy()
    Z, sizes = sign * (c - np.tensordot(y, matrices, 1)), 1 + abs(result.objective) + abs(y @ b)
    assert result.dimacs[3] >= -np.linalg.eigvalsh(Z)[0] / (1 + abs(c).max()) - 1e-8 and max(result.dimacs) < 1e-4
    assert result.dimacs[4] == pytest.approx(sign * ((c * X).sum() - y @ b) / sizes, abs=1e-7)


def test_a_factor_keeps_its_structure_from_the_first_step():
    matrices, b, _ = STRUCTURES["blocks"]
    u = sdp(SDP(symmetric(np.random.default_rng(2), 6), matrices, b), "ialm", rank=1, max_iter=1).x[0].numpy()
    np.testing.assert_allclose([np.trace(a @ u @ u.T) for a in matrices], b, atol=1e-12)


@pytest.mark.parametrize("way", [schur.ByProducts, schur.ByTerms])
def test_the_schur_complement(way, monkeypatch):
    monkeypatch.setattr(schur, "CHUNK", 1)
    source = np.random.default_rng(0)
    matrices = source.normal(size=(40, 9, 9)) * (source.random((40, 9, 9)) < 0.1) * (np.arange(40) != 3)[:, None, None]
    matrices, w, found = (
        matrices + matrices.swapaxes(1, 2),
        symmetric(source, 9),
        torch.zeros(40, 40, dtype=torch.float64),
    )
    (owner, i, j), values = matrices.nonzero(), matrices[matrices != 0]
    if way is schur.ByTerms:
        way(owner, i, j, values, 9, found.device).add_to(found, torch.tensor(w))
    else:
        way(owner, 0 * owner, i, j, values, 1, 9, found.device).add_to(found, torch.tensor(w)[None])
    np.testing.assert_allclose(found.tril(), np.tril(np.einsum("iab,jab->ij", matrices, w @ matrices @ w)), atol=1e-10)
