"""The choice of a method.

A 196-128-64-10 MLP keeps 4% of its weights on Fashion-MNIST at 14 × 14 pixels, with Adam at batch 64. It starts at
random or trained. The rate is written into the optimizer by hand, and follows a cosine, with or without a warm-up over
a tenth of the run. A scheduler with the same rates gives the same run, since only the steps are measured. Each cell has
the test accuracy of "auto" in percent, and its lead over the best of the three forced methods. They are means of three
seeds, and single runs at 3000 steps. The last column is the lead of bfloat16 parameters over float32 ones, from the
trained start without a warm-up. The defaults were chosen with other seeds, on held-out images.
"""

import torch

import torchprox as tp
from benchmarks._harness import head, row
from benchmarks._small_runs import Runs, cosine, ours, warm_up

SPACE, FORCED = tp.sets.Sparse(density=0.04), ("curvature", "latent", "mask")
SHAPES = {"cosine": cosine, "warm-up": warm_up}
COLUMNS = [(trained, name) for trained in (False, True) for name in SHAPES]


def run(options):
    runs = Runs(options)
    names = [f"{'Trained' if trained else 'Random'}, {name}" for trained, name in COLUMNS]
    yield head("Steps", "Rate", *names, "bfloat16")
    for steps in options.pick((30, 300, 3000), (30,)):
        seeds = range(options.pick(3 if steps < 1000 else 1, 1))
        for rate in options.pick((1e-5, 1e-4, 1e-3, 5e-3, 3e-2), (1e-3,)):
            cells, auto = [], {}
            for trained, name in COLUMNS:
                setup = trained, steps, rate, SHAPES[name], seeds
                auto[trained, name] = score = runs.score(ours(SPACE), *setup)
                best = max(runs.score(ours(SPACE, method=method), *setup) for method in FORCED)
                cells.append(f"{score:.1f} ({score - best:+.1f})")
            half = runs.score(ours(SPACE), True, steps, rate, cosine, seeds, torch.bfloat16)
            yield row(steps, f"{rate:g}", *cells, f"{half - auto[True, 'cosine']:+.1f}")
