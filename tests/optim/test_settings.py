"""Every optimizer and method under the options of distributed checkpoints, and under torch's global switches."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.testing import assert_close

import torchprox as tp
from tests.calls import under_global_switches
from tests.optim.registry import METHOD_RUNS, OPTIMIZERS, budgets, network, train

EVERY = OPTIMIZERS | METHOD_RUNS
EVERY["plain SGD"] = lambda m: tp.optim.ProximalDistance(torch.optim.SGD(m.parameters(), 0.05), budgets(m), 10)
EVERY["IALM around plain SGD"] = lambda m: tp.optim.IALM(torch.optim.SGD(m.parameters(), 0.05))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("name", [*OPTIMIZERS, "latent Sparse", "curvature NM", "plain SGD", "IALM around plain SGD"])
def test_each_layout_of_a_distributed_checkpoint(name, flatten, tmp_path):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    old, new = ((model, EVERY[name](model)) for model in (network(width=8), network(width=8)))
    train(*old, range(3))
    dcp.save(dict(zip("mo", get_state_dict(*old, options=options), strict=True)), checkpoint_id=tmp_path)
    state = dict(zip("mo", get_state_dict(*new, options=options), strict=True))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(*new, model_state_dict=state["m"], optim_state_dict=state["o"], options=options)
    train(*old, range(3, 12)), train(*new, range(3, 12))
    assert_close(new[0].state_dict(), old[0].state_dict(), rtol=0, atol=0)


def test_a_distributed_checkpoint_from_eval_says_what_it_lacks(tmp_path):
    old, new = ((model, EVERY["ProximalDistance"](model)) for model in (network(width=8), network(width=8)))
    train(*old, range(2))
    old[1].eval()
    dcp.save(dict(zip("mo", get_state_dict(*old), strict=True)), checkpoint_id=tmp_path)
    state = dict(zip("mo", get_state_dict(*new), strict=True))
    dcp.load(state, checkpoint_id=tmp_path)
    with pytest.warns(UserWarning, match="weights that eval"):
        set_state_dict(*new, model_state_dict=state["m"], optim_state_dict=state["o"])
    train(*new, range(2, 12))
    assert all(row["distance"] < 1e-6 for row in new[1].report())


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("name", EVERY)
def test_another_default_device_and_deterministic_algorithms(name, both_paths):
    model, reference = network(width=8), network(width=8)
    train(reference, EVERY[name](reference), range(12))
    with under_global_switches():
        optimizer = EVERY[name](model)
        train(model, optimizer, range(3))
        optimizer.load_state_dict(optimizer.state_dict())
        train(model, optimizer, range(3, 12))
    assert_close(model.state_dict(), reference.state_dict())
