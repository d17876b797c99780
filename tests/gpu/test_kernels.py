"""Triton's kernels against plain torch in float64, on the inputs that are hardest for them."""

import math

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchprox as tp
from tests.kernels.inputs import INPUTS
from torchprox import functional as P
from torchprox._core.points import promote, row_norms
from torchprox._weights import selection
from torchprox.linalg._decompositions import eigh

pytestmark = pytest.mark.gpu

SHORT = [(7, 1), (700, 4), (9, 33), (3, 2000)]
LONG = [(2, 40_000), (1, 140_001)]  # one program streams each of the first; two share the second


def falling(x):
    return torch.linspace(1, 0, x.shape[1], dtype=torch.float64)


def alternating(x):
    return (torch.arange(x.shape[1]) % 3 - 1) * 1.5 + (x.shape[1] == 1)


MAPS = {
    "simplex": lambda x: P.project_simplex(x, 1.0, 1),
    "ball": lambda x: P.project_l1_ball(x, 1.0, 1),
    "wide ball": lambda x: P.project_l1_ball(x, x.shape[1] / 4, 1),
    "capped": lambda x: P.project_capped_simplex(x, x.shape[1] / 8, 0.5, 1),
    "knapsack": lambda x: P.project_box_hyperplane(x, alternating(x), 0.25, -1.0, None, 1),
    "top": lambda x: P.project_sparse(x, x.shape[1] // 3 + 1, 1),
    "rising": lambda x: P.project_monotone(x, True, 1),
    "falling": lambda x: P.project_monotone(x, False, 1),
    "variation": lambda x: P.prox_total_variation(x, 0.5, 1),
    "sorted": lambda x: P.prox_sorted_l1(x, 0.5, falling(x), 1),
}
CHAINS = "rising", "falling", "variation", "sorted"
OFFSET_FREE = "simplex", "ball", "capped"  # their error does not grow with the input


def reference(function, *inputs):
    with tp.use_kernels(False):
        return function(*(x.detach().cpu().double().requires_grad_(x.requires_grad) for x in inputs))


def check(name, x):
    """Within some roundings of the largest entry that matters, and one rounding to a half type."""
    found, expected = MAPS[name](x), reference(MAPS[name], x)
    assert found.dtype == x.dtype and found.device == x.device
    sizes = expected if name in OFFSET_FREE else torch.cat([expected, x.cpu().double()], 1)
    largest = sizes.nan_to_num(0.0, 0.0, 0.0).abs().amax(1, keepdim=True).clamp(min=1e-30)
    largest = largest.clamp(min=1) if name == "knapsack" else largest  # the reference rounds at the size of the bound
    eps = torch.finfo(torch.promote_types(x.dtype, torch.float32)).eps
    rounding = {"atol": (64 if name in CHAINS else 16) * eps, "rtol": torch.finfo(x.dtype).eps}
    assert_close(found.cpu().double() / largest, expected / largest, **rounding, equal_nan=True)
    return found


@pytest.mark.parametrize("name", MAPS)
def test_short_rows(name, device, device_dtype):
    for count, width in SHORT[:3] if name in CHAINS and device.type == "cpu" else SHORT:
        check(name, torch.cat([draw((count, width)) for draw in INPUTS.values()]).to(device, device_dtype))


@pytest.mark.parametrize("name", [name for name in MAPS if name not in CHAINS])
@pytest.mark.parametrize("shape", LONG, ids=str)
@pytest.mark.parametrize("kind", ["gaussian", "nearly equal", "ties", "one spike"])
def test_long_rows(name, shape, kind, device, device_dtype):
    check(name, INPUTS[kind](shape).to(device, device_dtype))


@pytest.mark.parametrize("shape", [(3, 2000), *LONG], ids=str)
def test_a_simplex_sums_to_its_radius_in_float32(shape, device):
    for kind in ("nearly equal", "one spike", "tiny"):
        found = P.project_simplex(INPUTS[kind](shape).to(device), dim=1)
        assert_close(found.double().sum(1), found.new_ones(len(found)).double(), rtol=0, atol=1e-6)


def test_a_shared_row_is_finished_after_its_last_shared_sweep(device, monkeypatch):
    monkeypatch.setattr("torchprox._kernels.cuda._shared_rows.SHARED_SWEEPS", 1)
    check("wide ball", torch.randn(LONG[1]).to(device))


@pytest.mark.parametrize("name", ["simplex", "capped"])
@pytest.mark.parametrize("offset", [-2000.0, 1e6, 1e30])
def test_an_offset_costs_no_digits(name, offset, device):
    x = offset + 3 * torch.randn(20, 64)
    assert_close(MAPS[name](x.to(device)).cpu().double(), reference(MAPS[name], x - x[:, :1]), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", MAPS)
def test_nan_and_infinities(name, device, device_dtype):
    shapes = [(5, 40), (5, 33_000), (1, 140_001)][: 3 if name in ("simplex", "ball", "top") else 1]
    for shape in shapes:
        x = torch.randn(shape)
        x[-1, -3] = math.nan
        if len(x) > 1:
            x[1, 17], x[2, 17], x[3, ::2] = math.inf, -math.inf, -math.inf
        if name == "knapsack":  # with no upper bound, and entries that the equation leaves out, inf has no projection
            x = x[[0, 4]]
        assert check(name, x.to(device, device_dtype))[-1].isnan().all()


@pytest.mark.parametrize("name", MAPS)
def test_strides_and_empty_batches(name, device):
    x = torch.randn(24, 12).to(device)
    for view in (x.T, x[::2, 1:], x[:1].expand(5, -1)):
        assert torch.equal(MAPS[name](view), MAPS[name](view.contiguous()))
    assert MAPS[name](x[:0]).shape == (0, 12)


@pytest.mark.parametrize("name", MAPS)
def test_gradients(name, device, device_dtype):
    for shape in [(9, 33)] + LONG * (name == "wide ball") + LONG[:1] * (name == "capped"):
        x, pull = (torch.randn(shape).to(device, device_dtype) for _ in range(2))
        x[0] *= 1e-3 if shape[0] > 1 else 1  # inside the ball

        def gradient(x, pull):
            return torch.autograd.grad(MAPS[name](x), x, pull)[0]

        found, expected = gradient(x.requires_grad_(), pull), reference(gradient, x, pull)
        is_near = (found.cpu() - expected).abs() <= 1e-4 + 4 * torch.finfo(device_dtype).eps * expected.abs()
        assert is_near.double().mean() >= (0.97 if device_dtype == torch.bfloat16 else 0.9999)  # it has many ties


@pytest.mark.parametrize("learned", ["total", "all"])
def test_gradients_of_a_box_and_a_hyperplane_to_the_second_order(learned, device):
    x, a, b, low, high = (torch.rand(shape).double().to(device) for shape in ((3, 5), 5, (3, 1), 5, (3, 5)))
    inputs = [t.requires_grad_(i in (0, 2) or learned == "all") for i, t in enumerate((3 * x, a, b / 4, -low, high))]
    assert torch.autograd.gradcheck(lambda *t: P.project_box_hyperplane(*t, 1), inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda *t: P.project_box_hyperplane(*t, 1), inputs, fast_mode=True)


def test_an_empty_set_is_refused_or_gives_nan(device):
    x = torch.randn(2, 10).to(device)
    with pytest.raises(ValueError, match="empty"):
        P.project_capped_simplex(x, 2.0, 0.1, 1)
    found = P.project_capped_simplex(x, torch.tensor([[1.0], [2.0]]).to(device), 0.1, 1)
    assert_close(found.cpu(), torch.tensor([[0.1], [math.nan]]).expand(2, 10), equal_nan=True)


@pytest.mark.parametrize("n, m, width", [(2, 4, 8), (2, 4, 4100), (1, 3, 33), (5, 16, 64), (7, 32, 96)])
def test_n_of_m_is_a_stable_sort(n, m, width, device, device_dtype):
    x = torch.randint(-3, 4, (11, width)).to(device_dtype)
    kept = x.view(-1, m).abs().sort(descending=True, stable=True).indices[:, :n]
    expected = torch.zeros_like(x).view(-1, m).scatter(1, kept, x.view(-1, m).gather(1, kept)).view_as(x)
    x[3, -1], expected[3] = math.nan, math.nan
    assert_close(P.project_nm(x.to(device), n, m).cpu(), expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "space", [tp.sets.Quantized(3, 16), tp.sets.Signs(), [tp.sets.NM(), tp.sets.Quantized(4)]], ids=str
)
def test_a_grid_is_fitted_as_well_as_in_plain_torch(space, device):
    from tests.compress.models import correlated, error, fit, mlp

    def fitted(device):
        torch.manual_seed(0)
        model, x = mlp(80, 150).to(device), correlated(400, 80).to(device)
        wanted = model(x)
        fit(model, [x], [(model, space)])
        return error(model(x), wanted)

    with tp.use_kernels(False):
        expected = fitted("cpu")
    assert fitted(device) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("name", MAPS)
def test_under_torch_compile(name, device):
    torch.compiler.reset()
    x, pull = torch.randn(5, 12).to(device).requires_grad_(), torch.randn(5, 12).to(device)
    compiled = torch.compile(MAPS[name], fullgraph=True, backend="inductor" if x.is_cuda else "aot_eager")
    assert_close(*((y, torch.autograd.grad(y, x, pull)[0]) for y in (compiled(x), MAPS[name](x))))


def test_norms_and_their_balls_at_any_scale(device, device_dtype):
    x = (torch.randn(5, 37) * torch.tensor([0.0, 1e-30, 0.01, 1.0, 1e30])[:, None]).to(device_dtype)
    norms = x.double().norm(dim=1, keepdim=True)
    found = P.project_l2_ball(x.to(device), dim=1)
    assert_close(found.cpu(), (x / norms.clamp(min=1)).to(device_dtype), atol=0, rtol=8 * torch.finfo(device_dtype).eps)
    assert_close(row_norms(promote(x.to(device))).cpu().double(), norms, atol=0, rtol=1e-6)


@pytest.mark.parametrize("side", [1, 3, 8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_small_eigendecompositions(side, dtype, device):
    x = torch.randn(50, side, side, dtype=dtype)
    x = x + x.mT
    x[0], x[1], x[2], x[3] = 0, 1, torch.eye(side) + 1e-7 * x[2], 1e30 * x[3]
    values, vectors = (part.cpu() for part in eigh(x.to(device)))
    sizes, near = x.abs().amax((1, 2), keepdim=True).clamp(min=1), {"atol": 40 * torch.finfo(dtype).eps, "rtol": 0}
    assert_close((vectors * values[:, None]) @ vectors.mT / sizes, x / sizes, **near)
    assert_close(vectors.mT @ vectors, torch.eye(side, dtype=dtype).expand_as(x), **near)
    assert (values.diff() >= 0).all()


@pytest.mark.parametrize("name", ["capped", "top", "variation", "sorted"])
def test_forward_mode_loses_no_tangent(name, device):
    x, tangent = torch.randn(2, 3, 6, dtype=torch.float64).to(device)
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(MAPS[name](forward_ad.make_dual(x, tangent))).tangent
    assert_close(found, (MAPS[name](x + 1e-7 * tangent) - MAPS[name](x)) / 1e-7, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "bits, group, inputs", [(4, 32, 160), (4, 64, 192), (4, 128, 640), (8, None, 203), (3, None, 203)]
)
def test_a_packed_layer_is_its_dense_weight(bits, group, inputs, device, device_dtype):
    space = tp.sets.Quantized(bits, group)
    layer = torch.nn.Linear(inputs, 48 if group else 45).to(device_dtype).requires_grad_(False)
    layer.weight.copy_(space.project(layer.weight))
    packed = tp.compress.QuantizedLinear(layer).to(device)
    for count in (1, 3, 40):
        x = torch.randn(count, layer.in_features).to(device_dtype)
        expected = x.double() @ layer.weight.double().T + layer.bias.double()
        assert_close(packed(x.to(device)).cpu().double(), expected, rtol=0, atol=32 * torch.finfo(device_dtype).eps)


@pytest.mark.parametrize("many", [0, 1e9], ids=["wide digits", "narrow digits"])
@pytest.mark.parametrize("kind", ["gaussian", "ties", "one spike"])
def test_one_cut_through_many_tensors(kind, many, device, device_dtype, monkeypatch):
    monkeypatch.setattr(selection, "MANY", many)
    x = INPUTS[kind]((3, 5001)).relu().to(device_dtype)
    for k in (1, 4000, 15_000):
        found = selection.kth_largest(list(x.to(device)), torch.tensor(k, device=device))
        assert float(found) == float(x.flatten().sort(descending=True).values[k - 1])
