"""What every operator must do."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchprox as tp
from tests.operators.registry import CASES, gap, relaxed

BASES = {"Set", "SupportSet"}


def over(keep=lambda case: True):
    chosen = {name: case for name, case in CASES.items() if keep(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def over_both_paths(keep=lambda case: True):
    """Every case, and those that reach a kernel once more without it."""
    words = "L1Ball", "Simplex", "BoxHyperplane", "Monotone", "Sparse", "NM", "Linf", "SortedL1", "TotalVariation"
    again = [name for name in CASES if name.endswith(words) or name in ("Fantope", "LowRankNorm-squared")]
    pairs = [
        pytest.param(CASES[n], on, id=n + "-torch" * (not on)) for ns, on in ((CASES, True), (again, False)) for n in ns
    ]
    pairs = [pair for pair in pairs if keep(pair.values[0])]
    return pytest.mark.parametrize(("case", "both_paths"), pairs, indirect=["both_paths"])


def draw(case, *batch, dtype=torch.float64):
    return torch.randn(*batch, *case.shape, dtype=dtype)


def test_no_operator_can_skip_the_registry():
    tested = {kind for case in CASES.values() for kind in type(case.op).__mro__[:2] if kind.__name__[0] != "_"}
    named = {name.split("-")[0] for name in CASES}
    for module in (tp.sets, tp.penalties, tp.losses, tp.calculus):
        assert {name for name in module.__all__ if name not in named or getattr(module, name) not in tested} <= BASES


@over(lambda case: case.op.convex)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_convex_prox_matches_cvxpy(case):

    u, x, step = cp.Variable(case.shape), draw(case), 0.7
    model = case.reference(u)
    cost, rules = (
        model if isinstance(model, tuple) else (cp.Constant(0), model) if isinstance(model, list) else (model, [])
    )
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(u - x.numpy()) / (2 * step)), rules)
    problem.solve(cp.SCS, eps=1e-11, max_iters=50_000)
    for kernels in (True, False):
        with tp.use_kernels(kernels):
            found = case.op.prox(x, step)
        assert_close(found.numpy(), u.value, atol=1e-6, rtol=0)
        assert float(case.op(found)) == pytest.approx(
            problem.solution.opt_val - gap(u.value, x.numpy(), step), abs=1e-6
        )


@over(lambda case: not case.op.convex)
def test_a_nonconvex_prox_matches_brute_force(case):
    for step in (0.3, 2.5, 5.0):
        x = draw(case) * step**0.5
        found = case.op.prox(x, step)
        objective = case.op(found) + (found - x).square().sum() / (2 * step)
        least = case.reference(x.numpy(), step)
        if case.searches:  # within twice the least distance
            assert least - 1e-9 <= objective <= 4 * least
        else:
            assert float(objective) == pytest.approx(least, abs=1e-5)


@over(lambda case: case.op.convex)
@settings(max_examples=2)
@given(seed=st.integers(0, 1000), step=st.floats(0.1, 5))
def test_firmly_nonexpansive_with_a_subgradient(case, seed, step):
    """p is the prox exactly when q = (x − p)/step is a subgradient there: ⟨u, q⟩ − g(u) is largest at u = p."""
    torch.manual_seed(seed)
    x, y = draw(case, 2)
    p, u = case.op.prox(x, step), case.op.prox(y, step)
    assert (p - u).square().sum() <= ((p - u) * (x - y)).sum() + 1e-7
    q = (x - p) / step
    assert (u * q).sum() - case.op(u) <= (p * q).sum() - case.op(p) + 1e-6


@pytest.mark.mostly_slow(every=5)
@over()
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_four_float_types_at_any_scale(case, scale):
    for dtype in (torch.float64, torch.float32, torch.bfloat16, torch.float16):
        x = (draw(case) * (min(max(scale, 1e-3), 1e3) if dtype == torch.float16 else scale)).to(dtype)
        before, rng, op = x.clone(), torch.get_rng_state(), relaxed(case.op, dtype)
        found = op.prox(x, 0.7)
        assert found.dtype == dtype and torch.equal(x, before) and torch.equal(rng, torch.get_rng_state())
        exact, eps = op.prox(x.double(), 0.7), max(torch.finfo(dtype).eps, 2e-5 if case.closed else 3e-4)
        if case.searches:  # another dtype has other scales to choose from, and may end at another point as near
            assert (found - x.double()).norm() <= 1.1 * (exact - x).norm() + eps * x.double().norm()
        else:
            assert_close(found.double(), exact, rtol=0, atol=eps * float(x.double().norm() + exact.norm()))
        if isinstance(op, tp.sets.Set):
            assert op.contains(found)
            assert_close(op.project(found).double(), found.double(), rtol=0, atol=eps * float(exact.norm()) + 1e-7)


@over()
def test_batches_vmap_and_strides_equal_a_loop(case):
    x = draw(case, 3)
    steps = torch.tensor([0.2, 0.7, 3.0], dtype=x.dtype)
    looped = torch.stack([case.op.prox(point, float(step)) for point, step in zip(x, steps, strict=True)])
    close = {"atol": 1e-12 if case.closed else 1e-6, "rtol": 0}
    if not case.searches:
        assert_close(torch.vmap(case.op.prox)(x, steps), looped, **close)
    assert_close(case.op.prox(torch.stack([x[1], x[1]], -1)[..., 0], 0.7), looped[1], **close)
    assert_close(copy.deepcopy(case.op).prox(x[1].numpy(), 0.7), looped[1], **close)
    if case.batched:
        assert_close(case.op.prox(x, steps.view(3, *[1] * len(case.shape))), looped, **close)
        assert_close(case.op(looped).sum(), sum(map(case.op, looped)))


@over_both_paths(lambda case: not case.searches)
def test_gradients_in_the_point_and_the_step(case, both_paths):
    x, step = draw(case).requires_grad_(), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    loose = {} if case.closed else {"eps": 1e-4, "atol": 1e-3}
    assert torch.autograd.gradcheck(case.op.prox, (x, step), fast_mode=True, **loose)
    weights = draw(case)
    direct, mapped = case.op.prox(x, 0.7), torch.vmap(lambda v: case.op.prox(v, 0.7))(x[None])[0]
    assert_close(*(torch.autograd.grad(out, x, weights)[0] for out in (mapped, direct)), atol=1e-5, rtol=0)


@over(lambda case: not case.searches)
def test_zeros_have_a_finite_result_and_gradient(case):
    x = torch.zeros(case.shape, dtype=torch.float64, requires_grad=True)
    found = case.op.prox(x, 0.7)
    assert case.op(found).isfinite() and torch.autograd.grad(found.sum(), x)[0].isfinite().all()


@over_both_paths()
def test_a_nan_marks_its_own_point(case, both_paths):
    x = draw(case, 2)
    clean = case.op.prox(x[1], 0.7)
    x[0].view(-1)[-1] = torch.nan
    found = case.op.prox(x, 0.7) if case.batched else torch.stack([case.op.prox(point, 0.7) for point in x])
    whole = not (
        case.by_rows or case.op.separable or isinstance(case.op, (tp.calculus.Blockwise, tp.penalties.GroupLasso))
    )
    assert found[0].isnan().all() if whole else found[0].view(-1)[-1].isnan()
    assert_close(found[1], clean, atol=1e-6, rtol=0)
    assert not case.op(x[0]).isfinite()


@over_both_paths()
def test_empty_and_size_one_input(case, both_paths):
    shapes = [(0, *case.shape), (1, *case.shape)] * case.batched
    shapes += [(0,) * len(case.shape), (1,) * len(case.shape)] * (not case.sized)
    for shape in shapes:
        found = case.op.prox(torch.randn(shape, dtype=torch.float64), 0.7)
        assert found.shape == shape and (found.numel() == 0 or case.op(found).isfinite().all())


@over()
def test_complex_input_has_its_meaning_or_is_refused(case):
    x = draw(case)
    if not case.complex:
        with (
            pytest.raises(TypeError, match="real")
            if "FromProjection" not in repr(case.op)
            else pytest.raises(Exception)
        ):  # noqa: B017
            case.op.prox(x + 1j, 0.7)
        return
    assert_close(case.op.prox(x + 0j, 0.7), case.op.prox(x, 0.7) + 0j, atol=1e-7, rtol=0)
    z, other = draw(case, 2, dtype=torch.complex128)
    found = case.op.prox(z, 0.7)
    rivals = [case.op.prox(z + size * other, 0.7) for size in (1e-2, -1e-2, 1.0)]
    objectives = [float(case.op(u) + (u - z).abs().square().sum() / 1.4) for u in (found, *rivals)]
    assert np.isfinite(objectives[0]) and objectives[0] <= min(objectives) + 1e-8
