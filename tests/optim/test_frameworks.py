"""Constraints under what training frameworks and GPU settings do."""

import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchprox as tp

BUDGET, STEPS = 20, 30
X = torch.randn(64, 20, generator=torch.Generator().manual_seed(0))
MAKERS = {
    "distance": lambda w: tp.optim.ProximalDistance(torch.optim.Adam([w], 0.01), [(w, tp.sets.Sparse(BUDGET))], STEPS),
    "adam": lambda w: tp.optim.ProxAdam([w], 0.01, tp.sets.Sparse(BUDGET)),
}


def loss_of(layer, x):
    return (layer(x) - x[:, :10]).square().mean()


@pytest.mark.parametrize("when", [0, 12])
@pytest.mark.parametrize("name", MAKERS)
def test_a_replaced_parameter_is_followed(name, when):
    found = []
    for swaps in (False, True):
        torch.manual_seed(0)
        layer = nn.Linear(20, 10, bias=False)
        optimizer = MAKERS[name](layer.weight)
        for step in range(STEPS):
            if swaps and step == when:
                old, layer.weight = layer.weight, nn.Parameter(layer.weight.detach().clone())
                optimizer.param_groups[0]["params"], optimizer.state[layer.weight] = (
                    [layer.weight],
                    optimizer.state.pop(old, {}),
                )
            optimizer.zero_grad()
            loss_of(layer, X).backward()
            optimizer.step()
        found.append(layer.weight)
    assert_close(*found)
    assert found[1].count_nonzero() == BUDGET


@pytest.mark.parametrize("name", MAKERS)
def test_a_flat_replacement_is_refused(name):
    optimizer = MAKERS[name](nn.Parameter(torch.randn(10, 20)))
    optimizer.param_groups[0]["params"] = [nn.Parameter(torch.randn(100))]
    with pytest.raises(RuntimeError, match="replaced"):
        optimizer.step()


def test_moving_a_layer_moves_its_own_copy_of_the_operator():
    box = tp.sets.Box(torch.zeros(3, dtype=torch.float64), torch.ones(3))
    layer = tp.nn.Prox(box + tp.penalties.L1(torch.ones(3))).to("meta", torch.float16)
    assert all(t.is_meta for t in (layer.op.terms[0].weight, layer.op.terms[1].lower)) and not box.lower.is_meta
    assert layer.op.terms[1].lower.dtype == torch.float64


class TensorFloat(TorchDispatchMode):
    """Rounds the inputs of float32 products to 10 bits while the switch is on, as a GPU would."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.__name__.startswith(("mm.", "bmm.", "addmm.")) and torch.backends.cuda.matmul.allow_tf32:
            args = [
                (a.contiguous().view(torch.int32) & -8192).view(a.dtype) if a.dtype == torch.float32 else a
                for a in args
            ]
        return func(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        with TensorFloat():
            yield
        assert torch.get_float32_matmul_precision() == "high" and torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    "space", [tp.sets.Rank(3), tp.sets.PSD(), tp.sets.Stiefel(), tp.sets.SpectralBall(1.0)], ids=repr
)
def test_matrix_sets_under_tf32(tf32, space):
    x = torch.randn(200, 200)
    assert space.contains(nearest := space.project(x))
    assert_close(nearest, space.project(x.double()).float(), atol=5e-4, rtol=0)


def test_a_layer_trained_under_tf32_factorizes(tf32):
    model = nn.Sequential(nn.Linear(20, 10))
    optimizer = tp.optim.ProximalDistance(torch.optim.Adam(model.parameters(), 0.01), [(model, tp.sets.Rank(2))], STEPS)
    for _ in range(STEPS):
        optimizer.zero_grad()
        loss_of(model, X).backward()
        optimizer.step()
    assert optimizer.report()[0]["rank"] == 2
    assert_close(tp.nn.factorize(model[0], 2)(X), model(X), atol=0.02, rtol=0)


def test_an_eigendecomposition_that_does_not_converge_is_done_again(monkeypatch):
    def fails_in_float32(x, eigh=torch.linalg.eigh):
        if x.dtype == torch.float32:
            raise torch.linalg.LinAlgError("The algorithm failed to converge")
        return eigh(x)

    monkeypatch.setattr(torch.linalg, "eigh", fails_in_float32)
    assert_close(tp.functional.project_psd(torch.tensor([[1.0, 2.0], [2.0, 1.0]])), torch.full((2, 2), 1.5))


def test_sparse_least_squares_under_autocast():
    A, x = torch.randn(5, 3), torch.randn(2, 3)
    with torch.autocast("cpu", torch.float16):
        found = (op := tp.losses.LeastSquares(A.to_sparse(), torch.ones(5))).prox(x), op(x)
    assert_close(found, ((op := tp.losses.LeastSquares(A, torch.ones(5))).prox(x), op(x)))


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.9", reason="older torch has one switch for all backends")
def test_an_inherited_precision_stays_inherited():
    """In a process of its own, since `torch.export` in another test leaves cuDNN's switch explicit for good."""
    code = """if True:
        import torch, torchprox as tp
        compile = torch.compile
        torch.compile = lambda f, **options: compile(f, backend="eager", dynamic=True)
        torch.backends.fp32_precision = "tf32"
        tp.functional.project_rank(torch.randn(4, 4), 2)
        tp.compress.shrink(model := torch.nn.Linear(2, 2), torch.ones(2))
        model(torch.ones(2)).sum().backward()
        tp.optim.NIPS(model.parameters(), 0.1, fused=True).step()
        torch.backends.fp32_precision = "ieee"
        print(torch.backends.cuda.matmul.fp32_precision, torch.backends.cudnn.conv.fp32_precision)
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["ieee", "ieee"]


@pytest.mark.skipif(torch.__version__ < "2.9", reason="older torch has one switch for all backends")
def test_shrink_does_as_much_where_convolutions_use_tf32():
    class RoundedConvolutions(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func is torch.ops.aten.convolution.default and torch.backends.cudnn.conv.fp32_precision == "tf32":
                args = (*((a.view(torch.int32) & -8192).view(a.dtype) for a in args[:2]), *args[2:])
            return func(*args, **(kwargs or {}))

    model = nn.Sequential(nn.Conv2d(16, 32, 3))
    model[0].weight.data = tp.sets.Rank(2).project(model[0].weight.data.flatten(1)).view(32, 16, 3, 3)
    with RoundedConvolutions():
        smaller = tp.compress.shrink(model, torch.randn(4, 16, 8, 8))
    assert sum(p.numel() for p in smaller.parameters()) == 2 * (144 + 32) + 32
    assert torch.backends.cudnn.conv.fp32_precision == "tf32"


def test_files_under_another_default_device(tmp_path):
    model = nn.Sequential(*(nn.Linear(32, 32) for _ in range(4)))
    spaces = tp.sets.NM(2, 4), tp.sets.Quantized(3), tp.sets.Rank(2), tp.sets.Grid([-0.1, 0.1])
    for layer, space in zip(model, spaces, strict=True):
        layer.weight.data = space.project(layer.weight.data)
    again = nn.Sequential(*(nn.Linear(32, 32) for _ in range(4)))
    with torch.device("meta"):
        tp.compress.save(model, tmp_path / "model")
        tp.compress.load(again, tmp_path / "model")
    assert_close(again.state_dict(), model.state_dict(), rtol=0, atol=0)
