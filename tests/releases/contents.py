"""What a release's fixture holds. Entries may be added, and must never change.

`python -m tests.releases.contents FILE` writes one, with whichever torchprox is on the path.
"""

import copy
import io
import lzma
import math
import sys
import warnings

import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict

import torchprox as tp
from torchprox import optim, penalties, sets

TOTAL, STOPS, LATER = 100, (20, 90, 99), 4  # the stops lie before the landing, after it, and on fixed codes


def bare(model):
    return [model[0].weight, model[2].weight]


def run(space, target=lambda model: model, rate=0.01, inner=torch.optim.Adam, **options):
    return lambda m: optim.ProximalDistance(inner(m.parameters(), rate), [(target(m), space)], TOTAL, **options)


def half_inside(model):
    with torch.no_grad():
        model[0].weight.copy_(sets.NM(2, 4).project(model[0].weight))
    return run(sets.NM(2, 4))(model)


SPACES = {
    "Sparse": sets.Sparse(density=0.3),
    "2:4": sets.NM(2, 4),
    "GroupSparse": sets.GroupSparse(7),
    "Quantized": sets.Quantized(3),
    "Grid": sets.Grid([-0.4, -0.1, 0.0, 0.2, 0.5]),
    "sparse grid": [sets.NM(2, 4), sets.Ternary()],
}
RANKS = {"Rank": sets.Rank(2), "RankBudget": sets.RankBudget(60)}
RUNS = {
    **{f"curvature {name}": run(space, method="curvature") for name, space in (SPACES | RANKS).items()},
    **{f"latent {name}": run(space, method="latent") for name, space in SPACES.items()},
    **{f"subspace {name}": run(space, bare) for name, space in RANKS.items()},
    **{f"capturable {name}": run(SPACES[name], capturable=True) for name in ("Sparse", "2:4", "Quantized")},
    "capturable mask": run(SPACES["Sparse"], capturable=True, method="mask"),
    "auto": run(SPACES["Sparse"], rate=0.05),
    "mask": run(SPACES["Sparse"], bare, inner=torch.optim.SGD, method="mask"),
    "half inside": half_inside,
    "projection": run(sets.Box(-0.3, 0.3)),
    "multiplier": run(sets.L2Ball(1.0)),
    "rank and ball": run([sets.Rank(2), sets.L2Ball(1.0)]),
    "paper": run(SPACES["Sparse"], rho=math.sqrt),
    "L-BFGS": run(SPACES["Sparse"], inner=lambda p, rate: torch.optim.LBFGS(p, rate, max_iter=2, history_size=2)),
    "channels": lambda m: optim.ProximalDistance(
        torch.optim.Adam(m.parameters(), 0.01), tp.compress.channels(m, batch(0), 0.5), TOTAL
    ),
    "NIPS": lambda m: optim.NIPS(m.parameters(), 0.02, penalties.L1(0.01) + sets.Box(-1, 1), cycle=3),
    "ProxAdam": lambda m: optim.ProxAdam(m.parameters(), 0.02, sets.Sparse(density=0.5)),
    "IALM": lambda m: optim.IALM(torch.optim.Adam(m.parameters(), 0.02), period=3),
    "IALM around a budget": lambda m: optim.IALM(run(SPACES["Sparse"])(m), dual_step="paper", growth=1.1),
}


def batch(step):
    return torch.randn(8, 4, generator=torch.Generator().manual_seed(step)).double()


def build(name):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 4)).double()
    return model, RUNS[name](model)


def train(model, optimizer, steps):
    for x in map(batch, steps):

        def closure(x=x):
            optimizer.zero_grad()
            loss = (model(x) - x.flip(1)).square().mean()
            if isinstance(optimizer, optim.IALM):
                loss = optimizer.lagrangian(loss, eq=model(x).mean() - 0.1)
            loss.backward()
            return loss

        optimizer.step(closure)


def dumped(value):
    torch.save(value, buffer := io.BytesIO())
    return buffer.getvalue()


def snapshots(name):
    """At each stop: the run in every form that it can be stored in, and its weights a few steps later."""
    (model, optimizer), done = build(name), 0
    for stop in STOPS:
        train(model, optimizer, range(done, stop))
        done, forms = stop, {"model": model.state_dict(), "state": optimizer.state_dict(), "pickle": (model, optimizer)}
        for form, flatten in ("distributed", False), ("flattened", True):
            if name != "L-BFGS":  # torch cannot lay out an optimizer that needs a closure
                options = StateDictOptions(flatten_optimizer_state_dict=flatten)
                forms[form] = get_optimizer_state_dict(model, optimizer, options=options)
        yield from (((name, stop, form), dumped(value)) for form, value in forms.items())
        twin = build(name)
        train(*twin, range(stop + LATER))
        yield (name, stop, "later"), dumped(twin[0].state_dict())


def compressed(space):
    """A fitted model, its report, what `shrink` makes of it, and an input with its output."""
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 16)), torch.randn(64, 32)
    pairs = tp.compress.channels(model, x, 0.5) if space is None else [(model, space)]
    report = tp.compress.one_shot(model, [x], pairs, progress=False)
    return model, report, tp.compress.shrink(model, x), x[:2].clone(), model(x[:2]).detach()


def layers():
    """Modules, each with an input and its output."""
    torch.manual_seed(0)
    x, constrained = torch.randn(3, 4), nn.Linear(4, 4)
    tp.nn.constrain(constrained, "weight", sets.Simplex(dim=-1))
    polyhedron = sets.Polyhedron(torch.randn(2, 4), torch.ones(2))
    found = {
        "Project": tp.nn.Project(polyhedron),
        "Prox": tp.nn.Prox(penalties.L1(0.1)),
        "thin": tp.nn.thin(nn.Linear(4, 8), 1),
        "SparseLinear": tp.compress.SparseLinear(nn.Linear(4, 2)),
    }
    found = {name: (layer, x, layer(x).detach()) for name, layer in found.items()}
    return found | {
        "parametrization": (constrained.parametrizations.weight[0], x.new_ones(4, 4), x.new_full((4, 4), 0.25))
    }


def objects():
    from tests.calls import CALLS
    from tests.operators.registry import CASES

    for name, case in CASES.items():
        x = torch.randn(case.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        yield ("operator", name), (case.op, x, case.op.prox(x, 0.7))  # after a call, so with what it has cached
    for name, call in CALLS.items():
        yield ("result", name), call(torch.tensor, max_iter=50, progress=False)
    spaces = {"Quantized": sets.Quantized(4), "Rank": sets.Rank(2), "channels": None}
    for name, space in (spaces | {"sum": sets.SparsePlusLowRank(sets.Sparse(20), 2)}).items():
        yield ("compressed", name), compressed(space)
    yield from ((("layer", name), entry) for name, entry in layers().items())
    eye, one = torch.eye(3).double(), torch.ones(1).double()
    yield ("problem", "SDP"), tp.problems.SDP(eye, [2 * eye], one)
    yield ("problem", "LP"), tp.problems.LP(2 * one, one[None], one, one)
    model, optimizer = build("curvature Sparse")
    train(model, optimizer, range(3))
    yield ("other", "a model with hooks"), copy.deepcopy(model)
    yield ("other", "report"), optimizer.report()
    yield ("other", "layers"), tp.nn.layers(model)
    yield ("other", "codes"), tp.compress.codes(compressed(sets.Quantized(4))[0][0])


def public_names():
    """A pickle of each public class and function, which names its module."""
    modules = [getattr(tp, name) for name in tp.__all__ if hasattr(getattr(tp, name), "__all__")]
    for module in (tp, *modules):
        for name in (name for name in module.__all__ if callable(getattr(module, name))):
            yield ("name", module.__name__, name), getattr(module, name)


def write(path):
    entries = {key: value for name in RUNS for key, value in snapshots(name)}
    for key, value in (*objects(), *public_names()):
        try:
            entries[key] = dumped(value)
        except Exception as error:  # no user can have stored it either
            print(f"{key} cannot be pickled: {error}")
    with lzma.open(path, "wb") as file:
        file.write(dumped(entries))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(sys.argv[1])
