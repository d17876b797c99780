"""Whatever a run hands to the user lies in its sets: a best model, an average, or the weights after a mishap."""

import contextlib
import copy
import inspect
import os
import pickle
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchprox as tp
from benchmarks._counting import as_on_a_device
from tests.optim.digits import language_model, methods, steps
from tests.optim.registry import METHOD_RUNS, OPTIMIZERS, network, train
from torchprox import sets
from torchprox.optim import ProximalDistance

RUNS = METHOD_RUNS | {"bare": OPTIMIZERS["ProximalDistance"]}


def holds(optimizer):
    return all(constraint.holds() for constraint in optimizer._constraints)


def density(model):
    weights = [p for p in model.parameters() if p.ndim > 1]
    return sum(int(w.count_nonzero()) for w in weights) / sum(w.numel() for w in weights)


@pytest.mark.mostly_slow(every=3)
@pytest.mark.parametrize("name", RUNS)
def test_eval_shows_weights_in_their_sets_and_changes_nothing_of_the_run(name):
    plain, model = network(width=8), network(width=8)
    train(plain, RUNS[name](plain), range(12))
    optimizer = RUNS[name](model)
    for step in range(12):
        train(model, optimizer, [step])
        optimizer.eval()
        assert holds(optimizer)
        optimizer.train()
    assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["latent Sparse", "bare"])
def test_a_checkpoint_from_eval_resumes_the_run_as_it_was(name):
    optimizer = RUNS[name](model := network(width=8))
    train(model, optimizer, range(2))
    optimizer.eval()
    again = RUNS[name](resumed := network(width=8))
    resumed.load_state_dict(model.state_dict())
    again.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for run in (model, optimizer), (resumed, again), pickle.loads(pickle.dumps((model, optimizer))):
        run[1].train()
        train(*run, range(2, 12))
        assert_close(run[0].state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.mostly_slow(every=3)
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("stop", [2, 12])
def test_a_moving_average_lands(name, stop):
    optimizer = RUNS[name](model := network(width=8))
    average = torch.optim.swa_utils.AveragedModel(model)
    for step in range(stop):
        train(model, optimizer, [step])
        average.update_parameters(model)
    before = copy.deepcopy(model.state_dict())
    optimizer.land_copy(average, model)
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert holds(RUNS[name](average.module))


def pretrained():
    model, x = language_model(), (torch.arange(16) + torch.randint(50, (64, 1))) % 50
    steps(torch.optim.AdamW(model.parameters(), 1e-2), lambda: model(x, labels=x).loss, 40)
    return model, x


@pytest.mark.slow
def test_the_best_model_of_the_trainer_lies_in_its_set(tmp_path):
    transformers, (model, x) = pytest.importorskip("transformers"), pretrained()
    pytest.importorskip("accelerate")
    pairs = [(model.model.layers, sets.Sparse(density=0.05))]
    optimizer = ProximalDistance(torch.optim.AdamW(model.parameters(), 1e-4), pairs, 20)
    options = {"max_steps": 20, "eval_strategy": "steps", "eval_steps": 2, "save_steps": 2, "greater_is_better": True}
    options |= {"load_best_model_at_end": True, "report_to": [], "use_cpu": True, "disable_tqdm": True}
    data = [{"input_ids": row, "labels": row} for row in x]
    arguments = transformers.TrainingArguments(tmp_path, **options)
    transformers.Trainer(model, arguments, train_dataset=data, eval_dataset=data, optimizers=(optimizer, None)).train()
    saved = [type(model).from_pretrained(folder) for folder in tmp_path.glob("checkpoint-*")]
    assert len(saved) == 10 and all(density(own.model.layers) < 0.051 for own in (model, *saved))


@pytest.mark.slow
def test_the_best_model_of_lightning_lies_in_its_set(tmp_path):
    lightning, x = pytest.importorskip("lightning"), torch.randn(64, 16)

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(16, 16)

        def training_step(self, x):
            return (self.layer(x) - x).square().mean()

        def validation_step(self, x):
            self.log("epoch", float(self.current_epoch))

        def configure_optimizers(self):
            return ProximalDistance(torch.optim.Adam(self.parameters()), [(self.layer, sets.Sparse(20))], 100)

    saver, loader = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, monitor="epoch"), DataLoader(x, 16)
    options = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    lightning.Trainer(max_epochs=3, callbacks=[saver], **options).fit(module := Module(), *[loader] * 2)
    for stopped_early in module, Module.load_from_checkpoint(saver.best_model_path):
        assert stopped_early.layer.weight.count_nonzero() == 20


def test_a_step_that_the_scaler_skips_does_not_cancel_the_landing():
    layer, target, both = nn.Linear(16, 16), torch.randn(16, 16), [sets.Sparse(density=0.3), sets.Rank(4)]
    optimizer = ProximalDistance(torch.optim.Adam(layer.parameters(), 1e-2), [(layer, both)], 100)
    scaler = torch.amp.GradScaler("cpu")
    for step, x in enumerate(torch.randn(100, 32, 16)):
        optimizer.zero_grad()
        scaler.scale((layer(x) - x @ target).square().mean() * (1.0 if step else 1e38)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert optimizer.steps < 100 and all(space.contains(layer.weight).all() for space in both)


def test_a_container_leaves_out_a_tied_head():
    model, x = language_model(tie_word_embeddings=True), torch.randint(50, (8, 16))
    with pytest.warns(UserWarning, match="lm_head"):
        optimizer = ProximalDistance(torch.optim.AdamW(model.parameters()), [(model, sets.Sparse(density=0.1))], 5)
    steps(optimizer, lambda: model(x, labels=x).loss, 5)
    assert model.get_input_embeddings().weight.all() and density(model.model.layers) == pytest.approx(0.1, abs=1e-3)


def test_a_set_that_is_found_not_to_be_convex_comes_in_gradually():
    class Largest(sets.Set):
        def project(self, x):
            return sets.Sparse(density=0.1).project(x)

    layer, x = nn.Linear(16, 16), torch.randn(64, 16)
    with pytest.warns(UserWarning, match="convex"):
        optimizer = ProximalDistance(torch.optim.Adam(layer.parameters(), 1e-4), [(layer, Largest())], 20)
    steps(optimizer, lambda: layer(x).square().mean(), 2)
    assert methods(optimizer) == {"curvature"} and density(layer) == 1


@pytest.mark.parametrize("kind", [tp.optim.ProxAdam, tp.optim.NIPS])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_small_steps_move_half_weights(kind, dtype):
    def trained(dtype):
        w = nn.Parameter(torch.ones(1000, dtype=dtype))
        steps(kind([w], lr=2e-4, prox=tp.penalties.L1(0.1)), lambda: w.float().square().sum() / 2, 300)
        return float(w.detach().float().mean())

    assert trained(dtype) == pytest.approx(trained(torch.float32), abs=5e-3)


@pytest.mark.parametrize("space", [sets.Quantized(4), sets.Sparse(density=0.5), sets.NM(2, 4)], ids=str)
def test_a_change_through_data_counts_off_the_cpu(space):
    def trained(view):
        torch.manual_seed(0)
        layer, target = nn.Linear(16, 16), torch.randn(16, 16)
        optimizer = ProximalDistance(torch.optim.Adam(layer.parameters(), 3e-2), [(layer, space)], 100, method="latent")
        for x in torch.randn(60, 32, 16):
            view(layer.weight).mul_(0.9)
            steps(optimizer, lambda x=x: (layer(x) - x @ target).square().mean(), 1)
        return float(layer.weight.detach().norm())

    with as_on_a_device():
        assert trained(lambda w: w.data) == pytest.approx(trained(torch.Tensor.detach), rel=0.1)
    assert trained(lambda w: w.data) > 2.5  # the dense run has 4, and one whose latent weights start again has 1


def interrupted(work, at):
    """Run `work` with a Ctrl-C at the library's call number `at`. Returns the number of calls that were made."""
    count, package, before = 0, os.path.dirname(tp.__file__), sys.gettrace()

    def trace(frame, *_):
        nonlocal count
        if frame.f_code.co_filename.startswith(package) and not frame.f_code.co_flags & inspect.CO_GENERATOR:
            count += 1
            if count == at:
                raise KeyboardInterrupt

    sys.settrace(trace)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            work()
    finally:
        sys.settrace(before)
    return count


@pytest.mark.mostly_slow(every=11)
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("step", [0, 2, 7])
def test_a_run_goes_on_after_ctrl_c_anywhere_in_a_step(name, step):
    x = torch.randn(200, 6)

    def run(at):
        optimizer = RUNS[name](model := network(width=8))
        train(model, optimizer, range(step))
        (model(x) - x[:, :4]).square().mean().backward()
        count = interrupted(optimizer.step, at)
        train(model, optimizer, range(step, 13))
        assert holds(optimizer), at
        return (model(x) - x[:, :4]).square().mean(), count

    run(-1)  # which compiles the kernels
    unbroken, count = run(-1)
    for at in range(1, count, count // 8):
        assert run(at)[0] < 1.15 * unbroken, at
