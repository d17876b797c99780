"""Training at low bits.

Fashion-MNIST at 14 × 14 pixels, on a small MLP and a transformer, with a scale for each row. A run takes 600 Adam steps
from a random start, or 300 from a trained one. Test accuracy is in percent, over four seeds; a lead has a standard
error of about 0.2. The peers are a straight-through estimator and torchao's PARQ, whose grids at 2 and 4 bits need not
be even. Each method gets the best of three rates on held-out images, and PARQ its better quantizer. The time is ours
over PARQ's.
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
