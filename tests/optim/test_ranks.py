"""Two processes on loopback, against one."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.testing import assert_close

from tests.optim.ranks import (
    JOINT,
    OWN,
    RESUMED,
    SETUPS,
    THIN,
    by_one_shot,
    decompositions,
    figures,
    run,
    starts,
    stepped,
    tracked,
)
from tests.optim.registry import LONG_RUNS, METHOD_RUNS, OPTIMIZERS, train

pytestmark = pytest.mark.slow  # all of them wait for one run of the two processes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, root = tmp_path_factory.mktemp("ranks"), Path(__file__).parents[2]
    ranks = [subprocess.Popen([sys.executable, "-m", "tests.optim.ranks", rank, folder], cwd=root) for rank in "01"]
    try:
        assert [rank.wait(400) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    return folder


def alone(name, steps=range(12), width=7):
    return run(name, lambda model: model, slice(None), steps, width)


# A shared budget is divided by random probes of each rank's own batches, so one process divides it otherwise.
SURVEYED = "curvature Sparse", "curvature GroupSparse", "curvature RankBudget"


def lands(name, weights):
    model, optimizer = alone(name, (), 8)
    model.load_state_dict(dict(zip(model.state_dict(), weights, strict=True)))
    return all(constraint.holds() for constraint in optimizer._constraints)


CASES = [(n, kind) for kind, names in {"fsdp": SETUPS, "ddp": OPTIMIZERS, "empty shard": THIN}.items() for n in names]


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_the_ranks_agree_and_match_one_process(folder, name, kind):
    first, second = (torch.load(folder / f"{rank}.pt")[name, kind] for rank in "01")
    assert_close(first, second, rtol=0, atol=0)
    expected = figures(*alone(name, width=1 if kind == "empty shard" else 7))
    assert_close(first, expected, rtol=0, atol=1e-5)
    assert all(torch.equal(a == 0, b == 0) for a, b in zip(first[0], expected[0], strict=True))


@pytest.mark.parametrize("name", LONG_RUNS)
def test_long_runs_on_shards_match_one_process(folder, name):
    assert_close(torch.load(folder / "0.pt")[name, "long"], figures(*alone(name, range(21), 8)), rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["fsdp", "ddp"])
@pytest.mark.parametrize("name", METHOD_RUNS)
def test_each_method_on_two_ranks_matches_one_process(folder, name, kind):
    first, second = (torch.load(folder / f"{rank}.pt")[name, kind] for rank in "01")
    assert_close(first, second, rtol=0, atol=0)
    if name in SURVEYED:
        assert lands(name, first[0])
    else:
        assert_close(first, figures(*alone(name, width=8)), rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["fsdp", "ddp"])
def test_a_refit_is_one_shot_on_the_inputs_of_all_ranks(folder, kind):
    assert_close(torch.load(folder / "1.pt")["refit", kind], by_one_shot(), rtol=0, atol=1e-6)


def test_no_rank_holds_more_than_one_block_whole(folder):
    assert all(0 < torch.load(folder / f"{rank}.pt")["held whole"] <= 1 for rank in "01")


def test_a_rank_that_lacks_a_group_does_not_count(folder):
    assert [torch.load(folder / f"{rank}.pt")["absent"] for rank in "01"] == [0.5, 0.5]


def test_the_ranks_share_the_decompositions_of_a_rank(folder):
    counts = [torch.load(folder / f"{rank}.pt")["decompositions"] for rank in "01"]
    assert min(counts) > 0 and sum(counts) <= decompositions(lambda model: model, slice(None)) + 2 * 3


def test_a_tracked_threshold_on_shards_matches_one_process(folder):
    assert_close(torch.load(folder / "0.pt")["tracked"], tracked(lambda model: model, slice(None)), rtol=0, atol=1e-5)


def test_ranks_that_no_wrapper_joins_gather_no_statistics(folder):
    assert torch.load(folder / "0.pt")["without a wrapper"] == "subspace"


def test_a_budget_over_shards_is_global_and_breaks_ties_by_index(folder):
    pitfall, *ties = torch.load(folder / "1.pt")["budgets"]
    assert pitfall == [[4, 3, 0, 0]]
    assert [a + b for a, b in ties] == [[1, 1, -1, 1][:k] + [0] * (4 - k) for k in range(5)]


@pytest.mark.parametrize("op", [*JOINT, OWN], ids=lambda op: type(op).__name__)
def test_an_operator_on_shards_matches_one_process_and_gathers_one_tensor_at_a_time(folder, op):
    found, gathered, said = torch.load(folder / "0.pt")["joint"][[*JOINT, OWN].index(op)]
    expected = [stepped(op, case) for case in starts()[:: 3 if len(found) == 2 else 1]]
    assert_close(found, expected, rtol=0, atol=1e-9, equal_nan=True)
    assert "gathers all" in said[0] if op is OWN else gathered <= 1 and not said


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", [*OPTIMIZERS, *RESUMED])
def test_a_checkpoint_of_two_ranks_resumes_on_one(folder, name):
    pause, width = (3, 8) if name in RESUMED else (6, 7)
    model, optimizer = alone(name, (), width)
    state = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
    dcp.load(state, checkpoint_id=folder / name)
    set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])
    train(model, optimizer, range(pause, 12))
    assert_close(figures(model, optimizer), figures(*alone(name, width=width)), rtol=0, atol=1e-5)


def test_a_budget_that_each_rank_would_get_whole_is_refused(folder):
    messages = torch.load(folder / "0.pt")["refusals"]
    assert len(messages) == 3 and all("FSDP2" in message for message in messages)


def test_multipliers_are_averaged_over_their_own_group(folder):
    first, second = (torch.load(folder / f"{rank}.pt")["own group"] for rank in "01")
    assert first == -second > 0


def test_ddp_is_found_after_the_garbage_collector_was_frozen(folder):
    assert torch.load(folder / "0.pt")["frozen"] == "curvature"
