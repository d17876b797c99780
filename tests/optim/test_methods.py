"""The choice of a method, and what every method has to do."""

import copy
import io
import pickle
from statistics import mean

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.optim.digits import Digits, methods, steps, trained
from tests.optim.registry import METHOD_RUNS, network, train
from torchprox import sets
from torchprox.optim import ProximalDistance

SPARSE = sets.Sparse(density=0.025)


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("name", METHOD_RUNS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_lands_and_resumes_bit_for_bit(name, dtype):
    optimizer = METHOD_RUNS[name](model := network(dtype, 8))
    train(model, optimizer, range(3))
    again = METHOD_RUNS[name](resumed := network(dtype, 8))
    torch.save(optimizer.state_dict(), buffer := io.BytesIO())
    resumed.load_state_dict(model.state_dict())
    again.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    for run in [(model, optimizer), (resumed, again), pickle.loads(pickle.dumps((model, optimizer)))]:
        train(*run, range(3, 14))
        assert_close(run[0].state_dict(), model.state_dict(), rtol=0, atol=0)
    assert all(constraint.holds() for constraint in optimizer._constraints)
    assert all(name.split()[0] in method for method in methods(optimizer))


@pytest.mark.parametrize("name", METHOD_RUNS)
@pytest.mark.parametrize("stop", [0, 2])
def test_an_early_landing_holds(name, stop):
    optimizer = METHOD_RUNS[name](model := network(width=8))
    train(model, optimizer, range(stop))
    optimizer.land()
    for step in range(2):
        assert all(constraint.holds() for constraint in optimizer._constraints)
        train(model, optimizer, [step])


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("name", METHOD_RUNS)
@pytest.mark.parametrize("spoiled_at", [2, 9])
def test_weights_that_are_restored_after_a_nan_train_on(name, spoiled_at):
    optimizer = METHOD_RUNS[name](model := network(width=8))
    train(model, optimizer, range(spoiled_at))
    good, x = copy.deepcopy(model.state_dict()), torch.randn(200, 6)
    before = (model(x) - x[:, :4]).square().mean()
    steps(optimizer, lambda: model(x).sum() * torch.nan, 1)
    model.load_state_dict(good)
    train(model, optimizer, range(spoiled_at, 12))
    assert (model(x) - x[:, :4]).square().mean() <= 1.1 * before
    assert all(constraint.holds() for constraint in optimizer._constraints)


def test_a_warm_up_by_hand_ends_with_latent_weights():
    tasks = [Digits(seed) for seed in range(3)]
    assert mean(task.train(300, 1e-2, SPARSE, lambda step: min((step + 1) / 30, 1)) for task in tasks) >= 0.88
    assert methods(tasks[0].optimizer) == {"latent"}


def test_a_scheduler_and_the_same_rates_by_hand_give_the_same_run():
    def warm_up(step):
        return min((step + 1) / 10, 1)

    found = []
    for by_hand in (False, True):
        task = Digits()
        optimizer = ProximalDistance(torch.optim.Adam(task.model.parameters(), 0.1), [(task.model, SPARSE)], 60)
        scheduler = None if by_hand else torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up)
        for step in range(20):
            if by_hand:
                optimizer.param_groups[0]["lr"] = 0.1 * warm_up(step)
            steps(optimizer, task.loss, 1)
            scheduler and scheduler.step()
        found.append(task.model.state_dict())
    assert_close(*found, rtol=0, atol=0)


def test_a_rate_that_collapses_takes_the_choice_back():
    task = trained()
    task.train(200, 1e-1, sets.Sparse(density=0.2), lambda step: 1 if step < 8 else 1e-3)
    assert methods(task.optimizer) == {"curvature"}


def test_a_run_of_99_steps_is_about_as_good_as_one_of_100():
    short, long = (mean(Digits(seed).train(count, 3e-2, SPARSE) for seed in range(3)) for count in (99, 100))
    assert short >= long - 0.04 and short >= 0.77


@pytest.mark.slow
@pytest.mark.parametrize("lr", [1e-5, 1e-4])
def test_bfloat16_keeps_up_with_float32(lr):
    def accuracy(dtype, seed):
        (task := trained(seed)).model.to(dtype)
        return task.train(100, lr, sets.Sparse(density=0.1))

    assert mean(accuracy(torch.bfloat16, seed) - accuracy(torch.float32, seed) for seed in range(3)) >= -0.01


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW])
def test_steps_far_below_the_last_digit_of_bfloat16_add_up(kind):
    found = []
    for dtype in (torch.float32, torch.bfloat16):
        w = nn.Parameter(torch.ones(2000, dtype=dtype))
        optimizer = ProximalDistance(kind([w], 2e-4, weight_decay=0.5), [(w, sets.Box(-9, 9))], 100)
        steps(optimizer, w.sum, 100)
        found.append(1 - w.float().mean().item())
    assert found[1] == pytest.approx(found[0], rel=0.05)


STARTS = [sets.Sparse(40), sets.NM(2, 4), sets.Rank(2), sets.RankBudget(90), sets.Quantized(3), sets.Ternary()]


@pytest.mark.parametrize("space", [*STARTS, [sets.NM(2, 4), sets.Quantized(4, 4)]], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_weights_that_start_in_their_set_stay_in_it(space, dtype):
    model, x = nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 8)).to(dtype), torch.randn(64, 8).to(dtype)
    optimizer = ProximalDistance(torch.optim.AdamW(model.parameters(), 1e-3), [(model, space)], 100)
    tp.compress.one_shot(model, [x], [(model, space)], progress=False)
    start = model(x).float()
    for _ in range(3):
        steps(optimizer, lambda: model(x).square().mean(), 1)
        assert all(constraint.holds() for constraint in optimizer._constraints)
    assert (model(x) - start).norm() < 0.1 * start.norm()


def test_a_layer_of_zeros_finds_its_support_while_its_neighbour_keeps_its_own():
    layers, truth = (
        nn.ModuleList(nn.Linear(8, 4, bias=False) for _ in range(2)),
        torch.tensor([0.0, 0, 1, -1]).repeat(4, 2),
    )
    layers[0].weight.data, layers[1].weight.data = truth.flip(1), torch.zeros(4, 8)
    optimizer = ProximalDistance(torch.optim.Adam(layers.parameters(), 0.03), [(layers, sets.NM(2, 4))], 150)
    for _ in range(150):
        x = torch.randn(32, 8)
        steps(optimizer, lambda x=x: sum((layer(x) - x @ truth.T).square().mean() for layer in layers), 1)
        assert not layers[0].weight[truth != 0].any()
    assert_close(layers[1].weight.data, truth, atol=0.05, rtol=0)


class OwnSparse(sets.SupportSet):
    def support_masks(self, scores, tightness=1.0):
        return sets.Sparse(density=0.1).support_masks(scores, tightness)

    def only_nonzeros(self, entries):
        return round(0.1 * entries)


def subclass(kind, *arguments):
    return type("Own", (kind,), {})(*arguments), kind(*arguments)


ALIKE = [subclass(sets.Rank, 3), subclass(sets.RankBudget, 900), subclass(sets.NM), subclass(sets.Quantized, 2)]


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize(("own", "ours"), [*ALIKE, (OwnSparse(), sets.Sparse(density=0.1))], ids=str)
@pytest.mark.parametrize("lr", [1e-4, 1e-1])
def test_a_subclass_and_a_set_with_the_same_traits_train_alike(own, ours, lr):
    found = []
    for space in (own, ours):
        (task := trained()).train(20, lr, space)
        found.append(task.model.state_dict())
    assert_close(*found, rtol=0, atol=0)


def test_a_subclass_with_another_projection_gets_that_one():
    class Halved(sets.Rank):
        def project(self, x):
            return sets.Rank(self.rank // 2).project(x)

    (task := Digits()).train(10, 1e-3, Halved(4))
    assert {row["rank"] for row in task.optimizer.report()} == {2}


def test_the_report_prints_as_a_table_and_can_do_without_an_svd(monkeypatch):
    model = nn.Sequential(nn.Linear(4, 2), nn.Linear(2, 4))
    pairs = [(model[0], sets.Sparse(2)), (model[1], sets.Rank(1))]
    optimizer = ProximalDistance(torch.optim.Adam(model.named_parameters()), pairs, 5, method="mask")
    optimizer.land()
    monkeypatch.setattr(torch.linalg, "svd", None), monkeypatch.setattr(torch.linalg, "svdvals", None)
    assert [line.split() for line in str(optimizer.report(quick=True)).splitlines()] == [
        ["name", "shape", "method", "nonzeros", "density", "rank", "distance"],
        ["0.weight", "2×4", "mask", "2", "25.0%", "-", "0"],
        ["1.weight", "4×2", "curvature", "8", "100.0%", "-", "-"],
    ]


def test_a_method_that_cannot_be_had():
    layer = nn.Linear(4, 4)
    inner = torch.optim.Adam(layer.parameters())
    with pytest.raises(ValueError, match="method.*curvature"):
        ProximalDistance(inner, [(layer, sets.Sparse(2))], 5, method="best")
    with pytest.raises(ValueError, match="name modules"):
        ProximalDistance(inner, [(layer.weight, sets.Sparse(2))], 5, method="curvature")
    with pytest.warns(UserWarning, match="no pair has the choice"):
        ProximalDistance(inner, [(layer, sets.Box(0, 1))], 5, method="latent")


@pytest.mark.parametrize(("saved", "given", "used"), [("latent", "auto", "latent"), ("latent", "mask", "mask")])
def test_a_checkpoint_brings_its_method_unless_another_is_given(saved, given, used):
    task = Digits()
    first = ProximalDistance(torch.optim.Adam(task.model.parameters()), [(task.model, SPARSE)], 40, method=saved)
    steps(first, task.loss, 5)
    state = first.state_dict()
    second = ProximalDistance(torch.optim.Adam(task.model.parameters()), [(task.model, SPARSE)], 40, method=given)
    second.load_state_dict(state)
    steps(second, task.loss, 35)
    assert methods(second) == {used} and second._constraints[0].holds()


def test_a_users_own_attributes_are_not_taken_for_traits():
    class Own(sets.SupportSet):
        def __init__(self):
            self.grid, self.pattern, self.max_rank = 4, torch.eye(4).bool(), 1

        def support_masks(self, scores, tightness=1.0):
            return [self.pattern for _ in scores]

    layer = nn.Linear(4, 4)
    optimizer = ProximalDistance(torch.optim.Adam(layer.parameters()), [(layer, Own())], 5)
    steps(optimizer, lambda: layer(torch.randn(8, 4)).square().mean(), 5)
    assert torch.equal(layer.weight != 0, torch.eye(4).bool())


@pytest.mark.parametrize(
    ("bare", "options", "method", "reason"),
    [
        (False, {}, "curvature", "trained model"),
        (True, {}, "mask", "not known"),
        (False, {"method": "mask"}, "mask", "method="),
    ],
)
def test_the_report_gives_the_reason_for_a_method(bare, options, method, reason):
    layer = nn.Linear(8, 8)
    pairs = [(layer.weight if bare else layer, sets.Sparse(8))]
    row = tp.optim.ProximalDistance(torch.optim.Adam(layer.parameters()), pairs, 100, **options).report()[0]
    assert row["method"] == method and reason in row["reason"]
