"""The primal-dual method, sums that no longer nest iterations, linear functions and complex unknowns."""

import pickle

import cvxpy as cp
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from torchprox import losses, penalties, sets
from torchprox.functional import _variation
from torchprox.solvers import douglas_rachford, forward_backward, primal_dual

TV = penalties.TotalVariation2d
early = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")


def coupled_variation(planes):
    """For a list of CVXPY matrices."""
    rows, columns = planes[0].shape
    down, across = (torch.eye(n).diff(dim=0, append=torch.eye(n)[-1:]).numpy() for n in (rows, columns))
    slopes = [cp.vec(d, order="C") for plane in planes for d in (down @ plane, plane @ across.T)]
    return cp.sum(cp.norm(cp.vstack(slopes), axis=0))


def deblurring(weight=0.02, boxed=True, channels=2):
    """A blur, its measurements, and the optimum from CVXPY."""
    blur, y = tp.nn.Blur(0.8), 1.4 * torch.rand(1, channels, 6, 7, dtype=torch.float64) - 0.2
    down, across = (factor.numpy() for factor in blur.separable_factors(y))
    planes = [cp.Variable((6, 7), bounds=[0, 1] if boxed else None) for _ in range(channels)]
    misfit = sum(cp.sum_squares(down @ u @ across.T - own.numpy()) for u, own in zip(planes, y[0], strict=True)) / 2
    return blur, y, cp.Problem(cp.Minimize(misfit + weight * coupled_variation(planes))).solve("CLARABEL")


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("boxed", [True, False])
def test_deblurring_reaches_the_optimum(boxed, check):
    blur, y, optimum = deblurring(boxed=boxed)
    box = sets.Box(0, 1) if boxed else None
    result = primal_dual(losses.LeastSquares(blur, y), box, 0 * y, [(TV(0.02, coupled=True), None)], check=check)
    assert result.converged and result.objective == pytest.approx(optimum, rel=3e-7)


@early
@pytest.mark.parametrize("iterations", [1, 3, 10])
def test_the_bound_holds_after_an_early_stop(iterations):
    blur, y, optimum = deblurring()
    g = TV(0.02, coupled=True) + sets.Box(0, 1)
    result = primal_dual(losses.LeastSquares(blur, y), g, 0 * y, max_iter=iterations)
    assert result.bound <= optimum + 1e-7 <= result.objective + 2e-7


@pytest.mark.parametrize("units", [(1e-5, 1.0), (1.0, 1e4), (1e5, 1e-4)])
def test_the_steps_balance_themselves_in_any_units(units):
    (size, gain), (blur, y, optimum) = units, deblurring()
    f = losses.LeastSquares(lambda x: gain * blur(x), gain * size * y)
    g = TV(0.02 * gain**2 * size, coupled=True) + sets.Box(0, size)
    result = primal_dual(f, g, 0 * y, check=False, tol=1e-5, max_iter=150)
    assert result.objective == pytest.approx(optimum * (gain * size) ** 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("check", [True, False])
def test_matrices_a_set_and_no_smooth_term(check):
    A, B, b = torch.randn(12, 5).double(), torch.randn(3, 5).double(), torch.randn(12).double()
    u = cp.Variable(5)
    limits = [cp.norm(B.numpy() @ u) <= 0.1]
    optimum = cp.Problem(cp.Minimize(cp.norm1(A.numpy() @ u - b.numpy()) + cp.norm1(u) / 2), limits).solve("CLARABEL")
    terms = [(tp.calculus.Shifted(penalties.L1(), b), A), (sets.L2Ball(0.1), B.to_sparse())]
    result = primal_dual(None, penalties.L1(0.5), torch.zeros(5).double(), terms, check=check)
    assert result.objective == pytest.approx(optimum, rel=1e-6) and (B @ result.x).norm() <= 0.1 + 1e-7


def test_a_smooth_term_that_is_not_quadratic_and_has_a_domain():
    counts, u = torch.tensor([9.0, 0.1, 3.0, 20.0, 0.5]).double(), cp.Variable(5)
    optimum = cp.Problem(cp.Minimize(cp.sum(u) - counts.numpy() @ cp.log(u) + 0.3 * cp.tv(u))).solve("CLARABEL")

    def f(x):
        return (x - counts * x.log()).sum()

    result = primal_dual(f, sets.Box(0.01, 50), 0 * counts + 30, [(penalties.L1(0.3), torch.diff)], tol=1e-6)
    assert result.objective == pytest.approx(optimum, rel=1e-5)


def test_several_tensors():
    target = torch.tensor([3.0, -1.0]).double()
    x0 = {"a": torch.zeros(2).double(), "b": torch.zeros(2).double()}

    def f(x):
        return ((x["a"] - target).square().sum() + x["b"].square().sum()) / 2

    result = primal_dual(f, None, x0, [(penalties.L1(1.0), lambda x: x["a"] - x["b"])])
    assert_close(result.x["a"], torch.tensor([2.0, -0.5]).double(), atol=1e-5, rtol=0)


def test_the_gradient_of_a_solve():
    y, weight = torch.tensor([0.0, 0.0, 4.0, 4.0]).double(), torch.tensor(1.0).double().requires_grad_()
    terms = [(penalties.L1(weight), torch.diff)]
    x = primal_dual(losses.MaskedSquares(y), None, 0 * y, terms, differentiable=True).x
    assert torch.autograd.grad(x[0], weight)[0] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize(
    "term, error, message",
    [
        ((penalties.L1(), torch.sin), ValueError, "must be linear"),
        ((penalties.L1(), lambda x: x + 1), ValueError, "must be linear"),
        ((sets.Sparse(1), torch.diff), ValueError, "must be convex"),
        ((penalties.L1(), torch.ones(2, 5)), ValueError, "5 columns"),
        (penalties.L1(), TypeError, "pairs"),
    ],
)
def test_a_bad_term_is_named(term, error, message):
    with pytest.raises(error, match=message):
        primal_dual(None, None, torch.zeros(3), [term])


@pytest.mark.parametrize("solver", [forward_backward, douglas_rachford])
def test_the_other_solvers_never_solve_for_the_prox_of_a_composed_term(solver, monkeypatch):
    blur, y, optimum = deblurring()
    monkeypatch.setattr(_variation, "by_the_dual", None)
    result = solver(losses.LeastSquares(blur, y), TV(0.02, coupled=True) + sets.Box(0, 1), 0 * y)
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-7)


def test_the_prox_of_a_sum_is_one_iteration(monkeypatch):
    x, planes = 2 * torch.randn(2, 5, 4).double(), [cp.Variable((5, 4), bounds=[-1, 1]) for _ in range(2)]
    parts = zip(planes, x.numpy(), strict=True)
    total = sum(cp.sum_squares(u - v) / 1.4 + 0.6 * coupled_variation([u]) + cp.norm1(u) / 5 for u, v in parts)
    cp.Problem(cp.Minimize(total)).solve("CLARABEL")
    monkeypatch.setattr(_variation, "by_the_dual", None)
    found = (2 * TV(0.3) + penalties.L1(0.2) + sets.Box(-1, 1)).prox(x, 0.7)
    assert_close(found, torch.stack([torch.tensor(u.value) for u in planes]), atol=2e-4, rtol=0)


def test_coupled_and_complex_total_variation():
    x, planes = torch.randn(2, 5, 4).double(), [cp.Variable((5, 4)) for _ in range(2)]
    misfit = sum(cp.sum_squares(u - v) for u, v in zip(planes, x.numpy(), strict=True)) / 2
    cp.Problem(cp.Minimize(misfit + 0.4 * coupled_variation(planes))).solve("CLARABEL")
    expected = torch.stack([torch.tensor(u.value) for u in planes])
    assert_close(TV(0.4, coupled=True).prox(x), expected, atol=2e-4, rtol=0)
    assert_close(TV(0.4).prox(torch.complex(*x)), torch.complex(*expected), atol=2e-4, rtol=0)
    assert TV()(torch.complex(*x)) == pytest.approx(float(TV(coupled=True)(x)))


COMPLEX = {
    "forward_backward": lambda f, g, x: forward_backward(f, g, x),
    "douglas_rachford": lambda f, g, x: douglas_rachford(f, g, x),
    "primal_dual": lambda f, g, x: primal_dual(f, None, x, [(g, lambda v: 1j * v)]),
    "nips": lambda f, g, x: tp.solvers.nips([f], x, g),
    "ialm": lambda f, g, x: tp.solvers.ialm(f, x, ineq=lambda v: v.abs().square().sum() - 1e3, prox=g),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_a_complex_unknown(name):
    y = torch.randn(8, dtype=torch.complex128)
    unitary = losses.LeastSquares(lambda x: torch.fft.fft(x, norm="ortho"), torch.fft.fft(y, norm="ortho"))
    result = COMPLEX[name](unitary, penalties.L1(0.5), 0 * y)
    assert_close(result.x, y.sgn() * (y.abs() - 0.5).clamp(min=0), atol=1e-4, rtol=0)


def test_a_complex_unknown_in_a_set():
    y = torch.randn(8, dtype=torch.complex128)
    f = losses.MaskedSquares(y)
    assert_close(tp.solvers.proximal_distance(f, 0 * y, sets.L2Ball()).x, y / y.norm(), atol=1e-4, rtol=0)
    assert_close(tp.solvers.nexos(f, 0 * y, sets.Sparse(2)).x, sets.Sparse(2).project(y), atol=1e-3, rtol=0)


def circular(x):
    return x + 0.5 * x.roll(1, -1) - 0.2 * x.roll(2, -2)


FUNCTIONS = {
    "diagonal": [lambda: tp.nn.Inpaint(torch.rand(6, 4)), lambda: tp.nn.Downsample(2)],
    "Fourier": [
        lambda: circular,
        lambda: lambda x: circular(x)[..., ::2, ::2],
        lambda: lambda x: torch.fft.fft2(x)[..., 1:3, :],
    ],
    "separable": [lambda: tp.nn.Blur(1.0)],
    "conjugate gradients": [lambda: nn.Conv2d(2, 3, 3, bias=False).double()],
}


@pytest.mark.parametrize("method, make", [(method, make) for method, makers in FUNCTIONS.items() for make in makers])
def test_least_squares_of_a_function_is_that_of_its_matrix(method, make):
    A, x = make(), torch.randn(1, 2, 6, 4, dtype=torch.float64)
    b = torch.randn_like(A(x))

    def flat(t):
        return (torch.view_as_real(t) if t.is_complex() else t).flatten()

    matrix = torch.autograd.functional.jacobian(lambda v: flat(A(v.view(x.shape))), x.flatten())
    loss, plain = losses.LeastSquares(A, b), losses.LeastSquares(matrix, flat(b))
    assert_close(loss(x), plain(x.flatten()))
    assert_close(loss.prox(x, 3.0).flatten(), plain.prox(x.flatten(), 3.0))
    assert loss._solver[0].method == method


def test_least_squares_follows_and_trains_a_module():
    layer, x, b = nn.Linear(4, 3, bias=False).double(), torch.randn(4).double(), torch.randn(3).double()
    loss = losses.LeastSquares(layer, b)
    for _ in range(2):
        found, expected = loss.prox(x, 0.5), losses.LeastSquares(layer.weight, b).prox(x, 0.5)
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(u[0], layer.weight)[0] for u in (found, expected)))
        layer.weight.data.mul_(2)
    assert_close(pickle.loads(pickle.dumps(loss))(x), loss(x))
