"""Quadratic assignment.

The 18 instances of Table 1 in Sahin et al., at default settings. Gaps are in percent above the optimum: that of our
rounded relaxation, the paper's at r = 50, and that after our tabu search. SciPy's figure is the best of 100 random
starts of `quadratic_assignment`.
"""

from statistics import mean

import numpy as np
from scipy.optimize import quadratic_assignment

import torchprox as tp
from benchmarks._harness import duration, head, row, timed

PAPER = dict.fromkeys(["16a", "16b", "16d", "16e", "16h", "16i", "16j", "32e", "32g"], 0.0)
PAPER |= {"16c": 5.0, "16g": 7.7, "32a": 109.2, "32b": 92.9, "32c": 14.0, "32d": 28.0, "32h": 19.6}
PAPER |= {"64a": 51.7, "128": 193.8}


def scipy_best(flows, distances):
    options = {"P0": "randomized", "rng": np.random.default_rng(0)}
    return min(quadratic_assignment(flows.numpy(), distances.numpy(), options=options).fun for _ in range(100))


def run(options):
    yield head("Instance", "Optimum", "Bound", "Rounded", "Paper", "Polished", "Time", "Status", "SciPy", "Its time")
    optima, table = options.optima("qaplib"), []
    tp.problems.qap(np.eye(4)[::-1], np.arange(16.0).reshape(4, 4) ** 2 % 7)
    for name in sorted(PAPER, key=lambda n: (len(n.rstrip("abcdefghij")), n))[: options.pick(None, 1)]:
        matrices, best = tp.io.read_qaplib(options.data / "qaplib" / f"esc{name}.dat"), float(optima[f"esc{name}"][0])
        ours = tp.problems.qap(*(m.to(options.device) for m in matrices))
        seconds, theirs = timed(lambda matrices=matrices: scipy_best(*matrices), 1, False)
        rounded, polished, peer = (100 * (v / best - 1) for v in (ours.unpolished, ours.objective, theirs))
        table.append((rounded, PAPER[name], polished, peer))
        gaps = [f"{gap:.1f}" for gap in table[-1]]
        yield row(
            f"esc{name}", best, ours.bound, *gaps[:3], duration(ours.seconds), ours.status, gaps[3], duration(seconds)
        )
    means = [f"{mean(column):.1f}" for column in zip(*table, strict=True)]
    yield row("Mean", "", "", *means[:3], "", "", means[3], "")
