"""The cost of a constraint in training.

Whole runs of the training benchmark's networks. The runs take turns, 50 steps at a time, so that they share any drift
in the machine's speed.
"""

from itertools import islice

from _common import fashion

import torchprox as tp
from benchmarks._harness import duration, head, now, ratio, row
from benchmarks._networks import dense, ours, start
from benchmarks.ranks import hidden, thin
from benchmarks.training import feathered

SPARSE = {"2% kept": ours(tp.sets.Sparse(density=0.02))}
CASES = {
    ("MLP", "Adam"): {
        **SPARSE,
        "2% kept, by Feather in plain torch": feathered(0.02),
        "2:4": ours(tp.sets.NM(2, 4)),
        "rank 8": ours(tp.sets.Rank(8), hidden),
        "rank 8, by `tp.nn.thin`": thin(8, fresh=False),
    },
    ("MLP", "SGD"): SPARSE,
    ("Conv", "SGD"): SPARSE,
    ("Transformer", "Adam"): {"5% kept": ours(tp.sets.Sparse(density=0.05))},
}


def run(options):
    train = fashion(options.fashion, options.device)[0]
    yield head("Network", "Optimizer", "Budget", "Time", "Over the dense run")
    for setup, constrained in CASES.items():
        methods = {"dense": dense, **constrained}
        for method in methods.values():
            list(islice(start(*setup, method, train, 0, options)[1], 20))
        runs = {name: start(*setup, method, train, 0, options)[1] for name, method in methods.items()}
        seconds, running = dict.fromkeys(runs, 0.0), True
        while running:
            for name, steps in runs.items():
                began = now()
                running = bool(list(islice(steps, 50)))
                seconds[name] += now() - began
        for name, total in seconds.items():
            yield row(*setup, name, duration(total), ratio(total / seconds["dense"]))
