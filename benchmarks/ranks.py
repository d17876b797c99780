"""Training to a rank.

Fashion-MNIST test accuracy in percent, as the mean and range of seeds 0 to 2, on the setups of the sparsity benchmark.
The deep MLP has three hidden layers of 128. All layers but the last have the rank. Thin layers are two `Linear`s with
torch's own start, or those that `tp.nn.thin` makes by a truncated SVD. The shared budget is a `RankBudget` of as many
parameters as the thin layers have. Runs from a trained model start from the dense run of the same seed, and are 3/10
as long; there `tp.nn.thin` is truncation followed by fine-tuning. Under SGD, thin factors take longer steps than one
matrix does at the same rate, so each method has the better of that rate and twice it on held-out data.
"""

from statistics import mean

from _common import accuracy, fashion, matrices
from torch import nn

import torchprox as tp
from benchmarks._harness import head, row
from benchmarks._networks import NETWORKS, dense, held_out_accuracy, ours, trained
from benchmarks.training import FACTORS

CASES = [("MLP", 8, "Adam", False), ("MLP", 8, "SGD", False), ("Deep MLP", 6, "Adam", False)]
CASES += [("MLP", 8, "Adam", True), ("Deep MLP", 6, "Adam", True)]


def hidden(model):
    return matrices(model)[:-1]


def thin(rank, fresh):
    def method(model, optimizer, steps, run):
        tp.nn.thin(model, rank, exclude=model[-1])
        for layer in tp.nn.layers(model, exclude=model[-1]) if fresh else ():
            nn.Linear.reset_parameters(layer)
        yield from run(
            type(optimizer)([{**optimizer.param_groups[0], "params": model.parameters()}], optimizer.defaults["lr"])
        )

    return method


def methods(network, rank):
    parameters = sum(rank * sum(w.shape) for w in hidden(NETWORKS[network][0]()))
    return {
        "Thin layers": thin(rank, fresh=True),
        "`tp.nn.thin`": thin(rank, fresh=False),
        "`Rank`": ours(tp.sets.Rank(rank), hidden),
        "Shared budget": ours(tp.sets.RankBudget(parameters), hidden),
    }


def run(options):
    train, test = fashion(options.fashion, options.device)
    seeds = range(options.pick(3, 1))
    yield head("Network", "Rank", "Optimizer", "Start", *methods("MLP", 1))
    for network, rank, inner, pretrained in CASES:
        states = [trained(network, inner, dense, train, s, options).state_dict() if pretrained else None for s in seeds]
        cells = []
        for name, method in methods(network, rank).items():
            if pretrained and name == "Thin layers":
                cells.append("")
                continue
            factor = 1
            if inner == "SGD" and not options.quick:
                factor = max(FACTORS, key=lambda f: held_out_accuracy(network, inner, method, train, options, f))
            found = [
                accuracy(trained(network, inner, method, train, s, options, factor, states[s]), test) for s in seeds
            ]
            cells.append(f"{mean(found):.2f} ({min(found):.2f} to {max(found):.2f})")
        yield row(network, rank, inner, "trained" if pretrained else "random", *cells)
