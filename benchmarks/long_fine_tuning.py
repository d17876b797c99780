"""Long runs from a trained model.

The networks and data are those of the low-bit benchmark, and one budget covers all weight matrices. Each run takes 1000
Adam steps with cosine decay. Each method gets its best settings on held-out images with another seed: ours only the
rate, from 3e-3, 1e-2 and 3e-2; gradual magnitude pruning also its span, 50% or 80% of the run; and ELSA also its
λ, from 1e-3 to 1 in factors of 10, constant or rising. The table has the test accuracy in percent, as the mean of three
seeds. The second row of each network holds the rate at 2e-4 for all methods.
"""

from _common import matrices

import torchprox as tp
from benchmarks._harness import head, row
from benchmarks._pruning import elsa, prune_gradually
from benchmarks._small_runs import TUNING_SEED, Runs, SmallTransformer, ours, small_mlp

RATES = {"tuned": (3e-3, 1e-2, 3e-2), "2e-4": (2e-4,)}


def hooked(peer, density, **settings):
    def method(model, inner, steps):
        peer(inner, matrices(model), density, steps, **settings)
        return inner

    return method


def candidates(density):
    penalties = [{"penalty": penalty, "rising": rising} for penalty in (1e-3, 1e-2, 0.1, 1) for rising in (False, True)]
    return {
        "torchprox": [ours(tp.sets.Sparse(density=density))],
        "Magnitude, tuned": [hooked(prune_gradually, density, span=span) for span in (0.5, 0.8)],
        "ELSA, tuned": [hooked(elsa, density, **settings) for settings in penalties],
    }


def run(options):
    steps, seeds = options.pick(1000, 40), range(options.pick(3, 1))
    yield head("Network", "Kept", "Rate", *candidates(1))
    for name, build, density in (("MLP", small_mlp, 0.02), ("Transformer", SmallTransformer, 0.05)):
        tuning, runs = Runs(options, build, held_out=True), Runs(options, build)
        for label, rates in RATES.items():
            cells = []
            for methods in candidates(density).values():
                tried = [(method, True, steps, rate) for method in methods for rate in rates]
                best = max(tried, key=lambda setup: tuning.score(*setup, seeds=[TUNING_SEED]))
                cells.append(f"{runs.score(*best, seeds=seeds):.1f}")
            yield row(name, f"{density:.0%}", label, *cells)
