"""Training to a budget.

Fashion-MNIST test accuracy in percent, over seeds 0 to 2, with `ProximalDistance` at its defaults. The MLP is
784-300-100-10, trained for 10 epochs at batch 256 by Adam with a one-cycle peak of 6e-3. The conv net has two
convolutions with batch norm and two linear layers, trained for 3 epochs at batch 128 by SGD with momentum and a peak of
0.1. One budget covers all weight matrices. Gradual pruning drops the smallest weights globally every 10 steps, over the
first 70% of the run. Truncation happens halfway. The defaults were chosen on a held-out part of the training set, with
other seeds.
"""

import math
from statistics import mean

import torch
from _common import accuracy, fashion, matrices, mlp, training_steps
from torch import nn

import torchprox as tp
from benchmarks._harness import head, row
from benchmarks._pruning import prune_gradually


def conv_net():
    first = nn.Conv2d(1, 16, 5, 2, 2), nn.BatchNorm2d(16), nn.ReLU()
    second = nn.Conv2d(16, 32, 3, 2, 1), nn.BatchNorm2d(32), nn.ReLU()
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(1568, 64), nn.ReLU(), nn.Linear(64, 10))


SETUPS = {
    "MLP": (mlp, lambda p: torch.optim.Adam(p, 6e-3), 256, 10),
    "Conv": (conv_net, lambda p: torch.optim.SGD(p, 0.1, momentum=0.9, weight_decay=5e-4), 128, 3),
}


def dense(model, optimizer, steps, run):
    yield from run(optimizer)


def ours(space):
    def method(model, optimizer, steps, run):
        yield from run(tp.optim.ProximalDistance(optimizer, [(matrices(model), space)], steps))

    return method


def gradual(density, cubic):
    def method(model, optimizer, steps, run):
        prune_gradually(optimizer, matrices(model), density, steps, cubic)
        yield from run(optimizer)

    return method


def truncated(rank):
    def method(model, optimizer, steps, run):
        yield from run(optimizer, steps // 2)
        for i, layer in enumerate(model):
            if isinstance(layer, nn.Linear):
                layer.weight.data = tp.functional.project_rank(layer.weight.data, rank)
                model[i] = tp.nn.factorize(layer, rank)
        yield from run(type(optimizer)(model.parameters(), optimizer.defaults["lr"]), steps - steps // 2)

    return method


def start(setup, method, train, seed, options):
    """The model, and a generator that trains it step by step."""
    build, inner, batch, epochs = SETUPS[setup]
    torch.manual_seed(seed)
    model, steps = build().to(options.device), options.pick(epochs * math.ceil(len(train[0]) / batch), 60)

    def run(optimizer, count=steps):
        return training_steps(model, optimizer, train, count, batch, seed)

    return model, method(model, inner(model.parameters()), steps, run)


def against_gradual(density):
    peers = {"gradual, cubic": gradual(density, True), "gradual, geometric": gradual(density, False)}
    return {**peers, "torchprox": ours(tp.sets.Sparse(density=density))}


def run(options):
    train, test = fashion(options.fashion, options.device)
    cases = [
        ("MLP", "2% kept", against_gradual(0.02)),
        ("Conv", "2% kept", against_gradual(0.02)),
        ("MLP", "0.5% kept", against_gradual(0.005)),
        ("MLP", "2:4", {"dense": dense, "torchprox": ours(tp.sets.NM(2, 4))}),
        ("MLP", "rank 8", {"truncate, fine-tune": truncated(8), "torchprox": ours(tp.sets.Rank(8))}),
    ]
    yield head("Network", "Budget", "Method", "Mean", "Each seed", "Nonzeros", "Lead over the best peer")
    for setup, budget, methods in cases:
        best = 0
        for name, method in methods.items():
            scores, counts = [], set()
            for seed in range(options.pick(3, 1)):
                model, steps = start(setup, method, train, seed, options)
                for _ in steps:
                    pass
                scores.append(accuracy(model, test))
                counts.add(sum(int(w.count_nonzero()) for w in matrices(model)))
            lead, best = f"{mean(scores) - best:+.2f}" if name == "torchprox" else "", max(best, mean(scores))
            each, nonzeros = ", ".join(f"{s:.2f}" for s in scores), ", ".join(map(str, sorted(counts)))
            yield row(setup, budget, name, f"{mean(scores):.2f}", each, "" if "rank" in budget else nonzeros, lead)
