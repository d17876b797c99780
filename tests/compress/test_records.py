"""A layer keeps the codes or the factors that its fit has made, so that nothing has to search for them."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torchprox as tp
from torchprox import sets
from torchprox.compress import codes, load, save, shrink
from torchprox.linalg._spectral import numerical_rank, rank_up_to

GRIDS = [
    sets.Quantized(4, 32),
    sets.Quantized(3, symmetric=True),
    sets.Quantized(2, 24),
    sets.Ternary(),
    sets.Signs(16),
]


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr("torchprox.compress._codes._lengths", None)
    monkeypatch.setattr("torchprox.compress._files.codecs.rank_up_to", None)
    monkeypatch.setattr("torchprox.compress._shrink.lighter.rank_up_to", None)


def fitted(space, dtype=torch.float32):
    layer, x = nn.Linear(64, 48).to(dtype), torch.randn(256, 64).to(dtype)
    tp.compress.one_shot(layer, [x], [(layer, space)], progress=False)
    return layer, x


def trained(space, dtype=torch.float32):
    layer, x = nn.Linear(64, 48).to(dtype), torch.randn(256, 64).to(dtype)
    optimizer = tp.optim.ProximalDistance(torch.optim.Adam(layer.parameters()), [(layer, space)], 10)
    for _ in range(10):
        optimizer.zero_grad()
        layer(x).float().square().mean().backward()
        optimizer.step()
    return layer, x


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("make", [fitted, trained])
@pytest.mark.parametrize("space", GRIDS, ids=str)
def test_codes_come_from_the_record(space, make, dtype, no_search, tmp_path):
    layer, x = make(space, dtype)
    save(layer, tmp_path / "file")
    for twin in copy.deepcopy(layer), load(nn.Linear(64, 48).to(dtype), tmp_path / "file"):
        assert torch.equal(codes(twin).matrix().to(dtype), layer.weight)
        assert isinstance(shrink(twin, x), tp.compress.QuantizedLinear)
    assert b"torchprox." not in pickle.dumps(layer)


def test_factors_come_from_the_record(no_search, tmp_path):
    layer, _ = fitted(sets.Rank(3))
    save(layer, tmp_path / "file")
    assert torch.equal(load(nn.Linear(64, 48), tmp_path / "file").weight, layer.weight)
    assert (tmp_path / "file").stat().st_size < layer.weight.nbytes / 3


def test_a_record_that_is_out_of_date_is_passed_over():
    layer, _ = fitted(sets.Quantized(4, 32))
    layer.weight.data = sets.Quantized(2).project(torch.randn(48, 64))
    assert codes(layer).bits == 2 and torch.equal(codes(layer).matrix(), layer.weight)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("shape", [(40, 40), (9, 70), (70, 9), (1, 5)])
def test_the_quick_search_for_a_rank_agrees_with_the_svd(shape, dtype):
    for rank in range(min(shape) + 1):
        x = (torch.randn(shape[0], rank).double() @ torch.randn(rank, shape[1]).double()).to(dtype)
        for most in 0, 3, min(shape) // 2, min(shape):
            assert rank_up_to(x, most) == (numerical_rank(x) if numerical_rank(x) <= most else 0)


def test_a_dense_weight_is_saved_without_an_svd(monkeypatch, tmp_path):
    monkeypatch.setattr("torchprox.linalg._spectral.numerical_rank", None)
    save(layer := nn.Linear(1024, 1024), tmp_path / "file")
    assert torch.equal(load(nn.Linear(1024, 1024), tmp_path / "file").weight, layer.weight)
