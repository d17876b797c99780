"""Where a shared budget goes: of nonzeros, of rank and of channels."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torchprox as tp
from tests.compress.models import correlated, error, fit, llama, mlp, project, size
from torchprox import sets
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.watcher import watched
from torchprox._weights.team import Team
from torchprox.compress import channels, shrink
from torchprox.compress._one_shot.survey import survey
from torchprox.compress._one_shot.targets import Targets, constraints_in


def test_sensitivities_against_the_fisher_information_of_a_softmax():
    layer, x = nn.Linear(64, 5), torch.randn(2000, 64)
    layer.bias.data = torch.tensor([2.0, 1.0, 0.0, -1.0, -2.0])
    mover = DeviceMover(layer, None)
    with watched(layer):
        found = survey(layer, Targets(layer, constraints_in([(layer, sets.Sparse(9))]), mover), [x], mover, Team())[
            layer.weight
        ][0]
    chances = layer(x).detach().softmax(1)
    assert_close(found.gradient_squares, (chances * (1 - chances)).mean(0), rtol=0.3, atol=0)
    assert layer.weight.grad is None


class TwoPaths(nn.Module):
    """Both paths are alike, but one counts far more in the output."""

    def __init__(self):
        super().__init__()
        self.loud, self.quiet = mlp(32, 32, 32), mlp(32, 32, 32)

    def forward(self, x):
        return (self.loud(x) + 0.03 * self.quiet(x))[..., None, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    "space", [sets.Sparse(density=0.4), sets.RankBudget(density=0.6), sets.GroupSparse(density=0.5, dim=0)], ids=str
)
def test_a_budget_goes_to_the_path_that_counts(space):
    shared, (x, unseen) = TwoPaths(), torch.randn(2, 500, 32)
    uniform, wanted = copy.deepcopy(shared), shared(unseen)
    fit(shared, [x], [(shared, space)])
    fit(uniform, [x], [(layer, space) for layer in tp.nn.layers(uniform)])
    assert space.contains_parameters([layer.weight for layer in tp.nn.layers(shared)])
    assert error(shared(unseen), wanted) < 0.6 * error(uniform(unseen), wanted)


def test_a_model_without_a_gradient_shares_its_budget_all_the_same():
    model = mlp()
    model.register_forward_hook(lambda module, args, output: output.argmax(1))
    with pytest.warns(UserWarning, match="no gradient"):
        fit(model, [torch.randn(50, 16)], [(model, sets.Sparse(300))])
    assert sum(int(layer.weight.count_nonzero()) for layer in model[::2]) == 300


def test_a_part_without_a_gradient_is_not_left_empty():
    model, x = mlp(32, 32, 32, 32), torch.randn(200, 32)
    model[0].register_forward_hook(lambda module, args, output: output.detach())
    with torch.inference_mode(), pytest.warns(UserWarning, match="no gradient reaches 0.weight,"):
        report = fit(model, [x], [(model, sets.Sparse(density=0.3))])
    assert report[0]["density"] > 0.15


def test_a_model_that_autograd_cannot_run():
    model = mlp()
    model[2].register_forward_hook(lambda module, args, output: torch.from_numpy(output.numpy()))
    with pytest.warns(UserWarning, match="no gradient"):
        fit(model, [torch.randn(50, 16)], [(model, space := sets.RankBudget(density=0.5))])
    assert space.contains_parameters([layer.weight for layer in model[::2]])


def flops_of(model, x):
    with FlopCounterMode(display=False) as counter:
        model(x)
    return counter.get_total_flops()


def convolutions():
    first = nn.Conv2d(3, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU(), nn.MaxPool2d(4)
    return nn.Sequential(*first, nn.Conv2d(32, 64, 3), nn.ReLU(), nn.Flatten(), *mlp(256, 48, 5)).eval()


@pytest.mark.parametrize("multiple", [1, 8])
@pytest.mark.parametrize("kind", ["parameters", "flops"])
def test_a_budget_of_channels_for_the_whole_model(kind, multiple):
    model, x = convolutions(), torch.randn(16, 3, 16, 16)
    measure = size if kind == "parameters" else lambda m: flops_of(m, x)
    project(channels(model, x, multiple=multiple, **{kind: 0.4}))
    smaller = shrink(model, x, sparse=False)
    assert (0.37 if multiple == 1 else 0.25) < measure(smaller) / measure(model) <= 0.4
    assert all(len(layer.weight) % multiple == 0 for layer in tp.nn.layers(smaller)[:-1])


def test_channels_go_from_the_path_that_does_not_count():
    model = TwoPaths()
    loud, quiet = (space.k for _, space in channels(model, torch.randn(200, 32), parameters=0.6))
    assert loud >= 28 and quiet <= 10


def test_bad_budgets_of_channels():
    model, x = mlp(), torch.randn(4, 16)
    for options, message in [
        ({}, "exactly one"),
        ({"density": 0.5, "flops": 0.5}, "exactly one"),
        ({"parameters": 500}, "parameters must"),
        ({"parameters": 0.01}, "must be at least 0.0"),
        ({"density": 0.5, "multiple": 0}, "multiple"),
    ]:
        with pytest.raises(ValueError, match=message):
            channels(model, x, **options)
    assert len(channels(model, x, 0.5, exclude=["0"])) == len(channels(model, x, 0.5, exclude=model[2])) == 1


def test_one_shot_keeps_one_of_each_pair_of_twins():
    """By their size alone, both of the largest twins would stay."""
    model, x = mlp(8, 12, 4), torch.randn(600, 8)
    model[0].weight.data[6:], model[0].bias.data[6:] = model[0].weight.data[:6], model[0].bias.data[:6]
    model[2].weight.data *= torch.linspace(1, 2, 6).repeat(2)
    wanted = model(x)
    fit(model, [x], pairs := channels(model, x, 0.5))
    assert pairs[0][1].contains_parameters(pairs[0][0]) and error(shrink(model, x)(x), wanted) < 0.1


def grouped():
    return nn.Sequential(
        *(nn.Conv2d(3, 16, 3), nn.GroupNorm(8, 16), nn.SiLU(), nn.Conv2d(16, 16, 1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, groups=4), nn.GLU(1), nn.ConvTranspose2d(16, 8, 2, groups=2), nn.Conv2d(8, 5, 1)),
    ).eval()


@pytest.mark.slow
@pytest.mark.parametrize("make", [grouped, llama])
def test_one_shot_with_channels_and_a_grid(make):
    model = make()
    x, unseen = torch.randint(50, (2, 16, 20)) if make is llama else torch.randn(2, 16, 3, 8, 8)
    wanted, projected = model(unseen)[0], copy.deepcopy(model)
    pairs = channels(model, x, 0.5)
    fit(model, [x], [*pairs, (tp.nn.layers(model), sets.Quantized(8))])
    project(channels(projected, x, 0.5))
    smaller = shrink(model, x, pack=False)
    assert len(pairs) == 4 and size(smaller) <= size(shrink(projected, x)) < 0.6 * size(model)
    assert error(smaller(unseen)[0], wanted) < 0.9 * error(projected(unseen)[0], wanted)


def test_a_checkpoint_finds_its_groups_in_another_order():
    def run(pairs_of, saved=None):
        torch.manual_seed(1)
        model, x = mlp(8, 12, 16, 10, 2), torch.randn(32, 8)
        optimizer = tp.optim.ProximalDistance(torch.optim.Adam(model.parameters(), 0.01), pairs_of(model, x), 12)
        if saved:
            model.load_state_dict(saved[0])
            optimizer.load_state_dict(saved[1])
        for step in range(6 if saved else 0, 12):
            if step == 6:
                saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
            optimizer.zero_grad()
            model(x).square().mean().backward()
            optimizer.step()
        return model.state_dict(), saved

    wanted, saved = run(lambda model, x: channels(model, x, 0.5)[:0:-1])
    with pytest.warns(UserWarning, match="did not constrain"):
        assert_close(run(lambda model, x: channels(model, x, 0.5), saved)[0], wanted)


def test_a_sparse_part_and_a_low_rank_beat_either_at_equal_size():
    layer, (x, unseen) = nn.Linear(64, 64), correlated(2, 1000, 64) + 0.1 * torch.randn(2, 1000, 64)
    layer.weight.data = torch.randn(64, 4) @ torch.randn(4, 64) + 8 * sets.Sparse(500).project(torch.randn(64, 64))
    errors = []
    for space in (sets.SparsePlusLowRank(sets.Sparse(512), 4), sets.Sparse(1024), sets.Rank(8)):
        fit(own := copy.deepcopy(layer), [x], [(own, space)])
        errors.append(error(own(unseen), layer(unseen)))
    assert errors[0] < 0.3 * min(errors[1:])
