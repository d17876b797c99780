"""Training at low bits.

Fashion-MNIST at 14 × 14 pixels, with Adam at batch 64 and cosine decay. The MLP is 196-128-64-10, and the transformer
has two blocks of width 32. Every weight matrix is quantized, with a scale for each row. A run takes 600 steps from a
random start, or 300 from a network that was trained for 3000. The table has the test accuracy in percent, as the mean
of four seeds; a difference has a standard error of about 0.2. The peers are a straight-through estimator and torchao's
PARQ, whose grids at 2 and 4 bits need not be even, nor hold zero. Each method gets the best of three rates, and PARQ
the better of its two quantizers, on held-out images with another seed. The time is that of our whole run over PARQ's.
"""

from statistics import mean

import torchprox as tp
from benchmarks._harness import head, now, ratio, row
from benchmarks._quantizers import PEERS
from benchmarks._small_runs import TUNING_SEED, Runs, SmallTransformer, cosine, ours, small_mlp

SPACES = {"Binary": tp.sets.Signs(), "Ternary": tp.sets.Ternary()}
SPACES |= {f"{bits} bits": tp.sets.Quantized(bits) for bits in (2, 4)}
STARTS = {"random": (False, 600, (2e-3, 5e-3, 1.2e-2)), "trained": (True, 300, (2e-4, 6e-4, 2e-3))}


def run(options):
    leads, seeds = [], range(options.pick(4, 1))
    yield head("Network", "Start", "Weights", "Straight-through", "PARQ", "torchprox", "Lead", "Time")
    for name, build in ("MLP", small_mlp), ("Transformer", SmallTransformer):
        tuning, runs = Runs(options, build, held_out=True), Runs(options, build)
        for start, (trained, steps, rates) in STARTS.items():
            for seed in seeds:
                runs.start(trained, seed)  # outside the timing
            for label, space in SPACES.items():
                scores, seconds = [], []
                for methods in [PEERS[label][0]], PEERS[label][1], [ours(space)]:
                    tried = [(m, trained, options.pick(steps, 20), rate, cosine) for m in methods for rate in rates]
                    best = max(tried, key=lambda setup: tuning.score(*setup, [TUNING_SEED]))
                    began = now()
                    scores.append(runs.score(*best, seeds))
                    seconds.append(now() - began)
                leads.append(scores[2] - max(scores[:2]))
                cells = (f"{score:.2f}" for score in scores)
                yield row(name, start, label, *cells, f"{leads[-1]:+.2f}", ratio(seconds[2] / seconds[1]))
    yield row("Mean", *[""] * 5, f"{mean(leads):+.2f}", "")
