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
