"""What each of two gloo processes runs for test_ranks.py: `python -m tests.optim.ranks RANK FOLDER`."""

import copy
import gc
import os
import sys
import warnings
import weakref
from unittest import mock

import torch
import torch.distributed.checkpoint as dcp
from torch import distributed
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Shard, distribute_tensor, init_device_mesh

from tests.optim.registry import LONG_RUNS, METHOD_RUNS, OPTIMIZERS, batch, forced, network, objective
from torchprox import calculus, compress, optim, penalties, sets, use_kernels
from torchprox.optim._rules import global_cut


def around(*spaces):
    def make(model):
        weights = [model[0].weight, model[2].weight]
        return optim.ProximalDistance(torch.optim.Adam(model.parameters(), 0.02), [(weights, list(spaces))], 10)

    return make


SETUPS = OPTIMIZERS | {
    "subspace": forced("subspace", "Rank"),
    "groups": around(sets.GroupSparse(5)),
    "balls": around(sets.L1Ball(4.0), sets.L2Ball(0.7)),
    "simplex": around(sets.Simplex()),
    "sparse and bounded": around(sets.Sparse(20), sets.Box(-0.2, 0.2)),
    "group lasso": lambda m: optim.ProxAdam([m[0].weight, m[2].weight], 0.02, penalties.GroupLasso(0.1, 0)),
    "dykstra": lambda m: optim.NIPS([m[0].weight], 0.05, penalties.Nuclear(0.1) + sets.Box(-0.35, 0.35)),
    "rows": lambda m: optim.NIPS([m[0].weight], 0.05, sets.NM(1, 3)),
}

RESUMED = "curvature NM", "curvature Rank", "latent Sparse", "latent Quantized"
THIN = "ProxAdam-sparse", "ProximalDistance", "ProximalDistance-sgd"


def run(name, wrap, rows, steps, width=7):
    model = network(torch.float64, width)
    forward, optimizer = wrap(model), (SETUPS | LONG_RUNS | METHOD_RUNS)[name](model)
    for step in steps:
        forward.zero_grad()
        objective(forward, optimizer, batch(step, model[0].weight)[rows]).backward()
        optimizer.step()
    return model, optimizer


def figures(model, optimizer):
    weights = [p.full_tensor() if isinstance(p, DTensor) else p for p in model.parameters()]
    return [w.detach() for w in weights], getattr(optimizer, "multipliers", None)


def halves():
    """Each rank's inputs, which are unlike the other's."""
    return torch.randn(2, 4096, 6, generator=torch.Generator().manual_seed(0)).double() + torch.eye(2, 6)[:, None] * 3


def refitted(wrap, rank):
    """The weights after a run at a rate of zero."""
    model, x = network(torch.float64, 8), halves()[rank]
    forward = wrap(model)
    optimizer = optim.ProximalDistance(torch.optim.SGD(model.parameters(), 0.0), [(model, sets.Rank(2))], 4)
    for _ in range(4):
        forward(x).sum().backward()
        optimizer.step()
    return figures(model, optimizer)[0]


def by_one_shot():
    model = network(torch.float64, 8)
    compress.one_shot(model, list(halves()), [(model, sets.Rank(2))], progress=False)
    return figures(model, None)[0]


def held_whole(mesh, rank):
    """The most weights that this rank holds whole at once in the refits of six blocks, over those of one block."""
    torch.manual_seed(0)
    block = torch.nn.Sequential(torch.nn.Linear(16, 16), torch.nn.Tanh(), torch.nn.Linear(16, 16))
    model = torch.nn.Sequential(*(copy.deepcopy(block) for _ in range(6)))
    for module in (*model, model):
        fully_shard(module, mesh=mesh)
    optimizer = optim.ProximalDistance(torch.optim.Adam(model.parameters(), 1e-4), [(model, sets.Sparse(900))], 8)
    gather, alive, most = DTensor.full_tensor, [], [0]

    def watched(tensor):
        alive.append(weakref.ref((full := gather(tensor)).untyped_storage()))
        most.append(sum(ref().nbytes() for ref in alive if ref() is not None))
        return full

    for x in torch.randn(8, 2, 64, 16)[:, rank]:
        model(x).square().mean().backward()
        with mock.patch.object(DTensor, "full_tensor", watched):
            optimizer.step()
    assert {row["method"] for row in optimizer.report()} == {"curvature"}
    return max(most) / sum(p.nbytes for p in block.parameters())


def decompositions(wrap, rows):
    """The QR decompositions that this rank takes for three layers of rank 2."""
    with mock.patch.object(torch.linalg, "qr", side_effect=torch.linalg.qr) as qr:
        run("subspace", wrap, rows, range(12), width=8)
    return qr.call_count


def tracked(wrap, rows):
    """A dense copy whose threshold is tracked, as in a large model."""
    with use_kernels(False), mock.patch.object(global_cut, "TRACKED_FROM", 0):
        return figures(*run("latent Sparse", wrap, rows, range(8), width=8))


def budget(mesh, values, k):
    weights = [torch.nn.Parameter(distribute_tensor(torch.tensor(v), mesh, [Shard(0)])) for v in values]
    optimizer = optim.ProximalDistance(torch.optim.SGD(weights, 0.1), [(weights, sets.Sparse(k))], 1)
    with mock.patch.object(DTensor, "redistribute", side_effect=AssertionError("a weight was gathered")):
        optimizer.step()
    return [w.full_tensor().tolist() for w in weights]


SHAPES = (3, 4), (1, 2), (5, 2)  # on two ranks: uneven, one empty shard, uneven
RAMP = torch.linspace(-1, 2, 24, dtype=torch.float64)
JOINT = [
    *(kind(1.5) for kind in (sets.L1Ball, sets.L2Ball, sets.Simplex, sets.Sphere, sets.GroupL1Ball, penalties.L2)),
    *(kind(1.5) for kind in (sets.NonnegativeBall, sets.NonnegativeSphere, penalties.Linf)),
    *(kind(4) for kind in (sets.Sparse, sets.GroupSparse, sets.SparseNonnegative, sets.SparseSimplex)),
    *(sets.SecondOrderCone(), sets.Monotone(), sets.Monotone(False), sets.SparseBox(5, -0.2, RAMP.abs())),
    *(sets.Slab(RAMP, 0.5, 0.6), sets.Hyperplane(1.0, 2.0), sets.Halfspace(RAMP, -1.0), sets.CappedSimplex(2.0, 0.3)),
    *(sets.BoxHyperplane(RAMP, 1.0, -0.5), sets.Sublevel(penalties.ElasticNet(), 2.0)),
    *(calculus.Shifted(sets.GroupSparse(3), RAMP, 2.0), calculus.Conjugate(3 * penalties.L2())),
    *(calculus.SquaredDistance(sets.L1Ball()), sets.Sparse(3) + penalties.SquaredL2()),
    *(sets.NM(1, 2), sets.Sparse(1, dim=-1), sets.Rank(1), sets.Stiefel(), sets.Simplex(dim=0)),
]
OWN = calculus.FromProjection(lambda x: x - x.mean())


def starts():
    """Random, all negative, all zero, and with a NaN in the second rank's shard."""
    source = torch.Generator().manual_seed(0)
    tensors = [torch.randn(shape, generator=source, dtype=torch.float64) for shape in SHAPES]
    spoiled = [t.clone() for t in tensors]
    spoiled[2][4, 1] = torch.nan
    return tensors, [-t.abs() for t in tensors], [0 * t for t in tensors], spoiled


def stepped(op, tensors, put=torch.clone):
    weights = [torch.nn.Parameter(put(t)) for t in tensors]
    for weight in weights:
        weight.grad = torch.zeros_like(weight)
    optim.NIPS(weights, 0.5, op).step()
    return [w.detach() for w in weights]


def joint(mesh, op):
    """The results from each start, the most gathered tensors that were alive at once, and the warnings."""
    gather, alive, most = DTensor.full_tensor, [], [0]

    def watched(tensor):
        alive.append(weakref.ref(full := gather(tensor)))
        most.append(sum(ref() is not None for ref in alive))
        return full

    with mock.patch.object(DTensor, "full_tensor", watched), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cases = starts()[:: 3 if isinstance(op, (sets.Monotone, sets.Sublevel, sets.BoxHyperplane)) else 1]
        found = [
            stepped(op, case, lambda t: distribute_tensor(t, mesh, [Shard(0)], src_data_rank=None)) for case in cases
        ]
    return [[w.full_tensor() for w in weights] for weights in found], max(most), [str(w.message) for w in caught]


def refusals():
    """The messages for a shared budget under ZeRO and FSDP1."""

    def zero():
        ZeroRedundancyOptimizer(network().parameters(), optim.ProxAdam, prox=sets.Sparse(20)).step()

    def flat(original):
        model = FullyShardedDataParallel(network(), device_id=torch.device("cpu"), use_orig_params=original)
        weights = list(model.parameters())
        optim.ProximalDistance(torch.optim.Adam(weights), [(weights, sets.Sparse(20))], 10).step()

    found = []
    for attempt in zero, lambda: flat(False), lambda: flat(True):
        try:
            attempt()
        except ValueError as error:
            found.append(str(error))
    return found


def in_own_group(rank):
    """The multiplier of a constraint whose value is 1 on one rank and −1 on the other."""
    groups, weight = [distributed.new_group([r]) for r in range(2)], torch.nn.Parameter(torch.zeros(()))
    optimizer = optim.IALM(torch.optim.SGD([weight], 0.1), group=groups[rank])
    optimizer.lagrangian(weight**2, eq=weight + 1 - 2 * rank).backward()
    optimizer.step()
    return optimizer.multipliers.item()


def on_one_rank(rank):
    """The multiplier of a constraint that only one rank has a value of."""
    weight = torch.nn.Parameter(torch.zeros(()))
    optimizer = optim.IALM(torch.optim.SGD([weight], 0.1), penalty=1.0, period=1)
    optimizer.lagrangian(weight**2, eq=weight + (torch.nan if rank else 0.5)).backward()
    optimizer.step()
    return optimizer.multipliers.item()


def frozen_ddp(model):
    """The garbage collector no longer lists this wrapper."""
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    gc.freeze()
    return wrapped


def main(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    mesh, rows, found = init_device_mesh("cpu", (2,)), slice(4 * rank, 4 * rank + 4), {}

    def sharded(model):
        return fully_shard(model, mesh=mesh)

    for name in SETUPS:
        found[name, "fsdp"] = figures(*run(name, sharded, rows, range(12)))
    for name in LONG_RUNS:
        found[name, "long"] = figures(*run(name, sharded, rows, range(21), width=8))
    for name in METHOD_RUNS:
        for kind, wrap in ("fsdp", sharded), ("ddp", torch.nn.parallel.DistributedDataParallel):
            found[name, kind] = figures(*run(name, wrap, rows, range(12), width=8))
    for name in RESUMED:
        state = get_state_dict(*run(name, sharded, rows, range(3), width=8))
        dcp.save(dict(zip("mo", state, strict=True)), checkpoint_id=f"{folder}/{name}")
    found["without a wrapper"] = run("rank budget", lambda model: model, rows, range(1), 8)[1].report()[0]["method"]
    found["frozen"] = run("rank budget", frozen_ddp, rows, range(1), 8)[1].report()[0]["method"]
    found["decompositions"], found["held whole"] = decompositions(sharded, rows), held_whole(mesh, rank)
    for kind, wrap in ("fsdp", sharded), ("ddp", torch.nn.parallel.DistributedDataParallel):
        found["refit", kind] = refitted(wrap, rank)
    found["absent"] = on_one_rank(rank)
    found["tracked"] = tracked(sharded, rows)
    for name in OPTIMIZERS:
        found[name, "ddp"] = figures(*run(name, torch.nn.parallel.DistributedDataParallel, rows, range(12)))
        if name in THIN:
            found[name, "empty shard"] = figures(*run(name, sharded, rows, range(12), width=1))
        state = get_state_dict(*run(name, sharded, rows, range(6)))
        dcp.save(dict(zip("mo", state, strict=True)), checkpoint_id=f"{folder}/{name}")
    found["budgets"] = [budget(mesh, [[4.0, 3, 2, 1]], 2), *(budget(mesh, [[1.0], [1.0, -1, 1]], k) for k in range(5))]
    found["joint"] = [joint(mesh, op) for op in (*JOINT, OWN)]
    found["refusals"], found["own group"] = refusals(), in_own_group(rank)
    torch.save(found, f"{folder}/{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.set_num_threads(1)
    main(int(sys.argv[1]), sys.argv[2])
