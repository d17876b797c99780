"""Training to a sparsity budget.

Fashion-MNIST test accuracy in percent, over seeds 3 to 5, with `ProximalDistance` at its defaults and one budget for
all matrices. The MLP is 784-300-100-10 and trains for 10 epochs; a small conv net and a transformer of two blocks train
for 3. The peers are our rewrites of gradual magnitude pruning and of Feather, by Glentis Georgoulakis, Retsinas and
Maragos. Tuned, Feather gets the best of two powers and two rates in each row, and we get the better rate, both on
held-out images. A lead has a standard error of about 0.15.
"""

from statistics import mean

from _common import accuracy, fashion, matrices

import torchprox as tp
from benchmarks._harness import head, row
from benchmarks._networks import OPTIMIZERS, held_out_accuracy, ours, trained
from benchmarks._pruning import feather, global_thresholds, prune_gradually, two_of_four_thresholds

BUDGETS = [("MLP", 0.02), ("MLP", 0.005), ("Conv", 0.02), ("Transformer", 0.05), ("MLP", "2:4")]
LEADS = "Lead over Feather", "Lead over the tuned one"
FACTORS, POWERS, SEEDS = (1, 2), (3, 2), (3, 4, 5)


def gradual(density):
    def method(model, optimizer, steps, run):
        prune_gradually(optimizer, matrices(model), density, steps)
        yield from run(optimizer)

    return method


def feathered(budget, power=3):
    def method(model, optimizer, steps, run):
        thresholds = two_of_four_thresholds if budget == "2:4" else global_thresholds(budget)
        feather(optimizer, matrices(model), thresholds, steps, power)
        yield from run(optimizer)

    return method


def space_of(budget):
    return tp.sets.NM(2, 4) if budget == "2:4" else tp.sets.Sparse(density=budget)


def run(options):
    train, test = fashion(options.fashion, options.device)

    def scores(network, inner, candidates):
        """The best candidate's mean accuracy."""
        label = next(iter(candidates))
        if len(candidates) > 1 and not options.quick:
            tried = {k: held_out_accuracy(network, inner, m, train, options, f) for k, (m, f) in candidates.items()}
            label = max(tried, key=tried.get)
        method, factor = candidates[label]
        models = [
            trained(network, inner, method, train, seed, options, factor) for seed in options.pick(SEEDS, SEEDS[:1])
        ]
        return mean(accuracy(model, test) for model in models)

    leads = []
    yield head("Network", "Kept", "Optimizer", "Magnitude", "Feather", "Feather, tuned", "torchprox", *LEADS)
    for network, budget in BUDGETS:
        for inner in OPTIMIZERS:
            plain = scores(network, inner, {"": (feathered(budget), 1)})
            tuned = {f"power {p}, rate × {f}": (feathered(budget, p), f) for f in FACTORS for p in POWERS}
            peer = scores(network, inner, tuned)
            own = scores(network, inner, {f"rate × {f}": (ours(space_of(budget)), f) for f in FACTORS})
            simple = ""
            if network == "MLP" and inner == "Adam" and budget != "2:4":
                simple = f"{scores(network, inner, {'': (gradual(budget), 1)}):.2f}"
            lead = own - plain, own - peer
            leads += [lead] * (budget != "2:4")
            kept = budget if budget == "2:4" else f"{100 * budget:g}%"
            yield row(
                network, kept, inner, simple, *map("{:.2f}".format, (plain, peer, own)), *map("{:+.2f}".format, lead)
            )
    yield row("Mean, without 2:4", *[""] * 6, *(f"{mean(column):+.2f}" for column in zip(*leads, strict=True)))
