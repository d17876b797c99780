"""`shrink` sees one batch, and has to be right on all others."""

import math
import random
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.compress.models import error, project, size
from torchprox.compress import channels, shrink


class Joined(nn.Module):
    def __init__(self, join, *paths):
        super().__init__()
        self.join, self.paths = join, nn.ModuleList(paths)

    def forward(self, x):
        return self.join(*(path(x) for path in self.paths))


def apply(function):
    return Joined(function, nn.Identity())


ACTIVATIONS = nn.ReLU, nn.Sigmoid, nn.Softplus, nn.GELU, nn.PReLU, lambda: nn.Hardswish(inplace=True)
STEPS = [
    lambda c: nn.BatchNorm2d(c),
    lambda c: nn.GroupNorm(c // 2, c),
    lambda c: nn.InstanceNorm2d(c, affine=True),
    lambda c: nn.PReLU(c),
    lambda c: nn.Conv2d(c, c, 3, padding=1, groups=c),
    lambda c: nn.Conv2d(c, c, 3, padding=1, groups=c, padding_mode="replicate"),
    lambda c: nn.AvgPool2d(3, 1, 1),
    lambda c: nn.MaxPool2d(2, ceil_mode=True),
    lambda c: nn.Upsample(scale_factor=1.5, mode="bilinear"),
    lambda c: nn.ZeroPad2d(1),
    lambda c: nn.Softmax(1),
    lambda c: nn.ChannelShuffle(2),
    lambda c: apply(lambda x: x * x.shape[-1] / 7),
    lambda c: apply(lambda x: x / math.sqrt(x.shape[1])),
    lambda c: apply(lambda x: x.cumsum(-1) / 4),
    lambda c: apply(lambda x: x - x.mean((2, 3), keepdim=True) / 2),
    lambda c: apply(lambda x: x.roll(1, 1)),
    lambda c: apply(lambda x: x.transpose(2, 3).flatten(2)[..., None]),
    lambda c: Joined(torch.add, nn.Identity(), nn.Conv2d(c, c, 3, padding=1)),
    lambda c: Joined(
        torch.mul, nn.Identity(), nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Conv2d(c, c, 1), nn.Sigmoid())
    ),
    lambda c: nn.Sequential(Joined(lambda a, b: torch.cat([a, b], 1), nn.Identity(), nn.Conv2d(c, c, 1)), nn.GLU(1)),
    lambda c: apply(lambda x: torch.cat(x.chunk(2, 1)[::-1], 1)),
]
LAYERS = [
    lambda a, b: nn.Conv2d(a, b, 1),
    lambda a, b: nn.Conv2d(a, b, 3, padding=1, bias=False),
    lambda a, b: nn.Conv2d(a, b, 3, padding="same", groups=2),
    lambda a, b: nn.ConvTranspose2d(a, b, 2),
    lambda a, b: nn.ConvTranspose2d(a, b, 2, groups=2),
]


def random_network(draw):
    parts, width = [], 4
    for _ in range(draw.randint(2, 4)):
        before, width = width, draw.choice([4, 8, 12])
        parts += [draw.choice(LAYERS)(before, width), draw.choice(ACTIVATIONS)()]
        parts += [step(width) for step in draw.sample(STEPS, draw.randint(0, 2))]
    pool = draw.choice([lambda x: x.mean((2, 3)), lambda x: x.sum((2, 3)), lambda x: x.amax((2, 3))])
    return nn.Sequential(*parts, apply(pool), nn.Linear(width, 3)).double().eval()


@torch.no_grad()
def with_idle_channels(model, draw):
    for module in model.modules():
        if getattr(module, "bias", None) is not None:
            module.bias.normal_().mul_(draw.random() < 0.6)
        weight = getattr(module, "weight", None)
        if weight is not None and len(weight) > 1 and draw.random() < 0.8:
            slices = weight.movedim(draw.randrange(min(weight.ndim, 2)), 0)
            slices[slice(1, None, 2) if draw.random() < 0.5 else torch.rand(len(slices)) < 0.3] = 0
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 300), marks=pytest.mark.slow)], ids=str)
def test_random_architectures(seeds):
    smaller_ones = 0
    for seed in seeds:
        torch.manual_seed(seed)
        model = with_idle_channels(random_network(draw := random.Random(seed)), draw)
        batch = torch.randn(1, 4, 6, 6).double()
        if seed % 3 == 0:
            project(channels(model, batch, 0.5))
        smaller = shrink(model, batch, sparse=False)
        for x in (torch.randn(3, 4, 9, 5).double() * 5, torch.randn(2, 4, 12, 13).double()):
            torch.testing.assert_close(smaller(x), model(x), msg=f"seed {seed}")
        smaller_ones += size(smaller) < size(model)
    assert smaller_ones >= 0.7 * len(seeds)


class Awkward(nn.Module):
    """Half of the units of `first` are constant. Each subclass has a use for them that the batch does not show."""

    def __init__(self):
        super().__init__()
        self.first, self.head = nn.Linear(8, 16), nn.Linear(16, 4)
        self.first.weight.data[:8] = 0

    def hidden(self, x):
        return F.softplus(self.first(x))


class OptionalMask(Awkward):
    def forward(self, x, other=None):
        h = self.hidden(x)
        if other is not None:
            h = h * other[..., :1]
        return self.head(h)


class MaskOfOnes(Awkward):
    def forward(self, x, other=None):
        return self.head(self.hidden(x) * (x[..., :1] < 9))


class Features(Awkward):
    def forward(self, x, other=None):
        h = self.hidden(x)
        if other is None:
            return self.head(h)
        return h


class SecondHead(Awkward):
    def __init__(self):
        super().__init__()
        self.heads = nn.ModuleList([self.head, nn.Linear(16, 4)])

    def forward(self, x, other=None):
        return self.heads[other is not None](self.hidden(x))


class ByTheData(Awkward):
    def forward(self, x, other=None):
        h = self.hidden(x)
        return self.head(F.normalize(h, dim=-1) if x.abs().max() > 9 else h)


class Gain(Awkward):
    def forward(self, x, other=None):
        return self.head(self.hidden(x) * float(x.abs().max()))


class Kept(Awkward):
    def forward(self, x, other=None):
        self.features = self.hidden(x)
        return self.head(self.features)


class TiedDecoder(Awkward):
    def forward(self, x, other=None):
        return self.head(self.hidden(x)) + self.first.weight.mean()


class WrittenThroughAView(Awkward):
    def forward(self, x, other=None):
        h = self.hidden(x)
        h[2:] += 1
        return self.head(h)


class WrittenWidth(Awkward):
    def forward(self, x, other=None):
        return self.head(self.hidden(x).view(-1, 16))


class ScaledByWidth(Awkward):
    def forward(self, x, other=None):
        h = self.hidden(x)
        return self.head(h * (1 + h.shape[-1] * 1e-7))


@pytest.mark.parametrize("kind", Awkward.__subclasses__())
def test_what_cannot_be_shown_stays_and_is_named(kind):
    model, x = kind(), 30 * torch.randn(5, 8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        smaller = shrink(model, torch.randn(2, 8))
    assert smaller.first.out_features == 16 and error(smaller(x, x), model(x, x)) < 1e-6
    assert kind is Kept or any("idle channels of first" in str(warning.message) for warning in caught)


class Plain(Awkward):
    def forward(self, x, labels=None):
        if x.ndim > 2:
            raise ValueError("x must be a matrix")
        if x.ndim == 1:
            x = x[None]
        for i, layer in enumerate((self.first, self.head)):
            x = layer(x) * 0.5
            if i == 0 and self.head.bias is not None:
                x = x.tanh()
        return x if labels is None else F.cross_entropy(x, labels)


def test_branches_that_do_not_touch_the_channels_are_no_obstacle():
    model, x = Plain(), torch.randn(5, 8)
    smaller = shrink(model, x[:2])
    assert smaller.first.out_features == 8 and error(smaller(x[0]), model(x[0])) < 1e-6


@pytest.mark.parametrize("kind", [OptionalMask, SecondHead])
def test_a_promise_of_one_path(kind):
    model, x = kind(), torch.randn(5, 8)
    smaller = shrink(model, x[:2], same_path=True)
    assert smaller.first.out_features == 8 and error(smaller(x), model(x)) < 1e-6
    with pytest.warns(UserWarning, match="same_path=True"):
        assert not channels(model, x, 0.5)


def test_under_inference_mode():
    model, x = Plain(), torch.randn(2, 8)
    with torch.inference_mode():
        assert shrink(model, x).first.out_features == 8
