"""Models of many tensors, which the optimizers go through a few at a time, on any devices and without reading back."""

import copy

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torchprox as tp
from tests.calls import lazy
from torchprox._weights import batches, selection
from torchprox._weights.operators import prox_parameters

SHAPES = [(90, 70), (0, 3), (5000,), (), (40, 30, 2, 2), (70, 60)]
DRAWS = {
    "normal": lambda x: x,
    "ties": lambda x: (2 * x).round(),
    "zeros": lambda x: 0 * x,
    "far out": lambda x: 1e6 + x,
    "tiny": lambda x: 1e-30 * x,
    "all scales": lambda x: x * (10 * x).exp(),
    "one NaN": lambda x: x + torch.nan if not x.ndim else x,
}


@pytest.fixture
def deep(monkeypatch):
    return lambda: monkeypatch.setattr(batches, "FEW", 0)


def joined(tensors):
    return torch.cat([t.detach().reshape(-1).cpu() for t in tensors])


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize(
    "dtype, many", [(torch.float32, 1e9), (torch.float32, 0), (torch.float64, 1e9), (torch.float64, 0)]
)
@pytest.mark.parametrize("draw", DRAWS)
def test_a_shared_cut_is_that_of_the_sorted_vector(both_paths, draw, dtype, many, deep, monkeypatch):
    deep(), monkeypatch.setattr(selection, "MANY", many)
    points = [DRAWS[draw](torch.randn(shape, dtype=dtype)) for shape in SHAPES]
    x, eps = joined(points), torch.finfo(dtype).eps
    assert not selection.is_small(points)
    spoiled = torch.nan if x.isnan().any() else 1.0
    for k in (0, 1, 777, len(x) - 1, len(x)):
        kept = x.abs().sort(descending=True, stable=True).indices[:k]
        expected = torch.zeros_like(x).index_copy(0, kept, x[kept]) * spoiled
        assert_close(joined(prox_parameters(tp.sets.Sparse(k), points, 1.0)), expected, rtol=0, atol=0, equal_nan=True)
    for share in (0.0, 1e-9, 1e-3, 0.7, 1.1):
        radius = share * float(x.double().nan_to_num().abs().sum())
        with tp.use_kernels(False):
            expected = tp.functional.project_l1_ball(x.double(), radius)
        found = joined(prox_parameters(tp.sets.L1Ball(radius), points, 1.0)).double()
        assert_close(found, expected, rtol=0, atol=16 * eps * expected.nan_to_num().abs().max(), equal_nan=True)
        rest = joined(prox_parameters(tp.penalties.Linf(2.0), points, radius / 2)).double()
        assert_close(rest, x - expected, rtol=0, atol=16 * eps * x.nan_to_num().abs().max(), equal_nan=True)


def distance(*spaces, inner=torch.optim.Adam, **options):
    return lambda w, lr: tp.optim.ProximalDistance(inner(w, lr), [(w[:-1], list(spaces))], 110, **options)


SPARSE, BALL = tp.sets.Sparse(density=0.1), tp.sets.L1Ball(20.0)
MAKERS = {
    "dense copy": distance(SPARSE),
    "latent": distance(SPARSE, method="latent"),
    "signs": distance(tp.sets.Signs()),
    "mask": distance(SPARSE, pull=0.1, inner=torch.optim.SGD),
    "ball": distance(BALL),
    "rank": distance(tp.sets.Rank(2)),
    "overlap": distance(SPARSE, tp.sets.L2Ball(3.0)),
    "paper": distance(BALL, rho=lambda step: 1.0 + step, inner=torch.optim.SGD),
    **{
        f"{kind.__name__} {op!r}": lambda w, lr, kind=kind, op=op: kind(w, lr, op)
        for kind in (tp.optim.NIPS, tp.optim.ProxAdam)
        for op in (SPARSE, BALL, tp.penalties.L1(0.1), tp.penalties.GroupLasso(0.1))
    },
    "cycle": lambda w, lr: tp.optim.NIPS(w, lr, BALL, cycle=3),
    "decay": lambda w, lr: tp.optim.ProxAdam(w, lr, weight_decay=0.1),
}


def run(name, steps, lr=0.2, place=lambda i, w: w, closure=False, count=6):
    source = torch.Generator().manual_seed(0)
    draws = 0.1 * torch.randn(2, count, 8, 6, generator=source, dtype=torch.float64)
    weights, targets = ([place(i, w.clone()) for i, w in enumerate(part)] for part in draws)
    optimizer = MAKERS[name]([w.requires_grad_() for w in weights], lr)

    def gradients():
        for w, target in zip(weights, targets, strict=True):
            w.grad = w.detach() - 30 * target
        return 7.0

    for _ in range(steps):
        if closure:
            assert optimizer.step(gradients) == 7.0
        else:
            own = gradients() and [(w.grad, w.grad.clone()) for w in weights]
            optimizer.step()
            assert all(w.grad is g and torch.equal(g, value) for w, (g, value) in zip(weights, own, strict=True))
    return joined(weights), optimizer


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("name", MAKERS)
def test_steps_in_batches_are_the_steps_on_the_whole(name, closure, deep):
    whole, optimizer = run(name, 12)
    assert name != "dense copy" or optimizer.report(quick=True)[0]["method"] == "latent"
    deep()
    assert_close(run(name, 12, closure=closure)[0], whole)


@pytest.mark.parametrize("kind", [tp.optim.NIPS, tp.optim.ProxAdam])
def test_half_weights_are_rounded_only_after_the_prox(kind, deep):
    deep()
    halves = [torch.randn(100, 100).bfloat16().requires_grad_() for _ in range(3)]
    singles = [w.detach().float().requires_grad_() for w in halves]
    for half, single in zip(halves, singles, strict=True):
        half.grad = torch.randn_like(half)
        single.grad = half.grad.float()
    for weights in (halves, singles):
        kind(weights, 0.01, tp.sets.L1Ball(5000.0)).step()
    assert_close(joined(halves).float(), joined(singles), rtol=2**-7, atol=0)  # one of the two neighbours
    assert (joined(halves).float() - joined(singles)).mean().abs() < 1e-4


def test_a_watched_optimizer_steps_once(deep):
    deep()
    _, optimizer = run("ball", 1)
    copied, calls = copy.deepcopy(optimizer), []
    copied.optimizer.register_step_post_hook(lambda *_: calls.append(1))
    copied.step()
    assert calls == [1]


@pytest.mark.parametrize("name", ["dense copy", "mask", "ball", "paper", "cycle", "decay", "NIPS L1(weight=0.1)"])
def test_a_rate_that_is_not_read_gives_the_same_steps(name, monkeypatch):
    expected = run(name, 7)[0]
    monkeypatch.setattr("torchprox.optim._inner.on_host", lambda x: False)
    assert_close(run(name, 7, torch.tensor(0.2, dtype=torch.float64))[0], expected)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="Adam fails on the lazy device of older torch")
@pytest.mark.parametrize("name", [name for name in MAKERS if name != "rank"])
def test_one_budget_over_two_devices(name, deep):
    lazy(), deep()
    found = run(name, 6, place=lambda i, w: w.to("lazy") if i == 1 else w, closure=True, count=3)[0]
    assert_close(found, run(name, 6, count=3)[0])


@pytest.mark.mostly_slow(every=5)
@pytest.mark.fake_gpu
@pytest.mark.parametrize("name", MAKERS)
def test_two_gpus_and_a_rate_on_one_need_no_reads(name, deep, monkeypatch):
    deep()
    for kind in (torch.optim.Adam, torch.optim.SGD):  # their own steps read the rate, or ask the GPU about itself
        monkeypatch.setattr(kind, "step", lambda self: None)
    with FakeTensorMode():
        weights = [torch.ones(8, 6, device=f"cuda:{i // 2}", requires_grad=True) for i in range(4)]
        optimizer = MAKERS[name](weights, 0.1)
        optimizer.param_groups[0]["lr"] = torch.full((), 0.1, device="cuda:0")
        for step in range(8):
            for w in weights:
                w.grad = torch.ones_like(w)
            if name == "overlap" and step == 6:
                optimizer.steps = optimizer.total_steps
            optimizer.step()
    assert [w.device.index for w in weights] == [0, 0, 1, 1]


@pytest.mark.gpu
@pytest.mark.parametrize("name", MAKERS)
def test_cuda_matches_the_cpu_and_does_not_wait(name, monkeypatch):
    monkeypatch.setattr("torchprox._core.fusion.NOT_COMPILED", ["cuda"])  # test_fused.py has the compiled steps
    found, optimizer = run(name, 9, place=lambda i, w: w.cuda())  # the next step is not one that gets measured
    assert_close(found, run(name, 9)[0])
    torch.cuda.set_sync_debug_mode(0 if name == "rank" else "error")  # torch's own QR may wait
    try:
        optimizer.step()
    finally:
        torch.cuda.set_sync_debug_mode(0)


def test_sets_that_survive_zeros_are_all_met_without_a_look(monkeypatch):
    monkeypatch.setattr("torchprox.optim._rules.overlaps.on_host", lambda x: False)
    x = run("overlap", 112)[0][:-48]
    assert x.count_nonzero() == 24 and x.norm() <= 3 + 1e-12
