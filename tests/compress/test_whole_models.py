"""`one_shot` on all parts of a model, with the batches and the machines that people have."""

import copy
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.compress.models import correlated, error, fit, llama, mlp, project
from torchprox import sets
from torchprox._weights.capture.store import Store
from torchprox.compress import Quantized

pytestmark = pytest.mark.usefixtures("no_grad")
PATTERN = sets.NM(2, 4)


def blocks(model):
    return tp.nn.layers(model, exclude="lm_head")


@pytest.mark.slow
@pytest.mark.parametrize("space", [PATTERN, sets.Sparse(density=0.4), sets.Rank(8), Quantized(3)], ids=str)
def test_each_fused_expert_is_fitted_to_its_own_tokens(space):
    model, (*batches, unseen) = (
        llama("Mixtral", num_local_experts=4, initializer_range=0.1),
        torch.randint(9, (4, 8, 24)),
    )
    wanted, projected = model(unseen).logits, copy.deepcopy(model)
    report = fit(model, batches, [([block.mlp.experts for block in model.model.layers], space)])
    project([(list(w), space) for block in projected.model.layers for w in block.mlp.experts.parameters()])
    matrices = [matrix for block in model.model.layers for w in block.mlp.experts.parameters() for matrix in w]
    assert space.contains_parameters(matrices) and {row["rows"] for row in report} == {2 * 3 * 8 * 24}
    assert error(model(unseen).logits, wanted) < 0.7 * error(projected(unseen).logits, wanted)


class Recurrent(nn.Module):
    def __init__(self, layer, packed=False):
        super().__init__()
        self.layer, self.packed = layer, packed

    def forward(self, x):
        if isinstance(self.layer, nn.RNNCellBase):
            state = None
            for step in x:
                state = self.layer(step, state)
            return state if isinstance(state, torch.Tensor) else state[0]
        return self.layer(nn.utils.rnn.pack_sequence(list(x)) if self.packed else x)[0].data


@pytest.mark.parametrize(
    "make",
    [
        lambda: Recurrent(nn.LSTM(16, 32, 2, batch_first=True, bidirectional=True)),
        lambda: Recurrent(nn.GRU(16, 32, 2, bias=False), packed=True),
        lambda: Recurrent(nn.RNN(16, 32, nonlinearity="relu")),
        lambda: Recurrent(nn.LSTMCell(16, 32)),
    ],
)
def test_recurrent_layers(make):
    model, (*batches, unseen) = make(), correlated(4, 12, 12, 16)
    wanted, projected = model(unseen), copy.deepcopy(model)
    report = fit(model, batches, [(model, PATTERN)])
    project([([w], PATTERN) for w in projected.parameters() if w.ndim == 2])
    assert all(PATTERN.contains(w) for w in model.parameters() if w.ndim == 2) and all(row["rows"] for row in report)
    assert error(model(unseen), wanted) < 0.6 * error(projected(unseen), wanted)


@pytest.mark.parametrize("space", [sets.Sparse(density=0.3), sets.Rank(6)], ids=str)
def test_an_embedding_spends_more_on_frequent_tokens(space):
    table, ids = nn.Embedding(100, 16), (torch.rand(2, 2000) ** 6 * 100).long()
    wanted, projected = table(ids[1]), space.project(table.weight)
    report = fit(table, [ids[0]], [(table, space)])
    assert space.contains(table.weight) and report[0]["rows"] == 2000
    assert error(table(ids[1]), wanted) < 0.9 * error(projected[ids[1]], wanted)


def test_the_report_ends_with_what_is_untouched():
    model = llama()
    report = fit(model, [torch.randint(50, (4, 9))], [([*blocks(model), model.model.embed_tokens], Quantized(4))])
    assert report.untouched == pytest.approx((50 * 32 + 5 * 32) / model.num_parameters())
    assert str(report).endswith("8.1% of the model's parameters were left untouched")


def test_patterns_leave_layers_out():
    assert len(tp.nn.layers(llama(), exclude=["lm_head", "*.mlp.*", "*.1.*_attn"])) == 4
    with pytest.raises(ValueError, match="patterns that match"):
        tp.nn.layers(llama(), exclude="*.mpl.*")


@pytest.mark.parametrize("space", [Quantized(3, 24), sets.Ternary(24), sets.Signs(24)], ids=str)
def test_a_last_group_that_is_shorter(space):
    layer, x = nn.Linear(56, 8), correlated(300, 56)
    wanted, pieces = layer(x), [space.project(piece) for piece in layer.weight.split(24, 1)]
    assert torch.equal(space.project(layer.weight), torch.cat(pieces, 1))
    projected = nn.functional.linear(x, torch.cat(pieces, 1), layer.bias)
    trained = copy.deepcopy(layer)
    fit(layer, [x], [(layer, space)])
    optimizer = tp.optim.ProximalDistance(torch.optim.Adam(trained.parameters(), 0.003), [(trained, space)], 100)
    for _ in range(100):
        optimizer.zero_grad()
        with torch.enable_grad():
            (trained(x) - wanted).square().mean().backward()
        optimizer.step()
    for found, share in ((layer, 0.3), (trained, 1.5)):
        assert space.contains(found.weight) and error(found(x), wanted) < share * error(projected, wanted)


def test_a_grid_keeps_the_zeros_of_a_pruned_model():
    model, x = mlp(), correlated(300, 16)
    fit(model, [x], [(model[0], sets.GroupSparse(20)), (model[2:], PATTERN)])
    zeros = [p == 0 for p in model.parameters()]
    fit(model, [x], [(model, Quantized(4, 8))])
    assert not any(p[where].any() for p, where in zip(model.parameters(), zeros, strict=True))


def test_padding_changes_nothing():
    model, ids = llama(), torch.randint(1, 50, (2, 8, 12))
    padded, pad = copy.deepcopy(model), nn.ZeroPad1d((0, 20))
    fit(model, list(ids), [(blocks(model), sets.Rank(6))])
    report = fit(padded, [(pad(t), pad(torch.ones_like(t))) for t in ids], [(blocks(padded), sets.Rank(6))])
    assert {row["rows"] for row in report} == {ids.numel()}
    assert error(padded(ids[0]).logits, model(ids[0]).logits) < 1e-3


def test_the_padding_of_torchs_attention():
    model, x = nn.TransformerEncoderLayer(16, 2, 32), correlated(10, 6, 16)
    batch = {"src": x, "src_key_padding_mask": (torch.arange(10) >= 7).expand(6, 10)}
    assert {row["rows"] for row in fit(model, [batch], [(model, PATTERN)])} == {42}


def test_autocast_sees_the_new_weights():
    model, x = mlp(*[32] * 6), correlated(1000, 32)
    cast, wanted = copy.deepcopy(model), model(x)
    fit(model, [x], [(model, PATTERN)])
    with torch.autocast("cpu", torch.bfloat16):
        fit(cast, [x], [(cast, PATTERN)])
        inside = cast(x)
    assert error(cast(x), wanted) < 1.1 * error(model(x), wanted) and error(inside, cast(x)) < 0.02


def test_a_loader_that_refills_one_buffer():
    first, data, buffer = nn.Linear(16, 32), torch.randn(8, 16, 16), torch.empty(16, 16)
    second = copy.deepcopy(first)
    fit(first, list(data), [(first, sets.Rank(4))])
    fit(second, (buffer.copy_(batch) for batch in data), [(second, sets.Rank(4))])
    assert torch.equal(first.weight, second.weight)


def test_a_signal_that_dies_out():
    model, x = (
        nn.Sequential(*(part for _ in range(40) for part in (nn.Linear(32, 32), nn.Tanh()))),
        torch.randn(256, 32),
    )
    wanted = model(x)
    fit(model, x.split(64), [(model, PATTERN)])
    assert error(model(x), wanted) < 1e-3


def test_at_most_four_hidden_states_stay_on_the_device(monkeypatch):
    held, keep = {}, Store.keep

    def counting(store, *arguments, **options):
        keep(store, *arguments, **options)
        held[store] = max(held.get(store, 0), sum(store._bytes.values()))

    monkeypatch.setattr(Store, "keep", counting)
    model, ids = llama(intermediate_size=96), torch.randint(50, (8, 12))
    fit(model, [ids], [(blocks(model), PATTERN)])
    assert len(held) == 2 and 0 < sum(held.values()) <= 4 * model.model.embed_tokens(ids).nbytes


def test_a_residual_stream_in_a_plain_loop_is_not_summed_again(monkeypatch):
    class Deep(nn.ModuleList):
        def forward(self, x):
            for layer in self:
                x = x + layer(x).tanh()
            return x

    stored, keep = [], Store.keep
    monkeypatch.setattr(Store, "keep", lambda s, *a, **k: (keep(s, *a, **k), stored.append(len(s._values))))
    model = Deep(nn.Linear(8, 8) for _ in range(20))
    fit(model, [torch.randn(30, 8)], [(model, PATTERN)])
    assert max(stored) <= 4


@pytest.mark.parametrize("place", ["cpu", "disk"])
def test_a_model_that_accelerate_has_offloaded(place, tmp_path):
    accelerate = pytest.importorskip("accelerate")
    model, batches = llama(), list(torch.randint(50, (2, 4, 12)))
    offloaded = copy.deepcopy(model)
    if place == "cpu":
        accelerate.cpu_offload(offloaded, torch.device("cpu"))
    else:
        accelerate.disk_offload(offloaded, tmp_path / "shelf", torch.device("cpu"))
    for each in (model, offloaded):
        attention, rest = ([getattr(b, key) for b in each.model.layers] for key in ("self_attn", "mlp"))
        fit(each, batches, [(attention, sets.Sparse(density=0.5)), (rest, Quantized(4))])
    assert offloaded.lm_head.weight.is_meta
    assert_close(offloaded(batches[0]).logits, model(batches[0]).logits)
    tp.compress.save(offloaded, tmp_path / "file")
    assert_close(tp.compress.load(llama(), tmp_path / "file").state_dict(), model.state_dict())


def two_rank_problem():
    torch.manual_seed(0)
    model, batches = (
        mlp(16, 32, 32, 32, 8).double(),
        (correlated(5, 40, 16) + torch.arange(5.0)[:, None, None]).double(),
    )
    return model, list(batches), [(model[0], sets.Rank(4)), (model[2], PATTERN)]


def on_one_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    model, batches, pairs = two_rank_problem()
    own = batches[:2] if rank else batches[2:]
    rows = fit(nn.parallel.DistributedDataParallel(model), own, pairs)[0]["rows"]
    first = copy.deepcopy(model.state_dict())
    fit(model, own, [(model[4:], sets.Sparse(density=0.3))])
    fit(model, own, tp.compress.channels(model, batches[0], 0.5))
    if rank == 0:
        fit(alone := mlp(), [torch.randn(9, 16)], [(alone, PATTERN)], distributed=False)
    torch.save((rows, first, model.state_dict()), f"{folder}/{rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_end_as_one_process_with_all_batches(tmp_path):
    code = "from tests.compress.test_whole_models import on_one_rank; on_one_rank({}, {!r})"
    runs = [subprocess.Popen([sys.executable, "-c", code.format(rank, str(tmp_path))]) for rank in (0, 1)]
    try:
        assert [run.wait(200) for run in runs] == [0, 0]
    finally:
        for run in runs:
            run.kill()
    model, batches, pairs = two_rank_problem()
    fit(model, batches, pairs)
    (rows, first, last), other = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert rows == 200
    assert_close(first, model.state_dict())
    for own, theirs in zip((first, last), other[1:], strict=True):
        assert_close(own, theirs, rtol=0, atol=0)
