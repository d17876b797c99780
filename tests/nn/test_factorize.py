import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: nn.Linear(30, 20), (5, 30)),
        (lambda: nn.Linear(30, 20, bias=False).double(), (5, 30)),
        (lambda: nn.Conv2d(3, 8, 3, stride=2, padding=2, dilation=2, padding_mode="reflect"), (2, 3, 9, 9)),
        (lambda: nn.Conv2d(3, 8, (3, 1), padding="same").to(memory_format=torch.channels_last), (2, 3, 9, 9)),
    ],
)
def test_same_outputs_with_fewer_weights(make, shape):
    layer = make()
    layer.weight.data.copy_(tp.sets.Rank(2).project(layer.weight.data.flatten(1)).view(layer.weight.shape))
    x, rng = torch.randn(shape, dtype=layer.weight.dtype), torch.get_rng_state()
    thin = tp.nn.factorize(layer)
    assert torch.equal(rng, torch.get_rng_state())
    assert len(thin[0].weight) == 2
    assert_close(thin(x), layer(x))


def test_a_rank_that_would_change_the_outputs_is_refused():
    with pytest.raises(ValueError, match="at least the weight's own, 4"):
        tp.nn.factorize(nn.Linear(6, 4), 2)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: nn.Conv1d(2, 4, 3, stride=2), (1, 2, 7)),
        (lambda: nn.Conv3d(2, 4, 2, padding=1), (1, 2, 3, 3, 3)),
        (lambda: nn.ConvTranspose2d(2, 4, 3, stride=2, output_padding=1), (1, 2, 3, 3)),
    ],
)
def test_other_convolutions(make, shape):
    layer, x = make(), torch.randn(shape)
    thin = tp.nn.factorize(layer)
    assert_close(thin(x), layer(x))
    assert_close(thin.weight, layer.weight.transpose(0, 1) if layer.transposed else layer.weight)


def test_thin_layers_work_in_a_transformer_that_reads_their_weights():
    block, x = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True).eval(), torch.randn(2, 3, 8)
    with torch.no_grad():
        for layer in (block.linear1, block.linear2, block.self_attn.out_proj):
            layer.weight.copy_(tp.functional.project_rank(layer.weight, 2))
        before = block(x)
        assert tp.nn.thin(block, 2) is block
        assert_close(block(x), before)
    assert_close(block(x), before)
    assert all(isinstance(m, tp.nn.Factorized) for m in (block.linear1, block.linear2, block.self_attn.out_proj))


def test_thin_truncates_and_leaves_what_it_cannot_shrink():
    twice, tied, embedding = nn.Linear(9, 9), nn.Linear(9, 20), nn.Embedding(20, 9)
    tied.weight = embedding.weight
    others = [nn.Linear(9, 2), nn.Conv1d(8, 8, 3, groups=2), tied, embedding, nn.Linear(9, 9)]
    model = tp.nn.thin(nn.Sequential(twice, twice, *others), 2, exclude="6")
    assert model[0] is model[1] and list(model)[2:] == others
    left, values, right = torch.linalg.svd(twice.weight)
    assert_close(model[0].weight, left[:, :2] * values[:2] @ right[:2])
