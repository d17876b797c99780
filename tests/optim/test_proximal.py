import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from torchprox.optim import NIPS, ProxAdam
from torchprox.penalties import L1


def minimize(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "lr"), [(NIPS, 0.005), (NIPS, 0.015), (ProxAdam, 0.01), (ProxAdam, 0.05)])
def test_the_fixed_point_solves_the_problem_at_any_rate(kind, lr):
    x = nn.Parameter(torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64))
    optimizer = kind([x], lr, prox=L1(1.0))

    def loss():
        return (x[0] - 3) ** 2 / 2 + 50 * (x[1] - 3) ** 2 + (x[2] - 0.5) ** 2 / 2

    minimize(optimizer, loss, 2500)
    assert_close(x.data, torch.tensor([2, 2.99, 0]).double(), atol=1e-3, rtol=0)
    assert x[2] == 0
    assert optimizer.residual() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("op", [tp.penalties.GroupLasso(2.0, 1), tp.penalties.Nuclear(1.0), tp.sets.L1Ball(2.0)])
def test_prox_adam_with_an_operator_that_is_not_separable(op):
    target, scale = torch.randn(4, 3).double(), torch.logspace(0, 1, 12).double().view(4, 3)
    results = []
    for kind, lr in ((NIPS, 0.09), (ProxAdam, 0.02)):
        x = nn.Parameter(torch.zeros_like(target))
        minimize(kind([x], lr, prox=op), lambda x=x: (scale * (x - target) ** 2).sum() / 2, 800)
        results.append(x.data)
    assert_close(*results, atol=1e-4, rtol=0)


def test_prox_adam_without_a_prox_is_adamw():
    a, b = (nn.Parameter(torch.arange(4.0)) for _ in range(2))
    minimize(ProxAdam([a], 0.1, weight_decay=0.1), lambda: a.sin().sum(), 20)
    minimize(torch.optim.AdamW([b], 0.1, weight_decay=0.1), lambda: b.sin().sum(), 20)
    assert_close(a, b)


@pytest.mark.parametrize(("minor", "expected"), [("prox", 0.988), ("scaled", 0.900)])
def test_how_often_the_penalty_counts(minor, expected):
    x = nn.Parameter(torch.zeros(()))
    minimize(NIPS([x], 0.1, L1(0.5), cycle=5, minor=minor), lambda: (x - 1) ** 2 / 2, 300)
    assert x.item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("minor", ["none", "prox"])
@pytest.mark.parametrize("box", [False, True])
def test_the_four_variants_follow_equation_31(minor, box):
    centres, lr = torch.randn(3, 5), 0.2
    x = nn.Parameter(torch.zeros(5))
    optimizer = NIPS([x], lr, L1(0.3) + tp.sets.Box(-0.1, 0.2) if box else L1(0.3), cycle=3, minor=minor)

    def prox(v):
        v = nn.functional.softshrink(v, 0.3 * lr)
        return v.clamp(-0.1, 0.2) if box else v

    major = torch.zeros(5)
    for _ in range(4):
        point, total = major, 0
        for centre in centres:
            minimize(optimizer, lambda centre=centre: ((x - centre) ** 2).sum() / 2, 1)
            total, point = total + point - centre, point - lr * (point - centre)
            point = prox(point) if minor == "prox" else point
        major = prox(major - lr * total)
        assert_close(x.data, major)


def test_residual_is_equation_12():
    x = nn.Parameter(torch.tensor([2.0, 0.0]))
    optimizer = NIPS([x], 0.1, L1(1.0))
    with pytest.raises(ValueError, match="backward"):
        optimizer.residual()
    x.grad = torch.tensor([2.0, -5.0])
    assert optimizer.residual().item() == pytest.approx(20**0.5)


@pytest.mark.parametrize("kind", [NIPS, ProxAdam])
def test_groups_have_their_own_prox_and_a_group_shares_a_budget(kind):
    a, b, c = (nn.Parameter(torch.tensor(v)) for v in ([4.0, 1.0], [3.0, 2.0, 5.0], [-1.0, 1.0]))
    optimizer = kind([{"params": [a, b], "prox": tp.sets.Sparse(2)}, {"params": [c]}], 1e-3, tp.sets.Nonnegative())
    minimize(optimizer, lambda: a.sum() + b.sum() + c.sum(), 1)
    assert [(p != 0).tolist() for p in (a, b, c)] == [[True, False], [False, False, True], [False, True]]


@pytest.mark.parametrize("kind", [NIPS, ProxAdam])
def test_bad_arguments(kind):
    params = list(nn.Linear(3, 3).parameters())
    with pytest.raises(ValueError, match="biases"):
        kind(params, 0.1, tp.sets.Rank(1))
    with pytest.raises(TypeError, match="prox"):
        kind(params, 0.1, 0.5)
    with pytest.raises(ValueError, match="lr"):
        kind(params, -1)


def test_a_transform_or_a_sum_keeps_the_groups_of_several_tensors():
    tensors = [torch.tensor([[3.0, 0.0], [2.0, 2.0]]), torch.tensor([[2.5, 2.5], [0.0, 1.0]])]
    kept = [torch.tensor([[3.0, 0.0], [0.0, 0.0]]), torch.tensor([[2.5, 2.5], [0.0, 0.0]])]
    groups = tp.sets.GroupSparse(2)
    for op, factor in ((2 * groups, 1.0), (tp.calculus.Shifted(groups), 1.0), (groups + tp.penalties.SquaredL2(), 0.5)):
        weights = [torch.nn.Parameter(t.clone()) for t in tensors]
        weights[0].grad = torch.zeros(2, 2)
        tp.optim.NIPS(weights, 1.0, op).step()
        assert_close(weights, [factor * t for t in kept])

    def loss(x):
        return sum((part - t).square().sum() for part, t in zip(x, tensors, strict=True))

    assert_close(tp.solvers.forward_backward(loss, groups, tuple(tensors)).x, tuple(kept))
