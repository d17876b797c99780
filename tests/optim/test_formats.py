"""Checkpoints and pickles as released versions wrote them. The files must never be rewritten.

Each `format_N.pt` holds optimizers and their models in the middle of a run, and the models at its end.
"""

import copy
import re
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.testing import assert_close

from tests.optim import released_runs
from tests.optim.registry import LONG_RUNS, OPTIMIZERS, budgets, network, train
from torchprox import sets
from torchprox.optim import ProximalDistance


def stored(name, **options):
    return torch.load(Path(__file__).with_name(name), **{"weights_only": True, **options})


def check_landed_near(model, final):
    """The same support and rank as the run that format 1 would have finished, whose steps were not quite the same."""
    assert all(torch.equal(model[i].weight != 0, final[f"{i}.weight"] != 0) for i in (0, 2))
    assert torch.linalg.matrix_rank(model[4].weight, rtol=1e-5) == 2
    assert_close(model.state_dict(), final, atol=0.03, rtol=0)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_format_1_resumes(name):
    saved, model = stored("format_1.pt")[name], network()
    optimizer = OPTIMIZERS[name](model)
    model.load_state_dict(saved["model"])
    newer = copy.deepcopy(saved["optimizer"])
    group = newer["param_groups"][0]
    group["torchprox"] = re.sub(r'(format\\": )1', r"\g<1>99", group["torchprox"])
    with pytest.raises(ValueError, match="format 99"):
        optimizer.load_state_dict(newer)
    optimizer.load_state_dict(saved["optimizer"])
    train(model, optimizer, range(6, 12))
    if name.startswith("ProximalDistance") or name == "IALM-nested":
        check_landed_near(model, saved["final"])
    elif name == "IALM":  # whose penalties now grow by another rule
        assert_close(model.state_dict(), saved["final"], atol=0.03, rtol=0)
    else:
        assert_close(model.state_dict(), saved["final"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["ProximalDistance", "IALM-nested"])
def test_a_whole_optimizer_that_was_pickled_in_format_1_resumes(name):
    model, optimizer, final = stored("format_1_pickled.pt", weights_only=False)[name]
    train(model, optimizer, range(6, 12))
    check_landed_near(model, final)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_of_format_1_resumes(tmp_path):
    """It lacks the multiplier of the ball, so it needs the planner that leaves missing tensors as they are."""
    saved, model = stored("format_1_distributed.pt"), network()
    dcp.save(saved["optimizer"], checkpoint_id=tmp_path)
    model.load_state_dict(saved["model"])
    constraints = [*budgets(model), (model[4].bias, sets.L2Ball(0.1))]
    optimizer = ProximalDistance(torch.optim.AdamW(model.parameters(), 0.02), constraints, 10)
    state = get_optimizer_state_dict(model, optimizer)
    dcp.load(state, checkpoint_id=tmp_path, planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    set_optimizer_state_dict(model, optimizer, state)
    assert optimizer.steps == 6
    train(model, optimizer, range(6, 10))
    assert all(row["distance"] < 1e-5 for row in optimizer.report())


@pytest.mark.parametrize("name", LONG_RUNS)
def test_format_2_resumes(name):
    saved, model = stored("format_2.pt")[name], network(torch.float64, 8)
    optimizer = LONG_RUNS[name](model)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    train(model, optimizer, range(12, 20))
    assert_close(model.state_dict(), saved["final"], atol=1e-6, rtol=0)


def from_a_checkpoint(name, saved, tmp_path):
    model, optimizer = released_runs.build(name)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    return model, optimizer


def from_a_pickle(name, saved, tmp_path):
    return saved["pickle"]


def from_a_distributed_checkpoint(name, saved, tmp_path):
    """Format 2 lacks the tensors of newer methods, so it needs the planner that leaves missing ones as they are."""
    model, optimizer = released_runs.build(name)
    model.load_state_dict(saved["model"])
    dcp.save(saved["distributed"], checkpoint_id=tmp_path)
    state = get_optimizer_state_dict(model, optimizer)
    dcp.load(state, checkpoint_id=tmp_path, planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    set_optimizer_state_dict(model, optimizer, state)
    return model, optimizer


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:.*did not constrain them")
@pytest.mark.parametrize("resume", [from_a_checkpoint, from_a_pickle, from_a_distributed_checkpoint])
@pytest.mark.parametrize("name", released_runs.RELEASED_RUNS)
@pytest.mark.parametrize("file", ["format_2_runs.pt", "format_3.pt"])
def test_a_run_goes_on_as_it_would_have_and_lands(file, name, resume, tmp_path):
    saved = stored(file, weights_only=False)[name]
    model, optimizer = resume(name, saved, tmp_path)
    released_runs.train(model, optimizer, range(20, 28))
    has_new_method = file == "format_2_runs.pt" and "grid" in name  # format 2 had no latent weights for a grid
    if file != "format_3.pt" or name not in ("mask", "rank", "rank budget"):  # those had refits of another kind
        assert_close(model.state_dict(), saved["later"], atol=0.3 if has_new_method else 1e-6, rtol=0)
    optimizer.load_state_dict(optimizer.state_dict())
    released_runs.train(model, optimizer, range(28, 100))
    assert all(constraint.holds() for constraint in optimizer._constraints)


def test_a_run_that_left_out_a_recurrent_layer_says_so():
    with pytest.warns(UserWarning, match="2.weight_ih.*did not constrain them"):
        from_a_checkpoint("recurrent", stored("format_2_runs.pt", weights_only=False)["recurrent"], None)
