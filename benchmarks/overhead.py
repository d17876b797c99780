"""The cost of a constraint in training.

Whole runs of the training benchmark's networks. The runs take turns, 50 steps at a time, so that they share any drift
in the machine's speed.
"""

from itertools import islice

from _common import fashion

import torchprox as tp
from benchmarks._harness import duration, head, now, ratio, row
from benchmarks.training import dense, ours, start

CASES = {
    "MLP": {"2% kept": tp.sets.Sparse(density=0.02), "2:4": tp.sets.NM(2, 4), "rank 8": tp.sets.Rank(8)},
    "Conv": {"2% kept": tp.sets.Sparse(density=0.02)},
}


def run(options):
    train = fashion(options.fashion, options.device)[0]
    yield head("Network", "Budget", "Time", "Over the dense run")
    for setup, spaces in CASES.items():
        methods = {"dense": dense, **{name: ours(space) for name, space in spaces.items()}}
        for method in methods.values():
            list(islice(start(setup, method, train, 0, options)[1], 20))
        runs = {name: start(setup, method, train, 0, options)[1] for name, method in methods.items()}
        seconds, running = dict.fromkeys(runs, 0.0), True
        while running:
            for name, steps in runs.items():
                began = now()
                running = bool(list(islice(steps, 50)))
                seconds[name] += now() - began
        for name, total in seconds.items():
            yield row(setup, name, duration(total), ratio(total / seconds["dense"]))
