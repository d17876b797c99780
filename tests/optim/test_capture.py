"""Steps that a CUDA graph replays. Without a GPU, a recording of torch's operations stands in for the graph."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchprox as tp
from benchmarks._counting import as_on_a_device
from torchprox import sets
from torchprox.optim._rules import global_cut

STEPS = 60
CASES = {
    "sparse": (sets.Sparse(density=0.2), "latent"),
    "2:4": (sets.NM(), "latent"),
    "mask": (sets.Sparse(density=0.2), "mask"),
    "2:4 mask": (sets.NM(), "mask"),
    "4 bits": (sets.Quantized(4, 8), "latent"),
    "levels": (sets.Binary(-0.1, 0.1), "latent"),
    "box": (sets.Box(-0.1, 0.1), "auto"),
    "ball": (sets.L2Ball(1.0), "auto"),
}


class Graph(TorchDispatchMode):
    """Repeats the recorded operations on the same memory, with the same numbers, and with none of the Python."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert function.overloadpacket.__name__ not in ("_local_scalar_dense", "nonzero", "equal"), "a value is read"
        result = function(*args, **kwargs or {})
        if function.namespace == "aten" and not function.is_view:
            self.operations.append((function, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        for function, args, kwargs, result in self.operations:
            for old, new in zip(tree_leaves(result), tree_leaves(function(*args, **kwargs)), strict=True):
                if torch.is_tensor(old) and old is not new:
                    old.copy_(new)


@pytest.fixture(autouse=True)
def on_a_device():
    with as_on_a_device():
        yield


def start(space, method, dtype=torch.float64, adam=True, device="cpu", **options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(16, 32), nn.Linear(32, 8)).to(device, dtype)
    for p in model.parameters():
        p.grad = torch.zeros_like(p)
    if adam:
        inner = torch.optim.Adam(model.parameters(), 0.01, fused=True, capturable=device == "cuda")
    else:
        inner = torch.optim.SGD(model.parameters(), 0.01, momentum=0.5)
    return model, tp.optim.ProximalDistance(inner, [(model, space)], STEPS, method=method, **options)


def train(model, step, numbers):
    for number in numbers:
        source = torch.Generator().manual_seed(number)
        for p in model.parameters():
            p.grad.copy_(p.detach() + torch.randn(p.shape, generator=source).to(p))
        step()
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def capture(model, optimizer):
    """Two steps: the warm-up, and the one that is recorded."""
    train(model, optimizer.step, [0])
    graph = Graph()

    def record():
        with graph:
            optimizer.step()

    train(model, record, [1])
    return graph


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("name", [*CASES, "tracked"])
@pytest.mark.parametrize("dtype, adam", [(torch.float64, True), (torch.float64, False), (torch.bfloat16, True)])
def test_replays_take_the_steps_of_a_run(name, dtype, adam, monkeypatch):
    if name == "tracked":
        name = monkeypatch.setattr(global_cut, "TRACKED_FROM", 0) or "sparse"
    model, optimizer = start(*CASES[name], dtype, adam, capturable=True)
    replayed = train(model, capture(model, optimizer).replay, range(2, STEPS))
    assert optimizer.steps == STEPS
    assert all(
        row["distance"] <= 1e-2 * (name in ("box", "ball")) + 1e-3 * (name == "levels") for row in optimizer.report()
    )
    # Half precision magnifies the last digits of the schedule, and SGD's scores start from an earlier gradient.
    is_alike = dtype == torch.float64 and (adam or "mask" not in name)
    model, optimizer = start(*CASES[name], dtype, adam, capturable=not is_alike)
    assert_close(replayed, train(model, optimizer.step, range(STEPS)))


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("stop", [20, 55])
@pytest.mark.parametrize("capturable", [False, True])
def test_a_checkpoint_between_replays_resumes_and_leaves_them_alone(name, stop, capturable):
    model, optimizer = start(*CASES[name], capturable=True)
    graph = capture(model, optimizer)
    train(model, graph.replay, range(2, stop))
    other, resumed = start(*CASES[name], capturable=capturable)
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert resumed.steps == stop
    assert_close(train(other, resumed.step, range(stop, STEPS)), train(model, graph.replay, range(stop, STEPS)))


@pytest.mark.parametrize("name", CASES)
def test_an_early_landing_after_replays(name):
    model, optimizer = start(*CASES[name], capturable=True)
    train(model, capture(model, optimizer).replay, range(2, 9))
    optimizer.land()
    train(model, capture(model, optimizer).replay, range(3))
    assert optimizer.steps == 14 and all(row["distance"] < 1e-9 for row in optimizer.report())


def test_replays_under_a_support_and_a_grid():
    spaces = [sets.NM(), sets.Quantized(4, 8)]
    (model, optimizer), (other, stepped) = (start(spaces, "latent", capturable=True) for _ in range(2))
    replayed = train(model, capture(model, optimizer).replay, range(2, STEPS))
    assert_close(replayed, train(other, stepped.step, range(STEPS)))
    assert all(row["distance"] == 0 for row in optimizer.report())


def fit(model, optimizer, steps):
    for x in torch.randn(steps, 64, 16, generator=torch.Generator().manual_seed(0)).double():
        optimizer.zero_grad(set_to_none=False)
        (model(x) - x[:, :8]).square().mean().backward()
        optimizer.step()
    return model.state_dict()


def test_capturable_changes_neither_the_method_nor_the_weights():
    runs = [start(sets.Sparse(50), "auto", capturable=capturable) for capturable in (True, False)]
    assert_close(*(fit(*run, STEPS) for run in runs))


def test_the_steps_after_the_last_refit_can_be_captured():
    runs = [start(sets.Sparse(50), "curvature", capturable=capturable) for capturable in (True, False)]
    for run in runs:
        fit(*run, 30)
    (model, optimizer), (other, stepped) = runs
    assert_close(train(model, capture(model, optimizer).replay, range(2, 30)), train(other, stepped.step, range(30)))


@pytest.mark.parametrize(
    "space, options, steps, reason",
    [
        (sets.Sparse(50), {}, 1, "pass capturable=True"),
        (sets.Sparse(50), {"capturable": True, "method": "latent"}, 0, "one step before the capture"),
        (sets.Sparse(50), {"capturable": True}, 1, "may change its method"),
        (sets.Sparse(50), {"capturable": True, "method": "curvature"}, 1, "refits"),
        (sets.Rank(2), {"capturable": True, "method": "subspace"}, 1, "'subspace'"),
        (sets.GroupSparse(5), {"capturable": True, "method": "mask"}, 1, "'mask'"),
        ([sets.Sparse(50), sets.L2Ball(1.0)], {"capturable": True, "method": "mask"}, 1, "shares a tensor"),
        (sets.Sparse(50), {"capturable": True, "rho": lambda step: 1.0}, 1, "rho"),
    ],
)
def test_a_capture_whose_replays_would_be_wrong_is_refused(space, options, steps, reason, monkeypatch):
    model, optimizer = start(space, **{"method": "auto"} | options)
    before = train(model, optimizer.step, range(steps))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match=f"cannot capture.*{reason}"):
        optimizer.step()
    assert torch.equal(before, train(model, None, [])) and optimizer.steps == steps


def test_the_other_optimizers_that_count_on_the_host_refuse(monkeypatch):
    weights = [torch.ones(3, requires_grad=True)]
    others = tp.optim.ProxAdam(weights), tp.optim.NIPS(weights, 0.1, cycle=2), tp.optim.IALM(torch.optim.SGD(weights))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    for optimizer in others:
        with pytest.raises(RuntimeError, match="cannot capture"):
            optimizer.step()


@pytest.mark.gpu
@pytest.mark.parametrize("name", CASES)
def test_a_cuda_graph_takes_the_steps_of_a_run(name):
    model, optimizer = start(*CASES[name], device="cuda", capturable=True, fused=name == "sparse")
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        train(model, optimizer.step, range(3))
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        optimizer.step()
    replayed = train(model, graph.replay, range(3, STEPS)).cpu()
    model, optimizer = start(*CASES[name])
    assert_close(replayed, train(model, optimizer.step, range(STEPS)), rtol=1e-4, atol=1e-5)
