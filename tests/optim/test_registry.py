"""What every optimizer must do."""

import copy
import io

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from tests.optim.registry import OPTIMIZERS, batch, network, objective, train

pytestmark = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)


def through_a_file(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def assert_identical(a, b):
    assert_close(a, b, rtol=0, atol=0)


def test_the_registry_is_complete(make):
    assert isinstance(make(network()), torch.optim.Optimizer)
    assert set(tp.optim.__all__) <= set(OPTIMIZERS)


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("pause", [0, 3, 9])
def test_a_checkpoint_resumes_bit_for_bit(make, dtype, pause):
    whole, first, second = (network(dtype) for _ in range(3))
    train(whole, reference := make(whole), range(12))
    train(first, optimizer := make(first), range(pause))
    saved = through_a_file({"model": first.state_dict(), "optimizer": optimizer.state_dict()})
    second.load_state_dict(saved["model"])
    (resumed := make(second)).load_state_dict(saved["optimizer"])
    train(second, resumed, range(pause, 12))
    assert_identical(second.state_dict(), whole.state_dict())
    assert_identical(resumed.state_dict()["state"], reference.state_dict()["state"])


def test_a_checkpoint_that_does_not_fit_is_refused(make):
    model = network()
    with pytest.raises(ValueError, match="shapes"):
        make(model).load_state_dict(make(network(width=9)).state_dict())
    with pytest.raises(ValueError, match="not saved by"):
        make(model).load_state_dict(torch.optim.Adam(model.parameters()).state_dict())


def test_a_scheduler_sets_the_rate_after_loading(make):
    model = network()
    optimizer = make(model)
    optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    train(model, optimizer, range(2), torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.5**step))
    assert getattr(optimizer, "optimizer", optimizer).param_groups[0]["lr"] == optimizer.defaults["lr"] / 4


def test_a_deep_copy_is_equal_and_independent(make):
    model = network()
    optimizer = make(model)
    train(model, optimizer, range(3), torch.optim.lr_scheduler.StepLR(optimizer, 2))
    twin, twin_optimizer = copy.deepcopy((model, optimizer))
    before = copy.deepcopy(model.state_dict())
    train(twin, twin_optimizer, range(3, 12))
    assert_identical(model.state_dict(), before)
    train(model, optimizer, range(3, 12))
    assert_identical(model.state_dict(), twin.state_dict())


def test_a_step_that_the_scaler_skips_changes_nothing(make):
    model, scaler = network(), torch.amp.GradScaler("cpu")
    optimizer = make(model)
    train(model, optimizer, range(3))
    before = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    optimizer.zero_grad()
    scaler.scale(objective(model, optimizer, batch(3, model[0].weight))).backward()
    model[0].weight.grad[0, 0] = torch.inf
    scaler.step(optimizer)
    assert_identical((model.state_dict(), optimizer.state_dict()["state"]), (before[0], before[1]["state"]))
    assert optimizer.state_dict()["param_groups"] == before[1]["param_groups"]


def test_a_closure_and_an_added_group(make):
    model, extra = network(), torch.nn.Parameter(torch.ones(2))
    optimizer = make(model)
    optimizer.add_param_group({"params": [extra]})

    def closure():
        optimizer.zero_grad()
        loss = objective(model, optimizer, batch(0, extra)) + extra.sum()
        loss.backward()
        return loss

    assert optimizer.step(closure).ndim == 0
    assert (extra < 1).all()
