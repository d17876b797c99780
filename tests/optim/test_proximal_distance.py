import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from torchprox import sets
from torchprox.optim import ProximalDistance

INNER = {
    "adam": lambda p: torch.optim.Adam(p, 0.02),
    "adamw": lambda p: torch.optim.AdamW(p, 0.02),
    "momentum": lambda p: torch.optim.SGD(p, 0.02, momentum=0.9),
    "rmsprop": lambda p: torch.optim.RMSprop(p, 0.005),
}


def train(model, optimizer, steps, shape=(8,)):
    for _ in range(steps):
        optimizer.zero_grad()
        x = torch.randn(16, *shape, dtype=next(model.parameters()).dtype)
        (model(x).flatten(1)[:, :4] - x.flatten(1)[:, :4]).square().mean().backward()
        optimizer.step()


def network():
    return nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 4))


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize("steps", [1, 7, 60])
def test_one_budget_is_met_exactly_and_kept(inner, steps):
    model = network()
    weights = [model[0].weight, model[2].weight]
    optimizer = ProximalDistance(INNER[inner](model.parameters()), [(weights + weights[:1], sets.Sparse(20))], steps)
    train(model, optimizer, steps)
    supports = [w != 0 for w in weights]
    assert sum(s.sum() for s in supports) == 20
    train(model, optimizer, 5)
    assert all(torch.equal(s, w != 0) for s, w in zip(supports, weights, strict=True))


@pytest.mark.parametrize("inner", ["adam", "momentum"])
def test_finds_a_planted_support_that_a_pretrained_start_does_not_have(inner):
    truth = torch.zeros(50).index_fill(0, torch.tensor([3, 17, 40]), 1.0)
    w = nn.Parameter(1 - truth)
    optimizer = ProximalDistance(INNER[inner]([w]), [(w, sets.Sparse(3))], 600)
    for _ in range(600):
        optimizer.zero_grad()
        (torch.randn(32, 50) @ (w - truth)).square().mean().backward()
        optimizer.step()
    assert_close(w.data, truth, atol=0.02, rtol=0)


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "spaces",
    [
        [sets.Rank(2)],
        [sets.NM(2, 4)],
        [sets.GroupSparse(3)],
        [sets.GroupSparse(density=0.25, block=(2, 2))],
        [sets.Sparse(2, dim=1)],
        [sets.Stiefel()],
        [sets.Simplex(dim=1)],
        [sets.Sparse(20), sets.Box(-0.1, 0.2)],
        [sets.NM(2, 4), sets.Sparse(20), sets.Nonnegative()],
        [sets.Sparse(3, dim=1), sets.Simplex(dim=1)],
        [sets.Rank(2), sets.GroupSparse(5)],
        [sets.Rank(3), sets.LinfBall(0.2)],
        [sets.Rank(4), sets.Sparse(density=0.5)],
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error")
def test_lands_on_sets_and_their_intersections(spaces, dtype):
    model = network().to(dtype)
    constraints = [(model[0].weight, spaces), (model[2].weight, sets.L2Ball(1.0))]
    optimizer = ProximalDistance(INNER["adam"](model.parameters()), constraints, 40)
    for steps in (40, 1):
        train(model, optimizer, steps)
        assert all(space.contains(model[0].weight).all() for space in spaces)
        assert model[2].weight.float().norm() <= 1.01


def test_sets_that_do_not_meet_are_reported():
    model = network()
    constraints = [(model[0].weight, [sets.Sparse(3), sets.Box(1, 2)])]
    with pytest.warns(tp.ConvergenceWarning, match="do the sets meet"):
        train(model, ProximalDistance(INNER["adam"](model.parameters()), constraints, 2), 2)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_a_conv_kernel_is_one_matrix(layout):
    model = nn.Conv2d(2, 4, 3).to(memory_format=layout)
    optimizer = ProximalDistance(INNER["adam"](model.named_parameters()), [(model.weight, sets.Rank(1))], 10)
    assert optimizer.report()[0]["distance"] > 0.1
    train(model, optimizer, 10, (2, 5, 5))
    assert torch.linalg.matrix_rank(model.weight.reshape(4, 18)) == 1
    (row,) = optimizer.report()
    assert (row["name"], row["rank"], row["density"]) == ("weight", 1, 1.0)
    assert row["distance"] < 1e-5


def test_the_papers_update():
    w, target = nn.Parameter(torch.tensor([3.0, 1.0])), torch.tensor([2.0, 2.0])
    optimizer = ProximalDistance(torch.optim.SGD([w], 0.25), [(w, sets.Sparse(1))], 3, rho=lambda step: 2.0**step)
    for rho in (1, 2):
        x, w.grad = w.detach().clone(), w.detach() - target
        optimizer.step()
        assert_close(w.data, (-(x - target) + 4 * x + rho * x * torch.tensor([1, 0])) / (4 + rho))
    optimizer.step()
    assert w[1] == 0


def test_a_constraint_added_after_landing():
    model = network()
    optimizer = ProximalDistance(INNER["adam"](model[0].parameters()), [(model[0].weight, sets.Sparse(9))], 3)
    train(model, optimizer, 5)
    optimizer.add_param_group({"params": model[2].parameters()})
    optimizer.add_constraint(model[2].weight, sets.Sparse(5))
    train(model, optimizer, 1)
    assert [row["nonzeros"] for row in optimizer.report()] == [9, 5]


def test_bad_arguments():
    model = network()
    inner = INNER["adam"](model.parameters())
    with pytest.raises(ValueError, match="own parameters"):
        ProximalDistance(inner, [(model[0].weight.data, sets.Sparse(1))], 5)
    with pytest.raises(TypeError, match="a set"):
        ProximalDistance(inner, [(model[0].weight, tp.penalties.L1())], 5)
    with pytest.raises(TypeError, match="pairs"):
        ProximalDistance(inner, (model[0].weight, sets.Sparse(1)), 5)
    with pytest.raises(ValueError, match="biases"):
        ProximalDistance(inner, [(model.parameters(), sets.Rank(1))], 5)
    with pytest.raises(ValueError, match="divide"):
        ProximalDistance(inner, [(model[0].weight, sets.NM(2, 5))], 5)
    with pytest.raises(ValueError, match="total_steps"):
        ProximalDistance(inner, [], 0)


@pytest.mark.parametrize("name", ["adam", "momentum"])
def test_a_momentum_without_a_gradient_is_flushed_before_it_turns_subnormal(name):
    w = nn.Parameter(torch.ones(2))
    optimizer = ProximalDistance(INNER[name]([w]), [(w, sets.Sparse(2))], total_steps=10)
    for step in range(100):
        w.grad = torch.tensor([1e-28 * (step == 0), 1e-20])
        optimizer.step()
    momentum = optimizer.state[w]["exp_avg" if name == "adam" else "momentum_buffer"]
    assert momentum[0] == 0 and momentum[1] > 0


@pytest.mark.parametrize("inner", INNER)
def test_large_embeddings_of_unseen_tokens_outlast_small_ones_in_use(inner):
    table = nn.Parameter(torch.cat([torch.ones(5, 4), torch.full((5, 4), 0.1)]))
    opt = ProximalDistance(INNER[inner]([table]), [(table, sets.Sparse(density=0.5))], 30)
    opt.param_groups[0]["lr"] = 1e-5
    for _ in range(30):
        opt.zero_grad()
        table[5:].sum().backward()
        opt.step()
    assert_close(table.data, torch.cat([torch.ones(5, 4), torch.zeros(5, 4)]))
