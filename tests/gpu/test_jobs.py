"""A whole small job for each main use other than training."""

import copy
import types

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from benchmarks import convex_layers, qp_layers
from tests.compress.models import correlated, error, fit, llama, mlp, project

pytestmark = pytest.mark.gpu

SPACES = {
    "sparse": tp.sets.Sparse(density=0.5),
    "2:4": tp.sets.NM(),
    "rank": tp.sets.Rank(8),
    "grid": tp.sets.Quantized(3, 16),
}


@pytest.mark.parametrize("name", SPACES)
def test_compress_shrink_save_and_load(name, device, device_dtype, tmp_path):
    model, x = mlp(32, 64, 32).to(device, device_dtype), correlated(256, 32).to(device, device_dtype)
    wanted, nearest = model(x), copy.deepcopy(model)
    project([([layer.weight], SPACES[name]) for layer in tp.nn.layers(nearest)])
    fit(model, [x], [(layer, SPACES[name]) for layer in tp.nn.layers(model)])
    assert error(model(x), wanted) < error(nearest(x), wanted)
    tp.compress.save(tp.compress.shrink(model, x), tmp_path / "file")
    loaded = tp.compress.load(mlp(32, 64, 32).to(device, device_dtype), tmp_path / "file")
    assert error(loaded(x), model(x)) < (0.02 if device_dtype == torch.bfloat16 else 1e-4)


def test_one_shot_on_a_language_model_that_stays_on_the_host(device, device_dtype):
    model, tokens = llama().to(device_dtype), torch.randint(50, (4, 8, 16))
    wanted, nearest = model(tokens[0]).logits, copy.deepcopy(model)
    project([([layer.weight], tp.sets.NM()) for layer in tp.nn.layers(nearest.model.layers)])
    fit(model, list(tokens), [(model.model.layers, tp.sets.NM())], device=device)
    assert all(p.is_cpu for p in model.parameters())
    assert error(model(tokens[0]).logits, wanted) < error(nearest(tokens[0]).logits, wanted)


def smoothed(x, sigma):
    return torch.lerp(x, tp.nn.Blur(1.0).to(x.device)(x), min(10 * sigma, 1.0))


def prior_of(name, device, dtype):
    if name == "denoiser":
        return tp.priors.Denoiser(smoothed, evaluations=6)
    if name == "generator":
        layers = nn.Unflatten(1, (1, 2, 2)), nn.Upsample(16, mode="bilinear"), nn.Sigmoid()
        return tp.priors.Generator(
            nn.Sequential(nn.Linear(4, 4), *layers).to(device, dtype), 4, restarts=1, max_iter=30
        )
    if name == "diffusion":
        signals = torch.linspace(0.9999, 0.001, 100)
        scheduler = types.SimpleNamespace(
            alphas_cumprod=signals, config=types.SimpleNamespace(prediction_type="sample")
        )
        return tp.priors.Diffusion(
            lambda x, t: smoothed(x, 1.0) / signals.to(x)[t].sqrt().view(-1, 1, 1, 1), scheduler, evaluations=6
        )
    return None


@pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
@pytest.mark.parametrize("name", ["variation", "denoiser", "generator", "diffusion"])
def test_a_restoration_beats_its_input(name, device, device_dtype):
    clean = nn.functional.interpolate(0.2 + 0.6 * torch.rand(1, 1, 2, 2), 16, mode="bilinear").to(device, device_dtype)
    y = clean + 0.1 * torch.randn(clean.shape).to(clean)
    found = tp.problems.restore(y, None, prior_of(name, device, device_dtype), 0.1).x
    assert found.dtype == device_dtype and found.device == y.device and error(found, clean) < 0.8 * error(y, clean)


@pytest.mark.parametrize("method", ["interior", "splitting", "ialm"])
def test_the_theta_number_of_a_pentagon(method, device, device_dtype):
    unit = torch.eye(5).to(device, device_dtype)
    edges = [unit[i].outer(unit[i - 1]) + unit[i - 1].outer(unit[i]) for i in range(5)]
    problem = tp.problems.SDP(-torch.ones_like(unit), [unit, *edges], torch.eye(6)[0].to(unit))
    result = tp.problems.sdp(problem, method)
    assert result.converged and result.x[0].device == unit.device
    assert result.objective == pytest.approx(-(5**0.5), rel=1e-3)


def solution_and_gradient(solve, q, device, dtype):
    q = q.to(device, dtype, copy=True).requires_grad_()
    x = solve(q, lambda t: t.to(q))
    return [t.detach().cpu().double() for t in (x, torch.autograd.grad(x[:, ::2].sum(), q)[0])]


def check_layer(solve, q, device, dtype):
    with tp.use_kernels(False):
        expected = solution_and_gradient(solve, q, "cpu", torch.float64)
    for found, wanted in zip(solution_and_gradient(solve, q, device, dtype), expected, strict=True):
        assert_close(found, wanted, atol=max(8 * torch.finfo(dtype).eps, 1e-5) * float(wanted.abs().max()), rtol=0)


@pytest.mark.parametrize("own", [False, True], ids=["shared", "each its own"])
def test_a_layer_of_quadratic_programs(own, device, device_dtype):
    x, A, b = (t.to(device_dtype).double() for t in qp_layers.instance(10, 3, 20, own, 32))
    b[:, 3:] += 0.5  # rounding leaves the polyhedra some room
    lower = qp_layers.lower_of(b, 3)

    def solve(q, put):
        return tp.problems.quadratic_program(put(torch.eye(10)), q, put(A), put(b), put(lower), True).x

    check_layer(solve, x, device, device_dtype)


def test_repeated_rows_share_their_gradient(device):
    b = torch.ones(2, dtype=torch.float64, device=device, requires_grad=True)
    u = tp.functional.project_polyhedron(b.new_tensor([3.0, 4.0]), b.new_ones(2, 2), b)
    assert_close(torch.autograd.grad(u.sum(), b)[0].tolist(), [0.5, 0.5], atol=1e-6, rtol=0)


def test_a_layer_of_cone_programs(device, device_dtype):
    layer = convex_layers.portfolios(8, 6)
    simplex, (ball, root) = layer.constraints
    Q, root, q = (t.to(device_dtype).double() for t in (layer.Q, root, layer.costs()))
    check_layer(
        lambda q, put: tp.problems.convex_program(put(Q), q, [simplex, (ball, put(root))], True).x,
        q,
        device,
        device_dtype,
    )
