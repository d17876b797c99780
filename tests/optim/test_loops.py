"""`ProximalDistance` in loops that stop early, reload, resume, or switch modes."""

import copy
import pickle

import pytest
import schedulefree
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from torchprox import sets
from torchprox.optim import ProximalDistance

SPACES = [sets.Sparse(30), sets.NM(2, 4), sets.GroupSparse(6), sets.Rank(2), sets.RankBudget(80), sets.L1Ball(5.0)]
each_space = pytest.mark.parametrize("space", SPACES, ids=str)


def build(space, steps=120, inner=torch.optim.Adam, dtype=torch.float32, **keywords):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 4)).to(dtype)
    return model, ProximalDistance(inner(model.parameters(), 0.05), [(model, space)], steps, **keywords)


def train(model, optimizer, steps, closure=False):
    for step in steps:
        x = torch.randn(16, 8, generator=torch.Generator().manual_seed(step)).to(model[0].weight.dtype)

        def evaluate(x=x):
            optimizer.zero_grad()
            loss = (model(x) - x[:, :4]).square().mean()
            loss.backward()
            return loss

        if closure:
            optimizer.step(evaluate)
        else:
            evaluate()
            optimizer.step()


def weights(model):
    return [model[0].weight.detach(), model[2].weight.detach()]


def inside(model, space):
    return space.contains_parameters(weights(model))


@pytest.mark.mostly_slow(every=5)
@each_space
@pytest.mark.parametrize("stop", [0, 10, 119])
def test_land_holds_from_then_on(space, stop):
    model, optimizer = build(space)
    train(model, optimizer, range(stop))
    optimizer.land()
    for step in range(3):
        assert inside(model, space)
        train(model, optimizer, [step])


@pytest.mark.mostly_slow(every=7)
@pytest.mark.usefixtures("both_paths")
@each_space
@pytest.mark.parametrize("stop", [14, 120])
def test_land_takes_the_weights_that_the_user_loaded(space, stop):
    """The best weights lie in the set already, on another support or subspace, so landing must leave them alone."""
    model, optimizer = build(space)
    train(model, optimizer, range(stop))
    best = space.prox_parameters([torch.randn(12, 8), torch.randn(4, 12)], 1.0)
    model[0].weight.data.copy_(best[0])
    model[2].weight.data.copy_(best[1])
    optimizer.land()
    assert_close(weights(model), best)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("space", SPACES[:2], ids=str)
@pytest.mark.parametrize("stop", [30, 120])
def test_an_edit_outlasts_the_next_step(space, stop):
    model, optimizer = build(space)
    train(model, optimizer, range(stop))
    weight = model[0].weight.data.view(-1)
    dropped, kept = (weight == 0).nonzero()[0], weight.abs().argmax()
    weight[dropped], weight[kept] = 7.0, 0.0
    train(model, optimizer, [0])
    assert weight[dropped] == pytest.approx(7.0, abs=0.2) and weight[kept].abs() < 0.2


@pytest.mark.mostly_slow(every=11)
@each_space
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("pause", [3, 12, 70])
def test_a_checkpoint_and_a_pickle_resume_bit_for_bit(space, pause, dtype):
    model, optimizer = build(space, dtype=dtype)
    train(model, optimizer, range(pause))
    if optimizer.report(quick=True)[0]["method"] == "curvature":  # a checkpoint holds no inputs
        optimizer.load_state_dict(optimizer.state_dict())
    resumed, again = build(space, dtype=dtype)
    resumed.load_state_dict(model.state_dict())
    again.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    runs = [(model, optimizer), (resumed, again), pickle.loads(pickle.dumps((model, optimizer)))]
    for run in runs:
        train(*run, range(pause, pause + 35))
        assert_close(run[0].state_dict(), model.state_dict(), rtol=0, atol=0)


@each_space
def test_a_closure_gives_the_same_run_and_the_gradients_stay_the_users(space):
    runs = build(space), build(space)
    for closure, run in enumerate(runs):
        train(*run, range(30), closure)
    assert_close(runs[0][0].state_dict(), runs[1][0].state_dict())
    model, optimizer = runs[0]
    before = [p.grad.clone() for p in model.parameters()]
    optimizer.step()
    assert_close([p.grad for p in model.parameters()], before, rtol=0, atol=0)


def test_a_closure_that_raises_leaves_the_weights_as_they_were():
    model, optimizer = build(sets.Sparse(30))
    train(model, optimizer, range(30))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("space", SPACES[:2], ids=str)
def test_the_kernels_and_plain_torch_give_the_same_run(space):
    models = []
    for enabled in (True, False):
        with tp.use_kernels(enabled):
            model, optimizer = build(space, dtype=torch.float64, method="latent")
            train(model, optimizer, range(30))
            assert optimizer.report(quick=True)[0]["method"] == "latent"
            models.append(model.state_dict())
    assert_close(*models)


@pytest.mark.parametrize(("first", "second"), [(1000, 60), (1000, 20), (120, 400)])
def test_a_resumed_run_takes_the_new_length(first, second):
    model, optimizer = build(space := sets.Sparse(30), first)
    train(model, optimizer, range(40))
    again = ProximalDistance(torch.optim.Adam(model.parameters()), [(model, space)], second)
    again.load_state_dict(optimizer.state_dict())
    assert (again.steps, again.total_steps) == (40, second)
    train(model, again, range(80))
    assert inside(model, space) == (second <= 120)
    train(model, again, range(120, second))
    assert inside(model, space)


@pytest.mark.mostly_slow(every=5)
@each_space
@pytest.mark.parametrize("through_wrapper", [False, True])
def test_schedule_free_averages_stay_in_the_set(space, through_wrapper):
    model, optimizer = build(space, inner=schedulefree.AdamWScheduleFree)
    model, optimizer = copy.deepcopy((model, optimizer))
    switch = optimizer if through_wrapper else optimizer.optimizer
    for part in range(4):
        switch.train()
        train(model, optimizer, range(30 * part, 30 * part + 30))
        last = copy.deepcopy(weights(model))
        switch.eval()
    assert inside(model, space) and not torch.equal(last[0], model[0].weight)


def test_validating_does_not_disturb_a_schedule_free_run():
    models = []
    for validates in (False, True):
        model, optimizer = build(sets.Sparse(30), inner=schedulefree.AdamWScheduleFree, dtype=torch.float64)
        for part in range(2):
            optimizer.train()
            train(model, optimizer, range(25 * part, 25 * part + 25))
            if validates or part:
                optimizer.eval()
        models.append(model.state_dict())
    assert_close(*models, atol=1e-3, rtol=0)


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("space", [sets.Sparse(6), sets.GroupSparse(3), sets.RankBudget(140)], ids=str)
@pytest.mark.parametrize("steps", [1, 20, 150])
def test_no_layer_ends_empty(space, steps):
    model = nn.Sequential(nn.Linear(8, 30), nn.Linear(30, 30), nn.Linear(30, 4))
    model[1].weight.data *= 1e-4
    optimizer = ProximalDistance(torch.optim.SGD(model.parameters(), 0.05), [(model, space)], steps)
    train(model, optimizer, range(steps))
    assert all(layer.weight.any() for layer in model)


@pytest.mark.parametrize("space", [sets.Sparse(20), sets.L2Ball(1.0, dim=1), sets.Rank(2)], ids=str)
def test_sparse_gradients(space):
    table = nn.Embedding(10, 6, sparse=True)
    optimizer = ProximalDistance(torch.optim.SparseAdam(list(table.parameters()), 0.2), [(table, space)], 110)
    for _ in range(110):
        optimizer.zero_grad()
        (table(torch.randint(10, (4,))) - 1).square().sum().backward()
        optimizer.step()
    assert space.contains(table.weight).all() and table.weight.sum() > 15
