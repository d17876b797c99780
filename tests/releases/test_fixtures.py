"""What each release has stored still opens. `contents.py` wrote the files, which are never rewritten."""

import copy
import io
import lzma
import pickle
from functools import cache
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict
from torch.testing import assert_close

import torchprox as tp
from tests.releases import contents
from tests.releases.contents import LATER, RUNS, STOPS, TOTAL, build, train

RELEASES = [path.name.removesuffix(".pt.xz") for path in sorted(Path(__file__).parent.glob("*.pt.xz"))]
FORMS = "state", "pickle", "distributed", "flattened"
REFITTED = [name for name in RUNS if name.startswith("curvature")] + ["IALM around a budget"]
# At step 20 these wait for a refit, which 0.3.0 made in another way. The penalty of its IALM grew by another rule,
# and its support under a grid had latent weights of its own.
OTHER_STEPS = {("0.3.0", name, 20) for name in (*REFITTED, "channels", "latent sparse grid")}
OTHER_STEPS |= {("0.3.0", "IALM", stop) for stop in STOPS}
releases = pytest.mark.parametrize("release", RELEASES)
pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


@cache
def entries(release):
    pytest.importorskip("numpy._core", reason="this NumPy cannot read the pickles of NumPy 2")
    data = lzma.decompress(Path(__file__).with_name(f"{release}.pt.xz").read_bytes())
    return torch.load(io.BytesIO(data), weights_only=False)


def stored(release, *key):
    return torch.load(io.BytesIO(entries(release)[key]), weights_only=key[-1] == "state")


def of_kind(release, kind):
    return {key[-1]: stored(release, *key) for key in entries(release) if key[0] == kind}


def resumed(release, name, stop, form, folder):
    saved = stored(release, name, stop, form)
    if form == "pickle":
        return saved
    model, optimizer = build(name)
    model.load_state_dict(stored(release, name, stop, "model"))
    if form == "state":
        optimizer.load_state_dict(saved)
        return model, optimizer
    options = StateDictOptions(flatten_optimizer_state_dict=form == "flattened")
    dcp.save(saved, checkpoint_id=folder)
    dcp.load(state := get_optimizer_state_dict(model, optimizer, options=options), checkpoint_id=folder)
    set_optimizer_state_dict(model, optimizer, state, options=options)
    return model, optimizer


def check_landed(optimizer):
    inner = optimizer if isinstance(optimizer, tp.optim.ProximalDistance) else getattr(optimizer, "optimizer", None)
    if isinstance(inner, tp.optim.ProximalDistance):
        assert all(row["distance"] < 1e-6 for row in inner.report())


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize(("name", "form"), [(n, f) for n in RUNS for f in FORMS if n != "L-BFGS" or f == "state"])
@releases
def test_a_run_goes_on_as_it_would_have_and_lands(release, name, form, tmp_path):
    for stop in STOPS:
        model, optimizer = resumed(release, name, stop, form, tmp_path / str(stop))
        train(model, optimizer, range(stop, stop + LATER))
        if (release, name, stop) not in OTHER_STEPS:
            assert_close(model.state_dict(), stored(release, name, stop, "later"), atol=1e-6, rtol=0)
        train(model, optimizer, range(stop + LATER, TOTAL))
        check_landed(optimizer)


@pytest.mark.mostly_slow(every=3)
@pytest.mark.parametrize("name", [name for name in RUNS if name != "L-BFGS"])  # torch's own does not survive a pickle
def test_a_pickle_holds_only_arguments_and_plain_state(name):
    model, optimizer = build(name)
    optimizer.note = "a user's own attribute"
    train(model, optimizer, range(20))
    data, twins = pickle.dumps(optimizer), copy.deepcopy((model, optimizer))
    assert b"_rules" not in data and b"_weights." not in data and b"_refits" not in data
    optimizer.load_state_dict(optimizer.state_dict())  # which drops the inputs, as a copy does
    assert name in ("NIPS", "ProxAdam") or twins[1].note == optimizer.note  # torch's own base class drops it
    for run in (model, optimizer), twins:
        train(*run, range(20, 28))
    assert_close(twins[0].state_dict(), model.state_dict(), atol=0, rtol=0)


def test_a_checkpoint_knows_a_set_by_its_arguments(monkeypatch):
    def optimizer(space):
        return contents.run(space)(build("mask")[0])

    state = optimizer(tp.sets.NM(2, 4)).state_dict()
    monkeypatch.setattr(tp.sets.NM, "__repr__", lambda self: "something else")
    optimizer(tp.sets.NM(m=4, dim=-1)).load_state_dict(state)
    with pytest.raises(ValueError, match=r"'class': 'NM', 'n': 1"):
        optimizer(tp.sets.NM(1, 4)).load_state_dict(state)


def test_latent_weights_that_were_read_into_a_mask_are_refused(tmp_path):
    (model, early), (twin, late) = build("latent Sparse"), build("latent Sparse")
    train(model, early, range(5)), train(twin, late, range(90))
    dcp.save(get_optimizer_state_dict(model, early), checkpoint_id=tmp_path)
    dcp.load(state := get_optimizer_state_dict(twin, late), checkpoint_id=tmp_path)
    with pytest.raises(ValueError, match="newly built"):
        set_optimizer_state_dict(twin, late, state)
    assert late.steps == 90


@releases
def test_every_public_name_is_found(release):
    for key in (key for key in entries(release) if key[0] == "name"):
        module = tp if key[1] == "torchprox" else getattr(tp, key[1].removeprefix("torchprox."))
        assert stored(release, *key) is getattr(module, key[2])


@releases
def test_operators_and_layers_give_the_same_values(release):
    for op, x, expected in of_kind(release, "operator").values():
        assert_close(op.prox(x, 0.7), expected, atol=1e-7, rtol=1e-7)
    for layer, x, expected in of_kind(release, "layer").values():
        assert_close(layer(x), expected)


@releases
def test_results_and_problems_still_work(release):
    for result in of_kind(release, "result").values():
        assert isinstance(result, tp.Result) and str(result.status) in repr(result)
    problems = of_kind(release, "problem")
    assert tp.problems.sdp(problems["SDP"]).objective == pytest.approx(0.5, abs=1e-4)
    assert tp.problems.linear_program(problems["LP"]).objective == pytest.approx(2.0, abs=1e-5)


@releases
def test_compressed_models_still_run_and_shrink(release):
    for model, report, shrunk, x, expected in of_kind(release, "compressed").values():
        again = tp.compress.shrink(model, x)
        assert_close([model(x), shrunk(x), again(x)], [expected] * 3, atol=1e-5, rtol=1e-4)
        assert "0.weight" in str(report) or "2.weight" in str(report)


@releases
def test_other_objects(release):
    found = of_kind(release, "other")
    found["a model with hooks"](contents.batch(0)).sum().backward()
    assert "curvature" in str(found["report"]) and len(found["layers"].names) == 2
    assert found["codes"].matrix().shape == (32, 32)
