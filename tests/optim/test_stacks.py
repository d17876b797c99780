"""Every optimizer under mixed precision, torch.compile, distributed checkpoints and stored state."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch._subclasses import FakeTensorMode
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.testing import assert_close

from tests.optim.registry import OPTIMIZERS, batch, network, objective, train

pytestmark = pytest.mark.parametrize("name", OPTIMIZERS)


def trained(name, steps=range(12), **options):
    model = network(**options)
    train(model, optimizer := OPTIMIZERS[name](model), steps)
    return model, optimizer


def test_autocast_scaling_clipping_and_accumulation(name):
    found = []
    for scale in (1.0, 1024.0):
        model, scaler = network(), torch.amp.GradScaler("cpu", init_scale=scale)
        optimizer = OPTIMIZERS[name](model)
        for step in range(12):
            optimizer.zero_grad()
            for half in batch(step, model[0].weight).split(4):
                with torch.autocast("cpu", torch.bfloat16):
                    loss = objective(model, optimizer, half) / 2
                scaler.scale(loss).backward()
            scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            scaler.step(optimizer)
            scaler.update()
        found.append(model.state_dict())
    assert_close(*found)
    assert not torch.equal(model[0].weight, network()[0].weight)


def test_a_compiled_model_and_step_under_a_scheduler(name):
    torch.compiler.reset()
    graphs, found = [], []
    for wrap in (lambda f: f, torch.compile(backend=lambda graph, inputs: graphs.append(graph) or graph.forward)):
        optimizer = OPTIMIZERS[name](model := network())
        scheduler, forward = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9), wrap(model)
        step = wrap(lambda optimizer=optimizer: optimizer.step())
        for count in range(20):
            optimizer.zero_grad()
            objective(forward, optimizer, batch(count, model[0].weight)).backward()
            step()
            scheduler.step()
        found.append(model.state_dict())
    assert_close(*found)
    assert 1 <= len(graphs) <= 3


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("pause", [1, 6])
def test_a_distributed_checkpoint_resumes_bit_for_bit(name, pause, tmp_path):
    model, optimizer = trained(name, range(pause))
    optimizer.zero_grad()
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=tmp_path)
    resumed, again = trained(name, ())
    state = dict(zip("mo", get_state_dict(resumed, again), strict=True))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(resumed, again, model_state_dict=state["m"], optim_state_dict=state["o"])
    for pair in ((model, optimizer), (resumed, again)):
        train(*pair, range(pause, 12))
        assert_close(pair[0].state_dict(), trained(name)[0].state_dict(), rtol=0, atol=0)


@pytest.mark.mostly_slow(every=5)
@pytest.mark.fake_gpu
def test_a_step_on_cuda_reads_nothing_back(name):
    with FakeTensorMode():
        model = torch.nn.ModuleList(
            torch.nn.Linear(a, b, device="cuda") for a, b in ((6, 7), (1, 1), (7, 5), (1, 1), (5, 4))
        )
        optimizer = OPTIMIZERS[name](model)
        for _ in range(12):
            for p in model.parameters():
                p.grad = torch.ones_like(p)
            if hasattr(optimizer, "lagrangian"):  # autograd cannot run on a GPU that is not there
                optimizer.lagrangian(values := model[0].bias.detach().sum(), ineq=values)
                optimizer._seen.append(values.expand(2))  # the constraint and the loss
            optimizer.step()
    assert model[0].weight.device.type == "cuda"
