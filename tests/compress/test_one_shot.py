import copy
import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.compress.models import correlated, error, mlp, transformer
from torchprox import sets
from torchprox._weights.capture.trace import Trace
from torchprox._weights.resolving import resolved
from torchprox.compress import Quantized

pytestmark = pytest.mark.usefixtures("no_grad")


def one_shot(model, batches, space, target=None, **options):
    """The report, and a copy that is only projected."""
    projected = copy.deepcopy(model)
    for constraint in resolved(target(projected) if target else projected, space):
        for weight, value in zip(constraint.weights, constraint.project(constraint.weights), strict=True):
            weight.copy_(value)
    report = tp.compress.one_shot(
        model, batches, [(target(model) if target else model, space)], progress=False, **options
    )
    assert all(constraint.holds() for constraint in resolved(target(model) if target else model, space))
    return report, projected


class Signs(sets.Set):
    convex, dim = False, -1

    def project(self, x):
        return torch.where(x >= 0, 1.0, -1.0) * x.abs().mean(-1, keepdim=True)


GRID = sets.Grid(torch.linspace(-0.3, 0.3, 7).round(decimals=1))
SPACES = [
    sets.NM(2, 4),
    sets.Sparse(density=0.2),
    sets.Sparse(3, dim=-1),
    sets.GroupSparse(density=0.5, dim=0),
    sets.GroupSparse(density=0.4, block=(2, 2)),
    sets.GroupSparse(density=0.8),
    sets.Rank(4),
    sets.RankBudget(density=0.4),
    GRID,
    Quantized(3),
    Quantized(2, group=8),
    [sets.NM(2, 4), GRID],
    [Quantized(4), sets.Sparse(density=0.4)],
    Signs(),
    sets.L2Ball(3.0),
]


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_it_beats_a_projection_on_new_inputs(space, dtype):
    model, (*batches, x) = mlp().to(dtype), correlated(5, 200, 16).to(dtype)
    wanted = model(x)
    projected = one_shot(model, iter(batches), space)[1]
    assert error(model(x), wanted) < 0.8 * error(projected(x), wanted)


def test_one_layer_against_every_support():
    layer, x = nn.Linear(8, 12, bias=False).double(), torch.randn(4000, 8).double() @ (torch.eye(8) + 0.3).double()
    y = layer(x)
    misses = [
        (x[:, s] @ torch.linalg.lstsq(x[:, s], y)[0] - y).square().sum(0) for s in itertools.combinations(range(8), 3)
    ]
    report = one_shot(layer, [x], sets.Sparse(3, dim=-1))[0]
    assert report[0]["error"] == pytest.approx(error(layer(x), y))
    assert (layer(x) - y).square().sum() <= 1.05 * torch.stack(misses).amin(0).sum()


def test_a_rank_against_the_svd_of_the_outputs():
    layer, x = nn.Linear(8, 12).double(), torch.randn(4000, 8).double() * torch.logspace(-3, 3, 8) + 5
    y = layer(x)
    one_shot(layer, [x], sets.Rank(3))
    best = float(torch.linalg.svdvals(y - y.mean(0))[3:].detach().norm())
    assert float((layer(x) - y).detach().norm()) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.Conv1d(8, 8, 3, padding="same", dilation=2, padding_mode="reflect"),
        lambda: nn.Conv2d(8, 8, (3, 2), 2, 1, groups=2),
        lambda: nn.Conv3d(8, 4, 2, bias=False),
        lambda: nn.ConvTranspose2d(8, 6, 3, 2, 1, 1, groups=2),
    ],
)
def test_the_reported_error_of_a_convolution_is_its_own(layer):
    layer = layer()
    x = correlated(30, *[6] * len(layer.kernel_size), 8).movedim(-1, 1)
    y = layer(x)
    report, projected = one_shot(layer, x.split(7), sets.NM(2, 4))
    assert report[0]["error"] == pytest.approx(error(layer(x), y), rel=1e-2)
    assert error(layer(x), y) < error(projected(x), y)


@pytest.mark.parametrize("kind", ["gpt2", "llama", "bert"])
def test_transformers_in_two_passes(kind):
    model, ids, calls = transformer(kind), torch.randint(50, (3, 8, 20)), []
    blocks = next(m for m in model.modules() if isinstance(m, nn.ModuleList))
    wanted = model.eval()(ids[0])[0]
    hook = blocks[0].register_forward_hook(lambda *_: calls.append(1))
    projected = one_shot(
        model.train(),
        [{"input_ids": b} for b in ids],
        sets.NM(2, 4),
        lambda m: next(p for p in m.modules() if isinstance(p, nn.ModuleList)),
    )[1]
    assert len(calls) == 1 + 2 * len(ids) and model.training
    hook.remove()
    assert error(model.eval()(ids[0])[0], wanted) < 0.8 * error(projected(ids[0])[0], wanted)


class Tangled(nn.Module):
    """A long skip, a layer that is called twice, one that is never called, attention, and a value left in a module."""

    def __init__(self):
        super().__init__()
        self.first, self.twice, self.tied, self.unused = (nn.Linear(16, 16) for _ in range(4))
        self.tied.weight = self.twice.weight
        self.attention, self.last = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True), nn.Linear(32, 4)

    def forward(self, x, gain):
        self.kept = self.first(x).relu_()
        hidden = self.attention(self.tied(self.twice(self.twice(self.kept).tanh())))
        return self.last(torch.cat([hidden * gain, self.kept], -1))


@pytest.mark.slow
@pytest.mark.parametrize("device", [None, "cpu"])
def test_any_model(device):
    model, batches = Tangled().eval(), [(x, 2.0) for x in correlated(4, 9, 10, 16)]
    wanted = model(*batches[0])
    with pytest.warns(UserWarning, match="never reach unused"):
        report, projected = one_shot(model, batches, sets.Sparse(density=0.4), device=device)
    assert error(model(*batches[0]), wanted) < 0.5 * error(projected(*batches[0]), wanted)
    assert {row["name"]: row["rows"] for row in report}["twice.weight"] == 3 * 360 and "never called" in str(report)


def test_skipping_finished_calls_changes_nothing(monkeypatch):
    model, batches = transformer("gpt2"), torch.randint(50, (2, 8, 20))
    twin, init = copy.deepcopy(model), Trace.__init__

    def routed(self, *args):
        init(self, *args)
        self.routes = True

    monkeypatch.setattr(Trace, "__init__", routed)
    one_shot(model, list(batches), sets.NM(2, 4), lambda m: m.transformer.h)
    monkeypatch.setattr(Trace, "replay_plan", lambda *_: (set(), set(), set()))
    one_shot(twin, list(batches), sets.NM(2, 4), lambda m: m.transformer.h)
    assert_close(model.state_dict(), twin.state_dict())


def test_experts():
    class Experts(nn.Module):
        def __init__(self):
            super().__init__()
            self.gate, self.experts = nn.Linear(16, 4), nn.ModuleList(mlp(16, 16, 16) for _ in range(4))

        def forward(self, x):
            choice, out = self.gate(x).argmax(1), torch.zeros_like(x)
            for i in choice.unique().tolist():
                out[choice == i] = self.experts[i](x[choice == i])
            return out

    model, x = Experts(), correlated(1200, 16)
    wanted = model(x)
    projected = one_shot(model, x.split(400), sets.NM(2, 4), lambda m: m.experts)[1]
    assert error(model(x), wanted) < 0.6 * error(projected(x), wanted)


@pytest.mark.parametrize("x", [torch.randn(1, 16), torch.zeros(9, 16), torch.ones(9, 16), torch.randn(3, 16) * 1e-12])
def test_too_little_to_go_on(x):
    model = mlp()
    wanted = model(x)
    projected = one_shot(model, [x], sets.NM(2, 4))[1]
    assert error(model(x), wanted) <= error(projected(x), wanted)


def test_the_model_stays_where_it_is_while_another_device_computes():
    from tests.test_calls import lazy

    model, x = mlp(8, 4, 4), correlated(50, 8)
    twin = copy.deepcopy(model)
    one_shot(model, [x], sets.Rank(2), device=lazy()(0.0).device)
    one_shot(twin, [x], sets.Rank(2))
    assert_close(model(x), twin(x), atol=1e-3, rtol=1e-3)


def test_an_interrupt_leaves_the_model_as_it_was():
    model = mlp()
    before, keys = copy.deepcopy(model.state_dict()), [set(vars(m)) for m in model.modules()]

    def interrupt(_, args):
        if not model[0].weight.all():
            raise KeyboardInterrupt

    with model[2].register_forward_pre_hook(interrupt), pytest.raises(KeyboardInterrupt):
        tp.compress.one_shot(model, [correlated(50, 16)], [(model, sets.NM(2, 4))], progress=False)
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert keys == [set(vars(m)) for m in model.modules()] and model.training


def test_bad_input_changes_nothing():
    model, gpt, x = mlp(), transformer("gpt2"), torch.randn(4, 16)
    before, pattern = copy.deepcopy(model.state_dict()), [(model, sets.NM(2, 4))]
    for arguments, message in [
        ((model, [], pattern), "at least one batch"),
        ((model, [x, x * torch.nan], pattern), "NaN"),
        ((model, [x * torch.inf], pattern), "must be finite"),
        ((model, [x], [(mlp(), sets.NM(2, 4))]), "not a parameter of the model"),
        (
            (model, [x], [(model[0], sets.NM(2, 5)), (model[2:], sets.NM(2, 7))]),
            "(?s)out_features=32.*2.weight.*4.weight",
        ),
        ((model, [x], [(model, [sets.NM(2, 4), sets.Binary(-1, 1)])]), "must hold zero"),
        ((gpt, [x], [(gpt, sets.NM(2, 4))]), "lm_head.weight is tied"),
    ]:
        with pytest.raises(ValueError, match=message):
            tp.compress.one_shot(*arguments, progress=False)
    assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_two_of_four_survives_the_packing_of_semi_structured_tensors():
    from torch.sparse import _semi_structured_conversions as packing

    layer = nn.Linear(64, 64).half()
    one_shot(layer, [correlated(99, 64).half()], sets.NM(2, 4))
    packed = packing.sparse_semi_structured_from_dense_cutlass(layer.weight.data)
    assert layer.weight.is_contiguous() and torch.equal(
        packing.sparse_semi_structured_to_dense_cutlass(*packed), layer.weight
    )


def test_a_unit_that_hardly_fires_in_the_batches_gets_no_huge_weight():
    model, x = nn.Sequential(nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 16)), torch.randn(60, 32)
    model[0].bias.data[0] -= model[0](x).detach()[:, 0].max() - 1e-3
    one_shot(model, [x], sets.NM(), lambda model: model[2])
    assert model[2].weight.abs().max() < 1  # they start under 0.2


def test_inputs_in_small_units_are_fitted_as_the_others_are():
    layer, x, units = nn.Linear(32, 16), correlated(200, 32), torch.ones(32).index_fill(0, torch.arange(8), 1e-4)
    scaled = copy.deepcopy(layer)
    scaled.weight.data /= units
    one_shot(layer, [x], sets.NM())
    one_shot(scaled, [x * units], sets.NM())
    assert error(scaled(x * units), layer(x)) < 0.01


@pytest.mark.parametrize("progress", [None, True])
def test_a_log_file_gets_a_bar_only_on_request(progress, capsys):
    layer = torch.nn.Linear(8, 4)
    tp.compress.one_shot(layer, [torch.randn(64, 8)], [(layer, sets.NM(2, 4))], progress=progress)
    assert ("one_shot" in capsys.readouterr().err) == bool(progress)
