"""Steps whose passes are compiled, and the threshold that large models track."""

import copy
import gc
import warnings

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from benchmarks._counting import Counts, as_on_a_device
from torchprox import sets
from torchprox._core import fusion
from torchprox.optim._rules import global_cut

SPARSE = sets.Sparse(density=0.2)
STEPS = 40
pytestmark = pytest.mark.filterwarnings("error:the compiled step")


def distance(space, method="latent"):
    def make(weights, fused):
        inner = torch.optim.Adam(weights, 0.01)
        return tp.optim.ProximalDistance(inner, [(weights, space)], STEPS, method=method, fused=fused)

    return make


MAKERS = {
    "sparse": distance(SPARSE),
    "2:4": distance(sets.NM()),
    "2:4 down the columns": distance(sets.NM(dim=0)),
    "3:8": distance(sets.NM(3, 8)),
    "mask": distance(SPARSE, "mask"),
    "4 bits": distance(sets.Quantized(4, 8)),
    "signs": distance(sets.Signs()),
    "levels": distance(sets.Binary(-0.1, 0.1)),
    "ProxAdam": lambda w, fused: tp.optim.ProxAdam(w, 0.01, tp.penalties.L1(0.1), weight_decay=0.1, fused=fused),
    "ProxAdam, a budget": lambda w, fused: tp.optim.ProxAdam(w, 0.01, SPARSE, fused=fused),
    "NIPS": lambda w, fused: tp.optim.NIPS(w, 0.01, [tp.penalties.L1(0.1), sets.Box(-0.2, 0.2)], fused=fused),
}


PASSES = [value for value in gc.get_objects() if type(value) is fusion.Pass]


@pytest.fixture(autouse=True)
def afresh(monkeypatch):
    """No compilation and no failure carries over, and small models track their threshold."""
    monkeypatch.setattr(fusion, "_failed", set())
    monkeypatch.setattr(global_cut, "TRACKED_FROM", 0)
    for function in PASSES:
        monkeypatch.setattr(function, "_compiled", {})


@pytest.fixture
def graphs(monkeypatch):
    """Traces as the compiler does, but writes no kernels. Lists the graphs."""
    found, real = [], torch.compile

    def backend(graph, inputs):
        found.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda f, options, **rest: real(f, backend=backend, fullgraph=True, **rest))
    return found


def start(name, fused, dtype=torch.float64, shapes=((32, 64), (48, 32), (16, 16, 2, 4)), device="cpu"):
    source = torch.Generator().manual_seed(0)
    weights = [(0.1 * torch.randn(shape, generator=source)).to(device, dtype).requires_grad_() for shape in shapes]
    return weights, MAKERS[name](weights, fused)


def train(weights, optimizer, steps):
    for step in steps:
        source = torch.Generator().manual_seed(step + 1)
        for w in weights:
            w.grad = w.detach() + torch.randn(w.shape, generator=source).to(w)
        optimizer.param_groups[0]["lr"] = 0.01 * 0.97**step
        optimizer.step()
    return torch.cat([w.detach().reshape(-1) for w in weights])


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("name", MAKERS)
def test_traced_passes_take_the_plain_steps_and_serve_every_layer(name, graphs):
    with as_on_a_device():
        assert_close(train(*start(name, True), range(STEPS + 2)), train(*start(name, False), range(STEPS + 2)))
        count = len(graphs)
        train(*start(name, True, shapes=[(16 * i, 64) for i in range(2, 6)] + [(64, 64)]), range(STEPS))
    assert count and len(graphs) <= count + 3  # the cut through more entries takes histograms


def test_the_default_compiles_nothing_on_the_cpu(graphs):
    train(*start("sparse", None), range(3))
    assert not graphs


@pytest.mark.parametrize(
    "name", [name if name == "NIPS" else pytest.param(name, marks=pytest.mark.slow) for name in MAKERS]
)
def test_compiled_kernels_take_the_plain_steps(name):
    with as_on_a_device():
        assert_close(train(*start(name, True), range(STEPS)), train(*start(name, False), range(STEPS)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparse", "2:4", "4 bits"])
def test_compiled_kernels_under_a_closure_and_on_the_host(name):
    def run(fused):
        weights, optimizer = start(name, fused)
        weights[2].data = weights[2].data.contiguous(memory_format=torch.channels_last)

        def closure():
            for w in weights[1:]:  # the first has no gradient
                w.grad = w.detach() - torch.linspace(-1, 1, w.numel(), dtype=w.dtype).view(w.shape).sin()

        for _ in range(STEPS):
            optimizer.step(closure)
        return weights

    with tp.use_kernels(False):
        assert_close(run(True), run(False))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", ["sparse", "2:4", "4 bits"])
def test_a_compiled_run_resumes_bit_for_bit_and_lands(name, dtype):
    with as_on_a_device():
        first, second = start(name, True, dtype), start(name, True, dtype)
        train(*first, range(12))
        second[1].load_state_dict(copy.deepcopy(first[1].state_dict()))
        for new, old in zip(second[0], first[0], strict=True):
            new.data.copy_(old)
        assert torch.equal(train(*first, range(12, STEPS)), train(*second, range(12, STEPS)))
    assert all(row["distance"] == 0 for row in first[1].report())


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["sparse", "2:4", "4 bits", "ProxAdam"])
def test_compiled_kernels_on_cuda(name):
    with tp.use_kernels(False):
        expected = train(*start(name, False), range(STEPS))
    assert_close(train(*start(name, None, device="cuda"), range(STEPS)).cpu(), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.gpu
@pytest.mark.parametrize("space", [SPARSE, sets.L1Ball(4000.0), sets.NM(), sets.Quantized(4, 128)], ids=str)
def test_compiled_kernels_for_large_layers_on_cuda(space, monkeypatch):
    monkeypatch.setitem(MAKERS, "large", distance(space, "auto" if space.convex else "latent"))
    runs = (start("large", fused, shapes=[(512, 512), (1024, 384)] * 2, device="cuda") for fused in (None, False))
    assert_close(*(train(*run, range(STEPS)) for run in runs), rtol=1e-5, atol=1e-6)


def broken(function, **options):
    raise RuntimeError("no compiler")


def wrong(function, **options):
    def call(first, *rest):
        result = function(first, *rest)
        first += 1
        return result

    return call


@pytest.mark.parametrize("compiler", [broken, wrong])
@pytest.mark.parametrize("name", ["sparse", "4 bits", "ProxAdam"])
def test_a_bad_compiler_gets_one_warning_and_changes_nothing(name, compiler, monkeypatch):
    monkeypatch.setattr(torch, "compile", compiler)
    with tp.use_kernels(False), warnings.catch_warnings(record=True, action="always") as caught:
        assert_close(train(*start(name, True), range(5)), train(*start(name, False), range(5)))
    assert ["plain torch" in str(warning.message) for warning in caught] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparse", "2:4"])
@pytest.mark.parametrize("fused, through_data", [(True, True), (True, False), (False, False)])
def test_an_edit_on_a_device_outlasts_the_next_step(name, fused, through_data, graphs):
    with as_on_a_device():
        weights, optimizer = start(name, fused)
        train(weights, optimizer, range(25))
        entries = (weights[0].data if through_data else weights[0].detach()).view(-1)
        dropped, kept = (entries == 0).nonzero()[0], entries.abs().argmax()
        entries[dropped], entries[kept] = 7.0, 0.0
        train(weights, optimizer, [25])
    assert entries[dropped] == pytest.approx(7.0, abs=0.05) and entries[kept].abs() < 0.05


STARTS = {
    "normal": lambda i, x: x,
    "heavy tails": lambda i, x: x * (20 * x).exp(),
    "tiny": lambda i, x: 1e-6 * x,
    "a layer of zeros": lambda i, x: x * (i > 0),
    "a small layer": lambda i, x: x * (1 if i else 1e-3),
    "bfloat16": lambda i, x: x.bfloat16(),
}


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("density", [0.3, 0.01])
@pytest.mark.parametrize("kind", STARTS)
def test_the_tracked_threshold_keeps_as_many_weights_as_the_exact_one(kind, density, monkeypatch):
    def counts():
        source, found = torch.Generator().manual_seed(0), []
        weights = [STARTS[kind](i, 0.1 * torch.randn(128, 128, generator=source)).requires_grad_() for i in range(3)]
        inner = torch.optim.Adam(weights, 0.01 * float(weights[1].detach().abs().median()))
        optimizer = tp.optim.ProximalDistance(inner, [(weights, sets.Sparse(density=density))], 100, method="latent")
        for step in range(90):
            for w in weights:
                w.grad = torch.randn(w.shape, generator=source).to(w)
                w.detach().mul_(5) if step == 60 else None
            optimizer.step()
            found.append([int(w.count_nonzero()) for w in weights])
        return torch.tensor(found).double()

    with as_on_a_device():
        tracked = counts()
        monkeypatch.setattr(global_cut, "TRACKED_FROM", 1e9)
        exact = counts()
    # bfloat16 has many ties at the cut, and heavy tails have few entries near it.
    allowed = 0.1 if kind in ("bfloat16", "heavy tails") else 0.03
    assert_close(tracked[:, 1:].sum(1), exact[:, 1:].sum(1), rtol=allowed, atol=0)
    assert tracked[-1].sum() == round(density * 3 * 128**2)
    assert tracked[10:, 0].min() >= 0.9 * exact[10:, 0].min() > 0  # the first layer may be down to its floor


@pytest.mark.slow
def test_a_run_that_is_compiled_or_watched_takes_the_same_steps(monkeypatch):
    real = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, options, **rest: real(f, backend="eager", **rest))
    expected = train(*start("sparse", True), range(4))
    with Counts():
        assert_close(train(*start("sparse", True), range(4)), expected)
    weights, optimizer = start("sparse", True)
    optimizer.step = torch._dynamo.optimize("eager")(optimizer.step)
    assert_close(train(weights, optimizer, range(4)), expected)


@pytest.mark.parametrize("name", ["sparse", "2:4"])
def test_the_cpu_kernels_resume_bit_for_bit(name):
    first, second = start(name, None, torch.float32), start(name, None, torch.float32)
    train(*first, range(22))
    second[1].load_state_dict(copy.deepcopy(first[1].state_dict()))
    for new, old in zip(second[0], first[0], strict=True):
        new.data.copy_(old)
    assert torch.equal(train(*first, range(22, 30)), train(*second, range(22, 30)))


def test_fused_must_be_a_flag():
    for name in ("sparse", "ProxAdam", "NIPS"):
        with pytest.raises(TypeError, match="fused must be True, False or None, got 'yes'"):
            start(name, "yes")
