"""Best subsets.

A cell has the mean objective over the best, the number of problems at the best, and the time. The best is that of
exhaustive search at m = 25, and else the least that any method found. The random problems are those of the NExOS paper.
Each peer's support is refitted by least squares. Without swaps, NExOS starts are joined only by forward selection. The
real data has an intercept, and its times are for all ten k.
"""

import itertools

import numpy as np
import torch
from abess import LinearRegression
from sklearn.linear_model import orthogonal_mp

import torchprox as tp
from benchmarks._harness import duration, head, row, timed
from benchmarks._synthetic import correlated, exhaustive, regression, table


def refit(a, b, x):
    return np.square(a[:, x != 0] @ np.linalg.lstsq(a[:, x != 0], b)[0] - b).sum()


def methods(device):
    def ours(**options):
        return lambda a, b, k: (
            tp.problems.sparse_regression(torch.as_tensor(a, device=device), b, k, **options).x.cpu().numpy()
        )

    return {
        "torchprox": ours(),
        "without swaps": ours(swaps=False),
        "`starts=0`": ours(starts=0),
        "abess": lambda a, b, k: LinearRegression(support_size=k, fit_intercept=False).fit(a, b).coef_,
        "OMP": lambda a, b, k: orthogonal_mp(a / np.linalg.norm(a, axis=0), b, n_nonzero_coefs=k),
    }


def compare(label, problems, device, exact=False, total=False):
    found, times = {}, {}
    for name, method in methods(device).items():
        method(*regression(10, 1, np.random.default_rng(0)))
        runs = [timed(lambda p=p, m=method: m(*p), 1, False) for p in problems]
        found[name] = np.array([refit(a, b, x) for (a, b, _), (_, x) in zip(problems, runs, strict=True)])
        times[name] = sum(seconds for seconds, _ in runs) / (1 if total else len(runs))
    best = np.array([exhaustive(*p) for p in problems]) if exact else np.min(list(found.values()), 0)
    at_best = {name: (values <= best * (1 + 1e-9)).sum() for name, values in found.items()}
    cells = (f"{(found[n] / best).mean():.4f}, {at_best[n]}, {duration(times[n])}" for n in found)
    yield row(label, len(best), *cells)


def run(options):
    source, count = np.random.default_rng(0), options.pick(50, 1)
    yield head("Problems", "Count", *methods(options.device))
    for m, snr in itertools.product((25, 50), (6, 1)):
        problems = [regression(m, snr, source) for _ in range(count)]
        yield from compare(f"m = {m}, SNR {snr}", problems, options.device, m == 25)
    n, d = options.pick((1000, 10_000), (100, 1000))
    yield from compare(
        f"{n} × {d:,}, k = 20", [correlated(n, d, 20, source) for _ in range(options.pick(3, 1))], options.device
    )
    for name in ("diabetes64", "leukemia"):
        values = (values := table(options.data / "regression" / f"{name}.csv")) - values.mean(0)
        yield from compare(name, [(values[:, 1:], values[:, 0], k) for k in range(1, 11)], options.device, total=True)
