"""A user's own sets are trained and compressed as the library's are, through public traits alone."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from torchprox import problems, sets, solvers


class Largest(sets.SupportSet):
    """Forty weights in all."""

    def only_nonzeros(self, entries):
        return min(40, entries)

    def support_masks(self, scores, tightness=1.0):
        sizes = torch.cat([s.abs().flatten() for s in scores])
        count = max(round(len(sizes) ** (1 - tightness) * 40**tightness), 40)
        kept = torch.zeros_like(sizes, dtype=torch.bool).index_fill(0, sizes.topk(min(count, len(sizes))).indices, True)
        return [mask.view(s.shape) for mask, s in zip(kept.split([s.numel() for s in scores]), scores, strict=True)]


class TwoOfFour(sets.SupportSet):
    dim, only_pattern = -1, (2, 4)

    def support_masks(self, scores, tightness=1.0):
        return [(s.abs().unflatten(-1, (-1, 4)).argsort(-1).argsort(-1) >= 2).view(s.shape) for s in scores]


class Quarters(sets.Set):
    convex, separable, keeps_members = False, True, True

    def project(self, x):
        return (4 * x).round().clamp(-2, 2) / 4


class PlusOrMinus(sets.Set):
    convex, on_matrices, keeps_members = False, True, True
    scaled_grid = sets.Signs().scaled_grid

    def project(self, x):
        return torch.where(x < 0, -1, 1) * x.abs().double().mean(-1, keepdim=True).to(x.dtype)


class RankTwo(sets.Set):
    convex, on_matrices, only_rank = False, True, 2

    def project(self, x):
        return tp.functional.project_rank(x, 2)


PAIRS = [
    (Largest(), sets.Sparse(40)),
    (TwoOfFour(), sets.NM(2, 4)),
    (Quarters(), sets.Grid([-0.5, -0.25, 0.0, 0.25, 0.5])),
    (PlusOrMinus(), sets.Signs()),
    (RankTwo(), sets.Rank(2)),
]


def trained(model, x, space):
    optimizer = tp.optim.ProximalDistance(torch.optim.Adam(model.parameters(), 0.01), [(model, space)], 30)
    for _ in range(30):
        optimizer.zero_grad()
        (model(x) - x[:, :4].sin()).square().mean().backward()
        optimizer.step()
    return [row["method"] for row in optimizer.report()]


def compressed(model, x, space):
    return [row["density"] for row in tp.compress.one_shot(model, [x], [(model, space)], progress=False)]


@pytest.mark.parametrize("use", [trained, compressed])
@pytest.mark.parametrize(("own", "ours"), PAIRS, ids=lambda space: type(space).__name__)
def test_it_ends_with_the_same_weights(use, own, ours):
    first, x = nn.Sequential(nn.Linear(8, 12), nn.ReLU(), nn.Linear(12, 4)), torch.randn(128, 8)
    second = copy.deepcopy(first)
    assert use(first, x, own) == use(second, x, ours)
    assert_close(first.state_dict(), second.state_dict(), atol=1e-4, rtol=1e-3)


class Forgetful(sets.Set):
    """It does not say that it is not convex."""

    def project(self, x):
        return sets.Sparse(3).project(x)


class Ball(sets.Set):
    def project(self, x):
        return x / x.norm().clamp(min=1)


def test_a_set_that_is_not_convex_as_assumed_is_caught():
    layer, f = nn.Linear(4, 4), tp.losses.MaskedSquares(torch.randn(8))
    calls = [
        lambda space: tp.optim.ProximalDistance(torch.optim.Adam(layer.parameters()), [(layer, space)], 10),
        lambda space: solvers.forward_backward(f, space, torch.zeros(8)),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="declare `convex = False` in Forgetful") as caught:
            call(Forgetful())
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"):
            call(Ball())
    with pytest.raises(ValueError, match="midpoint"):
        problems.convex_program(torch.eye(8), torch.ones(8), Forgetful())


@pytest.mark.parametrize("name", ["constraint", "constraints", "space"])
def test_an_operator_under_another_key_of_a_group_is_refused(name):
    with pytest.raises(TypeError, match=f"prox.*{name}"):
        tp.optim.ProxAdam([{"params": [torch.zeros(2)], name: sets.Box(0, 1)}])


def test_the_row_sweeps_can_be_named():
    triangle, method = 1 - torch.eye(3), "sweeps"
    assert problems.maxcut(triangle, method=method).finished_by == "sweeps"
    result = problems.sdp(problems.SDP(triangle, [row.diag() for row in torch.eye(3)], torch.ones(3)), method)
    assert result.method == "sweeps" and result.objective == pytest.approx(-3, rel=1e-4)
    with pytest.raises(ValueError, match="diagonal"):
        problems.sdp(problems.SDP(triangle, [torch.ones(3, 3)], [1.0]), method)


def test_a_model_that_cannot_be_resumed_says_so():
    class Checking(nn.Sequential):
        def forward(self, x):
            for layer in self:
                x = layer(x)
                if len(x) > 1 and x.isnan().any():  # which the trace of one sample does not see
                    raise RuntimeError("NaN")
            return x

    model = Checking(*(nn.Linear(8, 8) for _ in range(4)))
    with pytest.warns(UserWarning, match="each layer takes a whole pass"):
        tp.compress.one_shot(model, [torch.randn(64, 8)], [(model, sets.NM())], progress=False)
    assert all(sets.NM().contains(layer.weight) for layer in model)
